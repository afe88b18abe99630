use core::fmt;
use core::hash::{Hash, Hasher};

/// What the machine can tell of a credential's grant. These are settings and no state, so all compare equal.
pub(crate) struct GrantRules<T> {
    pub hash: fn(&T) -> Option<u64>,
    pub with_key_of: fn(&T, &T) -> Option<T>,
}

impl<T> Default for GrantRules<T> {
    fn default() -> Self {
        Self { hash: |_| None, with_key_of: |_, _| None }
    }
}

impl<T> Clone for GrantRules<T> {
    fn clone(&self) -> Self {
        Self { ..*self }
    }
}

impl<T> PartialEq for GrantRules<T> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<T> Eq for GrantRules<T> {}

impl<T> Hash for GrantRules<T> {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl<T> fmt::Debug for GrantRules<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("GrantRules")
    }
}
