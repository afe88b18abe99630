//! Moves the bytes of a token call.

use std::{io, sync::Arc};

use tokenkeeper::ErrorKind;
use tokenkeeper::http::{Request, Response};
use tokenkeeper::runtime::unblock;
use tokenkeeper::transport::{TokenRequest, TokenSender};
use ureq::{AsSendBody, Timeout};

use crate::KeeperError;
use crate::agent::Agent;
use crate::call::read;

/// How many times longer than the keeper a call's thread waits for the reply. Only ureq's own
/// timeout can end the thread, and that would drop a reply that came while we were frozen.
const THREAD_PATIENCE: u32 = 60;

/// Each call needs one of `unblock`'s threads, and a few of those are left for stores.
pub(crate) const MAX_AT_ONCE: usize = 40;

pub(crate) fn sender(own: Option<ureq::Agent>) -> TokenSender {
    let agent = own.map_or_else(|| Agent::for_threads(MAX_AT_ONCE), |own| Agent::new(Some(own)));
    TokenSender::new(move |request| {
        let agent = Arc::new(agent.clone());
        async move {
            // A call that is given up on while it waits for a thread is never sent.
            let wanted = Arc::downgrade(&agent);
            let given_up = || KeeperError::new(ErrorKind::Transient, "no thread came free");
            unblock(move || send(&*wanted.upgrade().ok_or_else(given_up)?, request)).await
        }
    })
}

fn send(agent: &Agent, call: TokenRequest) -> Result<Response<Vec<u8>>, KeeperError> {
    let (parts, bytes) = call.request.into_parts();
    let mut nothing = ();
    let mut bytes = bytes.as_slice();
    let body = if parts.method.is_safe() { nothing.as_body() } else { bytes.as_body() };
    // A call that the keeper has given up on must not leave afterwards.
    let own = agent.inner.config().timeouts();
    let half = call.timeout / 2;
    let request = agent
        .configure(Request::from_parts(parts, body))
        .timeout_resolve(Some(own.resolve.map_or(half, |own| own.min(half))))
        .timeout_connect(Some(own.connect.map_or(half, |own| own.min(half))))
        .timeout_global(Some(call.timeout.saturating_mul(THREAD_PATIENCE)))
        .timeout_per_call(None)
        .timeout_per_read(None)
        .timeout_per_write(None)
        .timeout_send_request(None)
        .timeout_send_body(None)
        .timeout_recv_response(None)
        .timeout_recv_body(None)
        .build();
    agent.inner.run(request).and_then(|response| read(response, call.read_limit)).map_err(|cause| {
        let never_sent = match &cause {
            ureq::Error::Io(cause) => cause.kind() == io::ErrorKind::ConnectionRefused,
            ureq::Error::Timeout(stage) => matches!(stage, Timeout::Resolve | Timeout::Connect),
            cause => matches!(cause, ureq::Error::HostNotFound | ureq::Error::ConnectionFailed),
        };
        let error = KeeperError::from_source(ErrorKind::Transient, cause);
        if never_sent { error } else { error.with_reply_lost() }
    })
}
