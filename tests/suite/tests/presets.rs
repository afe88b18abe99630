//! Each preset compiles outside its crate, so a user could have written it.

pub use tokenkeeper_core::{ErrorKind, wire};

#[path = "../../../core/src/wire/presets/salesforce.rs"]
mod salesforce;

use tokenkeeper_core::Policy;
use wire::{Protocol, Provider};

#[test]
fn salesforce_needs_only_public_api() {
    let binding =
        |provider| Protocol::new(provider, [""; 0], &Policy::default()).unwrap().binding();
    let url = "https://acme.my.site.com/partners";
    assert_eq!(
        binding(salesforce::provider(url, "key")),
        binding(Provider::salesforce(url, "key"))
    );
}
