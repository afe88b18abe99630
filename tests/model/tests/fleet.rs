//! Every order in which several accounts can go through the queue and the breaker.

use stateright::{Checker, Model, Property};
use tokenkeeper_model::fleet::{Fleet, Move};

/// The fleet at the start, and the budget of trouble.
struct Search(Fleet, u8);

impl Model for Search {
    type State = (Fleet, u8);
    type Action = Move;

    fn init_states(&self) -> Vec<Self::State> {
        vec![(self.0.clone(), self.1)]
    }

    fn actions(&self, (fleet, trouble): &Self::State, actions: &mut Vec<Move>) {
        actions.extend(fleet.moves().into_iter().filter(|it| !it.is_trouble() || *trouble > 0));
    }

    fn next_state(&self, (fleet, trouble): &Self::State, action: Move) -> Option<Self::State> {
        let mut fleet = fleet.clone();
        fleet.apply(action);
        Some((fleet, trouble - u8::from(action.is_trouble())))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always("G12", |_, (fleet, _)| check(fleet).is_ok()),
            Property::<Self>::eventually("it comes to rest", |_, (it, _)| it.moves().is_empty()),
            Property::<Self>::sometimes("the breaker refuses", |_, (it, _)| {
                it.was_refused_by_breaker()
            }),
        ]
    }
}

fn check(fleet: &Fleet) -> Result<(), &'static str> {
    fleet
        .verdict()
        .and_then(|()| if fleet.moves().is_empty() { fleet.check_at_rest() } else { Ok(()) })
}

fn search(accounts: usize, stored: usize, limit: usize, trouble: u8) {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let search = Search(Fleet::new(accounts, stored, limit), trouble);
    let checker = search.checker().threads(threads).spawn_dfs().join();
    if let Some(path) = checker.discovery("G12") {
        panic!("{:?} after {:?}", check(&path.last_state().0), path.clone().into_actions());
    }
    checker.assert_properties();
    let states = checker.unique_state_count();
    println!(
        "{accounts} accounts, {stored} stored, {limit} slots, trouble: {trouble}: {states} states"
    );
}

#[test]
fn two_accounts_share_one_slot() {
    search(2, 1, 1, 2);
}

#[test]
#[ignore = "takes a while; tests/run models"]
fn three_accounts_share_one_slot_and_two() {
    search(3, 1, 1, 3);
    search(3, 1, 2, 3);
}
