//! Records that are moved aside, or copied before they are replaced.

use tokenkeeper_core::RecordFault::*;

use crate::driver::*;

#[test]
fn only_a_service_moves_aside_and_only_for_other_settings() {
    use RecordPlace::*;
    assert_eq!(Usual.after_load(Some(OtherSettings), true), Aside);
    assert_eq!(Usual.after_load(Some(OtherSettings), false), Usual);
    for fault in [None, Some(Damaged), Some(Foreign)] {
        assert_eq!([Usual, Aside].map(|place| place.after_load(fault, true)), [Usual, Aside]);
    }
}

#[test]
fn damage_is_copied_before_a_sign_in_and_the_copy_goes_with_a_sign_out() {
    let (sign_in, sign_out) = (record(7, 0, 1), Record::<u32>::new(8, 0));
    assert_eq!(DamagedCopy::before_save(&sign_in, b"{", Some(Damaged)), DamagedCopy::Replace);
    assert_eq!(DamagedCopy::before_save(&sign_in, b"", Some(Damaged)), DamagedCopy::Leave);
    assert_eq!(DamagedCopy::before_save(&sign_in, b"{}", Some(Foreign)), DamagedCopy::Leave);
    assert_eq!(DamagedCopy::before_save(&sign_out, b"{", Some(Damaged)), DamagedCopy::Delete);
}
