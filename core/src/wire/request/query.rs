//! A token in a URL's query.

use url::Url;

use crate::wire::text::encoding::form_encode;

/// The parameter that one send carries.
#[derive(Clone)]
pub(crate) struct QueryToken {
    name: String,
    token: String,
}

impl QueryToken {
    pub(super) fn new(name: &str, token: &str) -> Self {
        Self { name: name.into(), token: token.into() }
    }

    pub(super) fn add_to(&self, url: &mut Url) {
        url.query_pairs_mut().append_pair(&self.name, &self.token);
    }

    /// A redirect often repeats the query, wherever it leads.
    pub(super) fn remove_from(&self, url: &mut Url) {
        remove_params(url, |_, value| value == self.token);
    }

    pub(super) fn redact(&self, text: &str) -> String {
        text.replace(&form_encode(&self.token), "[secret]").replace(&self.token, "[secret]")
    }
}

/// Removes those that are picked by name and value. The rest is left as it was written, since it
/// may be signed.
pub(crate) fn remove_params(url: &mut Url, pick: impl Fn(&str, &str) -> bool) {
    let is_picked =
        |pair: &&str| form_urlencoded::parse(pair.as_bytes()).any(|it| pick(&it.0, &it.1));
    let rest = url.query().unwrap_or_default().split('&').filter(|pair| !is_picked(pair));
    let rest = Vec::from_iter(rest).join("&");
    url.set_query(Some(rest.as_str()).filter(|rest| !rest.is_empty()));
}
