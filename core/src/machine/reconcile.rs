//! Whether a loaded record or the one in memory wins.
//!
//! | The store holds            | Winner                                                     |
//! |----------------------------|------------------------------------------------------------|
//! | nothing                    | memory                                                     |
//! | a record, on a first load  | the store, so that a seed never puts a spent token back    |
//! | another sign-in            | the store, unless a sign-in or sign-out here replaces it   |
//! | ours, at a later revision  | the store                                                  |
//! | ours, at the same revision | they agree; the store may add a refusal                    |
//! | ours, at an earlier one    | memory: a save has failed, or the store has lost a write   |

use core::cmp::Ordering;
use core::time::Duration;

use super::waiters::Wish;
use super::{
    Answer, Change, Held, Machine, Overrules, Reason, Record, Refusal, Standing, Sync, Turn,
};
use crate::{Error, ErrorKind, Moment, RecordFault};

impl<T: Clone> Machine<T> {
    pub(super) fn reconcile(&mut self, cx: &mut Turn<T>, mut stored: Option<Record<T>>) {
        let is_other_seeds =
            stored.as_ref().is_some_and(|stored| self.began_with_other_seed(stored));
        if let Some(stored) = &mut stored {
            // A seed that was spent stays spent, whichever record wins.
            stored.used_seeds.iter().for_each(|&hash| self.record.remember_seed(hash));
            stored.used_seeds.clone_from(&self.record.used_seeds);
        }
        if let Sync::Unsaved(unsaved) = &mut self.sync {
            // An empty store counts as sign-in 0, so that no seed can outrank a real sign-in.
            unsaved.replaces.get_or_insert(stored.as_ref().map_or(0, |stored| stored.sign_in));
            if stored.is_some() && unsaved.overrules == Overrules::OtherSettings {
                unsaved.overrules = Overrules::Nothing;
            }
        }
        match stored {
            _ if self.sync == Sync::Unread => self.start_from(cx, stored),
            None => {}
            Some(stored) if is_other_seeds => self.join_sign_in(cx, stored),
            Some(stored) if stored.sign_in == self.record.sign_in => {
                match stored.revision.cmp(&self.record.revision) {
                    Ordering::Greater => self.catch_up(cx, stored),
                    Ordering::Equal if self.is_rival(&stored) => self.catch_up(cx, stored),
                    Ordering::Equal => self.agree(cx, stored),
                    Ordering::Less => {}
                }
            }
            Some(stored) if self.supersedes(stored.sign_in) => {}
            Some(stored) => self.join_sign_in(cx, stored),
        }
        self.heed_throttle(cx);
    }

    /// Every seed is sign-in 0, but ours and a sibling's may be two users'.
    fn began_with_other_seed(&self, stored: &Record<T>) -> bool {
        let is_other = |seed: &(T, u64)| stored.used_seeds.first().is_some_and(|it| *it != seed.1);
        self.record.is_initial() && self.seed.as_deref().is_some_and(is_other)
    }

    /// Whether what is unsaved may be written over something that could not be loaded.
    pub(super) fn may_replace(&self, fault: RecordFault) -> bool {
        self.unsaved().is_some_and(|unsaved| match unsaved.overrules {
            Overrules::Nothing => fault.is_damage(),
            Overrules::OtherSettings => fault.is_damage() || fault == RecordFault::OtherSettings,
            Overrules::Everything => true,
        })
    }

    /// The store's sign-in was made with other settings. We cannot use it, and it has ended ours.
    pub(super) fn leave_sign_in(&mut self, cx: &mut Turn<T>, error: Error) {
        if self.record.credential.is_some() {
            self.begin_epoch();
        }
        self.record = self.record.successor(0);
        self.saved(cx);
        self.need_reauth(cx, error.with_kind(ErrorKind::NeedsReauth));
    }

    /// Whether the record in memory is known to have come after this sign-in.
    fn supersedes(&self, sign_in: u64) -> bool {
        // One of our own can turn up late, from a save that timed out and landed all the same.
        self.dice.named(sign_in, self.epoch)
            || self.unsaved().is_some_and(|unsaved| unsaved.replaces == Some(sign_in))
    }

    /// Whether a sibling made this revision too, after our lock was lost. The one that was saved
    /// wins, so that everyone goes on from the same refresh token.
    fn is_rival(&self, stored: &Record<T>) -> bool {
        self.unsaved().is_some()
            && stored.issued_at.as_millis() != self.record.issued_at.as_millis()
    }

