//! A record against a plain list of places, and against the listpack that it stands for.

mod common;

use std::sync::Arc;

use common::text;
use kermes_ziplist::{Item, Listpack, Record};
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::sample::Index;

/// The names that have a value, with that.
fn pairs_of<'a>(names: &'a [Vec<u8>], places: &'a [Option<Vec<u8>>]) -> Vec<(Item<'a>, Item<'a>)> {
    let filled = names.iter().zip(places).filter_map(|(name, place)| Some((name, place.as_ref()?)));
    filled.map(|(name, value)| (name.into(), value.into())).collect()
}

proptest! {
    #[test]
    fn agrees_with_a_vec(
        names in btree_set(text(), 1..8),
        first in vec(text(), 0..8),
        edits in vec((0..10u8, any::<Index>(), text()), 0..40),
    ) {
        let mut names = Vec::from_iter(names);
        let mut places = Vec::from_iter(first.into_iter().take(names.len()).map(Some));
        let listpack_of = |pairs: &[(Item, Item)]| Listpack::from_iter(pairs.iter().flat_map(|&(name, value)| [name, value]));
        let mut record = Record::new(Arc::new(Listpack::from_iter(&names)), &listpack_of(&pairs_of(&names, &places))).unwrap();
        for (kind, index, value) in edits {
            let at = index.index(names.len());
            let had_value = places.get(at).is_some_and(Option::is_some);
            match kind {
                0 => {
                    // The names that have values come first in the new list.
                    let (mut kept, mut rest) = (Vec::new(), Vec::new());
                    for (at, name) in names.into_iter().enumerate() {
                        if places.get(at).is_some_and(Option::is_some) { kept.push(name) } else { rest.push(name) }
                    }
                    names = [kept, rest].concat();
                    places.retain(Option::is_some);
                    prop_assert!(record.set_names(Arc::new(Listpack::from_iter(&names))));
                }
                1..4 => {
                    prop_assert_eq!(record.remove(&names[at]), had_value);
                    if had_value {
                        places[at] = None;
                        places.truncate(places.len() - usize::from(at + 1 == places.len()));
                    }
                }
                _ => {
                    let expected = (had_value || at == places.len()).then_some(!had_value);
                    prop_assert_eq!(record.set(Item::Bytes(&names[at]), &value), expected);
                    match expected {
                        Some(true) => places.push(Some(value)),
                        Some(false) => places[at] = Some(value),
                        None => {}
                    }
                }
            }
            prop_assert_eq!(record.set("not in the list", 1), None);
            let pairs = pairs_of(&names, &places);
            prop_assert_eq!(&Vec::from_iter(record.pairs()), &pairs);
            prop_assert_eq!(record.pairs().nth(at), pairs.get(at).copied());
            prop_assert_eq!((record.len(), record.gap_count()), (pairs.len(), places.len() - pairs.len()));
            prop_assert!(record.to_listpack().as_bytes() == listpack_of(&pairs).as_bytes());
            for (at, name) in names.iter().enumerate() {
                prop_assert_eq!(record.get(name), places.get(at).and_then(Option::as_ref).map(Item::from));
            }
        }
        // Drawn whole or in part, the rows lead through all the bytes.
        let last_offset = |drawing: String| drawing.lines().last().unwrap()[..6].trim().parse::<usize>().unwrap();
        prop_assert!(last_offset(record.draw(8)) < record.as_bytes().len());
        prop_assert_eq!(record.draw(1).contains("further entries"), places.len() > 1);
        prop_assert!(!record.draw(8).contains("further entries"));
    }
}

#[test]
fn a_record_takes_only_a_list_that_starts_with_its_names() {
    let list = |names: &str| Arc::new(Listpack::from_iter(names.split_terminator(' ')));
    let pairs = Listpack::from_iter(["a", "1", "b", "2"]);
    let whole = Record::new(list("a b c"), &pairs).unwrap();
    let mut with_gap = Record::new(list("z a b"), &list("z 0 a 1 b 2")).unwrap();
    with_gap.remove("z");
    for (names, fits) in
        [("a b", true), ("a b d", true), ("", false), ("a", false), ("a bb", false), ("b a", false)]
    {
        assert_eq!(Record::new(list(names), &pairs).is_some(), fits, "{names}");
        for mut record in [whole.clone(), with_gap.clone()] {
            assert_eq!(
                (record.set_names(list(names)), record.to_listpack()),
                (fits, pairs.clone())
            );
        }
    }
    let too_many = Arc::new(Listpack::from_iter(0..=Record::NAMES_MAX as i64));
    assert!(Record::new(too_many, &Listpack::new()).is_none());
}
