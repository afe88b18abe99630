//! All that could be seen of a run from outside the library. The checkers get nothing else.

mod sign_ins;

use std::{fmt, time::Duration};

use http::Request;
use tokenkeeper::{Change, Error, ErrorKind, Policy};

use crate::host::Host;
use crate::plan::{Feature, Plan};
use crate::token::{Api, Token};

/// A point in the run. Many can have the same time, and they still have an order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub time: Duration,
    pub order: u64,
}

impl Stamp {
    /// The end of whatever has not ended.
    pub const NEVER: Self = Self { time: Duration::from_secs(1 << 40), order: u64::MAX };

    pub fn after(self, span: Duration) -> Self {
        Self { time: self.time + span, ..self }
    }

    pub fn since(self, earlier: Self) -> Duration {
        self.time.saturating_sub(earlier.time)
    }
}

pub struct History {
    pub plan: Plan,
    pub policy: Policy,
    pub lives: Vec<Life>,
    pub grants: Vec<Grant>,
    pub calls: Vec<Call>,
    pub messages: Vec<Message>,
    pub writes: Vec<Write>,
    pub takeovers: Vec<Takeover>,
    pub news: Vec<News>,
    /// Each token that a process's listener has taken.
    pub heard: Vec<(usize, Token, Stamp)>,
    pub troubles: Vec<Trouble>,
    /// Whatever the library has printed, logged or put in an error, and has a secret in it.
    pub leaks: Vec<String>,
    /// What happened, in words. It is empty unless it was asked for.
    pub timeline: Vec<String>,
}

/// One process, from its start to its end. Everything else names it by its index.
#[derive(Clone, Copy)]
pub struct Life {
    pub process: usize,
    pub key: Key,
    pub defers_encryption: bool,
    pub has_new_settings: bool,
    pub has_added_scope: bool,
    /// The grant whose first refresh token is in its configuration.
    pub seed: Option<usize>,
    pub ended: Stamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    None,
    Right,
    Wrong,
}

/// What the server has granted.
#[derive(Clone, Copy)]
pub struct Grant {
    pub account: usize,
    pub origin: Origin,
    pub has_added_scope: bool,
    /// Whether its sign-in asked for the scope that a route demands. `None` if no browser was sent.
    pub asks_demanded: Option<bool>,
    pub revoked: Stamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    SignIn,
    ClientCredentials,
    /// It was bought with a token of this grant.
    Exchange(usize),
    /// The program is given a token of it, as the subject of an exchange.
    Subject {
        process: usize,
    },
    /// It is an attacker's, and no client of ours should ever use it.
    Attacker,
}

/// One use of the library's API.
pub struct Call {
    pub life: usize,
    pub account: usize,
    pub work: Work,
    pub began: Stamp,
    pub ended: Stamp,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    Request(Api, Route),
    Token(Api),
    /// With at least so long left.
    Lasting(Api, Duration),
    Refresh(Api),
    /// With this grant, in one of these ways.
    SignIn(usize, Way),
    SignOut,
    Revoke,
    Reset,
    Purge,
    /// For accounts that may be idle for so long.
    KeepAlive(Duration),
    List,
    Close,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    HandedIn,
    Browser,
    /// By browser, since the library has said that this may help.
    StepUp,
    Again,
    Seed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Plain,
    RedirectTo(Host),
    OneShot,
    Upload,
    Refusing,
    Demanding,
    Timeout(Duration),
    CancelledAfter(Duration),
    /// One of the last, which must work since the troubles have stopped.
    Probe(Phase),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    AfterTroubles,
    AfterSignIn,
}

#[derive(Clone, Debug)]
pub enum Outcome {
    /// It has not ended, or its caller has gone.
    None,
    Done,
    Status(u16),
    /// A reply that a new sign-in may cure.
    MaySignIn,
    Token(Option<Token>),
    /// Each account that a listing has described, and whether it must reconnect.
    Listed(Vec<(usize, bool)>),
    /// The accounts that a round of keep-alive says that it has refreshed.
    Refreshed(Vec<usize>),
    Failed(Error),
}

/// A request on the wire, with what became of it.
pub struct Message {
    pub life: usize,
    /// Set for an API request.
    pub call: Option<usize>,
    pub host: Host,
    pub purpose: Purpose,
    pub request: Request<Vec<u8>>,
    /// The token that it shows.
    pub token: Option<Token>,
    /// The account that it is plainly about.
    pub account: Option<usize>,
    pub left: Stamp,
    pub served: Stamp,
    pub verdict: Verdict,
    /// When its sender got the reply, or a broken connection, or stopped waiting.
    pub ended: Stamp,
    pub fate: Fate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Api,
    Discovery,
    Register,
    Refresh(Api),
    Buy(Api),
    Redeem,
    Revoke,
}

/// What the server made of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    None,
    Served,
    Issued {
        access: Option<Token>,
        refresh: Option<Token>,
    },
    Redirected,
    /// The API did not take the token.
    Rejected,
    DeadGrant,
    RefusedAudience,
    RefusedScope,
    InsufficientScope,
    /// The proof needs a new nonce, or another time.
    Challenged,
    Throttled(Duration),
    Failed,
    /// No client should ever send this.
    Malformed(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Heard,
    Lost,
    Dropped,
}

