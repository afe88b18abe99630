//! A secret's value, for a store that logs in with it.

use std::{fmt, sync::Arc};

use super::{Kind, Secret, vault::Vault};
use crate::wire::text::scrub::Secrets;
use crate::{Error, Moment};

/// The present value of a [`Secret`].
pub struct Revealed {
    value: String,
    vault: Vault,
}

/// # For a store of your own
impl Secret {
    /// Fetches the value, for one login. `now` dates a secret that is signed.
    ///
    /// # Errors
    ///
    /// If it cannot be had.
    pub async fn reveal(&self, now: Moment) -> Result<Revealed, Error> {
        let vault = Vault::fetch(vec![self], None).await?.unwrap_or_default();
        Ok(Revealed { value: vault.reveal(self, now, &mut Secrets::default())?, vault })
    }

    /// Whether the two are clones of one another, or the same fixed text.
    pub fn is_same_as(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Kind::Fixed(ours), Kind::Fixed(theirs)) => ours == theirs,
            (Kind::Fetched(ours), Kind::Fetched(theirs)) => ours.id == theirs.id,
            (Kind::Derived(_, ours), Kind::Derived(_, theirs)) => Arc::ptr_eq(ours, theirs),
            _ => false,
        }
    }
}

impl Revealed {
    /// The value. Keep it out of errors and logs.
    pub fn as_str(&self) -> &str {
        &self.value
    }

    /// Says that a server has refused it, so that a source with a cache fetches another.
    pub fn refused(self) {
        self.vault.forget();
    }
}

impl fmt::Debug for Revealed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Revealed").finish_non_exhaustive()
    }
}
