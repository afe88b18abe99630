use std::{borrow::Cow, fmt, sync::OnceLock, time::Duration};

use http::{HeaderMap, StatusCode, header::DATE};

use super::{date, encoding, json};

/// A reply from a token endpoint or an API, as a rule sees it.
pub struct Reply<'a> {
    status: StatusCode,
    headers: &'a HeaderMap,
    body: Cow<'a, str>,
    length: usize,
    /// The body's top level, once it has been read. `None` if it is no JSON object.
    members: OnceLock<Option<Members>>,
}

/// Each name whose value is not `null`, with that value as it was written.
type Members = Vec<(String, String)>;

impl<'a> Reply<'a> {
    /// `body` may be only the start of the real one.
    #[inline]
    pub fn new(status: StatusCode, headers: &'a HeaderMap, body: &'a [u8]) -> Self {
        let text = match body {
            [] => "".into(),
            _ => match String::from_utf8_lossy(body) {
                Cow::Borrowed(text) => encoding::tidy(text).into(),
                Cow::Owned(text) => encoding::tidy(&text).to_owned().into(),
            },
        };
        Self { status, headers, body: text, length: body.len(), members: OnceLock::new() }
    }

    /// The status.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The headers.
    pub fn headers(&self) -> &'a HeaderMap {
        self.headers
    }

    /// The body, without outer white space or a byte-order mark.
    pub fn text(&self) -> &str {
        &self.body
    }

    /// A field of a JSON or form-encoded body. `path` is a name, or names and array indices
    /// with `/` between them, as in `errors/0/code`. Values other than strings are given as
    /// JSON, and `null` as `None`.
    pub fn field(&self, path: &str) -> Option<String> {
        self.value(path).map(json::text).or_else(|| self.form_field(path))
    }

    /// Whether the [`field`](Self::field) at `path` is `value`, ignoring ASCII case.
    pub fn field_is(&self, path: &str, value: &str) -> bool {
        self.field(path).is_some_and(|field| field.eq_ignore_ascii_case(value))
    }

    /// The nonce that the server wants in the next DPoP proofs. Any reply may bring a new one.
    pub fn dpop_nonce(&self) -> Option<&'a str> {
        self.header("dpop-nonce").filter(|nonce| (1..=1024).contains(&nonce.len()))
    }

    /// The length of the body as it came.
    pub(crate) fn length(&self) -> usize {
        self.length
    }

    /// The server's clock, since the Unix epoch.
    pub(crate) fn date(&self) -> Option<Duration> {
        date::parse(self.header(DATE)?)
    }

    /// A field that is a string and is not blank.
    pub(crate) fn string(&self, path: &str) -> Option<String> {
        let value = self.value(path).and_then(json::string);
        value.or_else(|| self.form_field(path)).filter(|value| !value.trim().is_empty())
    }

    /// All top-level fields, or `None` if the body is neither a JSON object nor a form.
    pub(crate) fn fields(&self) -> Option<Vec<(String, String)>> {
        let Some(members) = self.members() else {
            return Some(self.form()?.into_owned().collect());
        };
        Some(members.iter().map(|(name, value)| (name.clone(), json::text(value))).collect())
    }

    pub(crate) fn header(&self, name: impl http::header::AsHeaderName) -> Option<&'a str> {
        self.headers.get(name)?.to_str().ok().map(str::trim)
    }

    fn members(&self) -> Option<&Members> {
        let read = || {
            let members = json::members(self.text())?.into_iter();
            let present = members.filter(|(_, value)| value.get() != "null");
            Some(present.map(|(name, value)| (name.into(), value.get().into())).collect())
        };
        self.members.get_or_init(read).as_ref()
    }

    /// The JSON at `path`.
    fn value(&self, path: &str) -> Option<&str> {
        let Some(members) = self.members() else { return json::find(self.text(), path) };
        let mut names = path.trim_start_matches('/').splitn(2, '/');
        let first = names.next()?;
        let (_, value) = members.iter().rfind(|(name, _)| name == first)?;
        names.next().map_or(Some(value), |rest| json::find(value, rest))
    }

    fn form_field(&self, name: &str) -> Option<String> {
        self.form()?.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }

    /// Servers label forms as anything, so the body's first name decides, not its type.
    fn form(&self) -> Option<form_urlencoded::Parse<'_>> {
        let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-.".contains(byte);
        let after_name = self.text().bytes().find(|byte| !is_in_name(byte))?;
        (after_name == b'=').then(|| form_urlencoded::parse(self.text().as_bytes()))
    }
}

impl fmt::Debug for Reply<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply").field("status", &self.status).finish_non_exhaustive()
    }
}
