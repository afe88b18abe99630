//! The simulator itself. `tests/run sim` is the test of the library.

use std::{fs, path::Path, thread};

use tokenkeeper_sim::{Feature, Limit, Plan, Survey, describe, run, shrink};

/// Crowds are slow in a build that is not optimised.
fn small_plans() -> impl Iterator<Item = Plan> {
    (0..).map(Plan::draw).filter(|plan| !plan.has(Feature::Crowd))
}

fn trace(plan: &Plan) -> Vec<String> {
    run(plan, true).0.timeline
}

#[test]
fn one_seed_gives_one_trace() {
    let mut traces = Vec::new();
    for plan in small_plans().take(40) {
        let seed = plan.seed;
        // Another thread has other keys for its hash tables, and other addresses.
        let again = thread::spawn(move || trace(&Plan::draw(seed)));
        let first = trace(&plan);
        assert_eq!(first, again.join().unwrap(), "seed {seed}");
        assert!(!traces.contains(&first), "seed {seed} repeats another");
        traces.push(first);
    }
}

#[test]
fn shrinking_leaves_only_what_is_needed() {
    let takes_over = |plan: &Plan| !run(plan, false).0.takeovers.is_empty();
    let plan = small_plans().find(|plan| plan.has(Feature::Lease) && takes_over(plan)).unwrap();
    let small = shrink(plan.clone(), takes_over);

    assert!(takes_over(&small));
    assert!(small.steps.len() <= 4 && small.steps.len() < plan.steps.len(), "{small}");
    for feature in small.used() {
        assert!(!takes_over(&small.without(feature)), "{feature:?} is not needed in {small}");
    }
}

#[test]
fn a_story_has_its_features_its_timeline_and_the_command_that_repeats_it() {
    let is_throttled = |plan: &Plan| trace(plan).iter().any(|it| it.contains("Throttled"));
    let plan = small_plans().find(|it| it.has(Feature::Audiences) && is_throttled(it)).unwrap();
    let (story, seed) = (describe(&plan, "G1-retry-after"), plan.seed);
    assert!(story.contains("Audiences") && story.contains("is answered: Throttled"), "{story}");
    assert!(story.ends_with(&format!("tests/run sim seed {seed}")), "{story}");
}

/// The short simulation that plain `cargo test` has time for.
#[test]
fn the_first_seeds_break_no_rule() {
    let survey = Survey::default();
    for plan in small_plans().take(100) {
        survey.add(plan.seed);
    }
    assert!(survey.failures().is_empty(), "{survey}");
}

#[test]
fn a_few_runs_leave_gaps_that_are_named() {
    let survey = Survey::default();
    survey.add(small_plans().next().unwrap().seed);
    let gaps = survey.gaps();
    assert!(gaps.iter().any(|gap| gap == "Cookies never met WrongKey"), "{gaps:?}");
    assert!(gaps.iter().any(|gap| gap == "it never happened that a breaker opens"), "{gaps:?}");
}

#[test]
fn the_docs_state_each_limit_that_excuses_a_breach() {
    for limit in Limit::ALL {
        let (page, words) = limit.source();
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs").join(page);
        let text = Vec::from_iter(fs::read_to_string(path).unwrap().split_whitespace()).join(" ");
        assert!(text.contains(words), "{page} does not say {words:?}");
    }
}
