//! G14. Encrypted at rest. A wrong key destroys nothing, and another program's record is left alone.

use tokenkeeper::RecordFault;

use super::Judgement;
use crate::history::{Call, History, Key, Work};
use crate::plan::Feature;
use crate::token::SECRET;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    if history.has(Feature::DeferredEncryption) && !history.has(Feature::WrongKey) {
        let is_locked_out = |it: &&Call| {
            it.error().is_some_and(|it| it.record_fault() == Some(RecordFault::Encrypted))
        };
        for call in history.calls.iter().filter(is_locked_out) {
            judgement.fail("G14-rolling", format!("{call} cannot read a sibling's record"));
        }
    }
    for (index, write) in history.writes.iter().enumerate() {
        let Some(life) = write.life else { continue };
        let (key, at) = (history.lives[life].key, write.at);
        let was_sealed = write.replaced.as_ref().is_some_and(|it| it.contains("ciphertext"));
        let must_seal = key != Key::None && (was_sealed || !history.lives[life].defers_encryption);
        if must_seal && write.bytes.contains(SECRET) {
            judgement.fail(
                "G14-clear",
                format!("p{life} has a key, and stores a secret in the clear at {at}"),
            );
        }
        let previous =
            history.writes[..index].iter().rfind(|it| Some(&it.bytes) == write.replaced.as_ref());
        let is_not_ours = previous.is_some_and(|previous| match previous.life {
            Some(writer) => previous.bytes != previous.content && history.lives[writer].key != key,
            // To a store that refuses it, any record in the clear is damage.
            None => {
                previous.bytes.contains("another program") && !history.has(Feature::RefuseClear)
            }
        });
        let has_reset = history.calls.iter().any(|it| {
            (it.life, it.work) == (life, Work::Reset)
                && [it.account, usize::MAX].contains(&write.account)
                && it.began < at
        });
        if is_not_ours && !has_reset {
            judgement.fail(
                "G14-replaced",
                format!("p{life} writes over a record that is not its own at {at}"),
            );
        }
    }
}
