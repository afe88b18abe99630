//! The record in memory, and whether it or a loaded one wins.
//!
//! | The store holds            | Winner                                                     |
//! |----------------------------|------------------------------------------------------------|
//! | nothing                    | memory                                                     |
//! | a record, on a first load  | the store, so that a seed never puts a spent token back    |
//! | another sign-in            | the store, unless a sign-in or sign-out here replaces it   |
//! | one that ours only repeats | the store, so that a sign-in never puts a spent token back |
//! | a grant that we have spent | memory, if that is unsaved                                 |
//! | ours, at a later revision  | the store; our token stays if only other audiences moved   |
//! | ours, at the same revision | they agree; the store may add a refusal or a throttle      |
//! | ours, at an earlier one    | memory, as a save failed or was lost; a throttle counts    |

use alloc::{boxed::Box, vec::Vec};
use core::{cmp::Ordering, time::Duration};

use super::grant_rules::GrantRules;
use super::jitter::scramble;
use super::token::Cached;
use crate::machine::record::{Record, Refusal, Throttle};
use crate::{Moment, RecordFault};

/// This machine's copy of the record: what the next exchange presents, and the next save writes.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Replica<T> {
    record: Record<T>,
    sync: Sync,
    /// The configured seed and its hash, in case the stored grant is refused.
    seed: Option<Box<(T, u64)>>,
    /// Our sign-ins are named by this plus their epoch.
    names: u64,
    grant_rules: GrantRules<T>,
}

/// How the record relates to the store.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Sync {
    NoStore,
    Unread,
    Clean,
    Unsaved(Box<Unsaved>),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Unsaved {
    /// The stored sign-in that the record replaces; unknown until the first load after a
    /// sign-in or sign-out.
    replaces: Option<u64>,
    /// When failed saves stop holding up waiters; `None` once they have.
    patience: Option<Duration>,
    overrules: Overrules,
}

/// Which records that cannot be loaded a save may replace. Any save may replace damage.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Overrules {
    Nothing,
    /// A sign-in or sign-out, until it has loaded a record of its own settings. One of other
    /// settings has then come after it.
    OtherSettings,
    /// A reset.
    Everything,
}

/// What begins a new sign-in here.
#[derive(Clone, Copy)]
pub(crate) enum Occasion {
    /// The user signs in or out.
    User,
    Reset,
    /// A new seed has taken the place of the stored grant.
    Seed,
}

/// A grant that a sign-in already knows.
#[derive(Clone, Copy)]
pub(crate) enum Known {
    /// The next exchange presents it.
    Present,
    Spent,
}

/// What a load has shown.
pub(crate) enum Comparison<T> {
    /// It is the first. Without a record, the seed stands.
    First(Option<Record<T>>),
    /// The store has nothing that memory lacks.
    Behind(Option<Record<T>>),
    Same {
        is_newly_refused: bool,
    },
    /// Other audiences have rotated the grant, and our token is still the newest.
    Rotated,
    /// The store has a later token of our sign-in.
    Ahead(Record<T>),
    OtherSignIn(Record<T>),
}

impl<T: Clone> Replica<T> {
    pub(crate) fn new(entropy: u64, is_stored: bool, grant_rules: GrantRules<T>) -> Self {
        let sync = if is_stored { Sync::Unread } else { Sync::NoStore };
        Self { record: Record::new(0, 0), sync, seed: None, names: scramble(entropy), grant_rules }
    }

    pub(crate) fn record(&self) -> &Record<T> {
        &self.record
    }

    /// Tells this sign-in from others. Every seed is sign-in 0, so there its hash does.
    pub(crate) fn sign_in_name(&self) -> u64 {
        self.first_seed().unwrap_or(self.record.sign_in)
    }

    pub(crate) fn has_credential(&self) -> bool {
        self.record.credential.is_some()
    }

    pub(crate) fn is_stored(&self) -> bool {
        self.sync != Sync::NoStore
    }

