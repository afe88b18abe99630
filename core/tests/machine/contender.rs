//! When a store's lease is renewed and taken over.

use crate::driver::*;

#[test]
fn a_long_lease_is_renewed_seldom_and_retried_soon() {
    let millis = |length| {
        let it = Contender::new(Duration::from_millis(length));
        [it.renewal_interval(), it.retry_interval()].map(|span| span.as_millis())
    };
    assert_eq!([0, 1000, 60_000].map(millis), [[1, 1], [200, 200], [12_000, 1000]]);
}

#[test]
fn the_grace_counts_only_while_the_server_answers() {
    let mut it = Contender::new(seconds(60));
    let state = |it: &Contender| (it.may_take_over(), it.is_unfinished());
    assert_eq!(state(&it), (false, false));
    // The silence counts for one second.
    for now in [10, 11, 500] {
        it.refused(seconds(now));
        assert_eq!(state(&it), (false, true));
    }
    it.refused(seconds(501));
    assert_eq!(state(&it), (true, true));
    it.refused(seconds(502));
    assert_eq!(state(&it), (true, false));
    it.reset();
    assert_eq!(state(&it), (false, false));
}

#[test]
fn a_lease_that_lapses_in_a_silence_gets_its_whole_grace() {
    let mut it = Contender::new(seconds(5));
    (0..10).for_each(|now| it.held(seconds(now)));
    assert!(!it.may_take_over() && !it.is_unfinished());
    let [mut prompt, mut silent] = [it.clone(), it];
    prompt.refused(seconds(10));
    assert!(prompt.may_take_over());
    let tries = (20..24).map(|now| {
        silent.refused(seconds(now));
        silent.may_take_over()
    });
    assert!(tries.eq([false, false, false, true]));
}
