//! Many seeds, and what they add up to.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Mutex;

use crate::coverage::Coverage;
use crate::{Judgement, Limit, Plan, Rule, run, shrink};

/// A run stops once it has so many failures, since most will have one cause.
const MOST_FAILURES: usize = 60;

/// Any number of threads can add to one.
#[derive(Default)]
pub struct Survey {
    totals: Mutex<Totals>,
}

#[derive(Default)]
struct Totals {
    runs: u64,
    coverage: Coverage,
    excuses: BTreeMap<Limit, u64>,
    /// Shrunk, in the order in which they were found.
    failures: Vec<(Rule, Plan)>,
}

impl Survey {
    /// Returns whether it is worth going on.
    pub fn add(&self, seed: u64) -> bool {
        let plan = Plan::draw(seed);
        let (history, ending) = run(&plan, false);
        let Judgement { failures, excuses } = Judgement::of(&history, ending);
        for rule in failures.into_keys() {
            self.add_failure(&plan, rule);
        }
        let mut totals = self.totals();
        totals.runs += 1;
        totals.coverage.add(&history);
        for (limit, count) in excuses {
            *totals.excuses.entry(limit).or_default() += count;
        }
        totals.failures.len() < MOST_FAILURES
    }

    pub fn runs(&self) -> u64 {
        self.totals().runs
    }

    /// Each failure's rule, and its smallest plan.
    pub fn failures(&self) -> Vec<(Rule, Plan)> {
        self.totals().failures.clone()
    }

    /// What was never reached.
    pub fn gaps(&self) -> Vec<String> {
        self.totals().coverage.gaps()
    }

    /// Shrinking is slow, so a failure that looks like an earlier one is passed over.
    fn add_failure(&self, plan: &Plan, rule: Rule) {
        let used = plan.used();
        let is_alike = |(known, smallest): &(Rule, Plan)| {
            *known == rule && smallest.used().iter().all(|feature| used.contains(feature))
        };
        if !self.totals().failures.iter().any(is_alike) {
            eprintln!("seed {} breaks {rule}", plan.seed);
            let smallest = shrink(plan.clone(), |smaller| crate::breaks(smaller, rule));
            self.totals().failures.push((rule, smallest));
        }
    }

    fn totals(&self) -> std::sync::MutexGuard<'_, Totals> {
        self.totals.lock().expect("no run panics outside of its world")
    }
}

impl fmt::Display for Survey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let totals = self.totals();
        writeln!(f, "rare paths, by the runs that took them:")?;
        totals
            .coverage
            .paths
            .iter()
            .try_for_each(|(path, runs)| writeln!(f, "{runs:>10}  {path}"))?;
        writeln!(f, "limits that the docs state, by the breaches that they excused:")?;
        for limit in Limit::ALL {
            writeln!(
                f,
                "{:>10}  {limit:?} ({})",
                totals.excuses.get(limit).unwrap_or(&0),
                limit.source().0
            )?;
        }
        for (rule, plan) in &totals.failures {
            writeln!(f, "failure: {} {rule} {:?}", plan.seed, plan.used())?;
        }
        Ok(())
    }
}
