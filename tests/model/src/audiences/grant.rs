//! A server with single-use refresh tokens, and the shipped wire code that talks to it.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use http::{HeaderMap, StatusCode};
use serde_json::json;
use tokenkeeper_core::machine::Record;
use tokenkeeper_core::wire::{Audience, Protocol, Provider, Reply, Tokens, View};
use tokenkeeper_core::{Error, Issued, Moment, Policy};

/// For the main audience and the further one.
static WIRE: LazyLock<[(Protocol, View); 2]> = LazyLock::new(|| {
    let provider =
        Provider::oauth2("https://id.test", "client").audience(Audience::new("b").scopes(["b"]));
    let main = Protocol::new(provider, [""; 0], &Policy::default()).expect("it is well formed");
    let view = |name| main.view(name).expect("it has that audience");
    [
        (main.clone(), view(None)),
        (main.for_audience("b").expect("it has that audience"), view(Some("b"))),
    ]
});

/// Tokens that can be hashed.
#[derive(Clone, Debug)]
pub(super) struct Credential(Arc<(Tokens, String)>);

/// An access token is three digits: its grant, its number in that, and its audience. A refresh
/// token is the first two.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Server {
    /// For each grant: its live refresh token, unless it is revoked; and its oldest live access token.
    grants: Vec<(Option<u8>, u8)>,
    pub exchanges: u8,
    pub replays: u8,
}

impl Credential {
    fn new(tokens: Tokens) -> Self {
        let json = serde_json::to_string(&tokens).expect("tokens are JSON");
        Self(Arc::new((tokens, json)))
    }

    pub(super) fn access_token(&self) -> Option<[u8; 3]> {
        digits(self.0.0.access_token()?)
    }

    pub(super) fn grant_hash(&self) -> Option<u64> {
        self.refresh_token().map(|digits| u16::from_be_bytes(digits).into())
    }

    pub(super) fn refresh_token(&self) -> Option<[u8; 2]> {
        digits(self.0.0.refresh_token()?)
    }
}

impl Server {
    pub(super) fn sign_in(&mut self) -> Issued<Credential> {
        self.grants.push((Some(0), 0));
        let grant = self.grants.len() - 1;
        let response =
            json!({ "access_token": format!("{grant}00"), "refresh_token": format!("{grant}0") });
        Issued::from(Tokens::from_response(&response).expect("it has tokens")).map(Credential::new)
    }

    pub(super) fn kill_access_tokens(&mut self) {
        self.grants.iter_mut().for_each(|(live, oldest)| *oldest = live.map_or(0, |it| it + 1));
    }

    pub(super) fn accepts(&self, [grant, number, _]: [u8; 3]) -> bool {
        matches!(self.grants[usize::from(grant)], (Some(_), oldest) if number >= oldest)
    }

    /// A spent token is taken for an unknown one, which is no error (RFC 7009, section 2.2).
    pub(super) fn revoke(&mut self, presented: &Credential) {
        let [grant, number] = presented.refresh_token().expect("every grant has one");
        self.grants[usize::from(grant)].0.take_if(|live| *live == number);
    }

    pub(super) fn is_alive(&self, grant: u8) -> bool {
        self.grants[usize::from(grant)].0.is_some()
    }

    /// Spends the refresh token, and returns the reply.
    pub(super) fn redeem(&mut self, presented: &Credential, audience: usize) -> String {
        let [grant, number] = presented.refresh_token().expect("every grant has one");
        let live = &mut self.grants[usize::from(grant)].0;
        self.exchanges += 1;
        self.replays += u8::from(live.is_some_and(|live| live != number));
        *live = live.filter(|live| *live == number).map(|live| live + 1);
        let issue = |next| json!({ "access_token": format!("{grant}{next}{audience}"), "refresh_token": format!("{grant}{next}") });
        live.map_or(json!({ "error": "invalid_grant" }), issue).to_string()
    }
}

pub(super) fn read_reply(
    audience: usize,
    presented: &Credential,
    body: &str,
) -> Result<Issued<Credential>, Error> {
    let status = if body.contains("error") { StatusCode::BAD_REQUEST } else { StatusCode::OK };
    let (_, call) = WIRE[audience].0.token_call(Some(&presented.0.0), Moment::default(), 0)?;
    let issued =
        call.answered(&Reply::new(status, &HeaderMap::new(), body.as_bytes()), Moment::default());
    issued.map(|issued| issued.map(Credential::new))
}

pub(super) fn extract(audience: usize, stored: &Record<Credential>) -> Record<Credential> {
    wrap(WIRE[audience].1.extract(unwrap(stored)))
}

pub(super) fn merge(
    audience: usize,
    record: &Record<Credential>,
    stored: Option<&Record<Credential>>,
) -> Record<Credential> {
    wrap(WIRE[audience].1.merge(unwrap(record), stored.map(unwrap)))
}

fn wrap(record: Record<Tokens>) -> Record<Credential> {
    record.clone().with_credential(record.credential.map(Credential::new))
}

fn unwrap(record: &Record<Credential>) -> Record<Tokens> {
    record.clone().with_credential(record.credential.as_ref().map(|it| it.0.0.clone()))
}

fn digits<const N: usize>(token: &str) -> Option<[u8; N]> {
    <[u8; N]>::try_from(token.as_bytes()).ok().map(|bytes| bytes.map(|byte| byte - b'0'))
}

impl PartialEq for Credential {
    fn eq(&self, other: &Self) -> bool {
        self.0.1 == other.0.1
    }
}

impl Eq for Credential {}

impl Hash for Credential {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.1.hash(state);
    }
}
