//! Which client to be at an issuer: the user's, that of a metadata document, or a registered one.
//!
//! A client's id and secret are shown only to the issuer that they belong to.

use url::Url;

use super::discovery::is_same_issuer;
use super::resource::at_issuer;
use crate::error::misconfigured;
use crate::wire::credential::registration::{AuthMethod, Dynamic, Listener, Registration};
use crate::wire::credential::tokens::Tokens;
use crate::wire::exchange::client::{Client, ClientAuth};
use crate::wire::protocol::Protocol;
use crate::wire::text::origin::is_loopback;
use crate::{Error, ErrorKind, Moment};

impl Protocol {
    /// The one that has been [applied](Registration::apply) to it.
    pub fn registration(&self) -> Option<&Registration> {
        self.token.registration()
    }
}

impl Registration {
    /// The one that `tokens` came from.
    pub fn of(tokens: &Tokens) -> Option<&Self> {
        tokens.extras().registration.as_deref()
    }

    /// The client to be at the issuer that `found` has discovered, given the one that is `known`. `None`
    /// if one has to be registered.
    ///
    /// # Errors
    ///
    /// If the user's client belongs to another issuer.
    pub fn choose(found: &Protocol, known: Option<&Self>) -> Result<Option<Self>, Error> {
        let is_here = |it: &&Self| is_same_issuer(&it.issuer, found.server());
        let given = found.token.client_id();
        if !given.is_empty() {
            let elsewhere = known.filter(|it| it.client_id == given && !is_here(it));
            return match elsewhere.filter(|_| found.server.expected_issuer.is_none()) {
                None => Ok(Some(Self::at(found, given.into(), None))),
                Some(old) => Err(misconfigured(format!(
                    "this client belongs to {}, and the resource now names another issuer; get a \
                     client from that one and reset the store, or if it is right, name it with \
                     .expected_issuer(…)",
                    old.issuer
                ))),
            };
        }
        let metadata = found.server.metadata.as_ref();
        let takes_documents = metadata.is_some_and(|it| it.takes_metadata_documents);
        if let Some(url) = found.server.enrolment.document_url.as_ref().filter(|_| takes_documents)
        {
            return Ok(Some(Self::at(found, url.clone(), None)));
        }
        let registered = known.filter(|it| it.dynamic.is_some()).filter(is_here);
        Ok(registered.map(|it| Self::at(found, it.client_id.clone(), it.dynamic.clone())))
    }

    /// The issuer's URL.
    pub fn issuer(&self) -> &str {
        &self.issuer
    }

    /// Whether the server has registered it, and the user has not given it.
    pub fn is_dynamic(&self) -> bool {
        self.dynamic.is_some()
    }

    /// Whether `other` is the same client.
    pub fn is_same_client(&self, other: &Self) -> bool {
        self.issuer == other.issuer && self.client_id == other.client_id
    }

    /// The protocol at its issuer, ready for a [`Discovery`](super::Discovery).
    ///
    /// # Errors
    ///
    /// If the user expects another issuer now.
    pub fn locate(&self, protocol: &Protocol) -> Result<Protocol, Error> {
        let Some(name) = self.resource.as_ref().filter(|_| protocol.resource().is_some()) else {
            return Ok(protocol.clone());
        };
        if protocol
            .server
            .expected_issuer
            .as_ref()
            .is_some_and(|it| !is_same_issuer(it, &self.issuer))
        {
            return Err(Self::moved());
        }
        at_issuer(protocol, &self.issuer, name, self.own_issuer)
    }

    /// `found`, whose calls are made as this client.
    pub fn apply(&self, found: &Protocol) -> Protocol {
        let mut protocol = found.clone();
        let client = protocol.token.client_mut();
        client.set_id(&self.client_id);
        if let Some(Dynamic { client_secret, auth_method, .. }) = &self.dynamic {
            *client = Client::new(&self.client_id);
            client_secret.iter().for_each(|secret| client.set_secret(secret.into()));
            client.set_auth(match auth_method {
                AuthMethod::None => ClientAuth::None,
                AuthMethod::Basic => ClientAuth::Basic,
                AuthMethod::Post => ClientAuth::Post,
            });
        }
        protocol.token.set_registration(self.clone());
        protocol
    }

    /// The error for tokens whose issuer the resource has left.
    pub fn moved() -> Error {
        Error::new(ErrorKind::NeedsReauth, "the server has moved to another issuer")
    }

    /// The error for tokens or a callback that no known client stands behind.
    pub fn missing() -> Error {
        Error::new(ErrorKind::NeedsReauth, "no client is registered with the server's issuer")
    }

    /// The registered redirect URI, if that is `wanted` with a port in place of its 0. Some servers
    /// compare the port too.
    pub fn redirect_for(&self, wanted: &str) -> Option<&str> {
        let registered = self.dynamic.as_ref()?.redirect_uri.as_deref()?;
        let is_free = Url::parse(wanted).is_ok_and(|url| url.port() == Some(0));
        (is_free && differs_only_in_port(registered, wanted)).then_some(registered)
    }

    /// Whether a sign-in may be made as this client. `redirect_uri` is what `wanted` has become, and `None`
    /// for a device's sign-in. `sign_in` is that of the record.
    ///
    /// While another process waits on the registered port, a free one is used (RFC 8252, section 7.3).
    pub fn serves(
        &self,
        wanted: &str,
        redirect_uri: Option<&str>,
        sign_in: Option<u64>,
        now: Moment,
    ) -> bool {
        let Some(dynamic) = &self.dynamic else { return true };
        let is_port_lent = dynamic
            .listener
            .is_some_and(|it| Some(it.sign_in) == sign_in && now.wall().as_secs() < it.until);
        let fits = dynamic.redirect_uri.as_deref() == redirect_uri
            || (is_port_lent && self.redirect_for(wanted).is_some());
        fits && dynamic.expires_at.is_none_or(|end| now.wall().as_secs() < end)
    }

    /// Notes that a sign-in waits on `redirect_uri` until `deadline`, if that is the registered one.
    pub fn listen(&mut self, redirect_uri: &str, sign_in: u64, deadline: Moment) {
        if let Some(dynamic) =
            self.dynamic.as_mut().filter(|it| it.redirect_uri.as_deref() == Some(redirect_uri))
        {
            dynamic.listener = Some(Listener { sign_in, until: deadline.wall().as_secs() });
        }
    }

    /// Whether `error`, from an exchange of `previous`, shows that the server has forgotten this client.
    pub fn is_ended_by(&self, previous: Option<&Tokens>, error: &Error) -> bool {
        previous.and_then(Self::of).is_none_or(|it| it.is_same_client(self))
            && self.is_refused_by(error)
    }

    pub(super) fn at(found: &Protocol, client_id: String, dynamic: Option<Dynamic>) -> Self {
        let resource = found.server.resource.as_deref();
        Self {
            issuer: found.server().into(),
            resource: resource.map(|it| it.name.clone()),
            own_issuer: resource.is_some_and(|it| it.is_own_issuer),
            client_id,
            dynamic,
        }
    }
}

fn differs_only_in_port(a: &str, b: &str) -> bool {
    let [a, b] = [a, b].map(|text| {
        let mut url = Url::parse(text).ok().filter(is_loopback)?;
        url.set_port(None).ok().map(|()| url)
    });
    a.is_some() && a == b
}