    pub(crate) fn is_unread(&self) -> bool {
        self.sync == Sync::Unread
    }

    pub(crate) fn is_clean(&self) -> bool {
        self.sync == Sync::Clean
    }

    pub(crate) fn is_unsaved(&self) -> bool {
        self.unsaved().is_some()
    }

    /// The stored sign-in that an unsaved record replaces, once a load has shown it.
    pub(crate) fn replaces(&self) -> Option<u64> {
        self.unsaved()?.replaces
    }

    /// Whether a sign-in or sign-out here has yet to load the record that it replaces.
    pub(crate) fn replaces_any(&self) -> bool {
        self.unsaved().is_some_and(|unsaved| unsaved.replaces.is_none())
    }

    /// Whether saves have failed for so long that callers no longer wait for them.
    pub(crate) fn is_save_overdue(&self) -> bool {
        self.unsaved().is_some_and(|unsaved| unsaved.patience.is_none())
    }

    /// Starts from a seed, which is remembered if it has a hash.
    pub(crate) fn plant(&mut self, seed: &Cached<T>, hash: Option<u64>, now: Moment) {
        self.seed = hash.map(|hash| Box::new((seed.credential().clone(), hash)));
        self.put(seed, now);
    }

    /// Leaves the record with no credential, under a new name.
    pub(crate) fn begin_sign_in(
        &mut self,
        occasion: Occasion,
        epoch: u64,
        now: Moment,
        patience: Duration,
    ) {
        let follows_reset = self.unsaved().is_some_and(|it| it.overrules == Overrules::Everything);
        let (replaces, overrules) = match occasion {
            Occasion::Seed => (Some(self.record.sign_in), Overrules::Nothing),
            Occasion::User if !follows_reset => (None, Overrules::OtherSettings),
            Occasion::User | Occasion::Reset => (None, Overrules::Everything),
        };
        self.record = self.record.successor(self.names.wrapping_add(epoch));
        self.record.issued_at = now.wall();
        if self.is_stored() {
            self.sync =
                Sync::Unsaved(Box::new(Unsaved { replaces, patience: Some(patience), overrules }));
        }
    }

    /// Puts in a token whose life began at `start`, and drops the marks on the last.
    pub(crate) fn put(&mut self, token: &Cached<T>, start: Moment) {
        self.record = Record {
            revision: self.record.revision,
            spent: core::mem::take(&mut self.record.spent),
            credential: Some(token.credential().clone()),
            issued_at: start.wall(),
            expires_at: token.expires().map(Moment::wall),
            refresh_at: token.refresh_at().map(Moment::wall),
            ..self.record.successor(self.record.sign_in)
        };
    }

    /// Puts in the result of an exchange of the grant whose hash is `presented`.
    pub(crate) fn rotate(
        &mut self,
        presented: Option<u64>,
        token: &Cached<T>,
        start: Moment,
        patience: Duration,
    ) {
        self.put(token, start);
        if let Some(spent) = presented.filter(|it| Some(*it) != self.hash(Some(token.credential())))
        {
            self.record.remember_spent(spent);
        }
        self.record.revision = self.record.revision.saturating_add(1);
        if self.is_clean() {
            let replaces = Some(self.record.sign_in);
            let patience = Some(patience);
            self.sync = Sync::Unsaved(Box::new(Unsaved {
                replaces,
                patience,
                overrules: Overrules::Nothing,
            }));
        }
    }

    pub(crate) fn mark_refused(&mut self, refusal: Refusal) {
        self.record.refusal = Some(refusal);
    }

    pub(crate) fn mark_throttled(&mut self, now: Moment, wait: Duration) {
        self.record.throttle = Some(Throttle::new(now.wall(), wait));
    }

    pub(crate) fn mark_saved(&mut self) {
        self.sync = Sync::Clean;
    }

