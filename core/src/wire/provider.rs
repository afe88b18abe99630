use std::{fmt, sync::Arc};

use http::{HeaderMap, HeaderName, Method, header::AUTHORIZATION};

use super::api_reply::ApiRule;
use super::endpoint::Grant;
use super::failure::{FailureRule, Finding};
use super::text::{tidy, tidy_password};
use super::token_reply::Layout;
use super::tokens::secret_header;
use super::{Carrier, ClientAuth, Reply, Verdict, misconfigured};
#[cfg(feature = "jwt")]
use super::{PrivateKey, assertion::Assertions};
use crate::{Error, ErrorKind};

/// Describes a server: how to get tokens from it, and how its API takes and rejects them.
///
/// Mistakes, such as a malformed URL, are reported when the client is built. Ids, secrets and
/// URLs may have the byte-order mark and line ending of the file that they came from.
///
/// ```
/// # use tokenkeeper_core::wire::Provider;
/// # let secret = "";
/// let provider = Provider::oauth2("https://id.example.com/token", "my-client")
///     .client_secret(secret)
///     .client_credentials()
///     .scopes(["orders:read"]);
/// ```
#[derive(Clone)]
#[must_use]
pub struct Provider {
    pub(super) endpoint: String,
    /// An endpoint that stored records may still be bound to.
    pub(super) former_endpoint: Option<String>,
    pub(super) method: Method,
    pub(super) grant: Grant,
    pub(super) client_id: String,
    pub(super) client_secret: Option<String>,
    pub(super) client_auth: Option<ClientAuth>,
    /// What a secret is sent by when `client_auth` is not set.
    pub(super) secret_auth: ClientAuth,
    pub(super) security_token: String,
    #[cfg(feature = "jwt")]
    pub(super) assertions: Assertions,
    pub(super) scopes: Vec<String>,
    pub(super) params: Vec<(String, String)>,
    pub(super) headers: HeaderMap,
    pub(super) layout: Layout,
    pub(super) failure_rules: Vec<FailureRule>,

    pub(super) token_header: HeaderName,
    /// `None` for `Bearer `, whose header is made in advance.
    pub(super) token_prefix: Option<String>,
    /// Below this path the bare token also goes in this header.
    pub(super) second_header: Option<(&'static str, HeaderName)>,
    /// Below these paths the token endpoint's own origin may be sent the token.
    pub(super) api_paths_at_endpoint: &'static [&'static str],
    pub(super) base_url_field: Option<String>,
    pub(super) public_routes: Vec<(Method, String)>,
    pub(super) api_rules: Vec<ApiRule>,
    pub(super) plain_http: bool,
    /// The first mistake, kept for [`Protocol::new`](super::Protocol::new) to report.
    pub(super) fault: Option<Error>,
}

/// # Kinds of provider
impl Provider {
    /// An OAuth 2.0 token endpoint. The grant is `refresh_token` unless you choose another.
    pub fn oauth2(token_endpoint: impl AsRef<str>, client_id: impl AsRef<str>) -> Self {
        let client_id = tidy(client_id.as_ref()).into();
        Self { client_id, ..Self::new(token_endpoint.as_ref(), Grant::RefreshToken) }
    }

    /// A home-made refresh call. A 401 from it means "sign in again".
    ///
    /// Name the fields of its reply with [`reply_fields`](Self::reply_fields).
    pub fn token_api(refresh_url: impl AsRef<str>, refresh_token_in: Carrier<'_>) -> Self {
        Self::new(refresh_url.as_ref(), refresh_token_in.into())
    }

    /// A session whose tokens are cookies. A refresh has worked when its reply sets
    /// `access_cookie`, whose expiry is the token's lifetime.
    pub fn cookie_session(refresh_url: impl AsRef<str>, access_cookie: impl Into<String>) -> Self {
        Self::new(refresh_url.as_ref(), Grant::Cookies { access_cookie: access_cookie.into() })
    }

