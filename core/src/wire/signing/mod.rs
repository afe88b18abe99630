//! Keys, and what is signed with them.

pub(super) mod assertion;
pub(super) mod key;
