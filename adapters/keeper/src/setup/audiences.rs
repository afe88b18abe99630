//! The set-ups of one sign-in's audiences: a machine for each, all on one store (G13).

use std::sync::Arc;

use tokenkeeper_core::wire::Protocol;

use crate::driver::{Member, Setup, Split};
use crate::store::Backend;
use crate::{Issued, Tokens};

/// `None` if the protocol has only one audience.
pub(crate) fn split_for(protocol: &Protocol) -> Option<Split<Tokens>> {
    protocol.audiences().next().map(|_| split as Split<Tokens>)
}

/// The main audience's comes first.
fn split(setup: &Setup<Tokens>, seed: Option<Issued<Tokens>>) -> Vec<Member<Tokens>> {
    let Some(exchanger) = &setup.http else { return Vec::new() };
    let protocol = &exchanger.protocol;
    let backend = setup.storage.as_ref().map_or_else(Backend::in_memory, |it| it.backend());
    let member = |audience: Option<&str>| {
        let view = protocol.view(audience).ok()?;
        let seed = seed.clone().map(|seed| view.seed(seed));
        let storage =
            backend.viewed(view).bind(protocol.binding(), &setup.policy, setup.self_service);
        let (refresher, storage) = (exchanger.refresher(audience), Some(storage));
        let setup = Arc::new(Setup { refresher, storage, split: None, ..setup.clone() });
        Some(Member { audience: audience.map(String::from), setup, seed })
    };
    [None].into_iter().chain(protocol.audiences().map(Some)).filter_map(member).collect()
}
