//! The registration that a record keeps beside its credential. The machine knows nothing of it.
#![cfg_attr(target_family = "wasm", allow(dead_code))]

use tokenkeeper_core::machine::Record;
use tokenkeeper_core::wire::{RecordFormat, sign_in::Registration};

use super::{Transaction, not_locked};
use crate::{Error, RecordFault};

/// A change that goes with the next save.
pub(super) struct Staged {
    from: Option<Registration>,
    to: Option<Registration>,
}

impl Staged {
    /// A save may be tried again long after, and must not undo what another process has registered.
    pub(super) fn apply(
        &self,
        format: &RecordFormat,
        previous: Option<&[u8]>,
        bytes: Vec<u8>,
    ) -> Result<Vec<u8>, Error> {
        if previous.and_then(|it| format.registration(it)) != self.from {
            return Ok(bytes);
        }
        format.with_registration(&bytes, self.to.as_ref())
    }
}

impl<T: Send + Sync + 'static> Transaction<'_, T> {
    /// That of the record that was last loaded.
    pub(crate) fn registration(&self) -> Option<Registration> {
        self.format.registration(self.seen.as_deref().filter(|_| self.has_room())?)
    }

    /// False if the store holds something that is no record of ours.
    pub(crate) fn has_room(&self) -> bool {
        matches!(self.fault, None | Some(RecordFault::OtherSettings))
    }

    pub(crate) fn stage_registration(&mut self, to: Option<Registration>) {
        self.staged = Some(Box::new(Staged { from: self.registration(), to }));
    }

    /// Saves it now, and leaves the rest of the record as it is.
    pub(crate) async fn save_registration(
        &mut self,
        to: Option<Registration>,
    ) -> Result<(), Error> {
        let Some(seen) = self.seen.clone() else {
            self.stage_registration(to);
            return self.save(&Record::new(0, 0)).await;
        };
        let bytes = self.format.with_registration(&seen, to.as_ref())?;
        let saved = self.lock.as_mut().ok_or_else(not_locked)?.save(Some(&seen), &bytes).await;
        saved.map_err(|error| self.locate(&error))?;
        self.seen = Some(bytes);
        Ok(())
    }
}