    /// A save has failed. Returns whether this is the failure that makes it overdue.
    pub(crate) fn lose_patience(&mut self, now: Moment) -> bool {
        let Sync::Unsaved(unsaved) = &mut self.sync else { return false };
        unsaved.patience.take_if(|end| now.monotonic() >= *end).is_some()
    }

    /// What the next exchange presents.
    pub(crate) fn grant(&self) -> Option<&T> {
        let seed = self.seed.as_deref().filter(|_| self.is_seed_due());
        seed.map(|(seed, _)| seed).or(self.record.credential.as_ref())
    }

    pub(crate) fn hash(&self, credential: Option<&T>) -> Option<u64> {
        credential.and_then(self.grant_rules.hash)
    }

    /// Whether our sign-in is alive, and holds or has spent the grant with this hash.
    pub(crate) fn knows(&self, grant: u64) -> bool {
        self.recognise(&self.record, Some(grant)).is_some()
    }

    /// What `record`'s sign-in, if that is alive, has to do with a grant that is handed in.
    pub(crate) fn recognise(&self, record: &Record<T>, grant: Option<u64>) -> Option<Known> {
        let hash = grant.filter(|_| record.is_signed_in())?;
        if self.hash(record.credential.as_ref()) == Some(hash) {
            return Some(Known::Present);
        }
        record.spent.contains(&hash).then_some(Known::Spent)
    }

    /// Whether to present the seed in place of a grant that was refused.
    pub(crate) fn is_seed_due(&self) -> bool {
        let is_new = |seed: &(T, u64)| {
            !self.record.used_seeds.contains(&seed.1) && !self.record.spent.contains(&seed.1)
        };
        // Only the stored record knows every seed that has been used.
        self.is_clean()
            && self.has_credential()
            && self.record.refusal.is_some()
            && self.seed.as_deref().is_some_and(is_new)
    }

    /// The server has answered an exchange. If that presented the seed, it is not tried again.
    pub(crate) fn spend_seed(&mut self) {
        let was_presented = self.is_seed_due() || self.record.is_initial();
        let is_our_grant = |seed: &(T, u64)| Some(seed.1) == self.hash(self.grant());
        let is_spent = was_presented || self.seed.as_deref().is_some_and(is_our_grant);
        if let Some(seed) = self.seed.take_if(|_| is_spent) {
            self.record.remember_seed(seed.1);
        }
    }

    pub(crate) fn remember_seeds(&mut self, used: &[u64]) {
        for &hash in used {
            self.record.remember_seed(hash);
        }
    }

