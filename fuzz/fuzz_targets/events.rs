//! No sequence of events breaks G1 to G8, or G11.
#![no_main]

use tokenkeeper_model::{Setup, play};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&shape, choices)) = data.split_first() else { return };
    let processes = usize::from(shape & 3);
    let setup = Setup {
        processes: processes.max(1),
        requests: 2,
        stored: processes > 0,
        queued: shape & 16 != 0,
        self_service: shape & 4 != 0,
        seeded: shape & 8 != 0,
        long: true,
    };
    if let Err(violation) = play(setup, choices.iter().copied().take(480)) {
        panic!("{violation}");
    }
});
