use alloc::sync::Arc;
use core::hash::{Hash, Hasher};
use core::panic::{RefUnwindSafe, UnwindSafe};

/// Another library's error, behind one of ours. Our message has its text, so it adds nothing to a
/// comparison.
#[derive(Clone, Default)]
pub(super) struct Source(pub Option<Arc<dyn core::error::Error + Send + Sync>>);

impl PartialEq for Source {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Source {}

impl Hash for Source {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

// It is only ever read.
impl UnwindSafe for Source {}
impl RefUnwindSafe for Source {}
