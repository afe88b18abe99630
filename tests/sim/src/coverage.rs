//! What a range of runs has reached: which features have met, and which rare paths were taken.

use std::collections::BTreeMap;

use tokenkeeper::Change;

use crate::history::{Fate, History, Key, Message, Purpose, Verdict};
use crate::plan::{Feature, PAIRS};

const COUNT: usize = Feature::ALL.len();

/// A rare path, and how to see from outside that a run has taken it.
type Path = (&'static str, fn(&History) -> bool);

const PATHS: &[Path] = &[
    ("a lease is taken over", |it| !it.takeovers.is_empty()),
    ("a live process loses its lease", |it| {
        it.takeovers.iter().any(|lost| lost.at < it.lives[lost.from].ended)
    }),
    ("a rotation's reply is lost", |it| {
        any(it, |it| it.fate == Fate::Lost && it.new_refresh_token().is_some())
    }),
    ("an exchange is given up", |history| {
        history.exchanges().any(|it| it.fate == Fate::Dropped && history.has_timed_out(it))
    }),
    ("the token endpoint challenges a proof", |it| {
        any(it, |it| it.verdict == Verdict::Challenged && it.call.is_none())
    }),
    ("an API challenges a proof", |it| {
        any(it, |it| it.verdict == Verdict::Challenged && it.call.is_some())
    }),
    ("a breaker opens", |history| {
        let mut errors = history.calls.iter().filter_map(|call| call.error());
        errors.any(|error| error.message().contains("failing for many accounts"))
    }),
    ("the server asks for a wait", |it| any(it, |it| matches!(it.verdict, Verdict::Throttled(_)))),
    ("the server refuses a grant", |it| any(it, |it| it.verdict == Verdict::DeadGrant)),
    ("the server refuses an audience", |it| any(it, |it| it.verdict == Verdict::RefusedAudience)),
    ("a reply has only a refresh token", |it| {
        any(it, |it| it.new_refresh_token().is_some() && it.new_access_token().is_none())
    }),
    ("a request is sent three times", |history| {
        (0..history.calls.len()).any(|call| {
            history.sends(call).filter(|it| it.verdict == Verdict::Rejected).count() == 3
        })
    }),
    ("an upload is cut off", |it| any(it, |it| it.call.is_some() && it.fate == Fate::Lost)),
    ("a failed save lands late", |it| it.news.iter().any(|news| news.change == Change::Saved)),
    ("a clear record is encrypted", |history| {
        history
            .writes
            .iter()
            .any(|it| it.replaced.as_ref() == Some(&it.content) && it.bytes != it.content)
    }),
    ("a wrong key meets a record", |history| {
        let mut sealed = history
            .calls
            .iter()
            .filter(|it| it.error().is_some_and(|it| it.record_fault().is_some()));
        sealed.any(|call| history.lives[call.life].key == Key::Wrong)
    }),
    ("a new seed replaces a refused grant", |history| {
        let mut seeds =
            history.lives.iter().filter_map(|life| life.seed).filter(|grant| *grant > 0);
        seeds.any(|grant| history.exchanges().any(|it| it.refreshes() == Some(grant)))
    }),
    ("a request goes out bare", |it| {
        it.has(Feature::Resource) && any(it, |it| it.call.is_some() && it.token.is_none())
    }),
    ("a sign-in steps up", |it| it.grants.iter().any(|grant| grant.asks_demanded == Some(true))),
    ("a forgotten client is registered anew", |history| {
        let mut troubles =
            history.troubles.iter().filter(|it| it.kind == Feature::ClientsForgotten);
        troubles.any(|trouble| {
            history
                .messages
                .iter()
                .any(|it| it.purpose == Purpose::Register && trouble.from < it.left)
        })
    }),
    ("a grant is revoked", |it| {
        any(it, |it| it.purpose == Purpose::Revoke && it.verdict == Verdict::Served)
    }),
];

fn any(history: &History, test: fn(&Message) -> bool) -> bool {
    history.messages.iter().any(test)
}

pub struct Coverage {
    has_met: Vec<[bool; COUNT]>,
    /// The number of runs that took each path.
    pub paths: BTreeMap<&'static str, u64>,
}

impl Default for Coverage {
    fn default() -> Self {
        Self {
            has_met: vec![[false; COUNT]; COUNT],
            paths: PATHS.iter().map(|(name, _)| (*name, 0)).collect(),
        }
    }
}

impl Coverage {
    pub fn add(&mut self, history: &History) {
        let used = history.plan.used();
        for a in &used {
            used.iter().for_each(|b| self.has_met[*a as usize][*b as usize] = true);
        }
        for (name, is_taken) in PATHS {
            *self.paths.entry(name).or_default() += u64::from(is_taken(history));
        }
    }

    /// In words, all that should have been reached and was not.
    pub fn gaps(&self) -> Vec<String> {
        let apart = PAIRS.iter().filter(|[a, b]| !self.has_met[*a as usize][*b as usize]);
        let untaken = self.paths.iter().filter(|(_, runs)| **runs == 0);
        let apart = apart.map(|[a, b]| format!("{a:?} never met {b:?}"));
        apart.chain(untaken.map(|(path, _)| format!("it never happened that {path}"))).collect()
    }
}
