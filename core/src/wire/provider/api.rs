//! The half of a provider that takes tokens: where they may go (G9), how they are attached, and
//! how they are rejected.

mod account;
mod paths;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, Method, StatusCode, Uri};
use url::Url;

use super::audience::Audience;
use crate::error::misconfigured;
use crate::wire::credential::tokens::{Placement, Tokens};
use crate::wire::dpop::{Dpop, key::DpopKey};
use crate::wire::request::attempt::Header;
use crate::wire::request::verdict::{ApiRules, Verdict};
use crate::wire::text::header::secret_header;
use crate::wire::text::origin::{BASE_HOST, parse_origin, parse_trusted, rebase, same_origin};
use crate::wire::text::reply::Reply;
use crate::{Error, Policy};

/// An API as the user describes it.
#[derive(Clone)]
pub(crate) struct ApiSettings {
    token_header: HeaderName,
    /// `None` for `Bearer `, whose header is made in advance.
    token_prefix: Option<String>,
    /// The query parameter that carries the token, in place of that header.
    token_query: Option<String>,
    /// Below each path, the bare token also goes in the header.
    extra_headers: Vec<(String, HeaderName)>,
    url_prefixes: Vec<String>,
    base_url: Option<String>,
    base_url_field: Option<String>,
    public_routes: Vec<(Method, String)>,
    /// An origin, and the further audience whose token it gets.
    audiences: Vec<(String, String)>,
    dpop: Option<Dpop>,
    rules: ApiRules,
}

/// The same once it has been checked, with the origins that may get its tokens.
#[derive(Clone)]
pub(crate) struct Api {
    settings: ApiSettings,
    placement: Placement,
    origins: Vec<Url>,
    url_prefixes: Vec<Url>,
    audiences: Vec<(Url, String)>,
    /// What goes before a relative path; it has no `/` at its end.
    base_path: String,
    /// The first origin, if a relative path always leads there.
    plain_base: Option<Uri>,
    plain_http: bool,
    attaches_alike_everywhere: bool,
    max_peek: usize,
    max_redirects: u32,
}

impl ApiSettings {
    pub(super) fn new() -> Self {
        Self {
            token_header: AUTHORIZATION,
            token_prefix: None,
            token_query: None,
            base_url: None,
            extra_headers: Vec::new(),
            url_prefixes: Vec::new(),
            base_url_field: None,
            public_routes: Vec::new(),
            audiences: Vec::new(),
            dpop: None,
            rules: ApiRules::default(),
        }
    }

    /// `None` if HTTP does not allow it.
    pub(super) fn set_token_header(&mut self, name: &str, prefix: &str) -> Option<()> {
        self.token_header = secret_header(prefix).and(HeaderName::try_from(name).ok())?;
        self.token_prefix = Some(prefix.into());
        self.token_query = None;
        Some(())
    }

    pub(super) fn set_token_query(&mut self, name: String) {
        self.token_query = Some(name);
    }

    pub(super) fn set_base_url(&mut self, url: String) {
        self.base_url = Some(url);
    }

    /// `None` if HTTP does not allow it.
    pub(super) fn add_extra_header(&mut self, path: String, name: &str) -> Option<()> {
        self.extra_headers.push((path, HeaderName::try_from(name).ok()?));
        Some(())
    }

    pub(super) fn add_url_prefix(&mut self, prefix: String) {
        self.url_prefixes.push(prefix);
    }

    pub(super) fn set_base_url_field(&mut self, name: String) {
        self.base_url_field = Some(name);
    }

    /// `None` if no path could match it.
    pub(super) fn add_public_route(&mut self, method: Method, path: String) -> Option<()> {
        path.starts_with(['/', '*']).then(|| self.public_routes.push((method, path)))
    }

    pub(super) fn add_audience(&mut self, audience: &Audience) {
        self.audiences
            .extend(audience.origins.iter().map(|it| (it.clone(), audience.name.clone())));
    }

    #[cfg(feature = "dpop")]
    pub(super) fn set_dpop(&mut self, dpop: Dpop) {
        self.dpop = Some(dpop);
    }

    pub(super) fn rules_mut(&mut self) -> &mut ApiRules {
        &mut self.rules
    }

