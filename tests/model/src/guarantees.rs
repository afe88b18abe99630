//! G1 to G8, as checks on what goes into a machine and what comes out.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokenkeeper_core::machine::{
    Action, Answer, Change, Event, Outcome, Reason, Record, Step, Throttle,
};
use tokenkeeper_core::{ErrorKind, Moment, Policy};

use crate::World;
use crate::server::Pair;
use crate::store::Content;
use crate::world::Caller;

pub const LIFETIME: Duration = Duration::from_secs(3600);
/// A tick later than this ends a freeze, and waiters then have `THAW` more.
const LATE: Duration = Duration::from_millis(250);
const THAW: Duration = Duration::from_secs(5);
const FREEZES_EXCUSED: u8 = 3;
const STRIKES: u8 = 16;

/// What has happened in the world, as far as the checks need to know.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Ledger {
    pub violation: Option<&'static str>,
    /// Each token's expiry lies between these: its exchange's start and end, plus the lifetime.
    expiry: BTreeMap<Pair, (Moment, Moment)>,
    pub unusable: BTreeSet<Pair>,
    refused: BTreeSet<Pair>,
    /// Sign-ins that were in the store, and were replaced there.
    replaced: BTreeSet<u64>,
    /// G1 and G2 hold only while the lock does.
    pub lease_lost: bool,
    /// A machine that loads a record then can only guess how old its token is.
    pub clock_went_back: bool,
    pub seeds: BTreeSet<Pair>,
    pub settings_changed: bool,
    /// Whatever only the record knew has been lost.
    pub was_spoilt: bool,
}

/// What one process has been told and has told. It is lost in a crash.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Memory {
    /// The newest result of its own exchanges.
    received: Option<Pair>,
    /// No new token has been announced since that came.
    is_unannounced: bool,
    presented: Option<Pair>,
    last_lent: Option<Pair>,
    /// Tokens that were rejected, with no success since.
    rejected: BTreeSet<Pair>,
    /// Tokens that have ever been rejected, and how often.
    strikes: BTreeMap<Pair, u8>,
    /// The server's refusal was announced, and nothing has changed since.
    is_refused: bool,
    /// A renewal has failed, has taken too long, or was told to wait.
    lacks_replacement: bool,
    freezes: u8,
    thawed: Duration,
    has_reset: bool,
    /// What it held when it signed out or in.
    left: BTreeSet<Pair>,
    announced: Option<Option<Pair>>,
    /// A new token has been refused, so G4's pause may be keeping a rejected one in use.
    may_pause: bool,
    save_has_failed: bool,
    has_signed_out: bool,
    pub closed: bool,
    /// Its renewal died, so it could not keep the lock for what is unsaved.
    pub let_go: bool,
}

impl World {
    pub(crate) fn require(&mut self, holds: bool, violation: &'static str) {
        if !holds {
            self.ledger.violation.get_or_insert(violation);
        }
    }

    pub(crate) fn note_issue(&mut self, pair: Pair, began: Moment) {
        // The wall clock may have been set back in between.
        let latest = Moment::new(self.now.monotonic(), self.now.wall().max(began.wall()));
        self.ledger.expiry.insert(pair, (began.after(LIFETIME), latest.after(LIFETIME)));
    }

    pub(crate) fn note_rejection(&mut self, p: usize, pair: Pair, may_pause: bool) {
        let memory = &mut self.processes[p].memory;
        memory.rejected.insert(pair);
        let strikes = memory.strikes.entry(pair).or_default();
        *strikes = strikes.saturating_add(1);
        memory.may_pause |= may_pause;
    }

    /// A sign-out that only the record knew of is lost with it.
    pub(crate) fn note_spoiling(&mut self) {
        self.ledger.was_spoilt = true;
        self.ledger.replaced.clear();
        self.processes.iter_mut().for_each(|it| it.memory.left.clear());
    }

    pub(crate) fn note_success(&mut self, p: usize, pair: Pair) {
        self.processes[p].memory.rejected.remove(&pair);
    }

    /// Returns whether this tick ends a freeze that must be excused.
    pub(crate) fn note_tick(&mut self, p: usize) -> bool {
        let is_late = self.note_lateness(p);
        let process = &mut self.processes[p];
        let memory = &mut process.memory;
        if is_late {
            memory.freezes = memory.freezes.saturating_add(1);
        }
        memory.lacks_replacement |= !process.waiters.is_empty();
        is_late && memory.freezes <= FREEZES_EXCUSED && process.machine.credential().is_some()
    }

