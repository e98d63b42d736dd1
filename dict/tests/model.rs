//! The table against a `BTreeMap` and the rules of resizing, and the promises of its cursor and its
//! random pick.

use std::collections::{BTreeMap, BTreeSet};

use kermes_dict::{Dict, Element, Seed, Stats, Table};
use proptest::collection::vec;
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// The sizes that the rules give a table's two arrays, and how far its rehash has come.
#[derive(Debug, Default)]
struct Shape {
    len: usize,
    buckets: usize,
    old_buckets: usize,
    moved: usize,
    is_held: bool,
}

impl Shape {
    fn is_rehashing(&self) -> bool {
        self.old_buckets > 0
    }

    fn slack(&self) -> usize {
        if self.is_held { 4 } else { 1 }
    }

    fn resize(&mut self, buckets: usize) {
        if self.len > 0 {
            self.old_buckets = self.buckets;
        }
        self.buckets = buckets;
    }

    fn reserve(&mut self, additional: usize) {
        let buckets = (self.len + additional).div_ceil(12).next_power_of_two();
        if additional > 0 && !self.is_rehashing() && buckets > self.buckets {
            self.resize(buckets);
        }
    }

    /// Below one element a bucket, it shrinks to six a bucket, but by no more than eight times.
    fn shrink_if_sparse(&mut self) {
        if !self.is_rehashing() && self.buckets > 1 && self.len * self.slack() < self.buckets {
            self.resize(self.len.div_ceil(6).next_power_of_two().max(self.buckets / 8));
        }
    }

    fn rehash(&mut self, mut buckets: usize) {
        while self.is_rehashing() && buckets > 0 {
            (self.moved, buckets) = (self.moved + 1, buckets - 1);
            if self.moved == self.old_buckets {
                let has_shrunk = self.buckets < self.old_buckets;
                (self.old_buckets, self.moved) = (0, 0);
                if has_shrunk {
                    self.shrink_if_sparse();
                }
            }
        }
    }

    /// A write moves one bucket, or eight of the sparse ones of a table that is shrinking.
    fn write(&mut self) {
        self.rehash(if self.buckets < self.old_buckets { 8 } else { 1 });
    }

    fn insert(&mut self) {
        if self.is_rehashing() {
            self.write();
        } else if self.len >= 12 * self.slack() * self.buckets {
            self.reserve(1);
        }
        self.len += 1;
    }

    fn lose(&mut self, count: usize) {
        self.len -= count;
        if count > 0 && self.len == 0 && (self.buckets > 1 || self.is_rehashing()) {
            *self = Self { is_held: self.is_held, ..Self::default() };
        } else if count > 0 {
            self.shrink_if_sparse();
        }
    }

    fn check(&self, Stats { chains, old_chains, moved, .. }: Stats) {
        let actual = (chains.len(), old_chains.len(), moved);
        assert_eq!(actual, (self.buckets, self.old_buckets, self.moved), "{self:?}");
        assert_eq!(chains.iter().chain(&old_chains[moved..]).sum::<usize>(), self.len);
    }
}

/// An element that is its own hash.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Hashed(u64);

impl Element for Hashed {
    fn hash(&self, _: &Seed) -> u64 {
        self.0
    }
}

