//! Against real servers and in real processes: oidc-provider, which needs Node; Glewlwyd; Redis; PostgreSQL.
//!
//! They are ignored by plain `cargo test`, which must pass with Rust alone. `tests/run real`
//! runs them, one at a time. Real servers keep real time, so a few of these sleep.

mod audiences;
mod backends;
mod examples;
mod failovers;
mod fleets;
mod glewlwyd;
mod hosts;
mod interop;
mod oidc;
mod postgres;
mod postgres_store;
mod process;
mod processes;
mod redis;
mod redis_store;
mod relay;
mod resources;
mod second_release;
mod sign_in;
mod storms;
mod troubles;
