//! The URL that a browser comes back to (RFC 6749, section 4.1.2, and RFC 9207).

use hmac_sha256::Hash as Sha256;
use url::Url;

use crate::error::{misconfigured, misuse};
use crate::wire::provider::server::Server;
use crate::wire::text::{encoding::tidy, scrub::Secrets};
use crate::{Error, ErrorKind};

pub(super) const MAX_BYTES: usize = 64 << 10;

pub(super) struct Callback {
    params: Vec<(String, String)>,
}

impl Callback {
    /// Takes a URL, a path with a query, or a query, as a program passes it or a user pastes it.
    pub(super) fn parse(text: &str) -> Result<Self, Error> {
        if text.len() > MAX_BYTES {
            return Err(misuse("the callback's URL is over 64 KiB"));
        }
        let text = tidy(text).trim_matches(['"', '\'', '<', '>']);
        let text = text.split_once('#').map_or(text, |(url, _)| url);
        // A query that comes alone may have a `?` in one of its values.
        let is_address =
            |it: &str| !it.contains('=') || it.starts_with('/') || Url::parse(it).is_ok();
        let query = text.split_once('?').filter(|it| is_address(it.0)).map_or(text, |it| it.1);
        Ok(Self { params: form_urlencoded::parse(query.as_bytes()).into_owned().collect() })
    }

    pub(super) fn code(&self, state: &str, server: &Server) -> Result<String, Error> {
        // Digests are compared, so that the time taken tells nothing of the state.
        let digest = |text: &str| Sha256::hash(text.as_bytes());
        if self.get("state")?.map(digest) != Some(digest(state)) {
            return Err(misuse("this URL does not belong to the sign-in that is under way"));
        }
        if !self.get("iss").is_ok_and(|iss| server.may_have_sent(iss)) {
            return Err(misconfigured("the sign-in's answer does not name our issuer in its iss"));
        }
        match (self.get("error")?, self.get("code")?) {
            (Some(error), _) => Err(self.refusal(error)),
            (None, Some(code)) if !code.is_empty() => Ok(code.into()),
            (None, _) => {
                Err(misuse("this URL has no code; give the one that the browser ended on"))
            }
        }
    }

    fn get(&self, name: &str) -> Result<Option<&str>, Error> {
        let mut values =
            self.params.iter().filter(|(key, _)| key == name).map(|(_, it)| it.as_str());
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(misuse(format!("this URL has {name} twice"))),
        }
    }

    fn refusal(&self, code: &str) -> Error {
        let kind = match code {
            "server_error" | "temporarily_unavailable" => ErrorKind::Transient,
            "unauthorized_client" | "unsupported_response_type" => ErrorKind::Misconfigured,
            code if code.starts_with("invalid_") => ErrorKind::Misconfigured,
            _ => ErrorKind::NeedsReauth,
        };
        let description = self.get("error_description").ok().flatten();
        let said = [code].into_iter().chain(description).map(|it| Secrets::default().summary(it));
        Error::new(
            kind,
            format!("the server ended the sign-in ({})", Vec::from_iter(said).join(": ")),
        )
        .with_fields(vec![("error".into(), Secrets::default().summary(code))])
        .with_reply(None, Some(Secrets::default().summary(code)))
    }
}
