//! What a client and its requests share.

use std::time::Duration;

use tokenkeeper::http::{Request, Response, header::SET_COOKIE};
use tokenkeeper::{Public, transport::Session};
use ureq::Body;

use crate::{Error, RequestBody, agent::Agent, call::Outgoing, probe, settings::Overrides};

pub(crate) struct Inner {
    pub session: Session,
    pub agent: Agent,
    pub overrides: Overrides,
}

/// Marks a reply with cookies that ureq made. [`ResponseExt::get_uri`] panics on one that it did not.
#[derive(Clone)]
pub(crate) struct HasUri;

impl Inner {
    pub(crate) fn send(
        &self,
        mut request: Request<RequestBody<'_>>,
        timeout: Option<Duration>,
    ) -> Result<Response<Body>, Error> {
        let Self { session, agent, overrides } = self;
        session.spell_out(request.uri_mut());
        let extensions = request.extensions();
        let is_plain = extensions.is_empty()
            || (extensions.len() == 1 && extensions.get::<Public>().is_some());
        let own = if is_plain {
            None
        } else {
            probe::own_config(extensions)
                .map(|own| overrides.apply((&own).into(), &agent.inner.config().into()))
        };
        let mut call =
            Outgoing::new(agent, own.as_ref().unwrap_or(&agent.settings), request, timeout);
        let mut response = session.send_blocking(&mut call)?;
        call.finish(&mut response)?;
        // For the dozen headers of a usual reply, this costs less than hashing the name.
        if response.headers().keys().any(|name| name == SET_COOKIE) {
            response.extensions_mut().insert(HasUri);
        }
        Ok(response)
    }
}
