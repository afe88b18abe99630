//! Compiles and runs the Rust in the README and in docs/.
#![cfg(doctest)]

macro_rules! pages {
    ($($name:ident $path:literal)*) => {$(
        #[doc = include_str!(concat!("../../../", $path))]
        mod $name {}
    )*};
}

pages! {
    readme "README.md"
    audiences "docs/audiences.md"
    axios "docs/axios.md"
    browser "docs/browser.md"
    dpop "docs/dpop.md"
    encryption "docs/encryption.md"
    fleets "docs/fleets.md"
    mcp "docs/mcp.md"
    providers "docs/providers.md"
    sdks "docs/sdks.md"
    sign_in "docs/sign-in.md"
    stores "docs/stores.md"
    testing "docs/testing.md"
    token_calls "docs/token-calls.md"
    transports "docs/transports.md"

    // The programs of the other two are examples, which tests/real runs.
    mcp_guide "docs/guides/mcp.md"
    platform "docs/guides/platform.md"
    runtime "docs/guides/runtime.md"
    sdk "docs/guides/sdk.md"
}
