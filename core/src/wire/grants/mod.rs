//! One file for each grant: the method of `Provider` that chooses it, and all that is its own.
//!
//! `Provider`'s page shows those methods in the order of these modules, which is that of need.

mod refresh_token;

mod client_credentials;
#[cfg(feature = "jwt")]
mod jwt_bearer;
mod password;
mod token_exchange;

mod login;
pub(super) mod token_api;
mod token_source;

mod cookie_session;

mod browser_session;
mod external;

#[cfg(feature = "sign-in")]
pub(super) mod authorization_code;
#[cfg(feature = "sign-in")]
pub(super) mod device_code;