    /// Compares a loaded record with ours, and takes over its marks if they agree. `epoch` is the
    /// latest that we have begun.
    pub(crate) fn compare(&mut self, stored: Option<Record<T>>, epoch: u64) -> Comparison<T> {
        if let Sync::Unsaved(unsaved) = &mut self.sync {
            // An empty store counts as sign-in 0, so that no seed can outrank a real sign-in.
            unsaved.replaces.get_or_insert(stored.as_ref().map_or(0, |stored| stored.sign_in));
            if stored.is_some() && unsaved.overrules == Overrules::OtherSettings {
                unsaved.overrules = Overrules::Nothing;
            }
        }
        let Some(mut stored) = stored else {
            return if self.is_unread() {
                Comparison::First(None)
            } else {
                Comparison::Behind(None)
            };
        };
        // Ours and a sibling's seed may be two users'.
        let their_seed = stored.first_seed().filter(|_| !stored.is_initial());
        let began_elsewhere = self.first_seed().zip(their_seed).is_some_and(|(a, b)| a != b);
        // A seed that was spent stays spent, whichever record wins.
        self.remember_seeds(&stored.used_seeds);
        // The one that began the stored sign-in stays first.
        self.record.used_seeds.sort_by_key(|hash| Some(*hash) != their_seed);
        stored.used_seeds.clone_from(&self.record.used_seeds);

        if self.only_repeats(&stored) {
            return Comparison::OtherSignIn(stored);
        }
        if self.is_unsaved() && stored.sign_in != self.record.sign_in {
            self.complete_grant(&stored);
        }
        match stored.revision.cmp(&self.record.revision) {
            // Only a throttle has been saved so far, so our own seed is as good as any.
            _ if self.is_unread() && stored.is_initial() && self.has_credential() => {
                self.record.throttle = stored.throttle;
                Comparison::First(None)
            }
            _ if self.is_unread() => Comparison::First(Some(stored)),
            _ if began_elsewhere => Comparison::OtherSignIn(stored),
            _ if stored.sign_in != self.record.sign_in => {
                match self.supersedes(stored.sign_in, epoch) {
                    true => Comparison::Behind(Some(stored)),
                    false => Comparison::OtherSignIn(stored),
                }
            }
            Ordering::Less => {
                // The store has gone back, and the server has asked a sibling to wait since (G1).
                if self.is_clean() {
                    self.record.throttle = stored.throttle.or(self.record.throttle);
                }
                Comparison::Behind(Some(stored))
            }
            // It was saved without the lock, and is about a grant that we have spent since (G2).
            _ if self.is_unsaved() && self.has_spent_grant_of(&stored) => {
                self.record.revision = stored.revision.saturating_add(1);
                Comparison::Behind(Some(stored))
            }
            Ordering::Equal if !self.is_rival(&stored) => self.take_marks(stored),
            Ordering::Greater
                if self.is_clean() && stored.token_revision() <= self.record.revision =>
            {
                // Our token stays, and so does its date, which an own format may have no room for.
                self.record = Record { issued_at: self.record.issued_at, ..stored };
                Comparison::Rotated
            }
            Ordering::Equal | Ordering::Greater => Comparison::Ahead(stored),
        }
    }

    /// Takes over `stored`, and returns its token with its times on our clocks.
    pub(crate) fn adopt(&mut self, stored: Record<T>, now: Moment) -> Option<Cached<T>> {
        // The writer's clock may be ahead of ours, but no token outlives its whole lifetime.
        let elapsed_until = now.wall().max(stored.issued_at);
        let local = |at: Duration| now.after(at.saturating_sub(elapsed_until));
        let expires = stored.expires_at.map(local);
        let refresh_at = stored.refresh_at.map(local);
        self.record = stored;
        Some(Cached::new(self.record.credential.clone()?, expires, refresh_at))
    }

    /// Forgets the sign-in, with nothing to save.
    pub(crate) fn clear(&mut self) {
        self.record = self.record.successor(0);
    }

    /// Forgets the sign-in and any seed, so that the next load is like the first.
    pub(crate) fn forget(&mut self) {
        self.clear();
        self.sync = Sync::Unread;
        self.seed = None;
    }

    /// Forgets the seed, and takes a new name with nothing to save yet.
    pub(crate) fn give_up_seed(&mut self, epoch: u64) {
        self.forget();
        self.record.sign_in = self.names.wrapping_add(epoch);
    }

    /// Whether what is unsaved may be written over something that could not be loaded.
    pub(crate) fn may_replace(&self, fault: RecordFault) -> bool {
        self.unsaved().is_some_and(|unsaved| match unsaved.overrules {
            Overrules::Nothing => fault.is_damage(),
            Overrules::OtherSettings => !fault.needs_reset(),
            Overrules::Everything => true,
        })
    }

    /// Whether a sign-in here that is not yet saved brings nothing that `stored` lacks. If it brings
    /// a token for the same grant, it takes over what is known to be spent.
    fn only_repeats(&mut self, stored: &Record<T>) -> bool {
        let is_new = self.record.revision == 0 && self.record.sign_in != stored.sign_in;
        if !is_new || self.unsaved().is_none_or(|it| it.overrules == Overrules::Everything) {
            return false;
        }
        match self.recognise(stored, self.hash(self.record.credential.as_ref())) {
            None => false,
            Some(Known::Spent) => true,
            Some(Known::Present) => {
                self.record.spent.clone_from(&stored.spent);
                self.record.came_without_token()
            }
        }
    }

