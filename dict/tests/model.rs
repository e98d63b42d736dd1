//! The table against a `BTreeMap`, and the promises of its cursor and its random pick.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;

use kermes_dict::map::Entry;
use kermes_dict::{Dict, DictSet, Element, Seed, Table};
use proptest::collection::vec;
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn dict_agrees_with_btreemap(seed: u128, runs in vec((any::<bool>(), 0..400u16, 1..200u16), 0..20)) {
        let (mut dict, mut model) = (Dict::with_seed(Seed::new(seed)), BTreeMap::new());
        for (insert, first, count) in runs {
            for key in first..first + count {
                if insert { prop_assert_eq!(dict.insert(key, Box::new(count)), model.insert(key, Box::new(count))); }
                else { prop_assert_eq!(dict.remove(&key), model.remove(&key)); }
                if key % 8 == 0 { dict.assert_invariants(); }
            }
            prop_assert!((0..600).all(|key| dict.get(&key) == model.get(&key)));
            prop_assert!(dict.iter().collect::<BTreeMap<_, _>>().into_iter().eq(&model));
            prop_assert_eq!(&dict.clone().into_iter().collect::<BTreeMap<_, _>>(), &model);
        }
    }

    #[test]
    fn entries_and_bulk_edits_agree_with_btreemap(seed: u128, steps in vec((0..40u8, 0..300u16), 0..600)) {
        let (mut dict, mut model) = (Dict::with_seed(Seed::new(seed)), BTreeMap::new());
        for (kind, key) in steps {
            match kind {
                0 => {
                    let keep = |other: &u16, value: &mut u16| { *value += 1; !other.is_multiple_of(key + 1) };
                    dict.retain(keep);
                    model.retain(keep);
                }
                1 => {
                    dict.iter_mut().for_each(|(key, value)| *value += key % 3);
                    model.iter_mut().for_each(|(key, value)| *value += key % 3);
                }
                2..10 => match dict.entry(key) {
                    Entry::Occupied(entry) => prop_assert_eq!(Some(entry.remove_entry()), model.remove_entry(&key)),
                    Entry::Vacant(entry) => prop_assert!(!model.contains_key(entry.key())),
                },
                _ => prop_assert_eq!(
                    dict.entry(key).and_modify(|value| *value += 1).or_default(),
                    model.entry(key).and_modify(|value| *value += 1).or_default()
                ),
            }
            dict.assert_invariants();
        }
        prop_assert!(dict.keys().zip(dict.values()).all(|(key, value)| dict[key] == *value));
        prop_assert_eq!(dict.drain().collect::<BTreeMap<_, _>>(), model);
        prop_assert!(dict.is_empty());
    }

    #[test]
    fn set_algebra_agrees_with_btreeset(members in [vec(0..12u8, 0..12), vec(0..12u8, 0..12)]) {
        let [one, other] = members.clone().map(DictSet::from_iter);
        let [model, other_model] = members.map(BTreeSet::from_iter);
        let sorted = |mut members: Vec<u8>| { members.sort(); members };
        prop_assert_eq!(sorted(one.union(&other).copied().collect()), Vec::from_iter(&model | &other_model));
        prop_assert_eq!(sorted(one.intersection(&other).copied().collect()), Vec::from_iter(&model & &other_model));
        prop_assert_eq!(sorted(one.difference(&other).copied().collect()), Vec::from_iter(&model - &other_model));
        prop_assert_eq!(one.is_subset(&other), model.is_subset(&other_model));
        prop_assert_eq!(one.is_disjoint(&other), model.is_disjoint(&other_model));
        prop_assert_eq!(one == other, model == other_model);
    }

    #[test]
    fn a_scan_reports_what_stayed(seed: u128, stable in 0..60u32, sizes in vec(0..1500u32, 1..40)) {
        let mut set = DictSet::with_seed(Seed::new(seed));
        set.extend(0..stable);
        let (mut seen, mut cursor, mut extra) = (BTreeSet::new(), 0, 0);
        for &size in sizes.iter().cycle() {
            set.extend((extra..size).map(|n| 1000 + n));
            (size..extra).for_each(|n| assert!(set.remove(&(1000 + n))));
            extra = size;
            cursor = set.scan(cursor, |&member| _ = seen.insert(member));
            if cursor == 0 { break; }
        }
        prop_assert!((0..stable).all(|member| seen.contains(&member)));
    }
}

#[test]
fn a_table_of_many_segments_grows_and_shrinks() {
    let mut dict: Dict<u32, u32> = (0..103_000).map(|n| (n, n)).collect();
    assert!(dict.stats().moved > 1024, "the rehash has freed a segment");
    dict.assert_invariants();
    assert_eq!(dict.iter().count(), 103_000);
    assert!((10..103_000).all(|n| dict.remove(&n) == Some(n)));
    while dict.rehash(100) {}
    dict.assert_invariants();
    assert!(dict.stats().chains.len() <= 10);
}

#[test]
fn random_picks_are_uniform_during_a_rehash() {
    let mut dict = Dict::with_seed(Seed::new(3));
    dict.extend((0..199usize).map(|n| (n, ())));
    assert!(dict.stats().moved > 0);
    let (mut rng, mut counts) = (SmallRng::seed_from_u64(1), [0; 199]);
    (0..199_000).for_each(|_| counts[*dict.random(|n| rng.random_range(0..n)).unwrap().0] += 1);
    assert!(counts.iter().all(|count| (850..1150).contains(count)), "{counts:?}");
}

struct Numbered(u64);

impl Element for Numbered {
    fn hash(&self, seed: &Seed) -> u64 {
        seed.hash_one(self.0)
    }
}

#[test]
fn held_resizing_waits_until_the_table_is_crowded() {
    let mut table = Table::new();
    table.hold_resizing(true);
    for n in 100..149 {
        assert_eq!(table.stats().chains.len(), usize::from(n > 100));
        table.insert_unique(Numbered(n).hash(table.seed()), Numbered(n));
    }
    assert!(table.is_rehashing());
}
