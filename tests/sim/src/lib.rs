//! The whole library in a simulated world. docs/simulator.md says how to use it.
//!
//! A seed draws a [`Plan`]. [`run`] plays that with the `program` in each process and the `world` around
//! them, and gives a [`History`]. The `checks` judge that.

mod checks;
mod coverage;
mod history;
mod host;
mod plan;
mod program;
mod run;
mod survey;
mod token;
mod world;

pub use checks::{Judgement, Limit, Rule};
pub use history::History;
pub use plan::{Feature, PAIRS, Plan, shrink};
pub use run::run;
pub use survey::Survey;

pub fn judge(plan: &Plan) -> Judgement {
    let (history, ending) = run(plan, false);
    Judgement::of(&history, ending)
}

pub fn breaks(plan: &Plan, rule: Rule) -> bool {
    judge(plan).failures.contains_key(rule)
}

/// A breach of `rule`, with the plan and all that happened.
pub fn describe(plan: &Plan, rule: Rule) -> String {
    let (history, ending) = run(plan, true);
    let what = Judgement::of(&history, ending).failures.remove(rule).unwrap_or_default();
    format!(
        "{rule}: {what}\n{plan}\n{}\nto see it again: tests/run sim seed {}",
        history.timeline.join("\n"),
        plan.seed
    )
}