    pub(crate) fn check(
        self,
        origins: impl IntoIterator<Item = impl AsRef<str>>,
        placement: Placement,
        plain_http: bool,
        policy: &Policy,
    ) -> Result<Api, Error> {
        let origins = origins.into_iter().map(|it| parse_origin(it.as_ref(), plain_http));
        let mut origins = origins.collect::<Result<Vec<Url>, Error>>()?;
        let mut base_path = String::new();
        if let Some(text) = &self.base_url {
            let mut url = parse_trusted("the base URL", text, plain_http)?;
            if url.query().is_some() || url.fragment().is_some() {
                return Err(misconfigured("a base URL has no query or fragment; remove it"));
            }
            base_path = url.path().trim_end_matches('/').into();
            url.set_path("/");
            origins.insert(0, url);
        }
        let mut audiences: Vec<(Url, String)> = Vec::new();
        for (origin, name) in &self.audiences {
            let url = parse_origin(origin, plain_http)?;
            if origins.contains(&url) || audiences.iter().any(|it| it.0 == url && it.1 != *name) {
                return Err(misconfigured(format!(
                    "{url} is named for two audiences; it gets one token"
                )));
            }
            audiences.push((url, name.clone()));
        }
        if self.dpop.is_some() && (self.token_query.is_some() || self.token_prefix.is_some()) {
            return Err(misconfigured(
                "DPoP has its own header; remove .token_header(…) or .token_query(…)",
            ));
        }
        let prefixes =
            self.url_prefixes.iter().map(|it| parse_trusted("an API prefix", it, plain_http));
        let api = Api {
            plain_base: None,
            url_prefixes: prefixes.collect::<Result<_, _>>()?,
            attaches_alike_everywhere: self.attaches_alike_everywhere(placement),
            audiences,
            base_path,
            settings: self,
            placement,
            origins,
            plain_http,
            max_peek: policy.max_peek,
            max_redirects: policy.max_redirects,
        };
        Ok(Api { plain_base: api.find_plain_base(), ..api })
    }

    fn attaches_alike_everywhere(&self, placement: Placement) -> bool {
        placement != Placement::Cookies
            && self.base_url_field.is_none()
            && self.token_query.is_none()
            && self.dpop.is_none()
            && self.extra_headers.is_empty()
    }
}

/// Where the token may go.
impl Api {
    pub(crate) fn origins(&self) -> &[Url] {
        &self.origins
    }

    /// Whether a token could ever be sent anywhere.
    pub(crate) fn has_destination(&self) -> bool {
        self.origins.len() + self.url_prefixes.len() + self.audiences.len() > 0
            || self.has_base_url_field()
    }

    #[inline]
    pub(crate) fn has_audiences(&self) -> bool {
        !self.audiences.is_empty()
    }

    /// The further audience whose token `url` gets.
    pub(crate) fn audience_of(&self, url: &Url) -> Option<&str> {
        self.audiences.iter().find(|(origin, _)| same_origin(origin, url)).map(|(_, name)| &**name)
    }

    #[inline]
    pub(crate) fn has_base_url_field(&self) -> bool {
        self.settings.base_url_field.is_some()
    }

    pub(crate) fn max_redirects(&self) -> u32 {
        self.max_redirects
    }

    /// Equal text means the same origin to every URL parser.
    #[inline]
    pub(crate) fn is_spelled_as_named(&self, scheme: &str, authority: &str) -> bool {
        self.origins.iter().any(|url| {
            let rest = url.as_str().strip_prefix(scheme).and_then(|rest| rest.strip_prefix("://"));
            rest.and_then(|rest| rest.strip_prefix(authority)) == Some("/")
        })
    }

    #[inline]
    pub(crate) fn is_public_route(&self, method: &Method, path: &str) -> bool {
        self.settings.public_routes.iter().any(|(route_method, route)| {
            route_method == method
                && route.strip_suffix('*').map_or(path == route, |start| path.starts_with(start))
        })
    }

    /// Where a URL of the caller's leads, and whether the token may go there.
    pub(crate) fn resolve(&self, url: Url, tokens: Option<&Tokens>) -> Result<(Url, bool), Error> {
        let base_path = if url.host_str() == Some(BASE_HOST) { &self.base_path } else { "" };
        if url.host_str() != Some(BASE_HOST) && !tokens.is_some_and(|it| it.has_moved_from(&url)) {
            let allowed = self.allows(&url, tokens);
            return Ok((url, allowed));
        }
        let base = tokens.map_or(Ok(None), |tokens| self.base_url(tokens))?;
        let base = base.as_ref().or(self.origins.first()).ok_or_else(|| {
            misconfigured(
                "a relative path needs a base URL, and the token reply has given none; sign in \
                 with the whole reply, or name one with .origin(…)",
            )
        })?;
        Ok((rebase(&url, base, base_path), true))
    }

    pub(crate) fn allows(&self, url: &Url, tokens: Option<&Tokens>) -> bool {
        let base = tokens.and_then(|tokens| self.base_url(tokens).ok()?);
        let prefixes = self.url_prefixes.iter().filter(|it| url.path().starts_with(it.path()));
        self.origins.iter().chain(&base).chain(prefixes).any(|origin| same_origin(origin, url))
            || self.audience_of(url).is_some()
    }

