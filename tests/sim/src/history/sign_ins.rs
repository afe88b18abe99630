//! Who is signed in, as far as the callers can tell from their own calls.

use super::{Call, History, Key, Life, Origin, Stamp, Verdict, Way, Work};
use crate::plan::Feature;

impl History {
    /// Whether two processes have their sign-ins in common.
    pub fn share_sign_ins(&self, one: usize, other: usize) -> bool {
        one == other || (self.has(Feature::Store) && !self.has(Feature::SubjectKeeper))
    }

    /// The grant of the user whom a grant's tokens act for.
    pub fn user(&self, grant: usize) -> usize {
        if let Origin::Exchange(subject) = self.grants[grant].origin { subject } else { grant }
    }

    /// Whether any process has had this grant's first refresh token in its configuration.
    pub fn is_seed(&self, grant: usize) -> bool {
        self.lives.iter().any(|life| life.seed == Some(grant))
    }

    /// The sign-ins and sign-outs that bear on an account in this process, in the order of their start.
    pub fn switches(&self, life: usize, account: usize) -> impl DoubleEndedIterator<Item = &Call> {
        self.calls.iter().filter(move |call| {
            call.is_switch() && call.account == account && self.share_sign_ins(life, call.life)
        })
    }

    pub fn has_failed_switch(&self) -> bool {
        self.calls.iter().any(|call| call.is_switch() && !call.is_ok())
    }

    /// Whether any of those may have taken effect from `from` to `to`.
    pub fn may_have_switched(&self, life: usize, account: usize, from: Stamp, to: Stamp) -> bool {
        self.switches(life, account).any(|call| call.began < to && from < self.last_effect(call))
    }

    /// The sign-in that holds beyond doubt at `from`, with its grant, if nothing else begins before `to`.
    pub fn sign_in(
        &self,
        life: usize,
        account: usize,
        from: Stamp,
        to: Stamp,
    ) -> Option<(&Call, usize)> {
        let mut earlier = self.switches(life, account).filter(|call| call.began < to);
        let last = earlier.next_back()?;
        let Work::SignIn(grant, way) = last.work else { return None };
        // Of two seeds, the one that is used first counts.
        if way == Way::Seed && self.has(Feature::NewSeed) {
            return None;
        }
        let is_over = |other: &Call| {
            self.last_effect(other) < last.began
                || (other.life == last.life && other.ended < last.began)
        };
        (last.is_ok() && last.ended < from && earlier.all(is_over)).then_some((last, grant))
    }

    /// The sign-in or sign-out that first ended a user's grant for this process, beyond doubt.
    pub fn ending(&self, life: usize, grant: usize) -> Option<&Call> {
        let switches = || self.switches(life, self.grants[grant].account);
        let brought = switches()
            .filter(|call| call.brings(grant))
            .map(|call| self.last_effect(call))
            .max()?;
        // A token that is handed in again may be known as spent, and then changes nothing.
        let is_sure =
            |call: &&Call| call.is_ok() && !matches!(call.work, Work::SignIn(_, Way::Again));
        switches().filter(is_sure).filter(|call| brought < call.began).min_by_key(|call| call.ended)
    }

    /// Whether it hands a spent token to a process that may not yet have seen its sign-in end.
    /// That changes nothing.
    pub fn may_be_passed_over(&self, sign_in: &Call) -> bool {
        let Work::SignIn(grant, Way::Again) = sign_in.work else { return false };
        let switches = || self.switches(sign_in.life, sign_in.account);
        let first = switches().find(|it| it.brings(grant)).unwrap_or(sign_in);
        switches().any(|it| {
            it.life != sign_in.life
                && it.began < sign_in.began
                && first.began < self.last_effect(it)
                && !it.brings(grant)
        })
    }

    /// Whether it hands in a known token after the cache was lost, which does not bring that back.
    pub fn may_leave_no_cache(&self, sign_in: &Call) -> bool {
        let losses = [Feature::CacheDeleted, Feature::Damage, Feature::PlantedRecord];
        matches!(sign_in.work, Work::SignIn(_, Way::Again))
            && self.has(Feature::Cache)
            && self.had(&losses, Stamp::default(), sign_in.ended)
    }

