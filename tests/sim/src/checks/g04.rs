//! G4. No loop.

use super::Judgement;
use crate::history::{History, Message, Purpose, Verdict};
use crate::plan::Feature;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    for (index, call) in history.calls.iter().enumerate() {
        let sends = Vec::from_iter(history.sends(index));
        for hop in sends.chunk_by(|a, b| a.request.uri() == b.request.uri()) {
            let is_challenged = |send: &&&Message| send.verdict == Verdict::Challenged;
            let challenged = hop.iter().filter(is_challenged).count();
            // A rejection that shows another time than the proof's is answered once with that time.
            let seems_mistimed = history.had_wrong_clock(call.ended);
            let most = 3 + usize::from(history.has(Feature::Dpop) && seems_mistimed);
            let bare = usize::from(history.has(Feature::Resource) && hop[0].token.is_none());
            if hop.len() - challenged > most + bare || hop.len() > 8 {
                judgement
                    .fail("G4-sends", format!("{call} was sent {} times to one URL", hop.len()));
            }
        }
        // A request that has had to wait for an exchange of its own process waits for no other.
        let waits = sends.windows(2).filter(|pair| {
            let source = pair[1].token.and_then(|token| history.source(token));
            // A request that had no token may be given that of a sign-in, which is none of its doing.
            let source =
                source.filter(|it| pair[0].token.is_some() || it.purpose != Purpose::Redeem);
            // A send that is repeated for the clock may find that its token has ended meanwhile.
            let is_repeat = history.has(Feature::Dpop)
                && history.had_wrong_clock(pair[1].left)
                && (history.had(
                    &[Feature::ClockJump, Feature::Freeze],
                    pair[0].left,
                    pair[1].left,
                ) || was_rejected_meanwhile(history, pair[0]));
            !is_repeat
                && pair[0].verdict == Verdict::Rejected
                && pair[0].host == pair[1].host
                && source.is_some_and(|it| it.life == call.life && pair[0].ended < it.ended)
        });
        let hosts = Vec::from_iter(waits.map(|pair| pair[0].host));
        // Keep-alive works on an account that it knows only by its hash as another process would.
        let has_twin = history.has(Feature::OwnFormat)
            && (history.has(Feature::KeepAlive) || history.has(Feature::KeepAliveTask));
        if !has_twin && hosts.windows(2).any(|pair| pair[0] == pair[1]) {
            judgement.fail("G4-exchanges", format!("{call} waited for two exchanges"));
        }
    }
}

/// Whether its process has heard the same token rejected while this send was under way.
fn was_rejected_meanwhile(history: &History, send: &Message) -> bool {
    history.messages.iter().any(|it| {
        (it.life, it.token, it.verdict) == (send.life, send.token, Verdict::Rejected)
            && send.left < it.ended
            && it.ended < send.ended
    })
}
