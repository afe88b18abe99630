//! Scenarios against servers on loopback. They need only Rust, and run in virtual time.

/// Makes a test of each scenario for each adapter.
macro_rules! on_every_adapter {
    ($($scenario:ident),* $(,)?) => {
        on_every_adapter!(@ reqwest Reqwest $($scenario)*);
        on_every_adapter!(@ ureq Ureq $($scenario)*);
        on_every_adapter!(@ middleware Middleware $($scenario)*);
        on_every_adapter!(@ tower Tower $($scenario)*);
    };
    (@ $module:ident $kind:ident $($scenario:ident)*) => {
        mod $module {$(
            #[test]
            fn $scenario() {
                super::$scenario(tokenkeeper_suite::Kind::$kind);
            }
        )*}
    };
}

mod account_apis;
mod accounts;
mod adapters;
mod advice;
mod audiences;
mod authorization;
mod bad_input;
mod browser_sign_in;
mod built_clients;
mod claims;
mod clocks;
mod cookies;
mod device_sign_in;
mod dialects;
mod discovery;
mod dpop;
mod encryption;
mod error_details;
mod exits;
mod failures;
mod file_store;
mod fleets;
mod fn_client;
mod golden_records;
mod grpc;
mod handed_in;
mod home_made;
mod host;
mod https;
mod imitations;
mod issuer;
mod keys;
mod lazy_providers;
mod lifetimes;
mod listeners;
mod mcp_server;
mod named_urls;
mod origins;
mod own_format;
mod own_format_gaps;
mod presets;
mod proxies;
mod pushed;
mod query_tokens;
mod races;
mod refusals;
mod registration;
mod rejections;
mod resources;
mod revocation;
mod rig;
mod rotation;
mod salesforce;
mod scopes;
mod secrets;
mod spent_tokens;
mod step_up;
mod subjects;
mod throttling;
mod token_calls;
mod token_exchange;
mod token_only;
mod token_sources;
mod tower_layer;
mod way_back;
mod wrapped;
