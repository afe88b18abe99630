//! What the driver does only if its credential is [`Tokens`].

use std::{any::Any, sync::Arc};

use tokenkeeper_core::{Moment, machine::Record};

use crate::driver::{Credential, Driver};
use crate::{Issued, Tokens, runtime, store};

pub(crate) fn as_tokens<T: Credential>(credential: &T) -> Option<&Tokens> {
    (credential as &dyn Any).downcast_ref()
}

/// Of tokens only the refresh token counts, since that is all that an exchange spends.
pub(crate) fn grant_hash<T: Credential>(credential: &Arc<T>) -> Option<u64> {
    Some(store::short_hash(as_tokens(&**credential)?.refresh_token()?.as_bytes()))
}

/// A sign-in, a seed or a refresher's result, as the machine is to have it.
pub(crate) fn take_in<T: Credential>(mut issued: Issued<T>, now: Moment) -> Issued<Arc<T>> {
    if let Some(tokens) = (&mut issued as &mut dyn Any).downcast_mut::<Issued<Tokens>>() {
        tokens.date(now);
    }
    issued.map(Arc::new)
}

/// The same for a record that was loaded. Tokens that were bought for someone else are taken out.
pub(crate) async fn take_in_stored<T: Credential>(driver: &Driver<T>, record: &mut Record<Arc<T>>) {
    if let Some(tokens) = (record as &mut dyn Any).downcast_mut::<Record<Arc<Tokens>>>() {
        tokens.date();
    }
    let setup = &driver.setup;
    let http = setup.http.as_ref().filter(|_| setup.self_service);
    let Some((http, stored)) = http.zip(record.credential.as_deref().and_then(as_tokens)) else {
        return;
    };
    let held = driver.credential();
    if held.as_deref().and_then(as_tokens).map(Tokens::access_token) == Some(stored.access_token())
    {
        return;
    }
    // A subject that is slow to come must not be reported as the store's failure.
    let patience = setup.policy.store_timeout / 2;
    if runtime::within(&*setup.runtime, patience, http.protocol.owns(stored)).await != Some(true) {
        record.credential = None;
    }
}