    pub fn has_purged_cache(&self, account: usize, by: Stamp) -> bool {
        let is_purge = |it: &Call| it.work == Work::Purge && it.account == account && it.began < by;
        self.has(Feature::Cache) && self.calls.iter().any(is_purge)
    }

    /// Whether a bare refresh token may have been handed in after its DPoP key was replaced.
    pub fn may_lack_key(&self, life: usize, account: usize) -> bool {
        let switches = || self.switches(life, account);
        let is_rival = |again: &Call, other: &Call| match again.work {
            Work::SignIn(grant, Way::Again) => {
                let first = switches().find(|it| it.brings(grant)).unwrap_or(again);
                !other.brings(grant)
                    && first.began < self.last_effect(other)
                    && other.began < self.last_effect(again)
            }
            _ => false,
        };
        let follows_damage = |again: &Call| {
            matches!(again.work, Work::SignIn(_, Way::Again))
                && self.was_overwritten(account, Stamp::default(), self.last_effect(again))
        };
        let follows_seed = |again: &Call| match again.work {
            Work::SignIn(grant, Way::Again) => {
                self.gave_way_to_seed(grant, self.last_effect(again))
            }
            _ => false,
        };
        self.has(Feature::Dpop)
            && !self.has(Feature::OwnFormat)
            && switches().any(|it| {
                follows_damage(it)
                    || follows_seed(it)
                    || switches().any(|other| is_rival(it, other))
            })
    }

    /// Whether `grant` has been refused by then, and a seed has begun a sign-in in its place.
    fn gave_way_to_seed(&self, grant: usize, by: Stamp) -> bool {
        let is_rival_seed = |it: usize| {
            it != grant && self.grants[it].account == self.grants[grant].account && self.is_seed(it)
        };
        self.exchanges()
            .skip_while(|it| it.refreshes() != Some(grant) || it.verdict != Verdict::DeadGrant)
            .filter(|it| it.left < by && matches!(it.verdict, Verdict::Issued { .. }))
            .any(|it| it.refreshes().is_some_and(is_rival_seed))
    }

    /// Whether this call's process has made three sign-ins, which may all have been of no help.
    pub fn may_have_given_up(&self, call: &Call) -> bool {
        let own = self.calls.iter().filter(|it| {
            (it.life, it.account) == (call.life, call.account) && it.began < call.ended
        });
        let is_ours = |it: &&Call| matches!(it.work, Work::SignIn(_, Way::Browser | Way::StepUp));
        self.has(Feature::Resource) && own.filter(is_ours).count() >= 3
    }

    /// Tells apart processes that cannot use each other's records. To a service, an added scope is a new setting.
    pub fn settings(&self, life: Life) -> usize {
        let asks_for_more = life.has_added_scope && self.plan.features.is_self_service();
        usize::from(life.has_new_settings) + 2 * usize::from(asks_for_more)
    }

    /// Whether the store may hold a record that this process has no means to use.
    pub fn may_be_unusable(&self, life: usize, account: usize, by: Stamp) -> bool {
        let ours = self.lives[life];
        let writes = self.writes.iter().filter(|it| it.account == account && it.at < by);
        writes.map(|write| write.life.map(|life| self.lives[life])).any(|writer| {
            writer.is_none_or(|theirs| {
                self.settings(theirs) != self.settings(ours)
                    || (theirs.key != ours.key && theirs.key != Key::None)
            })
        })
    }

    /// A sign-in or sign-out whose save has failed is saved later, for as long as its process runs.
    fn last_effect(&self, call: &Call) -> Stamp {
        if call.is_ok() {
            return call.ended;
        }
        let last_write = self.writes.iter().rfind(|write| write.life == Some(call.life));
        last_write.map(|write| write.at).unwrap_or_default().max(self.lives[call.life].ended)
    }
}
