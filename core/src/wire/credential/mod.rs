//! Tokens and cookies, and how they are read out of a reply.

pub(super) mod access_token;
pub(super) mod audience_token;
pub(super) mod cookies;
pub(super) mod extras;
pub(super) mod fields;
pub(super) mod layout;
pub(super) mod lifetime;
pub(super) mod registration;
pub(super) mod tokens;
