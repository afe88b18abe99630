//! Token requests, token replies, rejections and redirects, as `http` values.
//!
//! A [`Provider`] describes a server. [`Protocol`] is that description once checked: it writes
//! the token request and reads the reply. A [`Flow`] takes one API request through its
//! redirects and resends. [`RecordFormat`] turns a record into the bytes that a store keeps.

mod api_reply;
#[cfg(feature = "jwt")]
mod assertion;
mod binding;
mod cookies;
mod date;
mod endpoint;
mod error_code;
mod failure;
mod fields;
mod flow;
mod json;
#[cfg(feature = "jwt")]
mod key;
mod lifetime;
mod origin;
mod protocol;
mod provider;
mod record_format;
mod reply;
mod request;
mod salesforce;
mod scrub;
mod text;
mod token_reply;
mod token_request;
mod tokens;

pub use api_reply::Verdict;
pub use binding::Binding;
pub use endpoint::{Carrier, ClientAuth};
pub use flow::{Flow, Receipt, Then};
#[cfg(feature = "jwt")]
pub use key::PrivateKey;
pub use origin::{BASE_URL, is_loopback_host};
pub use protocol::Protocol;
pub use provider::Provider;
pub use record_format::RecordFormat;
pub use reply::Reply;
pub use request::{Attempt, Head, Public};
pub use token_request::TokenCall;
pub use tokens::Tokens;
#[doc(no_inline)]
pub use url::Url;

use crate::{Error, ErrorKind};

fn misconfigured(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Misconfigured, message)
}

fn misuse(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Usage, message)
}
