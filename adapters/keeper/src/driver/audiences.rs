//! How the drivers of one sign-in's audiences reach each other. The machines say what they tell.

use std::sync::{Arc, Weak};

use tokenkeeper_core::machine::{Event, RecordPlace};

use super::stand_in::not_looked_up;
use super::waiting::ask_for_completion;
use super::{Account, Credential, Driver};
use crate::setup::{AudienceSetup, Setup};
use crate::store::{AnyStore, MemoryStore, RecordState};
use crate::sync::Mutex;
use crate::{Error, ErrorKind, Issued};

/// One driver's ties to the others.
pub(super) struct Audiences<T: 'static> {
    /// Where it is among the set-up's audiences.
    index: usize,
    /// The user's, or else one in memory for this account alone.
    pub store: Arc<dyn AnyStore>,
    main: Weak<Driver<T>>,
    /// Only the main audience holds these.
    further: Vec<Arc<Driver<T>>>,
}

impl<T: Credential> Driver<T> {
    /// Makes a driver for each audience, and returns the main one's.
    pub(super) fn with_audiences(
        setup: &Arc<Setup<T>>,
        account: &Account,
        seed: Option<Issued<T>>,
    ) -> Arc<Self> {
        let store = match &setup.env.backend {
            Some(backend) => Arc::clone(&backend.store),
            None => Arc::new(MemoryStore::default()),
        };
        let has_own_format = setup.env.backend.as_ref().is_some_and(|it| it.has_own_format);
        let mut shared = has_own_format.then(RecordState::default);
        Arc::new_cyclic(|main| {
            let mut new = |index: usize, further| {
                let audience = &setup.audiences[index];
                let seed = seed.as_ref().and_then(|seed| audience.layout.as_ref()?.seed(seed));
                let ties =
                    Audiences { index, store: Arc::clone(&store), main: main.clone(), further };
                Self {
                    audiences: Some(Box::new(ties)),
                    record: Mutex::new(
                        shared.as_mut().map(RecordState::sibling).unwrap_or_default(),
                    ),
                    ..Self::new(setup, audience, account, seed)
                }
            };
            let further = (1..setup.audiences.len()).map(|index| Arc::new(new(index, Vec::new())));
            let further = further.collect();
            new(0, further)
        })
    }

    pub(crate) fn audience_setup(&self) -> &AudienceSetup<T> {
        &self.setup.audiences[self.audiences.as_ref().map_or(0, |ties| ties.index)]
    }

    /// The main audience's, which signs in and out for all.
    pub(crate) fn main(self: &Arc<Self>) -> Arc<Self> {
        let main = self.audiences.as_ref().and_then(|ties| ties.main.upgrade());
        main.unwrap_or_else(|| Arc::clone(self.current()))
    }

    /// This one's and the others', the main one first.
    pub(crate) fn all_audiences(self: &Arc<Self>) -> Vec<Arc<Self>> {
        let main = self.main();
        [&main].into_iter().chain(main.further_audiences()).cloned().collect()
    }

    /// Empty but for the main audience.
    pub(crate) fn further_audiences(&self) -> &[Arc<Self>] {
        self.audiences.as_ref().map_or(&[], |ties| &ties.further)
    }

    pub(crate) fn audience(&self, name: &str) -> Result<&Arc<Self>, Error> {
        let has_name = |driver: &&Arc<Self>| driver.audience_setup().name.as_deref() == Some(name);
        if let Some(driver) = self.further_audiences().iter().find(has_name) {
            return Ok(driver);
        }
        self.setup.fault.clone().map_or(Ok(()), Err)?;
        if self.is_stand_in() {
            return Err(not_looked_up());
        }
        let message =
            format!("this keeper has no audience {name:?}; add it with Provider::audience");
        Err(Error::new(ErrorKind::Misconfigured, message))
    }

    pub(crate) fn dispatch_to_all(self: &Arc<Self>, event: &Event<Arc<T>>) {
        for driver in self.all_audiences() {
            driver.dispatch(event.clone());
        }
    }

    pub(super) fn tell_other_audiences(self: &Arc<Self>, message: &Event<Arc<T>>) {
        for other in self.other_audiences() {
            other.dispatch(message.clone());
        }
    }

    /// Another audience that the step in progress must wait for.
    pub(super) fn audience_ahead(self: &Arc<Self>) -> Option<Arc<Self>> {
        self.audiences.as_ref()?;
        let ours = self.state.lock().machine.turn();
        self.other_audiences().find(|other| ours.comes_after(other.state.lock().machine.turn()))
    }

    /// Once the main audience has moved its record aside, the others do too, or a reset would miss them.
    pub(super) fn follow_record(self: &Arc<Self>) {
        let place = self.main().record.lock().place;
        if place != RecordPlace::Usual {
            self.record.lock().place = place;
        }
    }

    pub(super) async fn flush(self: &Arc<Self>) -> Result<(), Error> {
        ask_for_completion(self, Event::Flush).await
    }

    fn other_audiences(self: &Arc<Self>) -> impl Iterator<Item = Arc<Self>> {
        self.all_audiences().into_iter().filter(|other| other.id != self.id)
    }
}
