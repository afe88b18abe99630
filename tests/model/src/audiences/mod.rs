//! Two audiences in two processes on one store, with G13 and a revocation's promise as checks.
//!
//! The machines, the reply reader and the views of the record are the shipped ones. Each of the four
//! machines has one request, whose token has just died.

mod grant;

use std::time::Duration;

use grant::{Credential, Server};
use tokenkeeper_core::machine::{
    Action, Answer, Attempts, Config, Event, Lease, Machine, Next, Outcome, Record, Role, Step,
    StepId, WaiterId,
};
use tokenkeeper_core::{Error, ErrorKind, Moment};

/// One indivisible happening. The number is a machine: twice its process, plus its audience.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Move {
    /// Its request reaches the API, and the reply comes back.
    Send(usize),
    Step(usize),
    /// Nothing else can happen, and time runs on to the next deadline.
    Wait,

    /// Its step fails, and has no effect.
    Fail(usize),
    /// Its exchange or save has its effect, and seems to fail.
    LoseReply(usize),
    /// The server refuses its audience, after spending the token or before.
    Refuse(usize, bool),
    /// Its task dies.
    Abandon(usize),
    Crash(usize),
    SignOut(usize),
    SignIn(usize),
    Revoke(usize),
    KillTokens,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Audiences {
    now: Moment,
    /// If not, each audience has a lock of its own, as two clients would.
    shares_turn: bool,
    server: Server,
    stored: Option<Record<Credential>>,
    nodes: Vec<Node>,
    had_trouble: bool,
    /// A trouble has lost the newest refresh token, or kept it from the store.
    may_replay: bool,
    /// A plain sign-in or sign-out has ended the first grant, and told nobody.
    was_replaced: bool,
    /// Who waits for the sign-out of the first grant, in order to revoke it.
    revoker: Option<WaiterId>,
    violation: Option<&'static str>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Node {
    machine: Machine<Credential>,
    step: Option<(StepId, Step<Credential>)>,
    has_lock: bool,
    /// Its step waits for the other audience of its process.
    flush: Option<WaiterId>,
    /// What its next save is conditional on.
    seen: Option<Record<Credential>>,
    attempts: Attempts,
    request: Request,
    /// A grant that a sign-in or sign-out in its process has ended.
    ended: Option<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Request {
    Waiting(Option<WaiterId>),
    Holding(Lease<Credential>),
    Served,
    Failed,
}

impl Move {
    pub fn is_trouble(self) -> bool {
        !matches!(self, Self::Send(_) | Self::Step(_) | Self::Wait)
    }
}

impl Node {
    fn new(index: usize, now: Moment) -> Self {
        let role = [Role::Main, Role::Further][index % 2];
        let config = Config::new(index as u64).stored(true).grant_hash(Credential::grant_hash);
        Self {
            machine: Machine::new(config.role(role), now),
            step: None,
            has_lock: false,
            flush: None,
            seen: None,
            attempts: Attempts::new(),
            request: Request::Waiting(None),
            ended: None,
        }
    }
}

impl Audiences {
    pub fn new(shares_turn: bool) -> Self {
        let now = Moment::default();
        let mut world = Self {
            now,
            shares_turn,
            server: Server::default(),
            stored: None,
            nodes: (0..4).map(|n| Node::new(n, now)).collect(),
            had_trouble: false,
            may_replay: false,
            was_replaced: false,
            revoker: None,
            violation: None,
        };
        let first = world.server.sign_in();
        // Twice, since a request that had to wait for its token has used up its one renewal.
        let sends = (0..8).map(|n| (n % 4, Event::Send));
        for (n, event) in [(0, Event::SignIn(first))].into_iter().chain(sends) {
            world.handle(n, event);
            while let Some(n) = world.nodes.iter().position(|node| node.step.is_some()) {
                world.step(n, Move::Step(n));
            }
        }
        world.server.kill_access_tokens();
        world.server.exchanges = 0;
        world
    }

    pub fn verdict(&self) -> Result<(), &'static str> {
        self.violation.map_or(Ok(()), Err)?;
        let is_over = self.moves().into_iter().all(Move::is_trouble);
        let is_stuck = |it: &Node| it.has_lock || matches!(it.request, Request::Waiting(_));
        if self.server.replays > 0 && !self.may_replay {
            Err("G13: a spent refresh token was sent")
        } else if self.stored.as_ref().is_some_and(|it| it.refusal.is_some())
            && self.server.replays == 0
        {
            Err("G13: the grant was marked though it works")
        } else if is_over && (self.nodes.iter().any(is_stuck) || self.revoker.is_some()) {
            Err("G5: a waiter or a lock was left")
        } else if is_over && !self.had_trouble && (self.server.exchanges, self.served()) != (2, 4) {
            Err("G13: two exchanges did not serve all four requests")
        } else {
            Ok(())
        }
    }

    pub fn served(&self) -> usize {
        self.nodes.iter().filter(|it| it.request == Request::Served).count()
    }

    pub fn moves(&self) -> Vec<Move> {
        let mut moves = vec![Move::KillTokens];
        for (n, node) in self.nodes.iter().enumerate() {
            moves.extend(matches!(node.request, Request::Holding(_)).then_some(Move::Send(n)));
            // The processes are alike, so these need happen in only one.
            moves.extend(
                (n == 0)
                    .then_some([Move::Crash(n), Move::SignOut(n), Move::SignIn(n), Move::Revoke(n)])
                    .into_iter()
                    .flatten(),
            );
            let Some((_, step)) = node.step.as_ref().filter(|(_, step)| self.can_take(n, step))
            else {
                continue;
            };
            moves.extend([Move::Step(n), Move::Abandon(n)]);
            moves.extend((*step != Step::Unlock).then_some(Move::Fail(n)));
            moves.extend(
                matches!(step, Step::Exchange(_) | Step::Save(_)).then_some(Move::LoseReply(n)),
            );
            if n % 2 == 1 && matches!(step, Step::Exchange(_)) {
                moves.extend([Move::Refuse(n, false), Move::Refuse(n, true)]);
            }
        }
        if moves.iter().all(|it| it.is_trouble()) && self.next_deadline().is_some() {
            moves.push(Move::Wait);
        }
        moves
    }

    pub fn apply(&mut self, next: Move) {
        self.had_trouble |= next.is_trouble();
        match next {
            Move::Send(n) => self.send(n),
            Move::Step(n) | Move::Fail(n) | Move::LoseReply(n) | Move::Refuse(n, _) => {
                self.step(n, next)
            }
            Move::Wait => {
                let deadline = self.next_deadline().expect("there is one");
                self.now = self.now.after(deadline.saturating_sub(self.now.monotonic()));
                (0..4).for_each(|n| self.handle(n, Event::Tick));
            }
            Move::Abandon(n) => {
                let (id, _) = self.nodes[n].step.take().expect("a step is in progress");
                self.may_replay |= self.is_unsaved(n);
                self.nodes[n].has_lock = false;
                self.handle(n, Event::Abandoned(id));
            }
            Move::Crash(main) => {
                self.revoker = None;
                for n in [main, main + 1] {
                    self.may_replay |= self.is_unsaved(n);
                    self.nodes[n] = Node::new(n + 4, self.now);
                }
                self.handle(main, Event::Send);
                self.handle(main + 1, Event::Send);
            }
            Move::SignOut(main) => self.supersede(main, Event::SignOut),
            Move::SignIn(main) => {
                let issued = self.server.sign_in();
                self.supersede(main, Event::SignIn(issued));
            }
            Move::Revoke(main) => self.handle(main, Event::Revoke),
            Move::KillTokens => self.server.kill_access_tokens(),
        }
        let presented = self.nodes.iter().filter_map(|node| match &node.step {
            Some((_, Step::Exchange(exchange))) => exchange.previous.as_ref()?.refresh_token(),
            _ => None,
        });
        if let [first, second] = Vec::from_iter(presented)[..]
            && first == second
        {
            self.violation = Some("G13: two exchanges overlap on one refresh token");
        }
    }

    /// A rotation that is dropped leaves the old sign-in's siblings behind.
    fn supersede(&mut self, main: usize, event: Event<Credential>) {
        for n in [main, main + 1] {
            self.may_replay |= self.is_unsaved(n);
        }
        self.was_replaced = true;
        self.handle(main, event);
    }

    /// The sign-out is saved, and the server is told.
    fn revoke(&mut self, main: usize) {
        let mut round = self.nodes[main].machine.begin_revoking();
        while let Some(credential) = round.credential() {
            self.server.revoke(credential);
            let event = round.answered(Ok(())).expect("it has just given a credential");
            self.handle(main, event);
        }
        if self.server.is_alive(0) && !self.may_replay && !self.was_replaced {
            self.violation = Some("a revocation has succeeded, and the grant lives on");
        }
    }

    fn can_take(&self, n: usize, step: &Step<Credential>) -> bool {
        let is_rival = |other: usize| other != n && (self.shares_turn || other % 2 == n % 2);
        let is_locked = (0..4).any(|other| is_rival(other) && self.nodes[other].has_lock);
        self.nodes[n].flush.is_none() && !(*step == Step::Lock && is_locked)
    }

    fn is_unsaved(&self, n: usize) -> bool {
        self.nodes[n].machine.status(self.now).unsaved
    }

    fn next_deadline(&self) -> Option<Duration> {
        self.nodes.iter().filter_map(|it| it.machine.deadline()).min()
    }

    fn send(&mut self, n: usize) {
        let node = &mut self.nodes[n];
        let Request::Holding(lease) = std::mem::replace(&mut node.request, Request::Failed) else {
            return;
        };
        if node.attempts.sending(lease.ticket()).is_err() {
            return;
        }
        let event = if lease.credential().access_token().is_some_and(|it| self.server.accepts(it)) {
            node.request = Request::Served;
            node.attempts.accepted()
        } else {
            node.request = Request::Waiting(None);
            node.attempts.rejected(true)
        };
        event.into_iter().for_each(|event| self.handle(n, event));
    }

    fn step(&mut self, n: usize, how: Move) {
        let (failure, audience) = (Error::new(ErrorKind::Transient, "injected"), n % 2);
        let [ours, theirs] = [n, n ^ 1].map(|it| self.nodes[it].machine.turn());
        if self.shares_turn && ours.comes_after(theirs) {
            self.nodes[n].has_lock = false;
            return self.handle(n ^ 1, Event::Flush);
        }
        let node = &mut self.nodes[n];
        let (id, step) = node.step.take().expect("a step is in progress");
        let result = if let Move::Step(_) = how { Ok(()) } else { Err(failure.clone()) };
        let outcome = match step {
            Step::Lock => Outcome::Locked(result.inspect(|()| node.has_lock = true)),
            Step::Load => Outcome::Loaded(result.map(|()| {
                node.seen = self.stored.clone().filter(|_| node.has_lock);
                self.stored.as_ref().map(|stored| grant::extract(audience, stored))
            })),
            Step::Save(_) if how == Move::Fail(n) || node.seen != self.stored => {
                Outcome::Saved(Err(failure))
            }
            Step::Save(record) => {
                self.stored = Some(grant::merge(audience, &record, self.stored.as_ref()));
                Outcome::Saved(result.inspect(|()| node.seen.clone_from(&self.stored)))
            }
            Step::Unlock => {
                (node.has_lock, node.seen) = (false, None);
                Outcome::Unlocked
            }
            Step::Exchange(exchange) => {
                let presented = exchange.previous.expect("this grant needs a sign-in");
                let spends = !matches!(how, Move::Fail(_) | Move::Refuse(_, false));
                let reply = spends.then(|| self.server.redeem(&presented, audience));
                self.may_replay |= spends && how.is_trouble();
                Outcome::Exchanged(match (how, reply) {
                    (Move::Step(_), Some(reply)) => grant::read_reply(audience, &presented, &reply),
                    (Move::Refuse(..), _) => {
                        grant::read_reply(audience, &presented, r#"{"error":"consent_required"}"#)
                    }
                    (Move::LoseReply(_), _) => Err(failure.with_reply_lost()),
                    _ => Err(failure),
                })
            }
        };
        self.handle(n, Event::Done(id, outcome));
    }

    fn handle(&mut self, n: usize, event: Event<Credential>) {
        let is_request = matches!(event, Event::Send | Event::Rejected(_));
        let (is_flush, is_revocation) = (event == Event::Flush, event == Event::Revoke);
        let actions = self.nodes[n].machine.handle(self.now, event);
        let message = self.nodes[n].machine.take_message();
        let (mut flushed, mut revoked) = (None, None);
        for action in actions {
            if let Action::Wake(ids, answer) = &action {
                if self.nodes[n ^ 1].flush.take_if(|id| ids.contains(id)).is_some() {
                    flushed = Some(answer.clone());
                }
                if n == 0 && self.revoker.take_if(|id| ids.contains(id)).is_some() {
                    revoked = Some(answer.clone());
                }
            }
            let node = &mut self.nodes[n];
            match action {
                Action::Start(id, step) => (node.step, node.flush) = (Some((id, step)), None),
                Action::Stop => (node.step, node.flush) = (None, None),
                Action::Wait(id) if is_flush => self.nodes[n ^ 1].flush = Some(id),
                Action::Wait(id) if is_revocation => self.revoker = Some(id),
                Action::Wait(id) if is_request => node.request = Request::Waiting(Some(id)),
                Action::Answer(answer) if is_request => self.answer(n, answer),
                Action::Wake(ids, answer)
                    if ids.iter().any(|id| node.request == Request::Waiting(Some(*id))) =>
                {
                    self.answer(n, answer);
                }
                _ => {}
            }
        }
        if let Some(Answer::Failed(error)) = flushed {
            let (id, step) = self.nodes[n ^ 1].step.take().expect("its step was waiting");
            let outcome = match step {
                Step::Lock => Outcome::Locked(Err(error)),
                _ => Outcome::Loaded(Err(error)),
            };
            self.handle(n ^ 1, Event::Done(id, outcome));
        }
        // No check needs the look that follows each rotation, and it would multiply the states.
        if let Some(message) = message.filter(|it| *it != Event::StoreChanged) {
            let supersedes = matches!(message, Event::Superseded(_) | Event::SupersededBy { .. });
            if supersedes && self.had_trouble {
                (self.nodes[n].ended, self.nodes[n ^ 1].ended) = (Some(0), Some(0));
            }
            self.handle(n ^ 1, message);
        }
        if revoked == Some(Answer::Done) {
            self.revoke(n);
        }
    }

    fn answer(&mut self, n: usize, answer: Answer<Credential>) {
        let node = &mut self.nodes[n];
        if let Answer::Token(lease) = &answer {
            match lease.credential().access_token() {
                Some([grant, ..]) if node.ended == Some(grant) => {
                    self.violation = Some("G13: a token outlived its sign-out");
                }
                Some([.., audience]) if usize::from(audience) == n % 2 => {}
                _ => self.violation = Some("G13: a token reached another audience"),
            }
        }
        node.request = match (answer, node.attempts.ticket()) {
            (Answer::Token(lease), None) => Request::Holding(lease),
            (answer, _) => match node.attempts.answered(answer) {
                Next::Resend(lease) => Request::Holding(lease),
                Next::Deliver | Next::Fail(_) => Request::Failed,
            },
        };
    }
}