    /// Returns whether a tick, a step's end or a slot comes after a freeze. Waiters then get more time.
    pub(crate) fn note_lateness(&mut self, p: usize) -> bool {
        let (now, process) = (self.now.monotonic(), &mut self.processes[p]);
        let is_late = process.machine.deadline().is_some_and(|due| now > due + LATE);
        if is_late {
            process.memory.thawed = now + THAW;
        }
        is_late
    }

    pub(crate) fn check_exit(&mut self, p: usize) {
        let process = &self.processes[p];
        let is_in_time = |it: &&crate::world::Running| {
            self.now.monotonic() < it.began.monotonic() + Policy::default().wait_timeout
        };
        let step = process.running.as_ref().filter(is_in_time).map(|it| &it.step);
        let is_cut_short = matches!(step, Some(Step::Exchange(_) | Step::Save(_)));
        self.require(
            !is_cut_short || self.needs_reset(),
            "G2: an exit cut an exchange or a save short",
        );
    }

    pub(crate) fn note_outcome(&mut self, p: usize, outcome: &Outcome<Pair>, began: Moment) {
        match outcome {
            Outcome::Exchanged(Ok(issued)) => {
                let memory = &mut self.processes[p].memory;
                (memory.received, memory.is_unannounced) = (Some(*issued.credential()), true);
                self.note_issue(*issued.credential(), began);
            }
            Outcome::Loaded(Ok(Some(record))) => {
                self.processes[p].memory.lacks_replacement |= record.throttle.is_some();
            }
            Outcome::Exchanged(Err(error)) if error.kind() == ErrorKind::NeedsReauth => {
                let process = &self.processes[p];
                self.ledger.refused.extend(process.memory.presented);
            }
            _ => {}
        }
    }

    pub(crate) fn check_event(&mut self, p: usize, event: &Event<Pair>) {
        let process = &mut self.processes[p];
        let memory = &mut process.memory;
        let is_sign_out = matches!(event, Event::SignOut | Event::Reset);
        if is_sign_out || (matches!(event, Event::SignIn(_)) && !memory.closed) {
            memory.left.extend(process.machine.credential());
            (memory.last_lent, memory.received, memory.is_unannounced) = (None, None, false);
        }
        memory.has_signed_out |= is_sign_out;
        memory.has_reset |= *event == Event::Reset;
        memory.closed |= *event == Event::Close;
    }

    pub(crate) fn check_harmless(&mut self, p: usize, old: Event<Pair>) {
        let mut machine = self.processes[p].machine.clone();
        let actions = machine.handle(self.now, old);
        let harmless = actions.is_empty() && machine == self.processes[p].machine;
        self.require(harmless, "a repeated event had an effect");
    }

    pub(crate) fn check_actions(
        &mut self,
        caller: Option<Caller>,
        actions: &[Action<Pair>],
        thaws: bool,
    ) {
        let gives_up = actions.iter().any(|it| matches!(it, Action::Stop | Action::Wake(..)));
        self.require(!(thaws && gives_up), "G1: gave up after a freeze, before reading what came");
        let replies = actions.iter().filter(|it| matches!(it, Action::Answer(_) | Action::Wait(_)));
        let expected = usize::from(caller.is_some());
        self.require(replies.count() == expected, "G5: a call must get one answer or one wait");
    }

