use std::sync::Arc;

use http::HeaderMap;
use tokenkeeper_core::wire::{self, Protocol};

use crate::Keeper;

/// A delivered reply whose trailers may yet reject the token, as a gRPC stream's can.
#[derive(Debug)]
pub struct Receipt {
    pub(super) keeper: Keeper,
    pub(super) protocol: Arc<Protocol>,
    pub(super) receipt: wire::Receipt,
}

impl Receipt {
    /// Judges the trailers. If they reject the token, the next request gets a new one.
    pub fn settle(self, trailers: &HeaderMap) {
        if let Some(event) = self.receipt.settle(&self.protocol, trailers) {
            self.keeper.driver.dispatch(event);
        }
    }
}
