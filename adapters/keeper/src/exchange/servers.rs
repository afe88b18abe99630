//! What each server has last said that a proof or an assertion needs.

use std::collections::HashMap;
use std::sync::Arc;

use tokenkeeper_core::{Moment, wire::ServerClock};

use crate::Reply;
use crate::sync::Mutex;

/// Past this they are forgotten, which costs each server one challenge.
const MAX_SERVERS: usize = 4096;

#[derive(Default)]
pub(crate) struct Servers(Mutex<HashMap<String, Heard>>);

#[derive(Clone, Default)]
pub(crate) struct Heard {
    pub nonce: Option<Arc<str>>,
    pub clock: Option<ServerClock>,
    /// It has refused what was dated by its own `Date`.
    ignores_date: bool,
}

impl Servers {
    pub(crate) fn get(&self, server: &str) -> Heard {
        self.0.lock().get(server).cloned().unwrap_or_default()
    }

    pub(crate) fn note(&self, server: &str, reply: &Reply<'_>, now: Moment) {
        let nonce = reply.dpop_nonce();
        let clock = ServerClock::read(reply, now);
        if nonce.is_none() && clock.is_none() {
            return;
        }
        self.change(server, |heard| {
            if nonce.is_some() && nonce != heard.nonce.as_deref() {
                heard.nonce = nonce.map(Arc::from);
            }
            heard.clock = clock.filter(|_| !heard.ignores_date).or(heard.clock);
        });
    }

    /// After a refusal of what was dated by another clock.
    pub(crate) fn go_by(&self, server: &str, clock: ServerClock) {
        let ignores_date = clock == ServerClock::default();
        self.change(server, |heard| {
            heard.clock = Some(clock);
            heard.ignores_date = ignores_date;
        });
    }

    fn change(&self, server: &str, change: impl FnOnce(&mut Heard)) {
        let mut known = self.0.lock();
        if let Some(heard) = known.get_mut(server) {
            return change(heard);
        }
        if known.len() >= MAX_SERVERS {
            known.clear();
        }
        change(known.entry(server.into()).or_default());
    }
}

impl std::fmt::Debug for Servers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Servers").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

    use super::*;

    fn note(servers: &Servers, name: &'static str, value: &'static str) {
        let header = (HeaderName::from_static(name), HeaderValue::from_static(value));
        let headers = HeaderMap::from_iter([header]);
        servers.note("id", &Reply::new(StatusCode::OK, &headers, &[]), Moment::default());
    }

    #[test]
    fn a_reply_changes_only_what_it_says() {
        let servers = Servers::default();
        note(&servers, "server", "plain");
        assert!(servers.0.lock().is_empty());
        note(&servers, "dpop-nonce", "first");
        note(&servers, "date", "Thu, 24 Dec 2026 12:00:00 GMT");
        assert_eq!(servers.get("id").nonce.as_deref(), Some("first"));
        note(&servers, "dpop-nonce", "second");
        let heard = servers.get("id");
        assert_eq!((heard.nonce.as_deref(), heard.clock.is_some()), (Some("second"), true));
    }
}
