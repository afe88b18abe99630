//! Every decision that tokenkeeper makes, with no I/O, clock, thread or lock.
//!
//! Most programs want an adapter, such as `tokenkeeper-reqwest` or `tokenkeeper-ureq`. Use this
//! crate to drive the token lifecycle from an event loop of your own, or to model-check it.
//!
//! - [`machine`] is the lifecycle of any credential. It needs only `alloc`.
//! - `wire` (feature `http`, on by default) writes token requests and reads replies.

#![cfg_attr(not(feature = "http"), no_std)]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![forbid(unsafe_code)]

extern crate alloc;

mod error;
mod issued;
pub mod machine;
mod moment;
mod policy;
#[cfg(feature = "http")]
pub mod wire;

pub use error::{Error, ErrorKind, RecordFault};
pub use issued::Issued;
pub use moment::Moment;
pub use policy::Policy;
