//! An array against a `BTreeMap`, live and frozen.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use kermes_object::frozen::Meter;
use kermes_object::module::ValueType;
use kermes_object::{Array, Digest, Value};
use proptest::collection::vec;
use proptest::prelude::*;

#[derive(Debug, Clone)]
enum Step {
    /// Some neighbouring indexes get elements of these lengths.
    Set(u64, Vec<usize>),
    Remove(u64, u64),
    Seek(u64),
    Relocate(u64),
}

/// Near the start, across the end of a slice far away, or at the very end.
fn index() -> impl Strategy<Value = u64> {
    prop_oneof![4 => 0..700u64, 1 => (1u64 << 40) - 9..(1 << 40) + 9, 1 => u64::MAX - 99..u64::MAX]
}

fn step() -> impl Strategy<Value = Step> {
    let len = prop_oneof![4 => 0..3usize, 1 => 126..130usize, 1 => 255..258usize];
    prop_oneof![
        8 => (index(), prop_oneof![vec(len.clone(), 1), vec(len, 1..90)])
            .prop_map(|(first, lens)| Step::Set(first, lens)),
        3 => (index(), 0..9u64).prop_map(|(low, len)| Step::Remove(low, low.saturating_add(len))),
        1 => (index(), index()).prop_map(|(low, high)| Step::Remove(low, high)),
        1 => index().prop_map(Step::Seek),
        1 => (0..9u64).prop_map(Step::Relocate),
    ]
}

#[derive(Default)]
struct Pair {
    array: Array,
    model: BTreeMap<u64, Vec<u8>>,
    writes: u8,
}

impl Pair {
    fn apply(&mut self, step: &Step) {
        match *step {
            Step::Set(first, ref lens) => {
                for (index, &len) in (first..=Array::INDEX_MAX).zip(lens) {
                    self.writes = self.writes.wrapping_add(1);
                    let element = vec![self.writes; len];
                    let was_hole = self.array.set(index, &element);
                    assert_eq!(was_hole, self.model.insert(index, element).is_none());
                }
            }
            Step::Remove(low, high) => {
                let old_count = self.model.len();
                self.model.retain(|index, _| !(low..=high).contains(index));
                assert_eq!(self.array.remove(low..=high), old_count - self.model.len());
            }
            Step::Seek(index) => self.array.seek(index),
            Step::Relocate(cursor) => _ = self.array.relocate(cursor, &mut |_| true),
        }
    }
}

fn commands_of(array: &Array) -> Vec<Vec<Vec<u8>>> {
    let mut commands = Vec::new();
    let mut write = |words: &[&[u8]]| {
        commands.push(words.iter().map(|word| word.to_vec()).collect());
        Ok(())
    };
    array.rewrite(b"key", &mut write).unwrap();
    commands
}

