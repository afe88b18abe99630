//! A [`reqwest`] client that stays signed in.
//!
//! It attaches the token, refreshes it once however many requests are rejected, and sends them
//! again. If you are new here, start with one of the [`guides`].
//!
//! This page shows what most programs need. All else of [`tokenkeeper`] is re-exported under the same
//! names, such as its [stores](tokenkeeper::store), so this is the only dependency you need.
//!
//! ```no_run
//! use tokenkeeper_reqwest::{Client, Provider, Tokens};
//!
//! # async fn example(token_response: String) -> Result<(), tokenkeeper_reqwest::Error> {
//! let provider = Provider::oauth2("https://id.example.com/token", "my-client");
//! let client = Client::builder(provider).origin("https://api.example.com").build()?;
//! client.keeper().sign_in(Tokens::parse(token_response)?).await?;
//!
//! let orders = client.get("/orders").send().await?.text().await?;
//! # Ok(()) }
//! ```

#![cfg_attr(docsrs, feature(doc_cfg))]
#![forbid(unsafe_code)]

mod call;
mod client;
mod error;
#[cfg(all(feature = "middleware", not(target_family = "wasm")))]
mod middleware;
mod own_pool;
#[cfg_attr(target_family = "wasm", path = "platform/browser.rs")]
#[cfg_attr(not(target_family = "wasm"), path = "platform/native.rs")]
mod platform;
mod request;
mod settings;

pub use client::Client;
pub use error::Error;
pub use request::RequestBuilder;
pub use reqwest;
#[cfg(all(feature = "middleware", not(target_family = "wasm")))]
pub use reqwest_middleware;

// The first page shows what most programs need. All else of `tokenkeeper` can be named here too.
#[cfg(not(target_family = "wasm"))]
pub use tokenkeeper::FileStore;
#[doc(hidden)]
pub use tokenkeeper::*;
pub use tokenkeeper::{
    Accounts, Audience, Change, ClientBuilder, Error as KeeperError, ErrorKind, Keeper, Policy,
    Provider, Status, Token, Tokens, guides, presets, secret,
};
#[cfg(all(feature = "sign-in", not(target_family = "wasm")))]
pub use tokenkeeper::{SignIn, SignInFlow};
