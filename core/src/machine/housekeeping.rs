//! What a keeper does about a stored record that it cannot use, beside leaving or replacing it.

use super::Record;
use crate::RecordFault;

/// Which key a keeper's record is under. Remember it from one renewal to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RecordPlace {
    /// Its account's.
    #[default]
    Usual,
    /// One that is made of that and its settings, since a sibling with other settings has the usual one.
    Aside,
}

impl RecordPlace {
    /// The place after a load that has found this `fault`. If it differs, move any lock to the new
    /// key and load again, before the machine hears of it.
    ///
    /// A grant that needs no sign-in moves, since two such programs would replace each other's record
    /// for ever. A sign-in stays, because it is the user's own from before an upgrade.
    #[must_use]
    pub fn after_load(self, fault: Option<RecordFault>, self_service: bool) -> Self {
        if self_service && fault == Some(RecordFault::OtherSettings) { Self::Aside } else { self }
    }
}

/// What becomes of the copy that a store keeps of a damaged record, from which a token may be rescued.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DamagedCopy {
    /// Any copy stays as it is.
    Leave,
    /// The bytes that are about to be replaced become the copy. If that fails, so does the save.
    Replace,
    /// Any copy is deleted. If that fails the save goes on, since nothing may keep a user from signing out.
    Delete,
}

impl DamagedCopy {
    /// Before `record` is saved over `previous`, which was loaded with this `fault`.
    pub fn before_save<T>(record: &Record<T>, previous: &[u8], fault: Option<RecordFault>) -> Self {
        if record.credential.is_none() {
            Self::Delete
        } else if fault.is_some_and(RecordFault::is_damage) && !previous.is_empty() {
            Self::Replace
        } else {
            Self::Leave
        }
    }
}
