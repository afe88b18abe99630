//! Processes that drive real machines, around one store and one server.

use std::time::Duration;

use tokenkeeper_core::machine::{
    Action, Answer, Attempts, Config, Event, Lease, Machine, Next, Outcome, Record, SlotNeed, Step,
    StepId, Ticket, WaiterId,
};
use tokenkeeper_core::{Error, ErrorKind, Issued, Moment, RecordFault};

use crate::guarantees::{LIFETIME, Ledger, Memory};
use crate::server::{Pair, Server};
use crate::store::Content;
use crate::{Fault, Kind, Move};

const OLD_EVENTS: usize = 3;
const FIRST: Pair = Pair { grant: 0, serial: 0 };

/// The shape of a world.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Setup {
    /// More than one needs a store.
    pub processes: usize,
    pub requests: usize,
    pub stored: bool,
    pub self_service: bool,
    /// Each is one account of a fleet, and needs a slot for an exchange.
    pub queued: bool,
    /// The first sign-in comes from configuration, and is not in the store.
    pub seeded: bool,
    /// Requests can start again, and old events come back. It makes the world endless.
    pub long: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    pub(crate) setup: Setup,
    pub(crate) now: Moment,
    pub(crate) server: Server,
    pub(crate) content: Content,
    pub(crate) lock: Option<usize>,
    pub(crate) processes: Vec<Process>,
    pub(crate) ledger: Ledger,
    births: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Process {
    pub machine: Machine<Pair>,
    pub running: Option<Running>,
    pub waiters: Vec<(WaiterId, Caller, Duration)>,
    pub requests: Vec<Request>,
    pub memory: Memory,
    pub configuration: Configuration,
    last_step: Option<StepId>,
    last_ticket: Option<(Ticket, Pair)>,
    /// What the next save is conditional on.
    seen: Content,
    old_events: Vec<Event<Pair>>,
}