    /// A session whose cookies the browser keeps to itself. Only the refresh call and the
    /// resend are coordinated, and the user counts as signed in until the server says otherwise.
    pub fn browser_session(refresh_url: impl AsRef<str>) -> Self {
        Self::new(refresh_url.as_ref(), Grant::BrowserCookies)
    }

    /// An API whose tokens come from a refresher of your own. Give the client that keeper.
    pub fn external() -> Self {
        Self::new("", Grant::External)
    }

    fn new(endpoint: &str, grant: Grant) -> Self {
        Self {
            endpoint: endpoint.into(),
            former_endpoint: None,
            method: Method::POST,
            grant,
            client_id: String::new(),
            client_secret: None,
            client_auth: None,
            secret_auth: ClientAuth::Basic,
            security_token: String::new(),
            #[cfg(feature = "jwt")]
            assertions: Assertions::default(),
            scopes: Vec::new(),
            params: Vec::new(),
            headers: HeaderMap::new(),
            layout: Layout::default(),
            failure_rules: Vec::new(),
            token_header: AUTHORIZATION,
            token_prefix: None,
            second_header: None,
            api_paths_at_endpoint: &[],
            base_url_field: None,
            public_routes: Vec::new(),
            api_rules: Vec::new(),
            plain_http: false,
            fault: None,
        }
    }

    pub(super) fn faulty(mut self, message: impl Into<String>) -> Self {
        self.fault.get_or_insert_with(|| misconfigured(message));
        self
    }
}

/// # The token call
impl Provider {
    /// Sets the client's secret.
    pub fn client_secret(mut self, secret: impl AsRef<str>) -> Self {
        self.client_secret = Some(tidy(secret.as_ref()).into());
        self
    }

    /// Sets how the client's id and secret are sent.
    pub fn client_auth(mut self, auth: ClientAuth) -> Self {
        self.client_auth = Some(auth);
        self
    }

    /// Authenticates the client with a signed assertion (`private_key_jwt`), not a secret.
    #[cfg(feature = "jwt")]
    pub fn private_key_jwt(mut self, key: PrivateKey) -> Self {
        self.assertions.client_key = Some(key);
        self
    }

    /// Uses the `client_credentials` grant, which needs no sign-in.
    pub fn client_credentials(mut self) -> Self {
        self.grant = Grant::ClientCredentials;
        self
    }

    /// Uses the `password` grant for every exchange. It needs no sign-in.
    pub fn password(mut self, username: impl AsRef<str>, password: impl AsRef<str>) -> Self {
        let username = tidy(username.as_ref()).into();
        self.grant =
            Grant::Password { username, password: tidy_password(password.as_ref()).into() };
        self
    }

    /// Uses the JWT bearer grant (RFC 7523), which needs no sign-in. Each exchange signs a new
    /// assertion, with the client's id as `iss` and `subject` as `sub`.
    #[cfg(feature = "jwt")]
    pub fn jwt_bearer(mut self, subject: impl AsRef<str>, key: PrivateKey) -> Self {
        self.grant = Grant::JwtBearer { subject: tidy(subject.as_ref()).into(), key };
        self
    }

    /// Sets a claim of the JWT bearer grant's assertion; with another grant, of the client's.
    /// `aud` is the token endpoint unless set here.
    #[cfg(feature = "jwt")]
    pub fn claim(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.assertions.claims.insert(name.into(), value.into());
        self
    }

    /// Adds scopes to ask for. With none, a refresh keeps those of the sign-in.
    pub fn scopes(mut self, scopes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        for scope in scopes {
            self.scopes.extend(scope.as_ref().split_whitespace().map(str::to_owned));
        }
        self
    }

    /// Adds a parameter, such as `audience` or `resource`. It replaces one of the same name that
    /// we would send; your own are all sent, repeats too. In a JSON body, `a/b` nests.
    pub fn param(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.params.push((name.into(), value.into()));
        self
    }

