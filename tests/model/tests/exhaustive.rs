//! Every order of every move, up to a budget of trouble. The budget keeps the graph acyclic,
//! which stateright's `eventually` needs.

use stateright::{Checker, Model, Property};
use tokenkeeper_model::{Kind, Move, Setup, World};

struct Search {
    setup: Setup,
    /// Which moves count as trouble. Others, but for progress, are not made.
    is_trouble: fn(Move) -> bool,
    trouble: u8,
}

impl Model for Search {
    /// The world, and how much trouble is left.
    type State = (World, u8);
    type Action = Move;

    fn init_states(&self) -> Vec<Self::State> {
        vec![(World::new(self.setup), self.trouble)]
    }

    fn actions(&self, (world, trouble): &Self::State, actions: &mut Vec<Move>) {
        let allowed = |it: &Move| is_progress(it) || ((self.is_trouble)(*it) && *trouble > 0);
        let moves = world.moves();
        // Trouble after everything has finished would show nothing, and a save over another's
        // record is retried for ever. G11 is checked from both.
        if moves.iter().any(is_progress) && !world.needs_reset() {
            actions.extend(moves.into_iter().filter(allowed));
        }
    }

    fn next_state(&self, (world, trouble): &Self::State, action: Move) -> Option<Self::State> {
        let mut world = world.clone();
        world.apply(action);
        Some((world, trouble - u8::from(!is_progress(&action))))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always("G1 to G8", |_, (world, _)| world.verdict().is_ok()),
            Property::<Self>::always(
                "only trouble loses the sign-in",
                |search, (world, trouble)| {
                    *trouble < search.trouble || world.first_grant_survives()
                },
            ),
            Property::<Self>::always("G11", |search, (world, _)| {
                // Recovery is long, so the larger searches try it only where a history ends.
                let is_small = search.setup.processes * search.setup.requests == 1;
                let is_end = || world.needs_reset() || !world.moves().iter().any(is_progress);
                !(is_small || is_end()) || world.check_recovery().is_ok()
            }),
            Property::<Self>::eventually("every waiter is answered", |_, (world, _)| {
                world.is_settled() || world.needs_reset()
            }),
            Property::<Self>::sometimes("a request is resent", |_, (world, _)| {
                world.most_sends() > 1
            }),
        ]
    }
}

fn is_progress(next: &Move) -> bool {
    next.kind() == Kind::Progress
}

fn shape(processes: usize, requests: usize, stored: bool) -> Setup {
    Setup {
        processes,
        requests,
        stored,
        self_service: false,
        queued: false,
        seeded: false,
        long: false,
    }
}

fn usual(next: Move) -> bool {
    next.kind() == Kind::Trouble
}

fn explore(processes: usize, requests: usize, stored: bool, trouble: u8) {
    search(shape(processes, requests, stored), usual, trouble);
}

fn search(setup: Setup, is_trouble: fn(Move) -> bool, trouble: u8) {
    let Setup { processes, requests, stored, .. } = setup;
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let search = Search { setup, is_trouble, trouble };
    let checker = search.checker().threads(threads).spawn_dfs().join();
    if let Some(path) = checker.discovery("G1 to G8").or_else(|| checker.discovery("G11")) {
        let world = &path.last_state().0;
        panic!(
            "{:?} after {:?}",
            world.verdict().and(world.check_recovery()),
            path.clone().into_actions()
        );
    }
    checker.assert_properties();
    let states = checker.unique_state_count();
    println!(
        "{processes} x {requests} requests, store: {stored}, trouble: {trouble}: {states} states"
    );
}

#[test]
fn two_processes_with_no_trouble() {
    explore(2, 2, true, 0);
}

#[test]
#[ignore = "slow without optimisation; tests/run models runs it"]
fn two_processes_of_two_requests_under_any_one_trouble() {
    explore(2, 2, true, 1);
}

#[test]
#[ignore = "slow without optimisation; tests/run models runs it"]
fn two_processes_of_one_request_under_any_two_troubles() {
    explore(2, 1, true, 2);
}

#[test]
#[ignore = "slow without optimisation; tests/run models runs it"]
fn one_process_without_a_store_under_any_three_troubles() {
    explore(1, 2, false, 3);
}

#[test]
#[ignore = "slow without optimisation; tests/run models runs it"]
fn two_processes_that_are_frozen_throttled_or_ended() {
    let interrupts = |it: Move| it.kind() == Kind::Interruption || matches!(it, Move::SignIn(_));
    search(shape(2, 1, true), interrupts, 2);
}

#[test]
#[ignore = "slow without optimisation; tests/run models runs it"]
fn two_processes_whose_settings_seed_or_record_change() {
    let upsets =
        |it: Move| it.kind() == Kind::Upheaval || matches!(it, Move::Revoke | Move::SignIn(_));
    search(Setup { seeded: true, ..shape(2, 1, true) }, upsets, 2);
}

#[test]
#[ignore = "slow without optimisation; tests/run models runs it"]
fn three_requests_that_are_misjudged() {
    search(shape(1, 3, false), |it| it.kind() == Kind::Misjudgement, 3);
}

#[test]
#[ignore = "slow without optimisation; tests/run models runs it"]
fn one_process_recovers_from_every_state_under_any_three_moves() {
    search(shape(1, 1, true), |it| it.kind() != Kind::Exotic, 3);
}

#[test]
#[ignore = "takes a while; tests/run models"]
fn two_processes_that_queue_for_slots() {
    search(Setup { queued: true, ..shape(2, 1, true) }, usual, 2);
}