/// What a process keeps from one run to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Configuration {
    pub settings: bool,
    pub seed: Option<Pair>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Running {
    id: StepId,
    pub step: Step<Pair>,
    pub began: Moment,
    /// Set between the step's effect and the news of it.
    pub outcome: Option<Outcome<Pair>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Caller {
    Request(usize),
    Force,
    SignIn,
    SignOut,
    Close,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Request {
    pub phase: Phase,
    attempts: Attempts,
    /// Each token sent, and whether the request waited for the exchange that made it.
    pub sent: Vec<(Pair, bool)>,
    pub was_served: bool,
    /// Its route refuses every token.
    is_hopeless: bool,
}

impl Request {
    /// One that has not begun never will.
    pub fn stop(&mut self) {
        if self.phase == Phase::New {
            self.phase = Phase::Ended;
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Phase {
    #[default]
    New,
    Waiting,
    Sent,
    Ended,
}

impl World {
    /// A world with one sign-in, whose access token the server has just killed.
    pub fn new(setup: Setup) -> Self {
        let mut world = Self {
            setup,
            now: Moment::new(Duration::ZERO, Duration::from_secs(1_000_000)),
            server: Server::default(),
            content: Content::Empty,
            lock: None,
            processes: Vec::new(),
            ledger: Ledger::default(),
            births: 0,
        };
        let first = world.server.sign_in();
        world.note_issue(first, world.now);
        world.server.kill_access_tokens();
        if setup.stored && !setup.seeded {
            let mut record = Record::new(1, 0);
            record.credential = Some(first);
            record.issued_at = world.now.wall();
            record.refresh_at = Some(world.now.wall() + LIFETIME - Duration::from_secs(300));
            record.expires_at = Some(world.now.wall() + LIFETIME);
            world.content = Content::Record(record, false);
        }
        let seed = (setup.seeded || !setup.stored).then_some(FIRST);
        world.ledger.seeds.extend(seed);
        let configuration = Configuration { settings: false, seed };
        world.processes = (0..setup.processes).map(|_| world.boot(configuration)).collect();
        world
    }

    /// The first guarantee that was broken, if any was.
    pub fn verdict(&self) -> Result<(), &'static str> {
        self.ledger.violation.map_or(Ok(()), Err)
    }

    /// Whether no request is unfinished, and nobody waits.
    pub fn is_settled(&self) -> bool {
        self.processes.iter().all(|process| {
            process.waiters.is_empty()
                && process.requests.iter().all(|request| request.phase == Phase::Ended)
        })
    }

    /// Whether the sign-in that the world began with is still alive.
    pub fn first_grant_survives(&self) -> bool {
        !self.server.is_revoked(0)
    }

    /// The most sends that a request has needed.
    pub fn most_sends(&self) -> usize {
        let requests = self.processes.iter().flat_map(|process| &process.requests);
        requests.map(|request| request.sent.len()).max().unwrap_or(0)
    }

    /// From here a sign-in must lead to a working token. And with no more trouble everything must
    /// come to rest, with nothing unsaved or locked.
    pub fn finish(&mut self) -> Result<(), &'static str> {
        self.verdict()?;
        self.check_recovery()?;
        self.setup.long = false;
        if self.content.is_anothers() {
            // Whatever is unsaved is retried for ever.
            return Ok(());
        }
        self.settle()?;
        self.check_at_rest();
        self.verdict()
    }

    /// Makes ordinary progress until there is none to make. Processes take turns.
    pub(crate) fn settle(&mut self) -> Result<(), &'static str> {
        for turn in 0..1000 {
            let mut moves = self.moves();
            moves.retain(|it| it.kind() == Kind::Progress);
            if moves.is_empty() {
                return self.verdict();
            }
            self.apply(moves[turn % moves.len()]);
        }
        self.verdict().and(Err("G4: the world never comes to rest"))
    }

    /// Whether a process is retrying a save that no process may make until a reset.
    pub fn needs_reset(&self) -> bool {
        self.content.is_anothers()
            && self.processes.iter().any(|it| it.machine.status(self.now).unsaved)
    }

    pub fn moves(&self) -> Vec<Move> {
        let mut moves = Vec::new();
        for (p, process) in self.processes.iter().enumerate() {
            for (r, request) in process.requests.iter().enumerate() {
                match request.phase {
                    Phase::Ended if !self.setup.long => {}
                    Phase::New if !request.is_hopeless => {
                        moves.extend([Move::Start(p, r), Move::AimAtNever(p, r)]);
                    }
                    Phase::New | Phase::Ended => moves.push(Move::Start(p, r)),
                    Phase::Waiting => moves.push(Move::Cancel(p, r)),
                    Phase::Sent => {
                        let replies =
                            [Move::Reply, Move::ReplyOnce, Move::StrayRejection, Move::CutOff];
                        moves.extend(replies.map(|it| it(p, r)));
                    }
                }
            }
            match &process.running {
                Some(running) => self.step_moves(p, running, &mut moves),
                None if matches!(process.machine.slot_need(), SlotNeed::Wanted(_)) => {
                    moves.extend([Move::Admit, Move::TurnAway, Move::Timeout].map(|it| it(p)));
                }
                None if process.machine.deadline().is_some() => moves.push(Move::Rested(p)),
                None => {}
            }
            if process.machine.deadline().is_some() {
                moves.extend([Move::Abandon(p), Move::Freeze(p)]);
            }
            moves.extend([Move::SignOut, Move::SignIn, Move::Force, Move::Reload].map(|it| it(p)));
            moves.extend(process.last_ticket.map(|_| Move::Reject(p)));
            moves.extend((0..process.old_events.len()).map(|index| Move::Repeat(p, index)));
            if self.setup.stored {
                moves.extend(
                    [Move::Crash, Move::Close, Move::Exit, Move::NewSeed, Move::Reset]
                        .map(|it| it(p)),
                );
                // For a grant that needs no sign-in, other settings mean another record.
                moves.extend((!self.setup.self_service).then_some(Move::ChangeSettings(p)));
            }
        }
        if self.setup.stored {
            moves.extend([RecordFault::Damaged, RecordFault::Foreign].map(Move::Spoil));
        }
        moves.extend((!self.server.is_down).then_some(Move::Outage));
        moves.extend([Move::KillTokens, Move::Revoke, Move::ToggleApi]);
        moves.extend([Move::Wait(1), Move::Wait(5), Move::Wait(100), Move::Wait(3400)]);
        moves.extend([Move::Suspend(4000), Move::SetClockBack(4000)]);
        moves.extend(self.lock.map(|_| Move::LoseLease));
        moves
    }

    fn step_moves(&self, p: usize, running: &Running, moves: &mut Vec<Move>) {
        use Fault::*;
        let faults: &[Fault] = match running.step {
            _ if running.outcome.is_some() => &[],
            Step::Exchange(_) => &[Refused, ReplyLost, Throttled, Misconfigured, Unusable],
            Step::Save(_) => &[Refused, ReplyLost],
            Step::Lock | Step::Load => &[Refused],
            Step::Unlock => &[],
        };
        if running.step != Step::Lock || self.lock.is_none_or(|holder| holder == p) {
            moves.push(Move::Step(p));
        }
        moves.extend(faults.iter().map(|&fault| Move::Fail(p, fault)));
        moves.push(Move::Timeout(p));
    }

    pub fn apply(&mut self, next: Move) {
        let (monotonic, wall) = (self.now.monotonic(), self.now.wall());
        match next {
            Move::Start(p, r) => {
                let request = &mut self.processes[p].requests[r];
                *request = Request { is_hopeless: request.is_hopeless, ..Request::default() };
                self.handle(p, Event::Send, Some(Caller::Request(r)));
            }
            Move::Reply(p, r) => self.reply(p, r, true, false),
            Move::ReplyOnce(p, r) => self.reply(p, r, false, false),
            Move::StrayRejection(p, r) => self.reply(p, r, true, true),
            Move::AimAtNever(p, r) => self.processes[p].requests[r].is_hopeless = true,
            Move::CutOff(p, r) => {
                let request = &mut self.processes[p].requests[r];
                let &(pair, _) = request.sent.last().expect("it was sent");
                request.phase = Phase::Ended;
                if let Some(event) = request.attempts.cut_off() {
                    self.note_rejection(p, pair, true);
                    self.handle(p, event, Some(Caller::Request(r)));
                }
            }
            Move::Freeze(p) => {
                self.now = self.now.after(Duration::from_secs(100));
                self.handle(p, Event::Tick, None);
            }
            Move::Exit(p) => self.exit(p),
            Move::ChangeSettings(p) => {
                self.processes[p].configuration.settings ^= true;
                self.ledger.settings_changed = true;
                self.restart(p);
            }
            Move::NewSeed(p) => {
                let pair = self.server.sign_in();
                self.note_issue(pair, self.now);
                self.ledger.seeds.insert(pair);
                self.processes[p].configuration.seed = Some(pair);
                self.restart(p);
            }
            Move::Spoil(fault) => {
                self.content = Content::Spoilt(fault);
                self.note_spoiling();
            }
            Move::Reset(p) => self.handle(p, Event::Reset, Some(Caller::SignOut)),
            Move::Outage => self.server.is_down = true,
            Move::Admit(p) => self.handle(p, Event::Admitted(Ok(())), None),
            Move::TurnAway(p) => self.handle(p, turned_away(), None),
            Move::Step(p) => self.step(p, None),
            Move::Fail(p, fault) => self.step(p, Some(fault)),
            Move::Rested(p) | Move::Timeout(p) => {
                let deadline = self.processes[p].machine.deadline().expect("a renewal has one");
                self.now = self.now.after(deadline.saturating_sub(monotonic));
                self.handle(p, Event::Tick, None);
            }
            Move::Cancel(p, r) => {
                let process = &mut self.processes[p];
                let index = process.waiters.iter().position(|it| it.1 == Caller::Request(r));
                let (id, ..) = process.waiters.remove(index.expect("it is waiting"));
                process.requests[r].phase = Phase::Ended;
                self.handle(p, Event::Cancel(id), None);
            }
            Move::Crash(p) => self.restart(p),
            Move::Abandon(p) => {
                self.lock.take_if(|holder| *holder == p);
                let process = &mut self.processes[p];
                (process.running, process.memory.let_go) = (None, true);
                let is_queued = matches!(process.machine.slot_need(), SlotNeed::Wanted(_));
                let event = process
                    .last_step
                    .filter(|_| !is_queued)
                    .map_or_else(turned_away, Event::Abandoned);
                self.handle(p, event, None);
            }
            Move::SignOut(p) => self.handle(p, Event::SignOut, Some(Caller::SignOut)),
            Move::SignIn(p) => {
                let pair = self.server.sign_in();
                self.note_issue(pair, self.now);
                self.handle(p, Event::SignIn(issued(pair)), Some(Caller::SignIn));
            }
            Move::Force(p) => self.handle(p, Event::Refresh, Some(Caller::Force)),
            Move::Close(p) => self.handle(p, Event::Close, Some(Caller::Close)),
            Move::Reload(p) => self.handle(p, Event::StoreChanged, None),
            Move::Reject(p) => {
                let (ticket, pair) = self.processes[p].last_ticket.expect("it has had a token");
                self.note_rejection(p, pair, true);
                self.handle(p, Event::Invalidate(ticket), None);
            }
            Move::Repeat(p, index) => {
                let event = self.processes[p].old_events[index].clone();
                self.check_harmless(p, event);
            }
            Move::KillTokens => self.server.kill_access_tokens(),
            Move::Revoke => self.server.revoke(),
            Move::ToggleApi => self.server.broken ^= true,
            Move::LoseLease => (self.lock, self.ledger.lease_lost) = (None, true),
            Move::Wait(seconds) => self.now = self.now.after(Duration::from_secs(seconds)),
            Move::Suspend(seconds) => {
                self.now = Moment::new(monotonic, wall + Duration::from_secs(seconds));
            }
            Move::SetClockBack(seconds) => {
                self.now = Moment::new(monotonic, wall - Duration::from_secs(seconds));
                self.ledger.clock_went_back = true;
            }
        }
    }

    /// Its callers are gone, and its renewal goes on for as long as the machine holds the exit.
    fn exit(&mut self, p: usize) {
        for (id, ..) in std::mem::take(&mut self.processes[p].waiters) {
            self.handle(p, Event::Cancel(id), None);
        }
        self.handle(p, Event::Exiting, None);
        while self.processes[p].machine.holds_exit(self.now) {
            let moves = self.moves();
            let is_ours =
                |it: &&Move| [Move::Step(p), Move::Rested(p), Move::Admit(p)].contains(it);
            // Waiting for a sibling's lock, or for a reset, loses nothing.
            let Some(&next) = moves.iter().find(is_ours).filter(|_| !self.needs_reset()) else {
                break;
            };
            self.apply(next);
        }
        self.check_exit(p);
        self.restart(p);
    }

    fn restart(&mut self, p: usize) {
        self.lock.take_if(|holder| *holder == p);
        let mut reborn = self.boot(self.processes[p].configuration);
        for (new, old) in reborn.requests.iter_mut().zip(&self.processes[p].requests) {
            new.phase = if old.phase == Phase::New { Phase::New } else { Phase::Ended };
        }
        self.processes[p] = reborn;
    }

    fn boot(&mut self, configuration: Configuration) -> Process {
        self.births += 1;
        // A seed states no lifetime, as one from an environment variable does not.
        let config = Config::new(self.births)
            .stored(self.setup.stored)
            .self_service(self.setup.self_service)
            .queued(self.setup.queued)
            .seed(configuration.seed.map(Issued::new))
            .seed_hash(configuration.seed.map(|seed| seed.grant.into()));
        Process {
            configuration,
            machine: Machine::new(config, self.now),
            running: None,
            waiters: Vec::new(),
            requests: vec![Request::default(); self.setup.requests],
            memory: Memory::default(),
            last_step: None,
            last_ticket: None,
            seen: Content::Empty,
            old_events: Vec::new(),
        }
    }

    fn reply(&mut self, p: usize, r: usize, replayable: bool, is_stray: bool) {
        let request = &mut self.processes[p].requests[r];
        let &(pair, waited) = request.sent.last().expect("it was sent");
        if self.server.accepts(pair) && !request.is_hopeless && !is_stray {
            (request.phase, request.was_served) = (Phase::Ended, true);
            if let Some(event) = request.attempts.uploaded() {
                self.note_success(p, pair);
                self.handle(p, event, None);
            }
        } else {
            let may_pause = waited || !replayable || request.sent.len() > 1;
            let event = request.attempts.rejected(replayable).expect("it carried a token");
            self.note_rejection(p, pair, may_pause);
            self.handle(p, event, Some(Caller::Request(r)));
        }
    }

    fn step(&mut self, p: usize, fault: Option<Fault>) {
        let mut running = self.processes[p].running.take().expect("a step is in progress");
        // Others can act between an effect and the news of it. Where that could change nothing,
        // the two are one move.
        let is_split = match running.step {
            Step::Exchange(_) | Step::Save(_) => true,
            Step::Load => self.lock != Some(p),
            Step::Lock | Step::Unlock => false,
        };
        let outcome = match running.outcome.take() {
            Some(outcome) => outcome,
            None if is_split && fault.is_none() => {
                running.outcome = Some(self.perform(p, &running, None));
                self.processes[p].running = Some(running);
                return;
            }
            None => self.perform(p, &running, fault),
        };
        self.note_outcome(p, &outcome, running.began);
        self.handle(p, Event::Done(running.id, outcome), None);
    }

    fn perform(&mut self, p: usize, running: &Running, fault: Option<Fault>) -> Outcome<Pair> {
        let failure = |kind| Error::new(kind, "injected");
        let store_result = fault.map_or(Ok(()), |_| Err(failure(ErrorKind::Store)));
        match &running.step {
            Step::Lock => Outcome::Locked(store_result.map(|()| self.lock = Some(p))),
            Step::Load => Outcome::Loaded(store_result.and_then(|()| {
                self.processes[p].seen = self.content.clone();
                self.content.load(self.processes[p].configuration.settings)
            })),
            Step::Save(_)
                if fault == Some(Fault::Refused) || self.processes[p].seen != self.content =>
            {
                Outcome::Saved(Err(failure(ErrorKind::Store)))
            }
            Step::Save(record) => {
                self.check_write(p, record);
                self.content.save(record.clone(), self.processes[p].configuration.settings);
                Outcome::Saved(store_result.map(|()| self.processes[p].seen = self.content.clone()))
            }
            Step::Unlock => {
                self.lock.take_if(|holder| *holder == p);
                Outcome::Unlocked
            }
            Step::Exchange(exchange) => Outcome::Exchanged(match fault {
                Some(Fault::Refused) => Err(failure(ErrorKind::Transient)),
                Some(Fault::Misconfigured) => Err(failure(ErrorKind::Misconfigured)),
                Some(Fault::Throttled) => {
                    Err(failure(ErrorKind::Transient).with_retry_after(Duration::from_secs(5)))
                }
                _ => match (self.server.exchange(exchange.previous), fault) {
                    (_, Some(Fault::ReplyLost)) => {
                        Err(failure(ErrorKind::Transient).with_reply_lost())
                    }
                    (Ok(pair), Some(_)) => {
                        self.ledger.unusable.insert(pair);
                        Ok(Issued::unusable(pair, failure(ErrorKind::Transient)))
                    }
                    (result, _) => result.map(issued),
                },
            }),
        }
    }

    fn handle(&mut self, p: usize, event: Event<Pair>, caller: Option<Caller>) {
        let process = &mut self.processes[p];
        if self.setup.long
            && matches!(event, Event::Done(..) | Event::Cancel(_) | Event::Abandoned(_))
        {
            process.old_events.insert(0, event.clone());
            process.old_events.truncate(OLD_EVENTS);
        }
        self.check_event(p, &event);
        let is_tick = event == Event::Tick;
        let thaws = is_tick && self.note_tick(p);
        if matches!(event, Event::Done(..) | Event::Admitted(_)) {
            self.note_lateness(p);
        }
        let actions = self.processes[p].machine.handle(self.now, event);
        self.check_actions(caller, &actions, thaws);
        let mut exchanged = false;
        for action in actions {
            match action {
                Action::Answer(answer) => self.answer(p, caller, answer, false),
                Action::Wait(id) => {
                    let caller = caller.expect("checked above");
                    self.processes[p].waiters.push((id, caller, self.now.monotonic()));
                    if let Caller::Request(r) = caller {
                        self.processes[p].requests[r].phase = Phase::Waiting;
                    }
                }
                Action::Wake(ids, answer) => {
                    for id in ids {
                        let waiters = &mut self.processes[p].waiters;
                        let index = waiters.iter().position(|it| it.0 == id);
                        let caller = index.map(|index| waiters.remove(index).1);
                        self.answer(p, caller, answer.clone(), exchanged);
                    }
                }
                Action::Start(id, step) => {
                    self.check_start(p, &step);
                    let process = &mut self.processes[p];
                    process.running = Some(Running { id, step, began: self.now, outcome: None });
                    process.last_step = Some(id);
                }
                Action::Stop => self.stop(p),
                Action::Notify(change) => exchanged |= self.check_change(p, &change),
            }
        }
        self.check_after_event(p, is_tick);
    }

    fn stop(&mut self, p: usize) {
        let running = self.processes[p].running.take();
        self.require(running.is_some(), "a step was stopped that was not in progress");
        // An unlock that is given up on still drops the lock.
        if running.is_some_and(|running| running.step == Step::Unlock) {
            self.lock.take_if(|holder| *holder == p);
        }
    }

    fn answer(&mut self, p: usize, caller: Option<Caller>, answer: Answer<Pair>, exchanged: bool) {
        self.check_answer(p, caller, &answer);
        let Some(Caller::Request(r)) = caller else { return };
        let request = &mut self.processes[p].requests[r];
        request.phase = Phase::Ended;
        match answer {
            Answer::Token(lease) if request.sent.is_empty() => self.send(p, r, &lease, exchanged),
            answer => {
                if let Next::Resend(lease) = request.attempts.answered(answer) {
                    self.send(p, r, &lease, exchanged);
                }
            }
        }
    }

    fn send(&mut self, p: usize, r: usize, lease: &Lease<Pair>, exchanged: bool) {
        let process = &mut self.processes[p];
        process.last_ticket =
            Some((lease.ticket(), *lease.credential())).filter(|_| self.setup.long);
        let request = &mut process.requests[r];
        if request.attempts.sending(lease.ticket()).is_ok() {
            request.phase = Phase::Sent;
            request.sent.push((*lease.credential(), exchanged));
            self.check_sends(p, r);
        }
    }
}

fn issued(pair: Pair) -> Issued<Pair> {
    Issued::new(pair).expires_in(LIFETIME)
}

fn turned_away() -> Event<Pair> {
    Event::Admitted(Err(Error::new(ErrorKind::Transient, "injected")))
}
