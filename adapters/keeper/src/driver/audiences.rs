//! How the machines of one sign-in's audiences know each other. `S` is a machine with its driver,
//! and `U` their set-up.

use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, MutexGuard, Weak};

use crate::Change;
use crate::sync::Mutex;

type Held = Option<Box<dyn Any + Send + Sync>>;

pub(crate) struct Family<S, U> {
    role: Role<S>,
    /// The set-up before it was split by audience.
    pub template: Arc<U>,
    /// The grant has changed, and the others should look in the store once this one is idle.
    has_news: AtomicBool,
}

enum Role<S> {
    Main(Vec<(String, Arc<S>)>),
    Further {
        main: Weak<S>,
        /// The main audience's keeper, for as long as anyone has this one's.
        held: Mutex<Held>,
    },
}

impl<S, U> Family<S, U> {
    pub(crate) fn of_main(further: Vec<(String, Arc<S>)>, template: &Arc<U>) -> Box<Self> {
        Self::new(Role::Main(further), template)
    }

    pub(crate) fn of_further(main: &Weak<S>, template: &Arc<U>) -> Box<Self> {
        Self::new(Role::Further { main: Weak::clone(main), held: Mutex::default() }, template)
    }

    fn new(role: Role<S>, template: &Arc<U>) -> Box<Self> {
        Box::new(Self { role, template: Arc::clone(template), has_news: false.into() })
    }

    /// Empty but for the main audience.
    pub(crate) fn further(&self) -> &[(String, Arc<S>)] {
        if let Role::Main(further) = &self.role { further } else { &[] }
    }

    /// `None` for the main audience itself.
    pub(crate) fn main(&self) -> Option<Arc<S>> {
        if let Role::Further { main, .. } = &self.role { main.upgrade() } else { None }
    }

    /// For a further audience: what keeps the main one alive.
    pub(crate) fn held(&self) -> Option<MutexGuard<'_, Held>> {
        if let Role::Further { held, .. } = &self.role { Some(held.lock()) } else { None }
    }

    /// Notes whether the others must hear of this audience's `change`. Returns whether it is this
    /// one's to announce for the account: the main one announces the grant's, once it has looked.
    pub(crate) fn note(&self, change: &Change) -> bool {
        let is_of_grant =
            matches!(change, Change::SignedIn | Change::SignedOut | Change::NeedsReauth(_));
        // A rotation too, or the others would keep a spent token if the store lost it.
        if is_of_grant || matches!(change, Change::Refreshed) {
            self.has_news.store(true, Ordering::Release);
        }
        !is_of_grant || matches!(self.role, Role::Main(_))
    }

    pub(crate) fn take_news(&self) -> bool {
        self.has_news.swap(false, Ordering::AcqRel)
    }
}
