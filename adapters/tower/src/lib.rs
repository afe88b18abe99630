//! A tower [`Layer`](tower_layer::Layer) that keeps a hyper or tonic client signed in.
//!
//! The service beneath must take [`RequestBody`], be `Clone`, and follow no redirects: the layer
//! follows them, and checks each hop. Errors are boxed, and the keeper's downcast to [`KeeperError`].
//! For a gRPC call they become a status instead: UNAUTHENTICATED if the user or the operator must
//! act, UNAVAILABLE if trying again may help, and FAILED_PRECONDITION if the call cannot be made.
//!
//! This page shows what most programs need. All else of [`tokenkeeper`] is re-exported under the same
//! names, such as its [stores](tokenkeeper::store). docs/transports.md has set-ups for hyper and tonic.

#![cfg_attr(docsrs, feature(doc_cfg))]
#![forbid(unsafe_code)]

mod grpc;
mod layer;
mod request_body;
mod response_body;
mod service;

pub use layer::AuthLayer;
pub use request_body::RequestBody;
pub use response_body::ResponseBody;
pub use service::Auth;

// The first page shows what most programs need. All else of `tokenkeeper` can be named here too.
#[cfg(not(target_family = "wasm"))]
pub use tokenkeeper::FileStore;
#[doc(hidden)]
pub use tokenkeeper::*;
pub use tokenkeeper::{
    Accounts, Audience, Change, ClientBuilder, Error as KeeperError, ErrorKind, Keeper, Policy,
    Provider, Public, Status, Token, Tokens, guides, presets, secret,
};
#[cfg(all(feature = "sign-in", not(target_family = "wasm")))]
pub use tokenkeeper::{SignIn, SignInFlow};

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Nothing that we guard is left half changed by a panic.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
