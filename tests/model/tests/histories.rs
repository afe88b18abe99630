//! Long random histories, with stale, repeated and out-of-order events.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokenkeeper_model::{Setup, play};

fn setups() -> impl Strategy<Value = Setup> {
    (0..=3usize, 1..=3usize, any::<[bool; 3]>()).prop_map(
        |(processes, requests, [self_service, seeded, queued])| Setup {
            queued,
            processes: processes.max(1),
            requests,
            stored: processes > 0,
            self_service,
            seeded,
            long: true,
        },
    )
}

fn config() -> ProptestConfig {
    let mut config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config.max_shrink_iters = 0; // `play` shortens a failing history itself.
    config
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn every_history_keeps_the_guarantees(
        setup in setups(),
        choices in prop::collection::vec(any::<(u8, u8)>(), 0..400),
    ) {
        let result = play(setup, choices.into_iter().flat_map(<[u8; 2]>::from));
        prop_assert!(result.is_ok(), "{}", result.unwrap_err());
    }
}
