//! Keeps a client signed in: one refresh for all the threads, tasks and processes that share a
//! credential.
//!
//! For HTTP, depend on `tokenkeeper-reqwest`, `tokenkeeper-ureq` or `tokenkeeper-tower`, which
//! re-export this crate. Use it directly for any other credential, or to write a [`transport`].
//! If you are new here, start with one of the [`guides`].
//!
//! ```
//! use std::time::Duration;
//! use tokenkeeper::{Issued, Keeper};
//!
//! # fn lease_password() -> String { "hunter2".into() }
//! let keeper = Keeper::builder_blocking(|_| {
//!     Ok(Issued::new(lease_password()).expires_in(Duration::from_secs(900)))
//! })
//! .build();
//!
//! let password = keeper.token_blocking()?;
//! assert_eq!(*password, "hunter2");
//! # Ok::<(), tokenkeeper::Error>(())
//! ```

#![cfg_attr(docsrs, feature(doc_cfg))]
#![forbid(unsafe_code)]

// `Keeper` has methods in these, and its page shows them in this order.
mod keeper;

#[cfg(all(feature = "sign-in", not(target_family = "wasm")))]
mod sign_in;

mod session;
mod setup;

mod accounts;

mod driver;
mod exchange;
pub mod guides;
mod metrics;
pub mod runtime;
pub mod secret;
pub mod store;
mod sync;

pub use accounts::{AccountPage, Accounts, KeepAliveReport, StoredAccount};
pub use driver::{listener::NewToken, refresher::Refresh};
pub use http;
pub use keeper::changes::{AccountChanges, Changes};
pub use keeper::{Keeper, token::Token};
pub use session::{fn_client::FnClient, fn_error::FnError};
pub use setup::{client_builder::ClientBuilder, keeper_builder::KeeperBuilder};
#[cfg(all(feature = "sign-in", not(target_family = "wasm")))]
pub use sign_in::{SignIn, SignInFlow, WebSignIn};
#[cfg(not(target_family = "wasm"))]
pub use store::file::FileStore;
pub use tokenkeeper_core::machine::{Change, Reason, Reauth, ReauthReason, State, Status};
#[cfg(feature = "dpop")]
pub use tokenkeeper_core::wire::DpopKey;
pub use tokenkeeper_core::wire::{
    Audience, BASE_URL, BodyFormat, Carrier, ClientAuth, Provider, Public, Reply, Secret, TokenIn,
    Tokens, Verdict, presets,
};
#[cfg(feature = "jwt")]
pub use tokenkeeper_core::wire::{Jwt, PrivateKey};
pub use tokenkeeper_core::{Error, ErrorKind, Issued, Policy, RecordFault};

/// What it takes to bind an HTTP client. Our own adapters use nothing else.
///
/// Implement [`Call`](transport::Call) for one request, and give it to
/// [`Session::send`](transport::Session::send), which makes every decision.
pub mod transport {
    pub use tokenkeeper_core::wire::{Attempt, Head, Redaction, Url, is_loopback_host};

    pub use crate::exchange::token_sender::{TokenRequest, TokenSender};
    #[cfg(feature = "http-body")]
    pub use crate::session::peeked::Peeked;
    pub use crate::session::{Call, Receipt, Session, fn_client::ReadLimit};
    pub use crate::setup::{assembly::Assembly, client_builder::Adapter};
}
