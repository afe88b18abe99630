//! The builders, and what they make.

pub(crate) mod audiences;
pub(crate) mod client_builder;
pub(crate) mod keeper_builder;
pub(crate) mod refresher;
pub(crate) mod tokens;
