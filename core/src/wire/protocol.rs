use http::{HeaderName, Method};
use url::Url;

use super::endpoint::{Grant, Place};
use super::{Binding, ClientAuth, Provider, Tokens, misconfigured, origin};
use crate::{Error, Issued, Policy};

/// Parameters that change whom a token is good for, and so belong in a record's binding.
const AUDIENCE_PARAMS: [&str; 3] = ["audience", "resource", "scope"];

/// A [`Provider`] whose settings have been checked, with the origins that may get its tokens.
#[derive(Clone)]
pub struct Protocol {
    pub(super) provider: Provider,
    pub(super) endpoint: Option<Url>,
    pub(super) origins: Vec<Url>,
    pub(super) max_document: usize,
    pub(super) max_peek: usize,
    pub(super) max_redirects: u32,
}

impl Protocol {
    /// Checks `provider` and `origins`, and takes its limits from `policy`.
    ///
    /// # Errors
    ///
    /// [`Misconfigured`](crate::ErrorKind::Misconfigured), naming the setting at fault.
    pub fn new(
        provider: Provider,
        origins: impl IntoIterator<Item = impl AsRef<str>>,
        policy: &Policy,
    ) -> Result<Self, Error> {
        check_token_call(&provider)?;
        let trusted = |what, text: &str| origin::parse_trusted(what, text, provider.plain_http);
        let endpoint = match provider.grant {
            Grant::External => None,
            _ => Some(trusted("the token endpoint", &provider.endpoint)?),
        };
        let origins = origins.into_iter().map(|text| trusted("an origin", text.as_ref()));
        let origins = origins.collect::<Result<Vec<Url>, Error>>()?;
        if let Some(url) = origins.iter().find(|url| &url[url::Position::BeforePath..] != "/") {
            return Err(misconfigured(format!(
                "an origin is only a scheme, a host and a port; write {} and put the path in \
                 each request",
                url.origin().ascii_serialization()
            )));
        }
        let Policy { max_document, max_peek, max_redirects, .. } = *policy;
        Ok(Self { provider, endpoint, origins, max_document, max_peek, max_redirects })
    }

    /// Checks that an API request could ever carry the token.
    ///
    /// # Errors
    ///
    /// If no origin was named and the token reply gives none.
    pub fn require_origin(&self) -> Result<(), Error> {
        if self.origins.is_empty() && self.provider.base_url_field.is_none() {
            let message = "no origin may receive the token; name the API's with .origin(…)";
            return Err(misconfigured(message));
        }
        Ok(())
    }

    /// Checks that there is a token call to make.
    ///
    /// # Errors
    ///
    /// For [`Provider::external`].
    pub fn require_endpoint(&self) -> Result<&Url, Error> {
        self.endpoint.as_ref().ok_or_else(|| {
            misconfigured("Provider::external has no token endpoint; pass a keeper with .keeper(…)")
        })
    }

    /// Whether an exchange works with no sign-in.
    pub fn is_self_service(&self) -> bool {
        self.provider.grant.is_self_service()
    }

    /// Whether the browser holds the credential, and must be asked to send and keep cookies.
    #[inline]
    pub fn uses_browser_cookies(&self) -> bool {
        matches!(self.provider.grant, Grant::BrowserCookies)
    }

    /// The credential to start from when the user gives none.
    pub fn default_seed(&self) -> Option<Issued<Tokens>> {
        self.uses_browser_cookies().then(|| Tokens::default().into())
    }

    /// What a stored record must have been made for.
    pub fn binding(&self) -> Binding {
        let provider = &self.provider;
        let mut scopes = provider.scopes.clone();
        scopes.sort();
        scopes.dedup();
        let mut binding = Binding::new()
            .or("endpoint", provider.former_endpoint.as_deref().unwrap_or_default())
            .with("endpoint", self.endpoint.as_ref().map_or("", Url::as_str))
            .with("grant", provider.grant.self_service_name().unwrap_or_default())
            .with("client_id", &provider.client_id)
            .with("scopes", &scopes.join(" "))
            .with("subject", provider.grant.subject().unwrap_or_default());
        for name in AUDIENCE_PARAMS {
            let values = provider.params.iter().filter(|(key, _)| key == name);
            let values: Vec<&str> = values.map(|(_, value)| value.as_str()).collect();
            binding = binding.with(name, &values.join(" "));
        }
        binding
    }