    /// A sign-in here may have brought a grant of `known`'s sign-in, which was refused or has other scopes.
    /// It then takes what it lacks from that: the key, and the newest grant if ours is sure to be dead.
    pub(crate) fn complete_grant(&mut self, known: &Record<T>) {
        let Some((ours, theirs)) = self.record.credential.as_ref().zip(known.credential.as_ref())
        else {
            return;
        };
        let Some(hash) = self.hash(Some(ours)).filter(|_| self.record.revision == 0) else {
            return;
        };
        if self.unsaved().is_some_and(|it| it.overrules == Overrules::Everything) {
            return;
        }
        let is_spent = known.spent.contains(&hash);
        let is_bare_copy =
            self.hash(Some(theirs)) == Some(hash) && self.record.came_without_token();
        if is_bare_copy || (is_spent && known.is_signed_in()) {
            self.record.credential = Some(theirs.clone());
            self.record.spent.clone_from(&known.spent);
            // The token that came with that is not ours to lend.
            self.record.expires_at = Some(self.record.issued_at);
        } else if is_spent {
            // Some servers let an older grant live on after they have refused the newest.
            if let Some(with_key) = (self.grant_rules.with_key_of)(ours, theirs) {
                self.record.credential = Some(with_key);
            }
        }
    }

    fn has_spent_grant_of(&self, stored: &Record<T>) -> bool {
        let grant = self.hash(stored.credential.as_ref());
        matches!(self.recognise(&self.record, grant), Some(Known::Spent))
    }

    /// Takes over what is known to be spent, for a new sign-in with the same grant.
    pub(crate) fn set_spent(&mut self, spent: Vec<u64>) {
        self.record.spent = spent;
    }

    fn unsaved(&self) -> Option<Unsaved> {
        if let Sync::Unsaved(unsaved) = &self.sync { Some(**unsaved) } else { None }
    }

    fn take_marks(&mut self, stored: Record<T>) -> Comparison<T> {
        self.record.throttle = stored.throttle.or(self.record.throttle);
        // Stores round times, so only the mark's presence and age in seconds are compared.
        let seconds = |mark: &Option<Refusal>| mark.as_ref().map(|mark| mark.at.as_secs());
        let is_newly_refused = seconds(&stored.refusal) > seconds(&self.record.refusal);
        if is_newly_refused {
            self.record.refusal = stored.refusal;
        }
        Comparison::Same { is_newly_refused }
    }

    /// The hash of the seed that our sign-in began with, if one did.
    fn first_seed(&self) -> Option<u64> {
        let unspent = self.seed.as_deref().filter(|_| self.record.is_initial());
        unspent.map(|(_, hash)| *hash).or(self.record.first_seed())
    }

    /// Whether our record is known to have come after this sign-in.
    fn supersedes(&self, sign_in: u64, epoch: u64) -> bool {
        // One of our own can turn up late, from a save that timed out and landed all the same.
        let is_ours = (1..=epoch).contains(&sign_in.wrapping_sub(self.names));
        is_ours || self.replaces() == Some(sign_in)
    }

    /// Whether a sibling made this revision too, after our lock was lost. The one that was saved
    /// wins, so that everyone goes on from the same refresh token.
    fn is_rival(&self, stored: &Record<T>) -> bool {
        if !self.is_unsaved() {
            return false;
        }
        let [theirs, ours] = [stored, &self.record].map(|it| self.hash(it.credential.as_ref()));
        match theirs.zip(ours) {
            Some((theirs, ours)) if theirs != ours => true,
            // An exchange that brought a further audience no token has left no time in the store.
            Some(_) if stored.token_age > 0 => false,
            _ => stored.issued_at.as_millis() != self.record.issued_at.as_millis(),
        }
    }
}
