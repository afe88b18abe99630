//! A refresh token, in a home-made call.

use http::{HeaderName, Method};

use crate::Error;
use crate::error::misconfigured;
use crate::wire::credential::tokens::Tokens;
use crate::wire::exchange::builder::{BodyFormat, TokenRequestBuilder, has_body};
use crate::wire::exchange::grant::{Grant, Inputs};
use crate::wire::provider::Provider;

/// Where a home-made token API takes the refresh token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Carrier<'a> {
    /// In this field of a JSON body; `a/b` nests.
    Json(&'a str),
    /// In this field of a form.
    Form(&'a str),
    /// In this header, after this prefix, as in `Header("authorization", "Bearer ")`.
    Header(&'a str, &'a str),
    /// In this query parameter. Servers and proxies log URLs, so prefer any other.
    Query(&'a str),
    /// In this cookie, which the replies to the login and to each refresh set.
    Cookie(&'a str),
}

struct TokenApi {
    place: Place,
    name: String,
}

enum Place {
    Body(BodyFormat),
    Header { prefix: String },
    Query,
}

impl Provider {
    /// A home-made refresh call. A 401 from it means "sign in again".
    ///
    /// Name the fields of its reply with [`reply_fields`](Self::reply_fields).
    pub fn token_api(refresh_url: impl AsRef<str>, refresh_token_in: Carrier<'_>) -> Self {
        let (place, name) = match refresh_token_in {
            Carrier::Json(name) => (Place::Body(BodyFormat::Json), name),
            Carrier::Form(name) => (Place::Body(BodyFormat::Form), name),
            Carrier::Header(name, prefix) => (Place::Header { prefix: prefix.into() }, name),
            Carrier::Query(name) => (Place::Query, name),
            Carrier::Cookie(name) => {
                let prefix = format!("{name}=");
                let carrier = Carrier::Header("cookie", &prefix);
                return Self::token_api(refresh_url, carrier).refresh_cookie(name);
            }
        };
        Self::new(refresh_url.as_ref(), "", TokenApi { place, name: name.into() })
    }
}

impl Grant for TokenApi {
    fn can_renew(&self, tokens: &Tokens) -> bool {
        tokens.refresh_token().is_some()
    }

    fn present(
        &self,
        request: &mut TokenRequestBuilder<'_>,
        inputs: &Inputs<'_>,
    ) -> Result<(), Error> {
        let name = self.name.as_str();
        let token = inputs.refresh_token()?;
        match &self.place {
            Place::Body(_) => request.param(name, token),
            Place::Query => request.query(name, token),
            Place::Header { prefix } => request.secret_header(name, &[prefix, token].concat())?,
        }
        Ok(())
    }

    fn body_format(&self) -> BodyFormat {
        if let Place::Body(format) = self.place { format } else { BodyFormat::Json }
    }

    fn check(&self, method: &Method) -> Result<(), Error> {
        Err(misconfigured(match self.place {
            Place::Body(_) if !has_body(method) => {
                "a GET has no body to carry the refresh token; use Carrier::Header or Carrier::Query"
            }
            Place::Header { .. } if HeaderName::try_from(&self.name).is_err() => {
                "the refresh token's header has a character that HTTP does not allow"
            }
            _ => return Ok(()),
        }))
    }
}