    pub(crate) fn check_start(&mut self, p: usize, step: &Step<Pair>) {
        self.require(self.processes[p].running.is_none(), "G1: two steps of one machine overlap");
        let Step::Exchange(exchange) = step else {
            return self.require(self.setup.stored, "a store step without a store");
        };
        let lock_held = !self.ledger.lease_lost;
        let exchanging = |it: &crate::world::Process| {
            it.running.as_ref().is_some_and(|running| matches!(running.step, Step::Exchange(_)))
        };
        let alone = !self.processes.iter().any(exchanging);
        let locked = !self.setup.stored || self.lock == Some(p);
        self.require(!lock_held || (alone && locked), "G1: an exchange without the lock");

        let left = |it: &Throttle| self.now.wall() >= it.at && self.now.wall() < it.at + it.wait;
        let is_throttled = self.content.record().is_some_and(|record| {
            record.throttle.as_ref().is_some_and(left)
                && record.credential == exchange.previous
                && record.credential.is_some()
        });
        self.require(
            !(lock_held && is_throttled),
            "G1: an exchange during a wait that was asked for",
        );

        self.processes[p].memory.presented = exchange.previous;
        let Some(pair) = exchange.previous else {
            return self.require(self.setup.self_service, "an exchange with nothing to present");
        };
        let is_newer =
            |other: Option<Pair>| other.is_some_and(|it| it.grant == pair.grant && it > pair);
        let memory = &self.processes[p].memory;
        let known_elsewhere = is_newer(self.stored_pair())
            || self.processes.iter().any(|it| is_newer(it.memory.received) && !it.memory.let_go);
        let knows_all = lock_held && !self.ledger.was_spoilt;
        let spent = is_newer(memory.received) || (knows_all && known_elsewhere);
        let is_new_seed = self.processes[p].machine.credential() != Some(&pair);
        let held = self.processes[p].machine.credential().copied();
        let may_try_seed = held.is_some_and(|held| self.is_refused(held))
            && self.processes[p].configuration.seed == Some(pair);
        let has_cause = matches!(exchange.reason, Reason::Early | Reason::Forced)
            || is_new_seed
            || memory.strikes.contains_key(&pair)
            || self.may_be_dead(pair);
        // A seed that the server has never answered is still the configuration's to offer.
        let has_left = self.has_left(p, pair) && !is_new_seed;
        self.require(!is_new_seed || may_try_seed, "G11: a seed was tried beside a live grant");
        self.require(!spent, "G2: a refresh token known to be spent was sent");
        self.require(has_cause, "G3: a refresh, though the newest token was good");
        self.require(!has_left, "G8: a refresh of a sign-in that has ended");
    }

    pub(crate) fn check_write(&mut self, p: usize, new: &Record<Pair>) {
        self.require(self.lock == Some(p) || self.ledger.lease_lost, "G1: a save without the lock");
        let process = &self.processes[p];
        let had_none = self.setup.self_service
            && self.content.record().is_none_or(|old| old.credential.is_none());
        let may_delete = process.memory.has_signed_out || had_none;
        let may_replace = !self.content.is_anothers() || process.memory.has_reset;
        let is_anothers_sign_in =
            matches!(self.content, Content::Record(_, it) if it != process.configuration.settings);
        self.require(new.credential.is_some() || may_delete, "G7: a grant was deleted");
        self.require(may_replace, "G11: another's record was replaced without a reset");
        self.require(
            !is_anothers_sign_in || new.sign_in > 1,
            "G11: other settings' record was replaced without a sign-in",
        );
        let Some(old) = self.content.record() else { return };
        if old.sign_in == new.sign_in {
            let goes_back = new.revision < old.revision;
            self.require(!goes_back, "G2: a save put an older token back");
        } else {
            self.ledger.replaced.insert(old.sign_in);
            // A process that lost its lock in mid-save cannot tell other settings' records apart.
            let lost_lock = self.ledger.lease_lost
                || self.processes[p].memory.let_go
                || self.processes[p].memory.save_has_failed;
            if is_anothers_sign_in && lost_lock {
                self.ledger.replaced.clear();
            }
            let returns = self.ledger.replaced.contains(&new.sign_in);
            self.require(!returns, "G8: a save brought back a sign-in that had ended");
        }
    }

    /// Returns whether this announces the result of the process's own exchange.
    pub(crate) fn check_change(&mut self, p: usize, change: &Change) -> bool {
        let held = self.processes[p].machine.credential().copied();
        let memory = &mut self.processes[p].memory;
        match change {
            Change::Failed(error) => {
                memory.save_has_failed |= error.kind() == ErrorKind::Store;
                memory.lacks_replacement = true;
            }
            Change::Refreshed => {
                memory.is_refused = false;
                // An exchange that a sibling has overtaken counts as its waiters' one all the same (G4).
                memory.may_pause |= memory.is_unannounced && held != memory.received;
                memory.is_unannounced = false;
            }
            Change::NeedsReauth(error) if error.record_fault().is_some() => {
                memory.last_lent = None;
                self.require(
                    self.ledger.settings_changed,
                    "G7: needs-reauth over settings that are the same",
                );
            }
            Change::SignedIn | Change::SignedOut => {
                (memory.last_lent, memory.announced, memory.is_refused) = (None, None, false)
            }
            Change::NeedsReauth(_) => {
                let again = memory.announced.replace(held) == Some(held);
                memory.is_refused = true;
                let refused = held.is_some_and(|held| self.is_refused(held));
                let process = &self.processes[p];
                let is_untried = |seed: Pair| self.server.is_unused(seed) && !self.is_refused(seed);
                let is_stored =
                    self.stored_pair() == held && !process.machine.status(self.now).unsaved;
                // A service gives its seed up over a damaged record, which may have spent it (G2).
                let may_have_given_up = self.setup.self_service && self.ledger.was_spoilt;
                let overlooks_seed = is_stored
                    && !may_have_given_up
                    && process.configuration.seed.is_some_and(is_untried);
                self.require(!overlooks_seed, "G11: needs-reauth, with a new seed untried");
                let stored = self.stored_pair().filter(|_| self.lock == Some(p));
                let overlooked = stored.zip(held).is_some_and(|(s, h)| s.grant == h.grant && s > h);
                self.require(!again, "G7: one refusal was announced twice");
                self.require(refused, "G7: needs-reauth without the server's word");
                self.require(!overlooked, "G7: needs-reauth with a newer token in the store");
            }
            _ => {}
        }
        *change == Change::Refreshed && held == self.processes[p].memory.received
    }

