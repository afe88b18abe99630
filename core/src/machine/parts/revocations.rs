use alloc::vec::Vec;
use core::time::Duration;

use crate::Error;
use crate::machine::{Record, Revoked, Revoking};

const MAX_ERASED: usize = 16;

/// A sign-out that the server is to hear of, and the credentials that it has yet to revoke. Those
/// are in memory alone.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Revocations<T> {
    request: Option<Request<T>>,
    /// Set from the sign-out until it is saved.
    save: Option<Save>,
    erased: Vec<Erased<T>>,
    unreadable: Option<Error>,
    /// The last call failed in a way that a later one may not.
    had_outage: bool,
}

/// The sign-out has been asked for, and waits for any exchange in flight.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Request<T> {
    deadline: Duration,
    /// In case a load shows meanwhile that someone has signed out, and told nobody.
    held: Option<T>,
}

/// Which of the erased credentials the save of the sign-out is about.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Save {
    /// Ours, which only stands in for the store's until that has been seen.
    stand_in: Option<ErasedId>,
    /// The version of our record. If the store has lost a write, its own is older.
    held: (u64, u64),
    stored: Option<ErasedId>,
    had_credential: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Erased<T> {
    pub id: ErasedId,
    pub credential: T,
    /// No round has had it yet.
    pub is_new: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ErasedId {
    /// Memory's, by the epoch that ended it.
    Held(u64),
    /// The store's, by its record's version.
    Stored((u64, u64)),
}

impl<T> Default for Revocations<T> {
    fn default() -> Self {
        Self { request: None, save: None, erased: Vec::new(), unreadable: None, had_outage: false }
    }
}

impl<T: Clone> Revocations<T> {
    /// When to stop waiting for an exchange in flight. `None` if no sign-out is waiting.
    pub(crate) fn deadline(&self) -> Option<Duration> {
        self.request.as_ref().map(|request| request.deadline)
    }

    pub(crate) fn postpone(&mut self, earliest: Duration) {
        if let Some(request) = &mut self.request {
            request.deadline = earliest.max(request.deadline);
        }
    }

    pub(crate) fn is_worth_retrying(&self) -> bool {
        self.had_outage && !self.erased.is_empty()
    }

    pub(crate) fn request(&mut self, deadline: Duration, held: Option<T>) {
        self.request.get_or_insert(Request { deadline, held });
    }

    /// The sign-out begins `epoch`, and erases the record that memory has.
    pub(crate) fn sign_out(&mut self, epoch: u64, record: &Record<T>, is_unsaved: bool) {
        let earlier = self.request.take().and_then(|request| request.held);
        let mut save = self.save.unwrap_or_default();
        self.unreadable = None;
        if let Some(credential) = record.credential.clone().or(earlier) {
            let id = ErasedId::Held(epoch);
            self.add(id, credential);
            save.had_credential = true;
            save.held = record.version();
            save.stand_in = (!is_unsaved).then_some(id);
        }
        self.save = Some(save);
    }

    /// The save of the sign-out is about to replace `stored`.
    pub(crate) fn replacing(&mut self, stored: &Record<T>) {
        let id = ErasedId::Stored(stored.version());
        let Some(credential) = &stored.credential else { return };
        if let Some(save) = self.save.as_mut().filter(|save| save.stored != Some(id)) {
            let is_older = stored.sign_in == save.held.0 && stored.revision < save.held.1;
            let outdated = [save.stand_in.take_if(|_| !is_older), save.stored.replace(id)];
            self.unreadable = None;
            self.erased.retain(|it| !outdated.contains(&Some(it.id)));
            self.add(id, credential.clone());
        }
    }

    /// It is about to replace something that could not be read.
    pub(crate) fn replacing_unreadable(&mut self, error: &Error) {
        if self.save.is_some_and(|save| !save.had_credential) {
            self.unreadable = Some(error.clone());
        }
    }

    /// The sign-out is saved, or a sign-in that has followed it.
    pub(crate) fn end_save(&mut self) {
        self.save = None;
    }

    pub(crate) fn begin_round(&mut self) -> Revoking<T> {
        let round = Revoking::new(self.erased.clone(), self.unreadable.take());
        for erased in &mut self.erased {
            erased.is_new = false;
        }
        round
    }

    pub(crate) fn revoked(&mut self, call: Revoked) {
        self.had_outage = call.is_outage;
        self.erased.retain(|it| !(call.is_over && it.id == call.id));
    }

    fn add(&mut self, id: ErasedId, credential: T) {
        self.erased.push(Erased { id, credential, is_new: true });
        self.erased.drain(..self.erased.len().saturating_sub(MAX_ERASED));
    }
}
