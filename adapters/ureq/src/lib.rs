//! A blocking [`ureq`] client that stays signed in, with no async runtime.
//!
//! It attaches the token, refreshes it once however many threads are rejected, and sends their
//! requests again. If you are new here, start with one of the [`guides`].
//!
//! This page shows what most programs need. All else of [`tokenkeeper`] is re-exported under the same
//! names, such as its [stores](tokenkeeper::store), so this is the only dependency you need.
//!
//! ```no_run
//! use tokenkeeper_ureq::{Client, Provider, Tokens};
//!
//! # fn example(token_response: String) -> Result<(), tokenkeeper_ureq::Error> {
//! let provider = Provider::oauth2("https://id.example.com/token", "my-client");
//! let client = Client::builder(provider).origin("https://api.example.com").build()?;
//! client.keeper().sign_in_blocking(Tokens::parse(token_response)?)?;
//!
//! let orders = client.get("/orders").call()?.body_mut().read_to_string()?;
//! # Ok(()) }
//! ```

#![cfg_attr(docsrs, feature(doc_cfg))]
#![forbid(unsafe_code)]

mod agent;
mod body;
mod call;
mod client;
mod error;
mod inner;
mod probe;
mod request;
mod settings;
mod token_call;

pub use body::RequestBody;
pub use client::Client;
pub use error::Error;
pub use request::RequestBuilder;
pub use ureq;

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
