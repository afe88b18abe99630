//! What the next sign-in asks for, and whether one is still worth the user's while.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use super::challenge::{Challenge, scope_list};
use crate::wire::credential::{registration::Registration, tokens::Tokens};
use crate::wire::exchange::scope;
use crate::wire::protocol::Protocol;
use crate::wire::request::head::Head;
use crate::wire::text::reply::Reply;
use crate::{Error, ErrorKind, Moment};

/// After so many sign-ins in a row that did not help, no further one is suggested.
const MAX_FUTILE: u8 = 3;
/// A challenge that comes this long after a sign-in says nothing of it.
const MEMORY: Duration = Duration::from_secs(600);

/// What one account's API has demanded, and what signing in has done about it.
///
/// A sign-in has helped if a request was served after it, and the next challenge is for something else.
/// It has not if the request that led to it is challenged again, and was never served in between.
#[derive(Clone, Debug, Default)]
pub struct Demands {
    /// The last challenge to a request that had no good token.
    entry: Option<Challenge>,
    /// All that has been demanded since the last sign-in, beyond a good token.
    step_up: Option<Challenge>,
    /// The program has been told that a sign-in may help.
    was_suggested: bool,
    /// The last request that was challenged, unless a sign-in or a refresh has answered that.
    challenged: Option<Likeness>,
    last: Option<SignIn>,
    /// The sign-ins in a row that are not known to have helped.
    futile: u8,
    /// Those of them whose tokens the API has not even taken.
    untaken: u8,
}

/// A hash of a request's method, path and length. In MCP, only the last tells two requests apart.
type Likeness = u64;

#[derive(Clone, Debug)]
struct SignIn {
    at: Moment,
    asked: Challenge,
    request: Likeness,
    has_served_any: bool,
    has_served_request: bool,
}

impl Demands {
    /// Whether a reply is one that a provider has to hear of although nothing has been demanded yet.
    pub fn begin_with(protocol: &Protocol, reply: &Reply<'_>) -> bool {
        Challenge::read(reply).is_some_and(|it| it.is_step_up || protocol.resource().is_some())
    }

    /// The main API has answered a request that was not public. Returns whether it wants a token that
    /// it was not given, as a server that has moved to another issuer would.
    pub fn heard(
        &mut self,
        head: Head<'_>,
        body_size: Option<u64>,
        reply: &Reply<'_>,
        now: Moment,
    ) -> bool {
        let request = BuildHasherDefault::<DefaultHasher>::default().hash_one((
            head.method,
            head.pieces().2,
            body_size,
        ));
        let Some(mut challenge) = Challenge::read(reply) else {
            if reply.status().is_success() {
                self.served(request);
            }
            return false;
        };
        if self.last.take_if(|last| last.is_cleared_by(&challenge, request, now)).is_some() {
            (self.futile, self.untaken) = (0, 0);
        }
        self.challenged = Some(request);
        if !challenge.is_step_up {
            self.entry = Some(challenge);
            return true;
        }
        self.untaken = 0;
        // What is no longer worth a sign-in must not burden the next one.
        if !self.has_given_up(self.futile, now) {
            challenge.merge(self.step_up.take().unwrap_or_default());
            self.step_up = Some(challenge);
        }
        false
    }

    /// Whether the API has ever asked for a token.
    pub fn wants_token(&self) -> bool {
        self.entry.is_some() || self.step_up.is_some()
    }

    /// Whether the API has refused the tokens of so many sign-ins that one more is not worth asking for.
    pub fn is_exhausted(&self, now: Moment) -> bool {
        let has_worked = self.last.as_ref().is_some_and(|last| last.has_served_request);
        self.has_given_up(self.untaken, now) && !has_worked
    }

    /// Whether a new sign-in may cure this reply, which was [`heard`](Self::heard).
    pub fn suggests_sign_in(
        &mut self,
        protocol: &Protocol,
        reply: &Reply<'_>,
        now: Moment,
    ) -> bool {
        let is_heard = |it: Challenge| {
            it.is_step_up && self.step_up.as_ref().is_some_and(|all| it.is_within(all))
        };
        let grant = protocol.token.grant();
        let may_help = grant.is_oauth()
            && !grant.is_self_service()
            && !self.has_given_up(self.futile, now)
            && Challenge::read(reply).is_some_and(is_heard);
        self.was_suggested |= may_help;
        may_help
    }

    /// The protocol for a sign-in, or for a grant that needs none, with all that it should ask for.
    /// `held` are the tokens that it would replace.
    pub fn apply(&self, protocol: &Protocol, held: Option<&Tokens>) -> Protocol {
        let mut protocol = protocol.clone();
        // A program that knows nothing of step-up gets the sign-in that it describes.
        let step_up =
            self.step_up.as_ref().filter(|_| self.was_suggested || protocol.resource().is_some());
        let scopes = self.scopes(&protocol, step_up, held);
        protocol.token.add_named_scopes(scopes.iter().map(String::as_str));
        if let Some(Challenge { acr_values, max_age, .. }) = step_up {
            let params = &mut protocol.server.sign_in_params;
            params.extend(acr_values.clone().map(|it| ("acr_values".into(), it)));
            params.extend(max_age.map(|it| ("max_age".into(), it.as_secs().to_string())));
        }
        protocol
    }