    pub(crate) fn check_answer(&mut self, p: usize, caller: Option<Caller>, answer: &Answer<Pair>) {
        self.require(caller.is_some(), "G5: an answer for somebody who is not waiting");
        let memory = &self.processes[p].memory;
        match (caller, answer) {
            (_, Answer::Token(lease)) => {
                let is_first_send = matches!(caller, Some(Caller::Request(r)) if self.processes[p].requests[r].sent.is_empty());
                self.check_lent(p, *lease.credential(), is_first_send);
                self.processes[p].memory.last_lent = Some(*lease.credential());
            }
            (Some(Caller::Request(r)), Answer::Failed(error)) => {
                let is_superseded = |it: Pair| memory.strikes.keys().any(|other| *other > it);
                let is_live =
                    |it: &Pair| !self.may_be_dead(*it) && !is_superseded(*it) && !memory.closed;
                let strikes = memory
                    .last_lent
                    .filter(is_live)
                    .map(|it| memory.strikes.get(&it).copied().unwrap_or(0));
                let is_unsent = self.processes[p].requests[r].sent.is_empty();
                let is_unproven =
                    is_unsent && error.kind() != ErrorKind::NeedsReauth && !memory.is_refused;
                self.require(strikes != Some(0), "G6: a good token was withheld");
                self.require(
                    !(is_unproven && strikes.is_some_and(|it| it < STRIKES)),
                    "G6: a request was not sent, though its token may be good",
                );
            }
            (Some(Caller::SignOut), Answer::Done) => {
                let stays = self.stored_pair().is_some_and(|it| self.has_left(p, it));
                // Another process's sign-in may have been under way, and so come after.
                let is_first = self.stored_pair().is_some_and(|it| it.grant == 0);
                self.require(
                    !(stays && is_first) || self.ledger.was_spoilt,
                    "G8: signed out, and the store has the grant",
                );
            }
            (Some(Caller::Close), Answer::Done) => {
                let unsaved = self.processes[p].machine.status(self.now).unsaved;
                self.require(!unsaved, "G2: closed without an error, with something unsaved");
            }
            (Some(Caller::Force), Answer::Done) => self.require(false, "G5: no token and no error"),
            _ => {}
        }
    }

    fn check_lent(&mut self, p: usize, pair: Pair, is_first_send: bool) {
        let memory = &self.processes[p].memory;
        let is_own = memory.received == Some(pair);
        let is_seed = self.ledger.seeds.contains(&pair);
        // A sibling's newer refresh token ends a refusal, even if its access token has expired.
        let held = self.processes[p].machine.credential().copied();
        let is_refused = memory.is_refused && memory.announced == Some(held);
        let is_last_resort = is_first_send && memory.lacks_replacement && !is_refused;
        let can_know = !is_seed && (is_own || !self.ledger.clock_went_back);
        let expired = can_know && self.now.has_reached(self.ledger.expiry[&pair].1);
        let rejected = memory.rejected.contains(&pair) && !memory.may_pause && !is_last_resort;
        let is_stored = self.stored_pair().is_some_and(|it| it.grant != pair.grant || it >= pair)
            || self.content.record().is_some_and(|record| record.credential.is_none())
            || self.ledger.was_spoilt;
        let too_soon = self.setup.stored && is_own && !is_stored && !memory.save_has_failed;
        let has_left = self.has_left(p, pair);
        self.require(!too_soon, "G2: a new token was handed out before it was saved");
        self.require(!expired, "G6: an expired token was handed out");
        self.require(!rejected, "G6: a rejected token was handed out");
        self.require(!self.ledger.unusable.contains(&pair), "G6: an unusable token was handed out");
        self.require(!has_left, "G8: a token of a sign-in that has ended was handed out");
    }

