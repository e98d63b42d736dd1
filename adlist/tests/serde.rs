//! The `serde` feature.

use kermes_adlist::List;
use proptest::prelude::*;

proptest! {
    #[test]
    fn a_list_is_its_values_in_order(values: Vec<u8>) {
        let mut list = List::new();
        for &value in values.iter().rev() {
            list.push_front(value);
        }
        let json = serde_json::to_string(&list)?;
        prop_assert_eq!(&json, &serde_json::to_string(&values)?);
        prop_assert_eq!(serde_json::from_str::<List<u8>>(&json)?, list);
    }
}

#[test]
fn what_is_not_a_sequence_of_values_is_refused() {
    for json in ["7", "{}", "[1, \"two\"]", "[1,"] {
        assert!(serde_json::from_str::<List<u8>>(json).is_err(), "{json}");
    }
}
