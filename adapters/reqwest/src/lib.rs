//! A [`reqwest`] client that stays signed in.
//!
//! It attaches the token, refreshes it once however many requests are rejected, and sends them
//! again. All of [`tokenkeeper`] is re-exported, so this is the only dependency you need.
//! If you are new here, start with one of the [`guides`].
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
pub use tokenkeeper::{Error as KeeperError, *};