/// A change to a record in the store.
pub struct Write {
    /// `None` for a trouble.
    pub life: Option<usize>,
    pub account: usize,
    pub at: Stamp,
    pub bytes: String,
    /// The same, decrypted if either key opens it.
    pub content: String,
    pub replaced: Option<String>,
}

/// A lease has gone to another process, though its holder had not let go.
pub struct Takeover {
    pub account: usize,
    pub from: usize,
    pub at: Stamp,
}

/// A change that was announced.
pub struct News {
    pub life: usize,
    pub account: usize,
    pub at: Stamp,
    pub change: Change,
}

#[derive(Clone, Copy)]
pub struct Trouble {
    pub kind: Feature,
    pub process: usize,
    pub account: usize,
    pub from: Stamp,
    pub until: Stamp,
    pub span: Duration,
    pub roll: usize,
}

impl History {
    pub fn new(plan: &Plan) -> Self {
        Self {
            plan: plan.clone(),
            policy: plan.policy(),
            lives: Vec::new(),
            grants: Vec::new(),
            calls: Vec::new(),
            messages: Vec::new(),
            writes: Vec::new(),
            takeovers: Vec::new(),
            news: Vec::new(),
            heard: Vec::new(),
            troubles: Vec::new(),
            leaks: Vec::new(),
            timeline: Vec::new(),
        }
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.plan.has(feature)
    }

    /// Refreshes, and calls that buy a token.
    pub fn exchanges(&self) -> impl Iterator<Item = &Message> + Clone {
        self.messages.iter().filter(|message| message.asks_for().is_some())
    }

    pub fn sends(&self, call: usize) -> impl Iterator<Item = &Message> {
        let Call { began, ended, .. } = self.calls[call];
        let first = self.messages.partition_point(|message| message.left < began);
        let during = self.messages[first..].iter().take_while(move |message| message.left < ended);
        during.filter(move |message| message.call == Some(call))
    }

    /// The message whose reply had this token.
    pub fn source(&self, token: Token) -> Option<&Message> {
        self.messages.iter().find(|message| match message.verdict {
            Verdict::Issued { access, refresh } => [access, refresh].contains(&Some(token)),
            _ => false,
        })
    }

    /// When the exchange began that a call is part of. One that is challenged takes several calls.
    pub fn start(&self, exchange: &Message) -> Stamp {
        let mut began = exchange.left;
        let earlier =
            self.messages[..self.messages.partition_point(|it| it.left < began)].iter().rev();
        for earlier in earlier.filter(|it| (it.life, it.token) == (exchange.life, exchange.token)) {
            if earlier.ended.time == began.time
                && matches!(earlier.verdict, Verdict::Challenged | Verdict::RefusedScope)
            {
                began = earlier.left;
            }
        }
        began
    }

    pub fn has_timed_out(&self, exchange: &Message) -> bool {
        exchange.fate == Fate::Dropped
            && exchange.ended.since(self.start(exchange)) >= self.policy.exchange_timeout
    }

    /// Each time that a call was lent a token: the call, the token, and when it was put to use.
    pub fn loans(&self) -> impl Iterator<Item = (&Call, Token, Stamp)> {
        let sent =
            self.messages.iter().filter_map(|it| Some((&self.calls[it.call?], it.token?, it.left)));
        sent.chain(self.calls.iter().filter_map(|call| match call.outcome {
            Outcome::Token(token) => Some((call, token?, call.ended)),
            _ => None,
        }))
    }

    /// The troubles of these kinds that were on at some point from `from` to `to`.
    pub fn troubles(
        &self,
        kinds: &[Feature],
        from: Stamp,
        to: Stamp,
    ) -> impl Iterator<Item = &Trouble> {
        let is_on = move |it: &&Trouble| it.from <= to && from <= it.until;
        self.troubles.iter().filter(is_on).filter(move |it| kinds.contains(&it.kind))
    }

    pub fn had(&self, kinds: &[Feature], from: Stamp, to: Stamp) -> bool {
        self.troubles(kinds, from, to).next().is_some()
    }

    /// The same, for troubles of one process.
    pub fn troubles_in(
        &self,
        life: usize,
        kinds: &[Feature],
        from: Stamp,
        to: Stamp,
    ) -> impl Iterator<Item = &Trouble> {
        self.troubles(kinds, from, to).filter(move |it| it.process == self.lives[life].process)
    }

    pub fn had_in(&self, life: usize, kinds: &[Feature], from: Stamp, to: Stamp) -> bool {
        self.troubles_in(life, kinds, from, to).next().is_some()
    }

    /// The writes that the store took after their process had ended.
    pub fn late_writes(&self) -> impl Iterator<Item = &Write> {
        self.writes.iter().filter(|it| it.life.is_some_and(|life| self.lives[life].ended < it.at))
    }

