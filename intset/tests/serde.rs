//! The `serde` feature.

use std::collections::BTreeSet;

use kermes_intset::IntSet;
use proptest::collection::vec;
use proptest::prelude::*;

proptest! {
    #[test]
    fn members_are_sorted_and_a_repeat_is_refused(members in vec(prop_oneof![-9..9i64, any::<i64>()], 0..12)) {
        let model = BTreeSet::from_iter(&members);
        match serde_json::from_str::<IntSet>(&serde_json::to_string(&members)?) {
            Ok(set) => {
                prop_assert_eq!(set.len(), members.len());
                prop_assert_eq!(serde_json::to_string(&set)?, serde_json::to_string(&model)?);
            }
            Err(_) => prop_assert!(model.len() < members.len()),
        }
    }
}

#[test]
fn an_error_names_the_cause() {
    let error = |json| serde_json::from_str::<IntSet>(json).unwrap_err().to_string();
    assert_eq!(error("[5, 1, 5]"), "the member 5 occurs twice");
    assert!(error("[9223372036854775808]").contains("expected i64"));
}
