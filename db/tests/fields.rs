//! Field deadlines against a plain map, and the bounds on the work of expiring them.

use std::collections::{BTreeMap, BTreeSet};

use kermes_db::*;
use object::{Hash, Item, Limits, StrRef};
use proptest::collection::vec;
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

const CHANGE: Event = Event::new(Class::Hash, "hset");

fn put(keyspace: &mut Keyspace, key: &[u8], field: &[u8], deadline_ms: Option<i64>, packed: usize) {
    let (mut db, mut limits) = (keyspace.select(0), Limits::default());
    limits.hash_max_listpack_entries = packed;
    db.expire_fields(key.into(), [field]);
    let mut hash = db.edit_or_create::<Hash>(key.into()).unwrap();
    hash.insert(field, b"v", &limits);
    assert!(deadline_ms.is_none_or(|time| hash.set_deadline(field, time, &limits)));
    hash.changed(CHANGE, 1);
}

#[derive(Debug, Clone)]
enum Step {
    Put(u8, Option<i64>),
    RemoveField(u8),
    Rename(u8),
    Overwrite,
    /// With or without active expiry.
    Wait(i64, bool),
}

fn step() -> impl Strategy<Value = Step> {
    let span = || prop_oneof![0..10i64, 60_000..200_000i64].prop_map(|span| span * 16);
    prop_oneof![
        20 => (0..12u8, proptest::option::of(span())).prop_map(|(field, ttl)| Step::Put(field, ttl)),
        4 => (0..12u8).prop_map(Step::RemoveField),
        1 => (0..3u8).prop_map(Step::Rename),
        1 => Just(Step::Overwrite),
        3 => (span(), any::<bool>()).prop_map(|(span, active)| Step::Wait(span, active)),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(100))]

    #[test]
    fn fields_agree_with_a_map(packed in 0..14usize, steps in vec((0..3u8, step()), 0..150)) {
        let (mut keyspace, mut now) = (Keyspace::new(1, Seed::new(1)), 16);
        let mut model = [(); 3].map(|()| BTreeMap::<u8, Option<i64>>::new());
        let mut rng = SmallRng::seed_from_u64(1);
        let mut below = |n| rng.random_range(0..n);
        keyspace.set_now_ms(now);
        for (number, step) in steps {
            let (name, fields) = ([number], &mut model[usize::from(number)]);
            let (key, mut db) = (Key::from(&name), keyspace.select(0));
            match step {
                Step::Put(field, ttl) => {
                    put(&mut keyspace, &name, &[field], ttl.map(|ttl| now + ttl), packed);
                    fields.insert(field, ttl.map(|ttl| now + ttl));
                }
                Step::RemoveField(field) => {
                    db.expire_fields(key, [&[field][..]]);
                    let was_there = db.edit::<Hash>(key).unwrap().is_some_and(|mut hash| {
                        hash.changed(CHANGE, 1);
                        hash.remove(&[field])
                    });
                    prop_assert_eq!(was_there, fields.remove(&field).is_some());
                }
                Step::Rename(other) => {
                    if let Some(entry) = db.take(key, CHANGE) {
                        db.put_entry(entry.renamed(&[other]), CHANGE);
                        model[usize::from(other)] = std::mem::take(fields);
                    }
                }
                Step::Overwrite => {
                    db.put_string(key, StrRef::Int(1), Deadline::Clear, CHANGE);
                    db.remove(key, CHANGE);
                    fields.clear();
                }
                Step::Wait(span, active) => {
                    now += span;
                    keyspace.set_now_ms(now);
                    model.iter_mut().for_each(|fields| fields.retain(|_, time| time.is_none_or(|time| time >= now)));
                    while active && keyspace.expire_due() {}
                    let timed = model.iter().filter(|fields| fields.values().any(Option::is_some));
                    prop_assert!(!active || keyspace.timed_hash_count(0) == timed.count());
                }
            }
            keyspace.settle();
            let db = keyspace.select(0);
            let expected = &model[usize::from(number)];
            let Some(hash) = db.read_fields(key).unwrap() else {
                prop_assert!(expected.is_empty());
                continue;
            };
            let name_of = |(field, _): (Item, Item)| field.text()[0];
            let seen = hash.iter().map(name_of).map(|field| (field, hash.deadline_ms(&[field])));
            prop_assert_eq!((hash.len(), &seen.collect()), (expected.len(), expected));
            let distinct = BTreeSet::from_iter(hash.random_distinct(3, &mut below).into_iter().map(name_of));
            let repeated = Vec::from_iter(hash.random_repeated(&mut below).take(3).map(name_of));
            prop_assert_eq!((distinct.len(), repeated.is_empty()), (expected.len().min(3), expected.is_empty()));
            prop_assert!(distinct.iter().chain(&repeated).all(|field| expected.contains_key(field)));
        }
    }
}

#[test]
fn a_huge_hash_expires_in_slices_that_name_their_fields() {
    let (mut keyspace, mut changes) = (Keyspace::new(1, Seed::new(1)), Changes::default());
    (0..5000u32).for_each(|field| put(&mut keyspace, b"k", &field.to_be_bytes(), Some(100), 0));
    keyspace.set_interest(Interest::Removals);
    keyspace.set_now_ms(200);
    assert_eq!(keyspace.select(0).read_fields("k".into()).unwrap().unwrap().len(), 0);
    keyspace.settle();
    let mut expired = BTreeSet::new();
    while keyspace.has_changes() {
        keyspace.take_changes(&mut changes);
        let fields: Vec<_> = changes.iter().flat_map(|change| change.fields.to_vec()).collect();
        assert!(fields.len() <= 128);
        expired.extend(fields);
        keyspace.expire_due();
    }
    assert_eq!((expired.len(), keyspace.counters().expired_fields), (5000, 5000));
    assert_eq!((keyspace.key_count(0), keyspace.timed_hash_count(0)), (0, 0));
}

#[test]
fn timers_do_not_pile_up_when_a_deadline_keeps_coming_closer() {
    let mut keyspace = Keyspace::new(1, Seed::new(1));
    (0..5000).for_each(|turn| put(&mut keyspace, b"k", b"f", Some(10_000 - turn), 9));
    while keyspace.compact_deadlines() {}
    assert!(keyspace.overhead_bytes(0).expiry_index < 100);
    keyspace.set_now_ms(5100);
    while keyspace.expire_due() {}
    assert_eq!(keyspace.key_count(0), 0);
}
