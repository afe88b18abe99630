//! What an API's `WWW-Authenticate` asks of a sign-in (RFC 6750, RFC 9470 and RFC 9728).

use std::time::Duration;

use crate::wire::request::verdict::challenge_params;
use crate::wire::text::reply::Reply;

/// The scopes go in a URL, and in the record.
const MAX_SCOPE_BYTES: usize = 8 << 10;
const MAX_VALUE_BYTES: usize = 4 << 10;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Challenge {
    /// The token is good, but not enough.
    pub is_step_up: bool,
    pub metadata_url: Option<String>,
    pub scopes: Vec<String>,
    pub acr_values: Option<String>,
    pub max_age: Option<Duration>,
}

impl Challenge {
    /// `None` if the reply asks for no sign-in.
    pub(super) fn read(reply: &Reply<'_>) -> Option<Self> {
        let status = Some(reply.status().as_u16()).filter(|it| matches!(it, 401 | 403))?;
        let errors = challenge_params(reply, "error");
        let says = |code: &str| errors.iter().any(|error| error.eq_ignore_ascii_case(code));
        let is_step_up = says("insufficient_scope") || says("insufficient_user_authentication");
        if !is_step_up && (status == 403 || says("use_dpop_nonce") || says("invalid_dpop_proof")) {
            return None;
        }
        let value = |name| {
            challenge_params(reply, name)
                .into_iter()
                .find(|it| (1..=MAX_VALUE_BYTES).contains(&it.len()))
        };
        Some(Self {
            is_step_up,
            metadata_url: value("resource_metadata"),
            scopes: scope_list(challenge_params(reply, "scope")),
            acr_values: value("acr_values"),
            max_age: value("max_age").and_then(|it| it.parse().ok()).map(Duration::from_secs),
        })
    }

    /// Whether a sign-in that was made for `other` has asked for all that this does.
    pub(super) fn is_within(&self, other: &Self) -> bool {
        self.scopes.iter().all(|scope| other.scopes.contains(scope))
            && (self.acr_values.is_none() || self.acr_values == other.acr_values)
            && (self.max_age.is_none() || self.max_age == other.max_age)
    }

    /// Adds what an `earlier` challenge asks for.
    pub(super) fn merge(&mut self, earlier: Self) {
        self.scopes = scope_list(self.scopes.iter().chain(&earlier.scopes));
        self.acr_values = self.acr_values.take().or(earlier.acr_values);
        self.max_age = self.max_age.or(earlier.max_age);
    }
}

/// Each well-formed scope in `texts`, once, for as long as there is room (RFC 6749, section 3.3).
pub(super) fn scope_list(texts: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<String> {
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && byte != b'"' && byte != b'\\';
    let mut list: Vec<String> = Vec::new();
    let mut room = MAX_SCOPE_BYTES;
    for text in texts {
        for scope in text.as_ref().split_whitespace() {
            if scope.len() < room
                && scope.bytes().all(is_allowed)
                && !list.iter().any(|it| it == scope)
            {
                room -= scope.len() + 1;
                list.push(scope.into());
            }
        }
    }
    list
}
