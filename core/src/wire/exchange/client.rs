//! How an OAuth client proves who it is.

use base64::{Engine, engine::general_purpose::STANDARD};
use http::header::AUTHORIZATION;

use super::builder::TokenRequestBuilder;
use super::grant::{Grant, Inputs};
use crate::Error;
use crate::error::misconfigured;
use crate::wire::provider::learning::Enrolment;
use crate::wire::secret::Secret;
#[cfg(feature = "jwt")]
use crate::wire::signing::key::PrivateKey;
use crate::wire::text::encoding::{form_encode, tidy};

/// How an OAuth client proves who it is. It is never guessed: probing would send a single-use
/// grant twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientAuth {
    /// Only `client_id`, in the body. The default without a secret.
    None,
    /// HTTP Basic, with id and secret form-encoded first as RFC 6749, section 2.3.1 says. The
    /// default with a secret.
    Basic,
    /// HTTP Basic without that encoding, for servers that do not undo it.
    BasicRaw,
    /// `client_id` and `client_secret` in the body.
    Post,
}

/// A client's id and credentials.
#[derive(Clone)]
pub(crate) struct Client {
    id: String,
    secret: Option<Secret>,
    auth: Option<ClientAuth>,
    /// What a secret is sent by when `auth` is not set.
    default_auth: ClientAuth,
    /// It is sent in place of the secret.
    assertion: Option<Assertion>,
}

#[derive(Clone)]
enum Assertion {
    /// Someone else has signed it.
    Given(Secret),
    #[cfg(feature = "jwt")]
    Signed(PrivateKey),
}

impl Client {
    pub(crate) fn new(id: &str) -> Self {
        Self {
            id: tidy(id).into(),
            secret: None,
            auth: None,
            default_auth: ClientAuth::Basic,
            assertion: None,
        }
    }

    pub(crate) fn id(&self) -> &str {
        &self.id
    }

    #[cfg(feature = "sign-in")]
    pub(crate) fn set_id(&mut self, id: &str) {
        self.id = tidy(id).into();
    }

    pub(crate) fn set_secret(&mut self, secret: Secret) {
        self.secret = Some(secret);
    }

    pub(crate) fn set_assertion(&mut self, assertion: Secret) {
        self.assertion = Some(Assertion::Given(assertion));
    }

    pub(crate) fn set_auth(&mut self, auth: ClientAuth) {
        self.auth = Some(auth);
    }

    pub(crate) fn set_default_auth(&mut self, auth: ClientAuth) {
        self.default_auth = auth;
    }

    #[cfg(feature = "jwt")]
    pub(crate) fn set_key(&mut self, key: PrivateKey) {
        self.assertion = Some(Assertion::Signed(key));
    }

    /// What else to try, if a server may have refused the way that the secret was sent.
    pub(crate) fn other_ways(&self) -> Option<&'static str> {
        Some(match self.auth().filter(|_| self.assertion.is_none())? {
            ClientAuth::None => return None,
            ClientAuth::Basic => {
                "if the secret is right, the server may want it in the body or not encoded: set \
                 .client_auth(ClientAuth::Post), or ClientAuth::BasicRaw"
            }
            ClientAuth::BasicRaw => {
                "if the secret is right, try ClientAuth::Basic or ClientAuth::Post"
            }
            ClientAuth::Post => {
                "if the secret is right, try ClientAuth::Basic or ClientAuth::BasicRaw"
            }
        })
    }

    fn auth(&self) -> Option<ClientAuth> {
        self.auth.or(self.secret.as_ref().map(|_| self.default_auth))
    }

    pub(crate) fn signs(&self) -> bool {
        !matches!(self.assertion, None | Some(Assertion::Given(_)))
    }

    /// Those that [`authenticate`](Self::authenticate) reveals.
    pub(crate) fn secrets(&self) -> Vec<&Secret> {
        match &self.assertion {
            None => self.secret.iter().collect(),
            Some(Assertion::Given(assertion)) => vec![assertion],
            #[cfg(feature = "jwt")]
            Some(Assertion::Signed(key)) => key.secrets(),
        }
    }

    pub(crate) fn check(&self, grant: &dyn Grant, enrolment: &Enrolment) -> Result<(), Error> {
        if self.id.is_empty() && enrolment.is_on() {
            let needs_id = self.secret.is_some()
                || (grant.is_self_service() && enrolment.document_url.is_none());
            let message =
                "a client's secret, or a grant that needs no sign-in, needs .client_id(…)";
            return if needs_id { Err(misconfigured(message)) } else { Ok(()) };
        }
        let wants_secret = self.auth.is_some_and(|auth| auth != ClientAuth::None);
        Err(misconfigured(match &self.secret {
            // An id is more often missing by mistake, so going without one has to be spelled out.
            _ if grant.is_oauth() && self.id.is_empty() && self.auth.is_none() => {
                "the client id is empty; if the server takes a secret alone, or no client at all, set \
                 .client_auth(…)"
            }
            Some(_) if !grant.is_oauth() => {
                "only OAuth has a client secret; send this one with .secret_param(…) or .header(…)"
            }
            None if wants_secret => {
                "this way of client authentication needs a secret; set .client_secret(…)"
            }
            _ => return Ok(()),
        }))
    }

    #[cfg_attr(not(feature = "jwt"), expect(unused_variables))]
    pub(crate) fn authenticate(
        &self,
        request: &mut TokenRequestBuilder<'_>,
        grant: &dyn Grant,
        inputs: &Inputs<'_>,
    ) -> Result<(), Error> {
        if let Some(assertion) = &self.assertion {
            let assertion = match assertion {
                Assertion::Given(assertion) => request.reveal(assertion)?,
                #[cfg(feature = "jwt")]
                Assertion::Signed(key) => {
                    request.reveal(&inputs.claims().for_client(key, !grant.is_assertion()))?
                }
            };
            request.replace_param("client_id", &self.id);
            request.param(
                "client_assertion_type",
                "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
            );
            request.param("client_assertion", &assertion);
            return Ok(());
        }
        let secret = self.secret.as_ref().map(|secret| request.reveal(secret)).transpose()?;
        let secret = secret.as_deref().unwrap_or_default();
        let auth = self.auth();
        let pair = match auth {
            _ if !grant.is_oauth() => return Ok(()),
            // An assertion names its issuer.
            None if grant.is_assertion() => return Ok(()),
            Some(ClientAuth::Basic) => format!("{}:{}", form_encode(&self.id), form_encode(secret)),
            Some(ClientAuth::BasicRaw) => format!("{}:{secret}", self.id),
            None | Some(ClientAuth::None | ClientAuth::Post) => {
                request.replace_param("client_id", &self.id);
                if auth == Some(ClientAuth::Post) {
                    request.param("client_secret", secret);
                }
                return Ok(());
            }
        };
        let encoded = STANDARD.encode(pair);
        request.hide(&encoded);
        request.secret_header(AUTHORIZATION, &format!("Basic {encoded}"))
    }
}
