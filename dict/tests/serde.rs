//! The `serde` feature.

use std::collections::{BTreeMap, BTreeSet};

use kermes_dict::{Dict, DictSet};
use proptest::prelude::*;
use serde_json::{from_str, to_string};

proptest! {
    #[test]
    fn a_map_comes_back(model: BTreeMap<u16, u8>) {
        let dict: Dict<u16, u8> = from_str(&to_string(&model)?)?;
        dict.assert_invariants();
        prop_assert_eq!(from_str::<BTreeMap<_, _>>(&to_string(&dict)?)?, model);
    }

    #[test]
    fn a_set_comes_back(model: BTreeSet<u16>) {
        let set: DictSet<u16> = from_str(&to_string(&model)?)?;
        prop_assert_eq!(from_str::<BTreeSet<_>>(&to_string(&set)?)?, model);
    }
}

#[test]
fn an_error_names_the_cause() {
    let error = |json| from_str::<Dict<String, u8>>(json).unwrap_err().to_string();
    assert!(error(r#"{"a": 1, "b": 2, "a": 3}"#).starts_with("the key at index 2 repeats"));
    assert!(error("[]").contains("expected a map"));
    let error = from_str::<DictSet<u8>>("[5, 5]").unwrap_err();
    assert_eq!(error.to_string(), "the member at index 1 repeats an earlier one");
}
