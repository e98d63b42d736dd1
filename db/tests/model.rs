//! The keyspace against a plain map, and the promises of expiry and eviction.

use std::collections::BTreeMap;

use kermes_db::*;
use object::StrRef;
use proptest::collection::vec;
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

const SET: Event = Event::new(Class::String, "set");

fn put(keyspace: &mut Keyspace, key: &str, deadline: Deadline) {
    keyspace.select(0).put_string(key.into(), StrRef::new(b"v"), deadline, SET);
}

#[derive(Debug, Clone)]
enum Step {
    Put(Vec<u8>, Option<i64>),
    Append,
    Deadline(Option<i64>),
    Remove,
    Wait(i64),
}

fn step() -> impl Strategy<Value = Step> {
    let span = || prop_oneof![0..50i64, 60_000..200_000i64, (1i64 << 26)..(1 << 28)];
    let ttl = || proptest::option::of(prop_oneof![9 => span(), 1 => Just(1 << 60)]);
    let value = prop_oneof![vec(b'0'..b';', 0..9), Just(vec![b'x'; 5000])];
    prop_oneof![
        3 => (value, ttl()).prop_map(|(value, ttl)| Step::Put(value, ttl)),
        1 => Just(Step::Append),
        2 => ttl().prop_map(Step::Deadline),
        1 => Just(Step::Remove),
        1 => span().prop_map(Step::Wait),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(100))]

    #[test]
    fn keyspace_agrees_with_a_map(slots: bool, steps in vec((0..30u8, step()), 0..200)) {
        let mut keyspace = if slots { Keyspace::with_slots(Seed::new(1)) } else { Keyspace::new(1, Seed::new(1)) };
        let (mut model, mut now) = (BTreeMap::<[u8; 1], (Vec<u8>, Option<i64>)>::new(), 0);
        for (name, step) in steps {
            let (name, mut db) = ([name], keyspace.select(0));
            let key = Key::from(&name);
            match step {
                Step::Put(value, ttl) => {
                    db.put_string(key, StrRef::new(&value), ttl.map_or(Deadline::Clear, |ttl| Deadline::At(now + ttl)), SET);
                    model.insert(name, (value, ttl.map(|ttl| now + ttl)));
                }
                Step::Append => {
                    let mut string = db.edit_string(key).unwrap();
                    string.bytes_mut().extend_from_slice(b"+");
                    string.changed(SET, 1);
                    model.entry(name).or_default().0.push(b'+');
                }
                Step::Deadline(ttl) => {
                    let deadline = ttl.map(|ttl| now + ttl);
                    let found = model.get_mut(&name).map(|entry| entry.1 = deadline).is_some();
                    prop_assert_eq!(db.set_deadline(key, deadline, Event::EXPIRE), found);
                }
                Step::Remove => prop_assert_eq!(db.remove(key, Event::DEL), model.remove(&name).is_some()),
                Step::Wait(millis) => {
                    now += millis;
                    keyspace.set_now_ms(now);
                    while keyspace.expire_due() {}
                    model.retain(|_, (_, deadline)| deadline.is_none_or(|deadline| deadline >= now));
                    let overdue = keyspace.entries(0).filter_map(Entry::deadline_ms).any(|deadline| deadline < now - 8);
                    prop_assert!(!overdue);
                }
            }
        }
        let (db, mut seen, mut cursor) = (keyspace.select(0), BTreeMap::new(), 0);
        loop {
            cursor = db.scan(cursor, |entry| {
                let text = db.read_string(entry.key().into()).unwrap().unwrap().text().to_vec();
                seen.insert([entry.key()[0]], (text, entry.deadline_ms()));
            });
            if cursor == 0 { break; }
        }
        prop_assert_eq!(&seen, &model);
        keyspace.settle();
        prop_assert_eq!(keyspace.find_wrong_sizes(), None);
        prop_assert_eq!(keyspace.lengths(0).bins(object::Kind::String).map(|bin| bin.1).sum::<usize>(), model.len());
        prop_assert_eq!(keyspace.deadline_count(0), model.values().filter(|entry| entry.1.is_some()).count());
    }
}

