//! `Dict` and `DictSet` against the standard library's collections, and their hash function.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::hash::{BuildHasher, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};

use kermes_dict::map::Entry;
use kermes_dict::{Dict, DictSet, Seed, Table};
use proptest::collection::vec;
use proptest::prelude::*;
use siphasher::sip::SipHasher13;

/// `actual` gives the items of `expected` in any order, and always knows how many are left.
fn check_iterator<T: Ord + Debug>(
    mut actual: impl Iterator<Item = T> + Debug,
    expected: impl IntoIterator<Item = T>,
) {
    let mut expected = Vec::from_iter(expected);
    assert!(format!("{actual:?}").contains(&format!("remaining: {},", expected.len())));
    let mut items = Vec::new();
    for left in (0..=expected.len()).rev() {
        assert_eq!(actual.size_hint(), (left, Some(left)));
        items.extend(actual.next());
    }
    items.sort();
    expected.sort();
    assert_eq!(items, expected);
}

fn edit(dict: &mut Dict<u8, u32>, model: &mut BTreeMap<u8, u32>, kind: u8, key: u8) {
    assert_eq!(dict.get_key_value(&key), model.get_key_value(&key));
    assert_eq!(dict.contains_key(&key), model.contains_key(&key));
    assert_eq!(dict.entry(key).key(), &key);
    match (kind, dict.entry(key)) {
        (0, _) => {
            let keep = |other: &u8, value: &mut u32| {
                *value += 1;
                other % 8 != key % 8
            };
            dict.retain(keep);
            model.retain(keep);
        }
        (1, _) => assert_eq!(dict.remove(&key), model.remove(&key)),
        (2, _) => assert_eq!(dict.insert(key, 7), model.insert(key, 7)),
        (3, _) => assert_eq!(dict.get_mut(&key), model.get_mut(&key)),
        (4 | 5, Entry::Occupied(mut entry)) => {
            assert_eq!(format!("{entry:?}"), format!("OccupiedEntry({key}, {})", model[&key]));
            assert_eq!(entry.insert(9), model.remove(&key).unwrap());
            assert_eq!(entry.remove(), 9);
        }
        (4 | 5, Entry::Vacant(entry)) => {
            assert_eq!(format!("{entry:?}"), format!("VacantEntry({key})"));
            assert_eq!(entry.into_key(), key);
        }
        (6 | 7, entry) => assert_eq!(entry.or_insert(5), model.entry(key).or_insert(5)),
        (_, entry) => assert_eq!(
            entry.and_modify(|value| *value += 1).or_default(),
            model.entry(key).and_modify(|value| *value += 1).or_default()
        ),
    }
    assert_eq!((dict.len(), dict.is_empty()), (model.len(), model.is_empty()));
}

fn sorted<'a>(members: impl Iterator<Item = &'a u8>) -> Vec<u8> {
    let mut members = Vec::from_iter(members.take(100).copied());
    members.sort();
    members
}