    /// A sign-in has brought `tokens`.
    pub fn signed_in(&mut self, tokens: &Tokens, now: Moment) {
        let Some(request) = self.challenged.take() else { return };
        let mut asked = self.step_up.take().unwrap_or_default();
        asked.scopes.extend(tokens.named_scopes().map(String::from));
        self.count(asked, request, now);
        self.untaken = self.untaken.saturating_add(1);
        self.was_suggested = false;
    }

    /// The issuer or the user has refused a sign-in. A demand that the issuer does not take is dropped, or
    /// it would spoil every later one.
    pub fn refused(&mut self, error: &Error, now: Moment) {
        let Some(asked) = self.step_up.clone().filter(|_| error.field("error").is_some()) else {
            return;
        };
        match error.kind() {
            ErrorKind::Misconfigured => self.step_up = None,
            ErrorKind::NeedsReauth => {}
            _ => return,
        }
        if let Some(request) = self.challenged {
            self.count(asked, request, now);
        }
    }

    fn served(&mut self, request: Likeness) {
        // A refresh has cured that challenge, so it is not what the next sign-in is for.
        self.challenged.take_if(|it| *it == request && self.step_up.is_none());
        if let Some(last) = &mut self.last {
            last.has_served_any = true;
            last.has_served_request |= request == last.request;
        }
    }

    fn count(&mut self, asked: Challenge, request: Likeness, at: Moment) {
        self.last =
            Some(SignIn { at, asked, request, has_served_any: false, has_served_request: false });
        self.futile = self.futile.saturating_add(1);
    }

    fn has_given_up(&self, sign_ins: u8, now: Moment) -> bool {
        let is_recent = |last: &SignIn| !now.has_reached(last.at.after(MEMORY));
        sign_ins >= MAX_FUTILE && self.last.as_ref().is_some_and(is_recent)
    }

    pub(super) fn metadata_url(&self) -> Option<&str> {
        self.entry.iter().chain(&self.step_up).find_map(|it| it.metadata_url.as_deref())
    }

    fn scopes(
        &self,
        protocol: &Protocol,
        step_up: Option<&Challenge>,
        held: Option<&Tokens>,
    ) -> Vec<String> {
        let issuer = |it: Option<&Registration>| it.map(|it| it.issuer.clone());
        let held = held.filter(|it| {
            issuer(it.extras().registration.as_deref()) == issuer(protocol.token.registration())
        });
        let mut scopes = Vec::from_iter(held.into_iter().flat_map(Tokens::named_scopes));
        let demanded = step_up.iter().flat_map(|it| &it.scopes).map(String::as_str);
        let Some(resource) = &protocol.server.resource else {
            return scope_list(step_up.map(|_| scopes).into_iter().flatten().chain(demanded));
        };
        let listed = Vec::from_iter(resource.scopes.iter().map(String::as_str));
        if step_up.is_some() {
            // With no scope asked for, the server has chosen the old ones.
            scopes.extend(scope::listed(held.and_then(|it| it.field("scope")).unwrap_or_default()));
        } else if !listed.is_empty() {
            // A scope that is no longer offered would fail every sign-in.
            scopes.retain(|scope| listed.contains(scope));
        }
        scopes.extend(
            self.entry
                .as_ref()
                .map_or(&resource.challenged, |it| &it.scopes)
                .iter()
                .map(String::as_str),
        );
        scopes.extend(demanded);
        let has_own = !protocol.token.wanted_scopes().is_empty();
        if scopes.is_empty() && !has_own {
            scopes = listed;
        }
        // On its own it would take the place of the server's default scopes.
        let metadata = protocol.server.metadata.as_ref().filter(|_| has_own || !scopes.is_empty());
        let is_offered = metadata.and_then(|it| it.lists("scopes_supported", "offline_access"));
        if is_offered == Some(true) && !protocol.is_self_service() {
            scopes.push("offline_access");
        }
        scope_list(scopes)
    }
}

impl SignIn {
    /// Whether `next` leaves no reason to think that this did not help.
    fn is_cleared_by(&self, next: &Challenge, request: Likeness, now: Moment) -> bool {
        let has_aged =
            next.max_age.is_some_and(|age| !age.is_zero() && now.has_reached(self.at.after(age)));
        let is_other = !next.is_step_up || !next.is_within(&self.asked) || has_aged;
        let has_served =
            if request == self.request { self.has_served_request } else { self.has_served_any };
        (has_served && is_other) || now.has_reached(self.at.after(MEMORY))
    }
}