fn filled(indexes: impl IntoIterator<Item = u64>, element: &[u8]) -> Array {
    let mut array = Array::default();
    indexes.into_iter().for_each(|index| _ = array.set(index, element));
    array
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn an_array_agrees_with_a_btreemap(steps in vec((step(), index(), index()), 1..60)) {
        let mut pair = Pair::default();
        for (step, from, to) in steps {
            pair.apply(&step);
            let Pair { array, model, .. } = &pair;
            prop_assert_eq!(array.count(), model.len());
            prop_assert_eq!(array.span(), model.keys().next_back().map_or(0, |last| last + 1));
            prop_assert_eq!(array.get(from), model.get(&from).map(Vec::as_slice));
            let range = model.range(from.min(to)..=from.max(to));
            let mut expected = Vec::from_iter(range.map(|(&index, it)| (index, it.as_slice())));
            if from > to {
                expected.reverse();
            }
            prop_assert_eq!(Vec::from_iter(array.scan(from, to)), expected);
        }
        // Neither its form nor its count of bytes depends on how it came about.
        let mut fresh = Array::default();
        fresh.seek(pair.array.next_index());
        for (&index, element) in &pair.model {
            prop_assert_eq!(pair.array.get(index), Some(element.as_slice()));
            fresh.set(index, element);
        }
        prop_assert_eq!(fresh.memory_usage(), pair.array.memory_usage());
        prop_assert_eq!(fresh, pair.array);
    }

    #[test]
    fn small_integers_are_read_as_each_would_be(
        numbers in vec((0..100_000_000u32, 0..8u32), 1..=64),
        intruder in proptest::option::of((0..64u64, vec(prop_oneof![b'/'..=b':', any::<u8>()], 0..10))),
    ) {
        let mut array = Array::default();
        for (index, (number, dropped)) in (0..).zip(numbers) {
            array.set(index, (number / 10u32.pow(dropped)).to_string().as_bytes());
        }
        if let Some((index, element)) = intruder {
            array.set(index, &element);
        }
        let parse = |(_, text)| {
            u32::try_from(kermes_object::number::parse_integer(text)?).ok().filter(|&it| it < 100_000_000)
        };
        let expected: Option<Vec<u32>> = array.scan(0, 63).map(parse).collect();
        let (slice, mut room) = (array.scan_by_slices(0, 63).next().unwrap(), [0; 64]);
        prop_assert_eq!(slice.to_small_integers(&mut room), expected.as_deref());
    }

    #[test]
    fn a_frozen_array_stays_as_it_was(
        before in vec(step(), 1..40),
        meanwhile in vec(vec(step(), 0..6), 1..20),
    ) {
        let (mut pair, meter) = (Pair::default(), Meter::default());
        before.iter().for_each(|step| pair.apply(step));
        let (expected, mut found) = (commands_of(&pair.array), Vec::new());
        let frozen = pair.array.freeze(&meter).unwrap();
        let mut meanwhile = meanwhile.iter();
        let mut go_on = || meanwhile.next().into_iter().flatten().for_each(|it| pair.apply(it));
        go_on();
        frozen.rewrite(b"key", &mut |words| {
            found.push(Vec::from_iter(words.iter().map(|word| word.to_vec())));
            go_on();
            Ok(())
        })?;
        prop_assert_eq!(found, expected);
        prop_assert_eq!(meter.bytes(), 0);
    }

    #[test]
    fn a_ring_keeps_the_latest_elements_through_changes_of_its_size(
        writes in vec((prop_oneof![1..5u64, 60..70u64], 1..80u8), 1..12),
    ) {
        let (mut array, mut latest) = (Array::default(), Vec::new());
        for (round, (size, count)) in (0..).zip(writes) {
            let elements = Vec::from_iter((0..count).map(|number| [round, number]));
            array.push_in_ring(NonZeroU64::new(size).unwrap(), elements.iter().map(|it| &it[..]));
            latest.extend(elements);
            latest.drain(..latest.len().saturating_sub(size as usize));

            let mut found = Vec::from_iter(array.scan(0, u64::MAX).map(|(_, element)| element));
            found.rotate_left(array.next_index() as usize);
            prop_assert_eq!(&found, &latest);
        }
    }
}

#[test]
fn a_write_to_a_frozen_array_sets_aside_one_slice_and_the_long_element_that_it_replaces() {
    let (mut array, meter) = (filled(0..1000, &[7; 10_000]), Meter::default());
    let _frozen = array.freeze(&meter);
    let at_start = meter.bytes();
    assert_eq!(array.remove(1000..=1020), 0);
    array.set(5000, b"past the end");
    assert_eq!(meter.bytes(), at_start);
    array.set(500, b"short");
    assert!((10_000..12_000).contains(&meter.bytes()), "{}", meter.bytes());
}

#[test]
fn a_short_element_costs_about_two_bytes_beside_its_own_and_a_hole_none() {
    let bytes_each =
        |step: u64| filled((0..6400).map(|it| it * step), b"1234").memory_usage() / 6400;
    assert_eq!((bytes_each(1), bytes_each(1 << 10), bytes_each(1 << 50)), (6, 77, 77));
}

#[test]
fn relocation_offers_every_element() {
    let mut array = filled((0..100).map(|it| it * 64), &[1; 200]);
    let addresses = |array: &Array| Vec::from_iter(array.scan(0, 6400).map(|it| it.1.as_ptr()));
    let (mut unseen, mut cursor) = (addresses(&array), 0);
    loop {
        cursor = array.relocate(cursor, &mut |address| {
            unseen.retain(|&other| other != address);
            false
        });
        if cursor == 0 {
            break;
        }
    }
    assert_eq!(unseen, []);

    let before = addresses(&array);
    array.relocate(0, &mut |_| true);
    assert_ne!(addresses(&array)[0], before[0]);
}

#[test]
fn the_digest_is_that_of_redis_and_takes_no_step_for_a_huge_gap() {
    let digest = |array: Array| {
        let mut digest = Digest::default();
        digest.mix_value(Value::from(array).view());
        digest.to_string()
    };
    let mut array = filled([2], b"x");
    array.set(3, b"y");
    assert_eq!(digest(array), "1529b1373ea5d63f5ff3352de7521913f5aa54e1");
    assert_ne!(digest(filled([1 << 60], b"x")), digest(filled([1 << 61], b"x")));
}
