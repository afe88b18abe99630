//! The keepers whose tokens are bought with this one's, and so end with its sign-in (G8).

use std::sync::{Arc, Weak};

use tokenkeeper_core::machine::Event;
use tokenkeeper_core::wire::Follower;

use super::{Credential, Driver};

#[derive(Default)]
pub(crate) struct Followers {
    all: Vec<Weak<dyn Follower>>,
    /// The machine's epoch that they have all heard of.
    told: u64,
}

impl Followers {
    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(crate) fn are_behind(&self, epoch: u64) -> bool {
        !self.is_empty() && self.told < epoch
    }
}

impl<T: Credential> Driver<T> {
    pub(crate) fn add_follower(&self, follower: Weak<dyn Follower>) {
        let mut state = self.state.lock();
        if let Some(successor) = self.successor() {
            return successor.add_follower(follower);
        }
        let epoch = state.machine.epoch();
        let followers = &mut state.activity().followers;
        if followers.all.len() == followers.all.capacity() {
            followers.all.retain(|known| known.strong_count() > 0);
        }
        if followers.is_empty() {
            followers.told = epoch;
        }
        followers.all.push(follower);
    }

    /// Once this returns, they have heard of every sign-in and sign-out so far. If another thread
    /// is telling them too, they hear twice, which costs an exchange at most.
    pub(crate) fn tell_followers(&self) {
        let mut state = self.state.lock();
        let epoch = state.machine.epoch();
        let followers = &state.activity().followers;
        let behind = followers.are_behind(epoch).then(|| followers.all.clone());
        state.shrink();
        drop(state);
        let Some(behind) = behind else { return };
        behind.iter().filter_map(Weak::upgrade).for_each(Follower::subject_changed);
        self.state.lock().activity().followers.told = epoch;
    }
}

impl<T: Credential> Follower for Driver<T> {
    fn subject_changed(self: Arc<Self>) {
        self.dispatch_to_all(&Event::SubjectChanged);
    }
}
