//! Test your own code's token refresh.
//!
//! - [`Explorer`] runs an async test under every order of sends, replies, expiry and faults.
//! - [`FakeServer`] is an authorization server and an API, in memory or on [`Loopback`].
//! - [`check_store`] and `check_transport` test a store or a transport in one call.
//!
//! ```
//! use tokenkeeper_test::Explorer;
//!
//! Explorer::new().check(async |world| {
//!     let session = world.session().seed(world.server().sign_in()).build().unwrap();
//!     let first = world.spawn(world.get(&session, "/orders"));
//!     let second = world.spawn(world.get(&session, "/invoices"));
//!     assert_eq!(first.await.unwrap().status(), 200);
//!     assert_eq!(second.await.unwrap().status(), 200);
//! });
//! ```

#![forbid(unsafe_code)]
// In a browser there is no explorer, which alone uses a few internals.
#![cfg_attr(target_family = "wasm", allow(dead_code))]

mod clock;
mod conformance;
#[cfg(not(target_family = "wasm"))]
mod explorer;
#[cfg(not(target_family = "wasm"))]
mod loopback;
mod server;
mod violation;

pub use clock::Clock;
pub use conformance::store::{check_store, check_store_holding};
#[cfg(not(target_family = "wasm"))]
pub use conformance::transport::check_transport;
#[cfg(not(target_family = "wasm"))]
pub use explorer::{Explorer, Report, SimulatedLock, SimulatedStore, World};
#[cfg(not(target_family = "wasm"))]
pub use loopback::{Loopback, RestOfBody};
pub use server::{Counters, FakeServer, Fault};
pub use tokenkeeper;
pub use violation::Violation;

/// A test's failed assertion must not turn into a second panic somewhere else.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