    /// Checks that the tokens of a keeper that was built for `first` serve this provider too.
    ///
    /// # Errors
    ///
    /// If both name scopes or an audience, and this asks for one that `first` does not.
    pub fn require_covered_by(&self, first: &Self) -> Result<(), Error> {
        let granted = first.asks_for();
        let missing = self.asks_for().into_iter().find(|asked| !granted.contains(asked));
        match missing.filter(|_| !granted.is_empty()) {
            None => Ok(()),
            Some((what, name)) => Err(misconfigured(format!(
                "this client asks for the {what} {name:?}, and its keeper's tokens are not made for \
                 that; add it where the keeper is built, or give this client a keeper of its own"
            ))),
        }
    }

    /// Each scope and audience that the token call names.
    fn asks_for(&self) -> Vec<(&'static str, &str)> {
        let values = |name: &'static str| {
            self.provider.params.iter().filter(move |(key, _)| key == name).map(|(_, it)| &**it)
        };
        let mut scopes: Vec<&str> = values("scope").flat_map(str::split_whitespace).collect();
        if values("scope").next().is_none() {
            scopes.extend(self.provider.scopes.iter().map(String::as_str));
        }
        let audiences = values("audience").chain(values("resource")).map(|it| ("audience", it));
        scopes.into_iter().map(|scope| ("scope", scope)).chain(audiences).collect()
    }

    /// Whoever names the token's scheme is trusted to add the proofs too.
    #[inline]
    pub(super) fn check_token_type(&self, tokens: &Tokens) -> Result<(), Error> {
        match tokens.fields.proof_type() {
            Some(kind) if self.provider.token_prefix.is_none() => Err(misconfigured(format!(
                "the token's type is {kind}: it works only with proof of a key, and we hold none; \
                 register the client for bearer tokens"
            ))),
            _ => Ok(()),
        }
    }

    /// The base URL that came with `tokens`, if the provider has such a thing.
    ///
    /// # Errors
    ///
    /// If it is one that must not be sent a token.
    pub fn base_url(&self, tokens: &Tokens) -> Result<Option<Url>, Error> {
        let Some(name) = &self.provider.base_url_field else { return Ok(None) };
        let what = format!("the token reply's {name}");
        let parse = |text| origin::parse_trusted(&what, text, self.provider.plain_http);
        tokens.field(name).map(parse).transpose()
    }
}

impl std::fmt::Debug for Protocol {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Protocol")
            .field("endpoint", &self.endpoint.as_ref().map(origin::label))
            .field("origins", &self.origins.iter().map(Url::as_str).collect::<Vec<_>>())
            .finish_non_exhaustive()
    }
}

fn check_token_call(provider: &Provider) -> Result<(), Error> {
    if let Some(fault) = &provider.fault {
        return Err(fault.clone());
    }
    let bodiless = matches!(provider.method, Method::GET | Method::HEAD);
    let is_oauth = !provider.grant.is_home_made() && !matches!(provider.grant, Grant::External);
    let wants_secret = provider.client_auth.is_some_and(|auth| auth != ClientAuth::None);
    let fault = match &provider.grant {
        _ if is_oauth && provider.client_id.is_empty() => "the client id is empty",
        _ if is_oauth && bodiless => "an OAuth token call has a body, so it cannot be a GET",
        _ if !is_oauth && provider.client_secret.is_some() => {
            "only OAuth has a client secret; send this one with .param(…) or .header(…)"
        }
        _ if wants_secret && provider.client_secret.is_none() => {
            "this way of client authentication needs a secret; set .client_secret(…)"
        }
        Grant::Carried { place: Place::Json | Place::Form, .. } if bodiless => {
            "a GET has no body to carry the refresh token; use Carrier::Header or Carrier::Query"
        }
        Grant::Carried { place: Place::Header { .. }, name }
            if HeaderName::try_from(name).is_err() =>
        {
            "the refresh token's header has a character that HTTP does not allow"
        }
        _ => return Ok(()),
    };
    Err(misconfigured(fault))
}
