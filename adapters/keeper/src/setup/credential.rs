//! What the driver may know of a credential's type.

use std::{any::Any, sync::Arc};

use tokenkeeper_core::{Moment, machine::Record};

use crate::{Error, Issued, Tokens, store};

pub(crate) struct CredentialType<T> {
    date: fn(&mut Issued<T>, Moment),
    /// The same, for a record that was loaded.
    pub date_record: fn(&mut Record<Arc<T>>),
    pub grant_hash: fn(&Arc<T>) -> Option<u64>,
    pub with_key_of: fn(&Arc<T>, &Arc<T>) -> Option<Arc<T>>,
    /// Whether it holds nothing, as where a browser keeps the cookies.
    pub is_blank: fn(&T) -> bool,
    /// Keeps it out of the error of a function that was shown it.
    pub redact: fn(&T, Error) -> Error,
}

const TOKENS: CredentialType<Tokens> = CredentialType {
    date: Issued::date,
    date_record: Record::date,
    // Only the refresh token counts, since that is all that an exchange spends.
    grant_hash: |tokens| Some(store::short_hash(tokens.refresh_token()?.as_bytes())),
    with_key_of: |tokens, known| tokens.with_key_of(known).map(Arc::new),
    is_blank: |tokens| *tokens == Tokens::default(),
    redact: Tokens::redact,
};

impl<T: 'static> CredentialType<T> {
    const OPAQUE: Self = Self {
        date: |_, _| {},
        date_record: |_| {},
        grant_hash: |_| None,
        with_key_of: |_, _| None,
        is_blank: |_| false,
        redact: |_, error| error,
    };

    /// `Keeper::builder` takes any type with no bound of ours, and that may be [`Tokens`].
    pub(crate) fn get() -> &'static Self {
        (&TOKENS as &dyn Any).downcast_ref().unwrap_or(&Self::OPAQUE)
    }

    /// A sign-in, a seed or a refresher's result, as the machine is to have it.
    pub(crate) fn take_in(&self, mut issued: Issued<T>, now: Moment) -> Issued<Arc<T>> {
        (self.date)(&mut issued, now);
        issued.map(Arc::new)
    }
}
