//! Pushed authorization requests (RFC 9126).

use url::Url;

use super::authorization::Authorization;
use super::step::{self, SideCall};
use crate::wire::exchange::call::TokenCall;
use crate::wire::protocol::Protocol;
use crate::wire::provider::server::Endpoint;
use crate::wire::request::query::remove_params;
use crate::wire::text::reply::Reply;
use crate::{Error, Moment};

/// It has to fit in a browser's URL.
const MAX_URI_BYTES: usize = 2 << 10;

impl Authorization {
    /// The protocol whose token call pushes this request, if the server demands that or the user has asked
    /// for it. Give its reply to [`pushed`](Self::pushed).
    ///
    /// # Errors
    ///
    /// If no endpoint for that is known.
    pub fn push(&self, protocol: &Protocol) -> Result<Option<Protocol>, Error> {
        let server = &protocol.server;
        if !server.pushes && !server.metadata.as_ref().is_some_and(|it| it.demands_push) {
            return Ok(None);
        }
        let params =
            Url::parse(self.url()).iter().flat_map(|url| url.query_pairs().into_owned()).collect();
        let call = SideCall { params, token: None };
        let mut step = step::side_call(protocol, server.url(Endpoint::PushedAuthorization)?, call);
        // The proof is by the key that the code will be bound to (RFC 9449, section 10.1).
        step.token.set_dpop(protocol.token.dpop().cloned());
        step.token.set_prover(self.prover.clone());
        Ok(Some(step))
    }

    /// The same sign-in, with a URL that only refers to the request that was pushed.
    ///
    /// # Errors
    ///
    /// If the server refused it.
    pub fn pushed(
        &self,
        protocol: &Protocol,
        call: &TokenCall<'_>,
        reply: &Reply<'_>,
        now: Moment,
    ) -> Result<Self, Error> {
        let is_readable = reply.status().is_success() && reply.length() <= protocol.max_document;
        let uri =
            reply.string("request_uri").filter(|uri| is_readable && uri.len() <= MAX_URI_BYTES);
        let uri = uri.ok_or_else(|| call.refused(reply, now))?;
        let mut url = protocol.server.url(Endpoint::Authorization)?;
        remove_params(&mut url, |name, _| matches!(name, "client_id" | "request_uri"));
        url.set_fragment(None);
        url.query_pairs_mut()
            .append_pair("client_id", protocol.token.client_id())
            .append_pair("request_uri", &uri);
        Ok(Self { url: url.into(), ..self.clone() })
    }
}
