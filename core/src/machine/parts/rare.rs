use alloc::boxed::Box;
use core::hash::{Hash, Hasher};
use core::ops::{Deref, DerefMut};

/// The value that a type has while all is well.
pub(crate) trait Usual: Clone + Eq + Hash + 'static {
    const USUAL: &Self;
}

/// A value that takes one word while it is the usual one, so that an idle account stays small.
#[derive(Clone)]
pub(crate) struct Rare<T>(Option<Box<T>>);

impl<T: Usual> Rare<T> {
    /// Frees the value if it is the usual one again.
    pub(crate) fn shrink(&mut self) {
        self.0.take_if(|value| **value == *T::USUAL);
    }
}

impl<T> Default for Rare<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Usual> Deref for Rare<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_deref().unwrap_or(T::USUAL)
    }
}

impl<T: Usual> DerefMut for Rare<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.get_or_insert_with(|| Box::new(T::USUAL.clone()))
    }
}

impl<T: Usual> PartialEq for Rare<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Usual> Eq for Rare<T> {}

impl<T: Usual> Hash for Rare<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}