    pub(crate) fn check_sends(&mut self, p: usize, r: usize) {
        let sent = &self.processes[p].requests[r].sent;
        let within_budget = match sent[..] {
            [_] | [_, _] => true,
            [_, (_, waited), _] => !waited,
            _ => false,
        };
        let waits = sent.iter().filter(|(_, waited)| *waited).count();
        // A record that began with no seed looks like one of the first release, which named none.
        let passes_for_seed = |pair: Pair| {
            self.ledger.was_spoilt
                && self.ledger.seeds.contains(&sent[0].0)
                && self.server.is_self_served(pair)
        };
        let same_sign_in = sent.iter().all(|&(pair, _)| {
            self.server.is_same_identity(pair, sent[0].0) || passes_for_seed(pair)
        });
        let moves_on = sent.windows(2).all(|two| two[0].0 != two[1].0);
        self.require(moves_on, "G3: a request was resent with the token that was rejected");
        self.require(within_budget, "G4: a request was sent too often");
        self.require(waits <= 1, "G4: a request waited for two exchanges");
        self.require(same_sign_in, "G8: a request was replayed as another sign-in");
    }

    pub(crate) fn check_after_event(&mut self, p: usize, was_tick: bool) {
        let process = &self.processes[p];
        let deadline = process.machine.deadline();
        let timed = process.waiters.iter().filter(|(_, caller, _)| *caller != Caller::Close);
        let due = timed.map(|(.., since)| *since + Policy::default().wait_timeout).min();
        let due = due.map(|due| due.max(process.memory.thawed));
        let is_watched = process.waiters.is_empty() || deadline.is_some();
        let is_timely = due.is_none_or(|due| deadline.is_some_and(|deadline| deadline <= due));
        let is_stuck = was_tick && deadline.is_some_and(|it| it <= self.now.monotonic());
        let is_loose = deadline.is_none() && (process.running.is_some() || self.lock == Some(p));
        let fresh = process.machine.fresh().filter(|(_, until)| !self.now.has_reached(*until));
        self.require(is_watched, "G5: somebody waits, and nothing is under way");
        self.require(is_timely, "G5: no timer for a waiter's deadline");
        self.require(!is_stuck, "G5: a deadline outlived its tick");
        self.require(!is_loose, "G5: idle, with a step running or the lock held");
        if let Some((lease, _)) = fresh {
            // The lock-free path must give just what asking would.
            self.check_lent(p, *lease.credential(), false);
            let asked = self.processes[p].machine.clone().handle(self.now, Event::Acquire);
            let agrees = asked.first() == Some(&Action::Answer(Answer::Token(lease)));
            self.require(agrees, "G6: the published token is not the machine's answer");
        }
    }

    pub(crate) fn check_at_rest(&mut self) {
        let is_saved =
            |it: &crate::world::Process| it.memory.let_go || !it.machine.status(self.now).unsaved;
        let saved = self.processes.iter().all(is_saved);
        self.require(self.is_settled(), "G5: a waiter was never answered");
        self.require(saved && self.lock.is_none(), "G2: at rest with something unsaved or locked");
    }

    fn may_be_dead(&self, pair: Pair) -> bool {
        self.ledger.clock_went_back
            || self.ledger.unusable.contains(&pair)
            || self.now.has_reached(self.ledger.expiry[&pair].0)
    }

    fn stored_pair(&self) -> Option<Pair> {
        self.content.record()?.credential
    }

    /// A seed that was set aside unspent may begin a new sign-in, once another is refused.
    fn has_left(&self, p: usize, pair: Pair) -> bool {
        let may_return = |held: &Pair| {
            self.ledger.seeds.contains(held) && *held != pair && !self.ledger.refused.is_empty()
        };
        self.processes[p]
            .memory
            .left
            .iter()
            .any(|held| held.grant == pair.grant && !may_return(held))
    }

    fn is_refused(&self, pair: Pair) -> bool {
        self.ledger.refused.iter().any(|it| self.server.is_same_identity(*it, pair))
    }
}