#[test]
fn renewed_deadlines_do_not_pile_up_timers() {
    let mut keyspace = Keyspace::new(1, Seed::new(1));
    for round in 0..100_000 {
        put(&mut keyspace, "session", Deadline::Clear);
        put(&mut keyspace, "session", Deadline::At(1_000_000 + round));
        keyspace.compact_deadlines();
    }
    assert!(keyspace.overhead_bytes(0).expiry_index < 16 * 1024);
    keyspace.set_now_ms(1_100_010);
    while keyspace.expire_due() {}
    assert_eq!(keyspace.key_count(0), 0);
}

#[test]
fn the_record_has_an_expiry_before_the_write_that_met_it() {
    let (mut keyspace, mut changes) = (Keyspace::new(1, Seed::new(1)), Changes::default());
    put(&mut keyspace, "old", Deadline::At(5));
    keyspace.set_now_ms(6);
    keyspace.set_interest(Interest::Misses);
    assert!(keyspace.select(0).read_entry("old".into()).is_none());
    put(&mut keyspace, "copy", Deadline::Clear);
    keyspace.take_changes(&mut changes);
    assert!(
        changes.iter().map(|change| change.event.name()).eq(["expired", "keymiss", "new", "set"])
    );
}

#[test]
fn a_replica_hides_an_expired_key_but_keeps_it() {
    let mut keyspace = Keyspace::new(1, Seed::new(1));
    put(&mut keyspace, "k", Deadline::At(5));
    keyspace.set_now_ms(100);
    keyspace.set_expired(Expired::Hide);
    assert!(keyspace.select(0).read_entry("k".into()).is_none() && !keyspace.expire_due());
    keyspace.settle();
    keyspace.set_expired(Expired::Keep);
    assert!(keyspace.select(0).read_entry("k".into()).is_some());
}

#[test]
fn eviction_spares_hot_keys_and_those_that_are_no_candidates() {
    let (mut keyspace, mut rng) = (Keyspace::new(1, Seed::new(1)), SmallRng::seed_from_u64(1));
    let mut below = |n| rng.random_range(0..n);
    (0..1000).for_each(|n| put(&mut keyspace, &format!("cold{n}"), Deadline::Clear));
    keyspace.set_now_ms(60_000);
    (0..200).for_each(|n| put(&mut keyspace, &format!("hot{n}"), Deadline::At(1 << 40)));
    assert!((0..500).all(|_| keyspace.evict_one(Eviction::new(Candidates::All, Order::Coldest), &mut below)));
    assert_eq!(keyspace.deadline_count(0), 200);
    while keyspace.evict_one(Eviction::new(Candidates::Volatile, Order::Random), &mut below) {}
    assert_eq!((keyspace.key_count(0), keyspace.deadline_count(0)), (500, 0));
}

#[test]
fn slots_are_those_of_redis() {
    assert_eq!(
        [b"123456789", &b"foo"[..], b"{foo}.bar", b""].map(slot_of),
        [0x31c3, 12182, 12182, 0]
    );
    assert_ne!(slot_of(b"{}foo"), slot_of(b"foo"));

    let mut keyspace = Keyspace::with_slots(Seed::new(1));
    for key in ["foo", "{foo}.bar", "other"] {
        put(&mut keyspace, key, Deadline::Clear);
    }
    assert_eq!(keyspace.entries_in_slot(12182).len(), 2);
}

#[test]
fn a_keyspace_can_move_to_another_thread() {
    let mut keyspace = Keyspace::new(1, Seed::new(1));
    put(&mut keyspace, "k", Deadline::Clear);
    assert_eq!(std::thread::spawn(move || keyspace.flush_in_background(0)).join().unwrap(), 1);
}