proptest! {
    #[test]
    fn entries_and_bulk_edits_agree_with_btreemap(seed: u128, steps in vec((0..14u8, 0..50u8), 0..100)) {
        let (mut dict, mut model) = (Dict::with_seed(Seed::new(seed)), BTreeMap::new());
        for (kind, key) in steps {
            edit(&mut dict, &mut model, kind, key);
        }
        dict.assert_invariants();
        assert!(model.iter().all(|(key, value)| dict[key] == *value));
        check_iterator((&dict).into_iter().clone(), &model);
        check_iterator((&mut dict).into_iter(), &mut model);
        check_iterator(dict.keys(), model.keys());
        check_iterator(dict.values(), model.values());
        check_iterator(dict.values_mut(), model.values_mut());
        check_iterator(dict.clone().into_keys(), model.keys().copied());
        check_iterator(dict.clone().into_values(), model.values().copied());
        check_iterator(dict.drain(), model);
        assert!(dict.is_empty() && *dict.seed() == Seed::new(seed));
    }

    #[test]
    fn maps_are_equal_if_their_pairs_are(pairs in [(0..2u8, 0..2u8), (0..2u8, 0..2u8)], others in vec((0..2u8, 0..2u8), 0..3)) {
        let (dict, model) = (Dict::from(pairs), BTreeMap::from(pairs));
        let (mut other, other_model) = (Dict::new(), BTreeMap::from_iter(others));
        other.extend(&other_model);
        check_iterator(dict.iter(), &model);
        check_iterator(other.iter(), &other_model);
        assert_eq!([dict == other, other == dict], [model == other_model; 2]);
        assert!(dict == dict.clone());
    }

    #[test]
    fn a_set_agrees_with_btreeset(first: [u8; 2], steps in vec((0..8u8, 0..30u8), 0..60)) {
        let (mut set, mut model) = (DictSet::from(first), BTreeSet::from(first));
        for (kind, member) in steps {
            assert_eq!((set.get(&member), set.contains(&member)), (model.get(&member), model.contains(&member)));
            match kind {
                0 => assert_eq!(set.remove(&member), model.remove(&member)),
                1 => assert_eq!(set.take(&member), model.take(&member)),
                2 => { set.retain(|other| other % 8 != member); model.retain(|other| other % 8 != member) }
                3 => { set.extend(&[member]); model.extend(&[member]) }
                _ => assert_eq!(set.insert(member), model.insert(member)),
            }
            assert_eq!((set.len(), set.is_empty()), (model.len(), model.is_empty()));
        }
        check_iterator((&set).into_iter(), &model);
        check_iterator(set.clone().into_iter(), model.clone());
        check_iterator(set.drain(), model);
        assert!(set.is_empty());
    }

    #[test]
    fn set_algebra_agrees_with_btreeset(members in [vec(0..4u8, 0..6), vec(0..4u8, 0..6)]) {
        let [one, other] = members.clone().map(DictSet::from_iter);
        let [model, other_model] = members.map(BTreeSet::from_iter);
        assert_eq!(sorted(one.union(&other)), sorted(model.union(&other_model)));
        assert_eq!(sorted(one.intersection(&other)), sorted(model.intersection(&other_model)));
        assert_eq!(sorted(one.difference(&other)), sorted(model.difference(&other_model)));
        assert_eq!(one.is_subset(&other), model.is_subset(&other_model));
        assert_eq!(one.is_disjoint(&other), model.is_disjoint(&other_model));
        assert_eq!([one == other, one == one.clone()], [model == other_model, true]);
    }

    #[test]
    fn the_hash_is_siphash_under_the_whole_seed(key: [u64; 2], bytes: Vec<u8>, numbers: (u8, u32, u64, usize)) {
        let seed = Seed::new(u128::from(key[1]) << 64 | u128::from(key[0]));
        let mut reference = SipHasher13::new_with_keys(key[0], key[1]);
        assert_eq!(seed.hash_bytes(&bytes), reference.hash(&bytes));
        (&bytes, numbers).hash(&mut reference);
        assert_eq!(seed.hash_one((&bytes, numbers)), reference.finish());
        assert_eq!(format!("{seed:?} {:?}", seed.build_hasher()), "Seed(..) SeededHasher(..)");
        assert_ne!(Seed::default(), Seed::default());
    }
}

/// The cursors of a scan of a table that does not change.
fn cursors(mut step: impl FnMut(u64) -> u64) -> Vec<u64> {
    let mut cursor = Some(0);
    let next = || {
        let current = cursor?;
        cursor = Some(step(current)).filter(|&next| next != 0);
        Some(current)
    };
    std::iter::from_fn(next).take(1000).collect()
}

