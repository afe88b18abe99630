//! A short guide for each kind of user, each with a whole program.
//!
//! The reference pages that they lead on to are in the repository's `docs` folder. Here those links
//! lead to the nearest part of the API.

macro_rules! guides {
    ($($name:ident)*) => {$(
        // Their programs need other crates, so the workspace's suite tests them.
        #[cfg_attr(not(doctest), doc = concat!(
            "[adopting]: crate::store::OwnFormat\n",
            "[encryption]: crate::store\n",
            "[fleets]: crate::Accounts\n",
            "[providers]: crate::Provider\n",
            "[resources]: crate::Provider\n",
            "[sign-in]: crate::Keeper\n",
            "[stores]: crate::store\n",
            "[testing]: https://docs.rs/tokenkeeper-test\n",
            "[token calls]: crate::secret\n",
            "[transports]: crate::transport\n",
            "[troubleshooting]: crate::ErrorKind\n\n",
            include_str!(concat!("../guides/", stringify!($name), ".md")),
        ))]
        #[cfg_attr(doctest, allow(missing_docs))]
        pub mod $name {}
    )*};
}

guides!(service cli platform sdk mcp runtime);