    fn start_from(&mut self, cx: &mut Turn<T>, stored: Option<Record<T>>) {
        self.sync = Sync::Clean;
        self.standing = Standing::Good;
        match stored {
            // Only a throttle has been saved so far, so our own seed is as good as any.
            Some(stored) if stored.is_initial() && self.record.credential.is_some() => {
                self.record.throttle = stored.throttle;
            }
            Some(stored) => {
                self.token = None;
                self.adopt(cx.now, stored);
            }
            None => {}
        }
        self.require_sign_in();
        // Servers have refused good grants during outages, so a restart may try one again.
        let trusted = |refusal: &Refusal| {
            cx.now.wall().saturating_sub(refusal.at) < self.policy.misconfigured_backoff
        };
        if self.record.refusal.as_ref().is_some_and(trusted) || self.due_seed().is_some() {
            self.heed_refusal(cx);
        }
    }

    fn join_sign_in(&mut self, cx: &mut Turn<T>, stored: Record<T>) {
        let was_signed_in = self.record.credential.is_some();
        self.begin_epoch();
        self.saved(cx);
        self.adopt(cx.now, stored);
        if self.record.credential.is_some() {
            cx.notify(Change::SignedIn);
            self.wake(cx, |wish| wish == Wish::Resend, Answer::Done);
            self.heed_refusal(cx);
        } else if was_signed_in {
            self.announce_sign_out(cx);
        } else {
            self.require_sign_in();
        }
    }

    fn catch_up(&mut self, cx: &mut Turn<T>, stored: Record<T>) {
        self.staged = None;
        self.saved(cx);
        self.standing = Standing::Good;
        self.reply_lost = false;
        if self.adopt(cx.now, stored) {
            cx.notify(Change::Refreshed);
        }
        self.require_sign_in();
        self.heed_refusal(cx);
    }

    fn agree(&mut self, cx: &mut Turn<T>, stored: Record<T>) {
        let Record { refusal, throttle, .. } = stored;
        self.record.throttle = throttle.or(self.record.throttle);
        // If anything was unsaved, the save landed though its acknowledgement did not.
        self.saved(cx);
        // Stores round times, so only the mark's presence and age in seconds are compared.
        let seconds = |mark: &Option<Refusal>| mark.as_ref().map(|mark| mark.at.as_secs());
        if seconds(&refusal) > seconds(&self.record.refusal) {
            self.record.refusal = refusal;
            self.heed_refusal(cx);
        }
    }

    /// Takes over `stored`. Returns whether it held a good token; if not, ours stays (G6).
    fn adopt(&mut self, now: Moment, stored: Record<T>) -> bool {
        // The writer's clock may be ahead of ours, but no token outlives its whole lifetime.
        let elapsed_until = now.wall().max(stored.issued_at);
        let local = |at: Duration| now.after(at.saturating_sub(elapsed_until));
        let token = stored.credential.clone().map(|credential| {
            Held::new(credential, stored.expires_at.map(local), stored.refresh_at.map(local))
        });
        self.record = stored;
        match token {
            Some(token) if token.is_good(now) => {
                self.publish(now, token);
                return true;
            }
            expired if self.token.is_none() => self.token = expired,
            _ => {}
        }
        false
    }

    /// Takes another machine's word that the grant is dead, unless told to try anyway.
    fn heed_refusal(&mut self, cx: &mut Turn<T>) {
        let Some(refusal) = &self.record.refusal else { return };
        let error = Error::new(ErrorKind::NeedsReauth, refusal.message.clone());
        if self.due_seed().is_some() {
            // The next use tries the seed.
            self.token.iter_mut().for_each(|token| token.refresh_at = Some(Moment::default()));
        } else if self.wanted != Some(Reason::Forced) {
            self.need_reauth(cx, error);
        }
    }

    /// Keeps a wait that the server asked of any machine, even if told to refresh.
    fn heed_throttle(&mut self, cx: &mut Turn<T>) {
        let Some(left) = self.record.throttle.and_then(|it| it.left(cx.now.wall())) else { return };
        let left = left.min(self.policy.max_retry_after);
        let message = "the token endpoint has asked for a wait (Retry-After)";
        let error = Error::new(ErrorKind::Transient, message).with_retry_after(left);
        match self.standing {
            Standing::NeedsReauth(_) => {
                self.wanted = None;
                return self.wake(cx, |wish| wish == Wish::Forced, Answer::Failed(error));
            }
            // We were the one who was asked, and have the server's own words.
            Standing::Failed { by_server: true, until, .. } if !cx.now.has_reached(until) => {}
            _ => {
                let until = cx.now.after(left);
                self.standing = Standing::Failed { error: error.clone(), until, by_server: true };
            }
        }
        self.turn_away(cx, self.obstacle(cx.now).unwrap_or(error));
    }
}