#[test]
fn the_map_has_the_room_the_cursor_and_the_pick_of_its_table() {
    let seed = Seed::new(1);
    for mut dict in [Dict::with_capacity(48), Dict::with_capacity_and_seed(48, seed)] {
        dict.extend([(7u8, 8u8)]);
        let mut seen = Vec::new();
        let steps = cursors(|cursor| dict.scan(cursor, |&key, &value| seen.push((key, value))));
        assert_eq!((steps, seen), (vec![0, 2, 1, 3], vec![(7, 8)]));
        assert_eq!((dict.random(|_| 0), format!("{dict:?}")), (Some((&7, &8)), "{7: 8}".into()));
        assert!(dict.allocation_size() > 4 * 7 * 2 && dict.stats().chains.len() == 4);
        dict.reserve(48);
        assert!(dict.is_rehashing() && dict.rehash(3) && !dict.rehash(1) && !dict.is_rehashing());
        dict.clear();
        assert_eq!((dict.len(), dict.allocation_size()), (0, 0));
    }
    assert_eq!(Dict::<u8, u8>::with_capacity_and_seed(48, seed).seed(), &seed);
}

#[test]
fn the_set_has_the_room_the_cursor_and_the_pick_of_its_table() {
    for mut set in [DictSet::with_capacity(48), DictSet::with_capacity_and_seed(48, Seed::new(1))] {
        set.insert(7u8);
        let mut seen = Vec::new();
        let steps = cursors(|cursor| set.scan(cursor, |&member| seen.push(member)));
        assert_eq!((steps, seen), (vec![0, 2, 1, 3], vec![7]));
        assert_eq!((set.random(|_| 0), format!("{set:?}")), (Some(&7), "{7}".into()));
        set.reserve(48);
        assert!(set.rehash(3) && !set.rehash(1));
        set.clear();
        assert!(set.is_empty());
    }
    let order = |key| {
        let mut set = DictSet::with_seed(Seed::new(key));
        set.extend(0..100u8);
        Vec::from_iter(set.into_iter().take(101))
    };
    assert!(order(1) == order(1) && order(1) != order(2), "the seed decides the order");
}

#[test]
fn a_table_walks_its_elements_in_each_way() {
    #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
    struct Number(u64);
    impl kermes_dict::Element for Number {
        fn hash(&self, seed: &Seed) -> u64 {
            seed.hash_one(self.0)
        }
    }
    let (mut table, mut model) = (Table::new(), Vec::new());
    for number in 0..30 {
        table.insert_unique(table.seed().hash_one(number), Number(number));
        model.push(Number(number));
        check_iterator(table.iter().clone(), &model);
        check_iterator(table.iter_mut(), &mut model);
        check_iterator(table.clone().into_iter(), model.clone());
    }
    table.retain(|number| number.0 == 7);
    assert_eq!(format!("{table:?}"), "{Number(7)}");
}

#[test]
fn an_intersection_looks_up_only_the_members_of_the_smaller_set() {
    #[derive(PartialEq, Eq)]
    struct Counted<'a>(u8, &'a Cell<usize>);
    impl Hash for Counted<'_> {
        fn hash<H: Hasher>(&self, state: &mut H) {
            self.1.update(|hashes| hashes + 1);
            self.0.hash(state);
        }
    }
    let hashes = Cell::new(0);
    let [small, big] =
        [3, 50].map(|len| DictSet::from_iter((0..len).map(|it| Counted(it, &hashes))));
    for (one, other) in [(&small, &big), (&big, &small)] {
        hashes.set(0);
        assert_eq!((one.intersection(other).take(51).count(), hashes.get()), (3, 3));
    }
}

#[test]
fn a_key_whose_hash_has_changed_is_found_out() {
    #[derive(PartialEq, Eq)]
    struct Fickle<'a>(&'a Cell<u8>);
    impl Hash for Fickle<'_> {
        fn hash<H: Hasher>(&self, state: &mut H) {
            self.0.get().hash(state);
        }
    }
    let (number, mut dict) = (Cell::new(1), Dict::with_seed(Seed::new(1)));
    dict.insert(Fickle(&number), ());
    dict.assert_invariants();
    number.set(2);
    assert!(catch_unwind(AssertUnwindSafe(|| dict.assert_invariants())).is_err());
}
