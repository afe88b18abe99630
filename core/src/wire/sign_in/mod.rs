//! Discovery, registration, the code and device flows, and revocation.
//!
//! Each call that needs the client's authentication is described by a [`Protocol`](super::Protocol)
//! of its own. Make it with [`token_call`](super::Protocol::token_call), as for a refresh.

mod authorization;
mod callback;
mod challenge;
mod demands;
mod device;
mod discovery;
mod enrolment;
mod landing;
mod pushed;
mod reach;
mod register;
mod resource;
mod revocation;
mod step;

pub use super::credential::registration::Registration;
pub use authorization::Authorization;
pub use demands::Demands;
pub use device::{DeviceCode, DeviceRequest};
pub use discovery::Discovery;
pub use landing::Landing;
pub use register::RegistrationRequest;
pub use resource::{ResourceDiscovery, ResourceMetadata};
pub use revocation::Revocation;
pub use step::{ignored_params, retry_delay};