    /// Sets a header of the token call.
    pub fn header(mut self, name: &str, value: impl AsRef<str>) -> Self {
        let parsed = HeaderName::try_from(name).ok().zip(secret_header(tidy(value.as_ref())));
        if parsed.is_some_and(|(name, value)| self.headers.try_insert(name, value).is_ok()) {
            return self;
        }
        self.faulty("a header of the token call has a character that HTTP does not allow")
    }

    /// Sets the method of the token call, which is POST by default.
    pub fn method(mut self, method: Method) -> Self {
        self.method = method;
        self
    }

    /// Says where the reply has its tokens, as paths for [`Reply::field`].
    pub fn reply_fields(mut self, access: impl Into<String>, refresh: impl Into<String>) -> Self {
        (self.layout.access, self.layout.refresh) = (vec![access.into()], vec![refresh.into()]);
        self
    }

    /// Says where the reply has the lifetime in seconds, or the time of expiry.
    pub fn lifetime_field(mut self, path: impl Into<String>) -> Self {
        self.layout.lifetime = Some(path.into());
        self
    }

    /// Adds a rule that says who must act on a token reply that holds no token.
    ///
    /// The rule added last is asked first. `None` leaves the reply to the next, and in the end
    /// to the general rules.
    pub fn token_rule(
        mut self,
        rule: impl Fn(&Reply<'_>) -> Option<ErrorKind> + Send + Sync + 'static,
    ) -> Self {
        let rule = move |reply: &Reply<'_>, _: &Grant| rule(reply).map(Finding::from);
        self.failure_rules.push(Arc::new(rule));
        self
    }
}

/// # The API
impl Provider {
    /// Sends the token in this header after this prefix, which may be empty. The default is
    /// `("authorization", "Bearer ")`.
    pub fn token_header(mut self, name: &str, prefix: &str) -> Self {
        let Some(name) = secret_header(prefix).and(HeaderName::try_from(name).ok()) else {
            return self.faulty("the token's header has a character that HTTP does not allow");
        };
        (self.token_header, self.token_prefix) = (name, Some(prefix.into()));
        self
    }

    /// Names a top-level field of the token reply whose origin is the base for relative paths
    /// and may be sent the token. When a refresh changes it, requests follow.
    ///
    /// Only the token can then tell whether a URL is the API's, so a request to any other host
    /// needs a sign-in too, unless it is public. It is still sent without the token.
    pub fn base_url_field(mut self, name: impl Into<String>) -> Self {
        self.base_url_field = Some(name.into());
        self
    }

    /// Adds a route that gets no token and causes no refresh. `path` is exact, or a prefix if
    /// it ends in `*`.
    pub fn public_route(mut self, method: Method, path: impl Into<String>) -> Self {
        let path = path.into();
        if !path.starts_with(['/', '*']) {
            return self.faulty("a public route's path must begin with /");
        }
        self.public_routes.push((method, path));
        self
    }

    /// Adds a rule that says whether an API reply with one of `statuses` rejects the token.
    ///
    /// The rule sees the start of the body, up to [`Policy::max_peek`](crate::Policy), and the
    /// caller still gets all of it. The reply is held back until that much has arrived or the
    /// body ends, so do not name 200 for an API that streams.
    ///
    /// The rule added last is asked first. `None` leaves the reply to the next, and in the end
    /// to the general rules.
    pub fn api_rule(
        mut self,
        statuses: impl IntoIterator<Item = u16>,
        rule: impl Fn(&Reply<'_>) -> Option<Verdict> + Send + Sync + 'static,
    ) -> Self {
        let statuses = statuses.into_iter().collect();
        self.api_rules.push(ApiRule { statuses, judge: Arc::new(rule) });
        self
    }

    /// Lets credentials travel over plain HTTP to hosts other than loopback. Anyone on the path
    /// can then read them.
    pub fn allow_plain_http(mut self) -> Self {
        self.plain_http = true;
        self
    }
}

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Provider")
            .field("client_id", &self.client_id)
            .field("scopes", &self.scopes)
            .finish_non_exhaustive()
    }
}