/// Another element for each number, with a hash that looks random.
fn nth(number: usize) -> Hashed {
    Hashed((number as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(20))
}

/// A table of the first few elements, beside the shape that it must have.
#[derive(Default)]
struct Checked {
    table: Table<Hashed>,
    shape: Shape,
}

impl Checked {
    /// Inserts or removes elements, one by one.
    fn set_len(&mut self, len: usize) {
        let Self { table, shape } = self;
        while shape.len != len {
            if shape.len < len {
                table.insert_unique(nth(shape.len).0, nth(shape.len));
                shape.insert();
            } else {
                let last = nth(shape.len - 1);
                assert_eq!(table.remove(last.0, |&other| other == last), Some(last));
                shape.write();
                shape.lose(1);
            }
            assert_eq!(table.is_rehashing(), shape.is_rehashing(), "{shape:?}");
        }
    }

    fn reserve(&mut self, additional: usize) {
        self.table.reserve(additional);
        self.shape.reserve(additional);
    }

    fn rehash(&mut self, buckets: usize) {
        self.shape.rehash(buckets);
        assert_eq!(self.table.rehash(buckets), self.shape.is_rehashing());
    }

    fn hold(&mut self, is_held: bool) {
        self.table.hold_resizing(is_held);
        self.shape.is_held = is_held;
    }

    fn check(&self) {
        self.shape.check(self.table.stats());
        self.table.assert_invariants();
    }
}

/// Runs a scan to its end. `step` visits one cursor and gives the next.
fn scan_all(mut step: impl FnMut(u64) -> u64) {
    let mut cursor = 0;
    for _ in 0..1000 {
        cursor = step(cursor);
        if cursor == 0 {
            return;
        }
    }
    panic!("the scan has taken more steps than the table ever had buckets");
}

proptest! {
    #[test]
    fn dict_agrees_with_btreemap(seed: u128, runs in vec((any::<bool>(), 0..100u16, 1..100u16), 0..8)) {
        let (mut dict, mut model) = (Dict::with_seed(Seed::new(seed)), BTreeMap::new());
        let mut shape = Shape::default();
        for (insert, first, count) in runs {
            for key in first..first + count {
                let was_rehashing = shape.is_rehashing();
                if insert {
                    assert_eq!(dict.insert(key, Box::new(count)), model.insert(key, Box::new(count)));
                    if model.len() > shape.len { shape.insert(); }
                } else {
                    assert_eq!(dict.remove(&key), model.remove(&key));
                    shape.write();
                    shape.lose(shape.len - model.len());
                }
                assert_eq!(dict.is_rehashing(), shape.is_rehashing(), "{shape:?}");
                if was_rehashing { shape.check(dict.stats()); }
            }
            dict.assert_invariants();
        }
        assert!((0..200).all(|key| dict.get(&key) == model.get(&key)));
        assert!(BTreeMap::from_iter(dict.iter().take(201)).into_iter().eq(&model));
        assert!(dict.clone().into_iter().all(|(key, value)| model.remove(&key) == Some(value)));
        assert!(model.is_empty());
    }

    #[test]
    fn a_table_resizes_by_its_load(steps in vec((0..12u8, 0..10usize), 0..24)) {
        let mut checked = Checked::default();
        for (kind, number) in steps {
            match kind {
                0 => checked.hold(number % 2 == 0),
                1 | 2 => checked.reserve(number * number * number),
                3 | 4 => checked.rehash(number * number),
                5 | 6 => {
                    let kept = Vec::from_iter((0..number).map(nth));
                    checked.table.retain(|element| kept.contains(element));
                    checked.shape.lose(checked.shape.len.saturating_sub(number));
                }
                7 | 8 => checked.set_len(checked.shape.len.saturating_sub(1)),
                _ => checked.set_len(number * number),
            }
            checked.shape.check(checked.table.stats());
        }
        checked.check();
    }

    #[test]
    fn a_look_up_compares_only_elements_with_its_tag(tags in vec(0..6u64, 0..40), removed in vec(0..40u64, 0..20)) {
        // All are in one chain. The tags are two bits apart, since a match may drag in its neighbour.
        let with_tag = |(&tag, number): (&u64, u64)| Hashed((tag * 0x32) << 56 | number << 32);
        let (mut table, mut model) = (Table::new(), Vec::from_iter(tags.iter().zip(0..).map(with_tag)));
        for &element in &model {
            assert_eq!(*table.insert_unique(element.0, element), element);
        }
        for gone in model.extract_if(.., |element| removed.contains(&(element.0 >> 32 & 0xFF))) {
            assert_eq!(table.remove(gone.0, |&other| other == gone), Some(gone));
        }
        for tag in (0..7).map(|tag| tag * 0x32 % 0x100) {
            let mut expected = BTreeSet::from_iter(model.iter().filter(|it| it.0 >> 56 == tag));
            assert_eq!(table.find(tag << 56, |other| !expected.remove(other)), None);
            assert!(expected.is_empty());
        }
        for &element in &model {
            assert_eq!(table.find_mut(element.0, |&other| other == element).copied(), Some(element));
        }
        assert_eq!((&mut table).into_iter().take(41).count(), model.len());
    }

    #[test]
    fn a_scan_reports_what_stayed(stable in 1..40usize, changes in vec((0..4u8, 0..40usize), 1..20)) {
        let (mut checked, mut changes) = (Checked::default(), changes.into_iter().cycle());
        checked.reserve(12 * 64);
        checked.set_len(stable);
        let mut seen = BTreeSet::new();
        scan_all(|cursor| {
            let next = checked.table.scan(cursor, |&element| _ = seen.insert(element));
            match changes.next().unwrap() {
                (0, number) => checked.reserve(number * 30),
                (1, number) => checked.rehash(number),
                (_, number) => checked.set_len(stable + number % 4),
            }
            next
        });
        assert!((0..stable).all(|number| seen.contains(&nth(number))));
    }
}

#[test]
fn a_scan_of_a_still_table_counts_backwards_and_repeats_nothing() {
    let mut checked = Checked::default();
    // Eight buckets: at rest, growing to sixteen, and shrinking from thirty-two.
    for len in [90, 100, 300, 30] {
        checked.set_len(len);
        if len == 300 {
            continue;
        }
        let (mut cursors, mut seen, mut seen_mut) = (Vec::new(), Vec::new(), Vec::new());
        scan_all(|cursor| {
            cursors.push(cursor);
            let next = checked.table.scan(cursor, |&element| seen.push(element));
            assert_eq!(checked.table.scan_mut(cursor, |element| seen_mut.push(*element)), next);
            next
        });
        assert_eq!((cursors, &seen), (vec![0, 4, 2, 6, 1, 5, 3, 7], &seen_mut));
        assert!(seen.len() == len && (0..len).all(|number| seen.contains(&nth(number))));
    }
}

#[test]
fn a_table_of_many_segments_grows_and_shrinks() {
    let mut checked = Checked::default();
    checked.set_len(400);
    for buckets in [2048, 4096] {
        checked.rehash(usize::MAX);
        checked.reserve(12 * buckets - 400);
    }
    checked.rehash(1100);
    checked.check();
    assert_eq!((&checked.table).into_iter().take(401).count(), 400);
    checked.rehash(usize::MAX);
    checked.set_len(10);
    checked.rehash(usize::MAX);
    checked.check();
    assert!(checked.shape.buckets <= 10);
}

#[test]
fn held_resizing_waits_until_the_table_is_crowded() {
    let mut checked = Checked::default();
    checked.hold(true);
    // The hold outlasts an emptying.
    for _ in 0..2 {
        checked.set_len(48);
        assert_eq!(checked.table.stats().chains, [48]);
        checked.set_len(49);
        assert!(checked.table.is_rehashing());
        checked.table.clear();
        checked.shape.lose(49);
    }
}

/// Picks 100 times for each element, and checks the counts by the chi-squared test. Returns how
/// many numbers a pick drew.
fn check_fairness(table: &Table<Hashed>, numbers_below: usize) -> usize {
    let (mut rng, mut counts, mut draws) = (SmallRng::seed_from_u64(1), BTreeMap::new(), 0);
    for _ in 0..100 * table.len() {
        let pick = table.random(|limit| {
            assert!(limit <= numbers_below, "a bucket that has moved is not drawn");
            draws += 1;
            rng.random_range(0..limit)
        });
        *counts.entry(pick.unwrap().0).or_insert(0usize) += 1;
    }
    let chi_squared = counts.values().map(|count| count.abs_diff(100).pow(2)).sum::<usize>() / 100;
    assert!(counts.len() == table.len() && chi_squared < 2 * table.len() + 10, "{counts:?}");
    draws / (100 * table.len())
}

#[test]
fn random_picks_are_uniform_during_a_rehash() {
    let mut checked = Checked::default();
    assert_eq!(checked.table.random(|_| 0), None);
    checked.set_len(100);
    assert_eq!((checked.shape.buckets, checked.shape.old_buckets, checked.shape.moved), (16, 8, 3));
    assert!(check_fairness(&checked.table, 16 + 8 - 3) < 10);
}

#[test]
fn random_picks_are_uniform_in_a_table_that_is_nearly_empty() {
    let mut checked = Checked::default();
    checked.reserve(12 * 256);
    checked.set_len(5);
    check_fairness(&checked.table, 256);
}
