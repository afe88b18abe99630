//! Secrets that are fetched anew for each exchange, so that they can change while we run.
//!
//! ```
//! use tokenkeeper::{Provider, secret};
//!
//! let provider = Provider::oauth2("https://id.example.com/token", "my-client")
//!     .client_secret(secret::file("/run/secrets/client"))
//!     .client_credentials();
//! ```
//!
//! A value may be UTF-8 or UTF-16, with a byte-order mark and a line ending. If the server refuses
//! it, requests have it fetched again [once a second](crate::Policy::reread_interval), and a
//! changed one is tried at once.

#[cfg(not(target_family = "wasm"))]
mod command;

use std::sync::Arc;

#[cfg(not(target_family = "wasm"))]
pub use command::command;

pub use tokenkeeper_core::wire::Revealed;
use tokenkeeper_core::wire::SecretSource;

use crate::runtime::MaybeSend;
use crate::sync::Mutex;
use crate::{Error, Keeper, Secret, Token, Tokens};
#[cfg(not(target_family = "wasm"))]
use crate::{ErrorKind, runtime::unblock, store::file::disk};

/// The most that a file or a command may give.
#[cfg(not(target_family = "wasm"))]
const MAX_BYTES: usize = 1 << 20;

/// The value that an async closure gives. It runs where renewals do.
///
/// A [`Transient`](crate::ErrorKind::Transient) error is retried like a failed token call. No
/// error ends a sign-in. Keep secrets out of its message.
pub fn from_fn<F>(fetch: impl Fn() -> F + Send + Sync + 'static) -> Secret
where
    F: Future<Output = Result<String, Error>> + MaybeSend + 'static,
{
    crate::runtime::keep_for_good();
    SecretSource::new("a secret's closure", move || {
        let fetching = fetch();
        Box::pin(async { fetching.await.map(String::into_bytes) })
    })
    .into()
}

/// Another keeper's access token, as the subject of a [token exchange](crate::Provider::token_exchange).
///
/// A sign-out or a new sign-in on that keeper ends the token that was bought, at once. If the
/// exchange is refused, that keeper is told that its token was rejected.
pub fn from_keeper(keeper: Keeper) -> Secret {
    struct Subject {
        keeper: Keeper,
        /// The token that was last given out.
        lent: Mutex<Option<Token<Tokens>>>,
    }
    let subject = Arc::new(Subject { keeper, lent: Mutex::new(None) });
    let [refused, followed] = [(); 2].map(|()| Arc::clone(&subject));
    let secret = SecretSource::new("the subject's keeper", move || {
        let subject = Arc::clone(&subject);
        Box::pin(async move {
            let token = subject.keeper.token().await?;
            // The token may be of a sign-in that is still being announced.
            subject.keeper.driver().tell_followers();
            *subject.lent.lock() = Some(token.clone());
            Ok(token.access_token().unwrap_or_default().into())
        })
    });
    secret
        .on_refusal_of(move |value| {
            let token = refused.lent.lock().take_if(|lent| lent.access_token() == Some(value));
            if let Some(token) = token {
                refused.keeper.reject(&token);
            }
        })
        .on_follow(move |follower| followed.keeper.driver.add_follower(follower))
        .into()
}

/// [`from_fn`] for a blocking closure, which runs on another thread.
#[cfg(not(target_family = "wasm"))]
pub fn from_fn_blocking(
    fetch: impl Fn() -> Result<String, Error> + Send + Sync + 'static,
) -> Secret {
    blocking("a secret's closure".into(), move || fetch().map(String::into_bytes)).into()
}

/// The content of a file, of up to 1 MiB. A relative `path` is fixed now, against the present
/// working folder.
#[cfg(not(target_family = "wasm"))]
pub fn file(path: impl AsRef<std::path::Path>) -> Secret {
    let path = std::path::absolute(&path).unwrap_or_else(|_| path.as_ref().into());
    blocking(path.display().to_string(), move || {
        let fault = match disk::read(&path, MAX_BYTES) {
            Ok(Some(bytes)) if bytes.len() <= MAX_BYTES => return Ok(bytes),
            Ok(Some(_)) => "it is over 1 MiB".into(),
            Ok(None) => "there is no such file".into(),
            Err(cause) => format!("cannot read it: {cause}"),
        };
        Err(Error::new(ErrorKind::Misconfigured, fault))
    })
    .into()
}

#[cfg(not(target_family = "wasm"))]
fn blocking(
    label: String,
    fetch: impl Fn() -> Result<Vec<u8>, Error> + Send + Sync + 'static,
) -> SecretSource {
    let fetch = Arc::new(fetch);
    SecretSource::new(label, move || {
        let fetch = fetch.clone();
        Box::pin(unblock(move || fetch()))
    })
}
