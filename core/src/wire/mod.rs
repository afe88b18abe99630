//! Token requests, token replies, rejections and redirects, as `http` values.
//!
//! A [`Provider`] describes a server. [`Protocol`] is that description once checked: it writes
//! the token request and reads the reply. A [`Flow`] takes one API request through its
//! redirects and resends. [`RecordFormat`] turns a record into the bytes that a store keeps.

mod credential;
mod dpop;
mod exchange;
mod grants;
mod protocol;
mod provider;
mod record;
mod request;
mod secret;
mod server_clock;
#[cfg(feature = "sign-in")]
pub mod sign_in;
#[cfg(feature = "jwt")]
mod signing;
mod text;

// Last, so that its two methods are last on `Provider`'s page.
pub mod presets;

pub use credential::layout::TokenIn;
pub use credential::tokens::Tokens;
#[cfg(feature = "dpop")]
pub use dpop::key::DpopKey;
pub use exchange::builder::BodyFormat;
pub use exchange::call::TokenCall;
pub use exchange::client::ClientAuth;
pub use grants::token_api::Carrier;
pub use protocol::Protocol;
pub use provider::{Provider, audience::Audience};
pub use record::binding::Binding;
#[cfg(feature = "encryption")]
pub use record::encryption;
pub use record::format::RecordFormat;
pub use record::{mirror::Mirror, own_format::OwnFormat, saved::Saved, view::View};
pub use request::attempt::{Attempt, Redaction};
pub use request::flow::{Flow, Receipt, Then};
pub use request::head::{Head, Public};
pub use request::verdict::Verdict;
pub use secret::revealed::Revealed;
pub use secret::{Fetching, Follower, Secret, SecretSource};
pub use server_clock::ServerClock;
#[cfg(feature = "jwt")]
pub use signing::{jwt::Jwt, key::PrivateKey};
pub use text::encoding::decode as decode_text;
pub use text::origin::{BASE_URL, is_loopback_host};
pub use text::reply::Reply;
#[doc(no_inline)]
pub use url::Url;