    pub(crate) fn base_url(&self, tokens: &Tokens) -> Result<Option<Url>, Error> {
        let Some(name) = &self.settings.base_url_field else { return Ok(None) };
        let parse =
            |text| parse_trusted(&format!("the token reply's {name}"), text, self.plain_http);
        tokens.field(name).map(parse).transpose()
    }

    /// After a refresh, `new` remembers what a link may still name: an old base URL, or an old token.
    pub(crate) fn note_refresh(&self, old: &Tokens, new: &mut Tokens) {
        if let Some(token) =
            old.access_token().filter(|it| self.token_query().is_some() && !new.has_had(it))
        {
            new.note_former_token(token);
        }
        let Ok(Some(before)) = self.base_url(old) else { return };
        let after = self.base_url(new).ok().flatten();
        if after.is_none_or(|after| !same_origin(&before, &after)) {
            new.note_move_from(before.origin().ascii_serialization());
        }
    }
}

/// How it is attached.
impl Api {
    #[inline]
    pub(crate) fn placement(&self) -> Placement {
        self.placement
    }

    /// Whether a request to a named origin needs only [`credential`](Self::credential), whatever
    /// its path and whatever the tokens say.
    #[inline]
    pub(crate) fn attaches_alike_everywhere(&self) -> bool {
        self.attaches_alike_everywhere
    }

    pub(crate) fn token_header(&self) -> &HeaderName {
        &self.settings.token_header
    }

    #[inline]
    pub(crate) fn token_query(&self) -> Option<&str> {
        self.settings.token_query.as_deref()
    }

    /// A password in the URL becomes `Authorization`. Cookies can go beside either.
    #[inline]
    pub(crate) fn has_own_credential(&self, headers: &HeaderMap, has_password: bool) -> bool {
        let name = self.token_header();
        (headers.contains_key(name) || (has_password && name == AUTHORIZATION))
            && self.placement == Placement::Header
            && self.token_query().is_none()
    }

    /// Whoever names the token's scheme is trusted to add the proofs too.
    #[inline]
    pub(crate) fn check_token_type(&self, tokens: &Tokens) -> Result<(), Error> {
        tokens.proof_type().map_or(Ok(()), |kind| self.check_proof_type(kind, tokens))
    }

    #[cold]
    fn check_proof_type(&self, kind: &str, tokens: &Tokens) -> Result<(), Error> {
        if self.settings.token_prefix.is_some() || self.proof_key(tokens)?.is_some() {
            return Ok(());
        }
        Err(misconfigured(format!(
            "the token's type is {kind}: it works only with proof of a key, and we hold none; \
             register the client for bearer tokens, or for DPoP use Provider::dpop and sign in again"
        )))
    }

    /// The key that the access token is bound to. A server may issue a bearer token all the same.
    pub(crate) fn proof_key<'a>(
        &'a self,
        tokens: &'a Tokens,
    ) -> Result<Option<&'a DpopKey>, Error> {
        let Some(dpop) = &self.settings.dpop else { return Ok(None) };
        let is_bound = match tokens.field("token_type") {
            Some(kind) => kind.trim().eq_ignore_ascii_case("dpop"),
            // An app's own format may not keep the type.
            None => matches!(dpop, Dpop::Own(_)),
        };
        if is_bound { dpop.key(tokens.dpop_key()) } else { Ok(None) }
    }

    #[inline]
    pub(crate) fn credential(&self, tokens: &Tokens) -> Option<Header> {
        let value = match &self.settings.token_prefix {
            None => tokens.bearer()?.clone(),
            Some(prefix) => secret_header(&[prefix, tokens.access_token()?].concat())?,
        };
        Some((self.token_header().clone(), value))
    }

    pub(crate) fn extra_credentials(&self, tokens: &Tokens, url: &Url) -> Vec<Header> {
        let due =
            self.settings.extra_headers.iter().filter(|(path, _)| url.path().starts_with(path));
        due.filter_map(|(_, name)| Some((name.clone(), secret_header(tokens.access_token()?)?)))
            .collect()
    }
}

/// How it is rejected.
impl Api {
    #[inline]
    pub(crate) fn peek_limit(&self, status: StatusCode) -> usize {
        if self.settings.rules.cover(status) { self.max_peek } else { 0 }
    }

    #[inline]
    pub(crate) fn judge(&self, reply: &Reply<'_>) -> Verdict {
        self.settings.rules.judge(reply)
    }
}
