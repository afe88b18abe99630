//! The stored format.

pub(super) mod binding;
pub(super) mod format;