    /// Whether any wall clock has been wrong by then.
    pub fn had_wrong_clock(&self, by: Stamp) -> bool {
        self.has(Feature::ClocksDiffer) || self.had(&[Feature::ClockJump], Stamp::default(), by)
    }

    /// Whether it may be an `invalid_client` that the library takes to be about the time in its proof.
    pub fn may_be_mistimed(&self, exchange: &Message) -> bool {
        exchange.verdict == Verdict::DeadGrant
            && self.has(Feature::Dpop)
            && self.had_wrong_clock(exchange.ended)
            && self.had(&[Feature::ClientsForgotten], Stamp::default(), exchange.ended)
    }

    /// Whether something else has written over the account's record.
    pub fn was_overwritten(&self, account: usize, from: Stamp, to: Stamp) -> bool {
        let is_ours = |write: &Write| write.life.is_some();
        self.writes
            .iter()
            .any(|it| it.account == account && !is_ours(it) && from < it.at && it.at < to)
    }

    /// A lease that is taken from a dead process is lost to nobody.
    pub fn any_lost_lease(&self, account: usize, by: Stamp) -> bool {
        let mut takeovers = self.takeovers.iter().filter(|it| it.account == account);
        takeovers.any(|it| it.at < by.min(self.lives[it.from].ended))
    }

    pub fn lost_lease(&self, life: usize, account: usize, from: Stamp, to: Stamp) -> bool {
        let mut lost = self.takeovers.iter().filter(|it| (it.from, it.account) == (life, account));
        lost.any(|it| from < it.at && it.at < to)
    }
}

/// Whatever can keep a lock, a load or a save from working.
pub const STORE_TROUBLES: &[Feature] = &[
    Feature::StoreDown,
    Feature::StoreHangs,
    Feature::LostAck,
    Feature::SlowAck,
    Feature::UnreadableRecord,
    Feature::ListenerFails,
];

impl Trouble {
    /// Half of a store's troubles are the server's, and half are one process's connection.
    pub fn hits_store_of(&self, process: usize) -> bool {
        self.roll.is_multiple_of(2) || self.process == process
    }

    /// Where there are three, it is at its account's endpoint, and sometimes at the next too.
    pub fn hits_endpoint(&self, endpoint: usize) -> bool {
        let endpoint = endpoint % 3;
        self.account % 3 == endpoint
            || ((self.account + 1) % 3 == endpoint && self.roll.is_multiple_of(3))
    }

    /// For `BrokenAccounts`, which spares one account in six.
    pub fn breaks(&self, account: usize) -> bool {
        account % 6 != self.account % 6
    }
}

impl Call {
    /// Whether it is a sign-in with this grant.
    pub fn brings(&self, grant: usize) -> bool {
        matches!(self.work, Work::SignIn(it, _) if it == grant)
    }

    pub fn error(&self) -> Option<&Error> {
        if let Outcome::Failed(error) = &self.outcome { Some(error) } else { None }
    }

    pub fn failed_with(&self, kind: ErrorKind) -> bool {
        self.error().is_some_and(|error| error.kind() == kind)
    }

    pub fn is_ok(&self) -> bool {
        !matches!(self.outcome, Outcome::None | Outcome::Failed(_))
    }

    /// Whether it changes who is signed in.
    pub fn is_switch(&self) -> bool {
        matches!(
            self.work,
            Work::SignIn(..) | Work::SignOut | Work::Revoke | Work::Reset | Work::Purge
        )
    }

    /// The API that it wants a token for.
    pub fn api(&self) -> Option<Api> {
        match self.work {
            Work::Request(api, _) | Work::Lasting(api, _) => Some(api),
            Work::Token(api) | Work::Refresh(api) => Some(api),
            _ => None,
        }
    }
}

impl Message {
    /// The API whose token an exchange asks for.
    pub fn asks_for(&self) -> Option<Api> {
        if let Purpose::Refresh(api) | Purpose::Buy(api) = self.purpose { Some(api) } else { None }
    }

    /// The grant that a refresh presents.
    pub fn refreshes(&self) -> Option<usize> {
        self.token.filter(|_| matches!(self.purpose, Purpose::Refresh(_))).map(|token| token.grant)
    }

    pub fn new_refresh_token(&self) -> Option<Token> {
        if let Verdict::Issued { refresh, .. } = self.verdict { refresh } else { None }
    }

    pub fn new_access_token(&self) -> Option<Token> {
        if let Verdict::Issued { access, .. } = self.verdict { access } else { None }
    }

    pub fn is_heard(&self) -> bool {
        self.fate == Fate::Heard
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:.3}", self.time.as_secs_f64()))
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "p{}'s {:?} for account {} at {}", self.life, self.work, self.account, self.began)
    }
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "p{}'s {:?} to {}", self.life, self.purpose, self.host)?;
        self.token.iter().try_for_each(|token| write!(f, " with {token}"))?;
        write!(f, " at {}", self.left)
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Issued { access, refresh } = self else { return write!(f, "{self:?}") };
        f.write_str("Issued")?;
        [access, refresh].into_iter().flatten().try_for_each(|token| write!(f, " {token}"))
    }
}
