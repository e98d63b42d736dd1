//! The `serde` feature.

use std::collections::BTreeSet;

use kermes_skiplist::SkipList;
use proptest::collection::vec;
use proptest::prelude::*;

proptest! {
    #[test]
    fn entries_are_sorted_and_a_repeat_is_refused(entries in vec(0..9000u16, 0..200)) {
        let model = BTreeSet::from_iter(&entries);
        match serde_json::from_str::<SkipList<u16>>(&serde_json::to_string(&entries)?) {
            Ok(list) => {
                prop_assert_eq!(list.len(), entries.len());
                prop_assert_eq!(serde_json::to_string(&list)?, serde_json::to_string(&model)?);
                prop_assert!(model.iter().enumerate().all(|(rank, entry)| list.rank(*entry) == Some(rank)));
            }
            Err(_) => prop_assert!(model.len() < entries.len()),
        }
    }
}

#[test]
fn an_error_names_the_cause() {
    let error = serde_json::from_str::<SkipList<u8>>("[5, 1, 5]").unwrap_err();
    assert_eq!(error.to_string(), "the entry of rank 1 occurs twice");
}
