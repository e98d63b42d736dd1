//! The table against a `BTreeMap`, and the promises of its cursor and its random pick.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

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

/// An element whose hash is its number, and panics for 13.
struct Numbered(u64, #[expect(dead_code, reason = "it counts the living")] Rc<()>);

impl Element for Numbered {
    fn hash(&self, _: &Seed) -> u64 {
        assert_ne!(self.0, 13);
        self.0
    }
}

#[test]
fn a_panicking_hash_leaves_a_sound_table() {
    let (mut table, living) = (Table::default(), Rc::new(()));
    let fill = || (0..40).for_each(|n| _ = table.insert_unique(n, Numbered(n, living.clone())));
    assert!(catch_unwind(AssertUnwindSafe(fill)).is_err());
    assert_eq!(table.iter().count(), Rc::strong_count(&living) - 1);
    table.assert_invariants();
}

#[test]
fn held_resizing_waits_until_the_table_is_crowded() {
    let (mut table, living) = (Table::default(), Rc::new(()));
    table.hold_resizing(true);
    for n in 100..149 {
        assert_eq!(table.stats().chains.len(), usize::from(n > 100));
        table.insert_unique(n, Numbered(n, living.clone()));
    }
    assert!(table.is_rehashing());
}
