//! The machine's exact behaviour, event by event. tests/model checks its guarantees at large.

#![allow(unreachable_pub)]

mod attempts;
mod audiences;
mod claims;
mod contender;
mod diagram;
mod discovery;
mod driver;
mod forgetting;
mod housekeeping;
mod interruptions;
mod lasting;
mod lifecycle;
mod listener;
mod queue;
mod recovery;
#[cfg(feature = "http")]
mod redirects;
#[cfg(feature = "http")]
mod rereads;
mod revocation;
mod slots;
mod spent;
mod staleness;
mod store;
mod subjects;
mod suspicion;
mod timing;
