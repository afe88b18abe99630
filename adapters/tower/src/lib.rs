//! A tower [`Layer`](tower_layer::Layer) that keeps a hyper or tonic client signed in.
//!
//! The service beneath must take [`RequestBody`], be `Clone`, and follow no redirects: the layer
//! follows them, and checks each hop. Errors are boxed, and the keeper's downcast to [`KeeperError`].
//! For a gRPC call they become a status instead: UNAUTHENTICATED if the user or the operator must
//! act, and UNAVAILABLE if trying again may help.
//! All of [`tokenkeeper`] is re-exported. docs/transports.md has set-ups for hyper and tonic.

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
pub use tokenkeeper::{Error as KeeperError, *};

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Nothing that we guard is left half changed by a panic.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
