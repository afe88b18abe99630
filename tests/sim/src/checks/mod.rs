//! The guarantees and the docs' other promises, each as a function of a run's history.

mod announced;
mod budgets;
mod closed;
mod g01;
mod g02;
mod g03;
mod g04;
mod g05;
mod g06;
mod g07;
mod g08;
mod g09;
mod g10;
mod g11;
mod g12;
mod g13;
mod g14;
mod independence;
mod keep_alive;
mod lasting;
mod learning;
mod limits;
mod listener;
mod reports;
mod revoked;
mod scopes;

use std::collections::BTreeMap;
use std::time::Duration;

pub use limits::Limit;

use crate::history::History;
use crate::run::Halt;

const ROUND_TRIP: Duration = Duration::from_millis(8);

const CHECKERS: &[fn(&History, &mut Judgement)] = &[
    g01::check,
    g02::check,
    g03::check,
    g04::check,
    g05::check,
    g06::check,
    g07::check,
    g08::check,
    g09::check,
    g10::check,
    g11::check,
    g12::check,
    g13::check,
    g14::check,
    announced::check,
    budgets::check,
    closed::check,
    independence::check,
    keep_alive::check,
    lasting::check,
    learning::check,
    listener::check,
    reports::check,
    revoked::check,
    scopes::check,
];

/// Names what was broken, such as `G2-sent-twice`.
pub type Rule = &'static str;

#[derive(Default)]
pub struct Judgement {
    /// The first breach of each rule.
    pub failures: BTreeMap<Rule, String>,
    /// How often each limit has excused one.
    pub excuses: BTreeMap<Limit, u64>,
}

impl Judgement {
    pub fn of(history: &History, ending: Result<(), Halt>) -> Self {
        let mut judgement = Self::default();
        match ending {
            Ok(()) => CHECKERS.iter().for_each(|check| check(history, &mut judgement)),
            Err(Halt::Panic(text)) => judgement.fail("panic", text),
            Err(Halt::Loop(text)) => judgement.fail("loop", text),
            Err(Halt::Hang(text)) => judgement.fail("hang", text),
            Err(Halt::Refused(error)) => judgement.fail("refused-set-up", error.to_string()),
        }
        judgement
    }

    fn fail(&mut self, rule: Rule, what: String) {
        self.failures.entry(rule).or_insert(what);
    }

    /// A breach, unless the condition of one of these limits holds. The first such is counted.
    fn fail_unless(&mut self, limits: &[(bool, Limit)], rule: Rule, what: impl FnOnce() -> String) {
        match limits.iter().find(|(holds, _)| *holds) {
            Some((_, limit)) => *self.excuses.entry(*limit).or_default() += 1,
            None => self.fail(rule, what()),
        }
    }
}
