//! A snapshot in slices, under random writes, against a copy taken at its start.

use kermes_db::*;
use object::frozen::{Frozen, Meter};
use object::{Limits, Set, StrRef, ValueRef};
use proptest::collection::vec;
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

const EVENT: Event = Event::UNPUBLISHED;
const KEYS: usize = 600;

#[derive(Debug, Clone)]
enum Step {
    Put(usize),
    Append,
    /// Opens the value, and leaves it as it is.
    Touch,
    AddMembers(usize),
    Empty,
    Deadline(i64),
    Remove,
    Move(usize, usize),
    /// Enough keys come or go for the table to resize.
    Fill,
    Drain,
    Expire,
    Evict,
    Rehash,
    Swap,
    Flush,
    Replace,
    Scan,
    /// So many times that the generations can run out.
    Restart(usize),
}

fn step() -> impl Strategy<Value = Step> {
    use Step::*;
    let rare = prop::sample::select(vec![Fill, Drain, Swap, Flush, Replace]);
    prop_oneof![
        4 => prop_oneof![0..3usize, Just(500), Just(20_000)].prop_map(Put),
        4 => (1..200usize).prop_map(AddMembers),
        3 => (0..5i64).prop_map(Deadline),
        3 => (0..2usize, 0..KEYS).prop_map(|(db, key)| Move(db, key)),
        16 => prop::sample::select(vec![Append, Touch, Empty, Remove, Expire, Evict, Rehash, Scan]),
        2 => rare,
        1 => (1..10usize).prop_map(Restart),
    ]
}

fn describe(db: usize, entry: &Entry) -> String {
    let value = match entry.value() {
        ValueRef::String(string) => format!("{} {:?}", string.len(), string.text().last()),
        ValueRef::Set(set) => format!("{} members", set.len()),
        other => unreachable!("{other:?}"),
    };
    format!("{db} {:?} {:?} {value}", entry.key(), entry.deadline_ms())
}

fn describe_frozen(FrozenEntry { db, entry, value, .. }: FrozenEntry) -> String {
    let value = match value {
        Frozen::String(string) => {
            let bytes: Vec<u8> = string.pieces().flat_map(Result::unwrap).collect();
            format!("{} {:?}", bytes.len(), bytes.last())
        }
        Frozen::Set(set) => {
            let mut members = Vec::new();
            set.try_for_each(|member| {
                members.push(member.to_vec());
                Ok(())
            })
            .unwrap();
            format!("{} members", members.len())
        }
        other => unreachable!("{other:?}"),
    };
    format!("{db} {:?} {:?} {value}", entry.key(), entry.deadline_ms())
}

fn begin(keyspace: &mut Keyspace, freezes: bool) {
    if freezes {
        keyspace.begin_freezing_snapshot(Meter::default());
    } else {
        keyspace.begin_snapshot();
    }
}

fn copy_of(keyspace: &Keyspace) -> Vec<String> {
    let of = |db| keyspace.entries(db).map(move |entry| describe(db, entry));
    (0..keyspace.database_count()).flat_map(of).collect()
}

fn put(db: &mut Database, key: usize, value: &[u8]) {
    db.put_string((&key.to_string()).into(), StrRef::new(value), Deadline::Clear, EVENT);
}

fn apply(keyspace: &mut Keyspace, db: usize, number: usize, step: &Step, freezes: bool) {
    let (name, last_db, now_ms) =
        (number.to_string(), keyspace.database_count() - 1, keyspace.now_ms());
    let (key, mut selected) = (Key::from(&name), keyspace.select(db.min(last_db)));
    match *step {
        Step::Put(len) => put(&mut selected, number, &vec![b'x'; len]),
        Step::Append => {
            if let Ok(mut string) = selected.edit_string(key) {
                if number.is_multiple_of(2) {
                    string.append(b"+");
                } else {
                    string.bytes_mut().extend_from_slice(b"+");
                }
                string.changed(EVENT, 1);
            }
        }
        Step::Touch => _ = selected.edit::<Set>(key),
        Step::AddMembers(count) => {
            if selected.peek_as::<Set>(key).is_err() {
                selected.remove(key, EVENT);
            }
            let mut set = selected.edit_or_create::<Set>(key).unwrap();
            for member in set.len()..set.len() + count {
                set.insert(format!("m{member}").as_bytes(), &Limits::default());
            }
            set.changed(EVENT, count);
        }
        Step::Empty => {
            if let Ok(Some(mut set)) = selected.edit::<Set>(key) {
                *set = Set::default();
                set.changed(EVENT, 1);
            }
        }
        Step::Deadline(ttl_ms) => _ = selected.set_deadline(key, Some(now_ms + ttl_ms), EVENT),
        Step::Remove => _ = selected.remove(key, EVENT),
        Step::Move(to_db, to_key) => {
            if let Some(entry) = selected.take(key, EVENT) {
                selected
                    .select(to_db.min(last_db))
                    .put_entry(entry.renamed(to_key.to_string().as_bytes()), EVENT);
            }
        }
        Step::Fill => (0..4 * number).for_each(|key| put(&mut selected, KEYS + key, b"filler")),
        Step::Drain => (number / 8..5 * KEYS)
            .for_each(|key| _ = selected.remove((&key.to_string()).into(), EVENT)),
        Step::Expire => {
            keyspace.set_now_ms(now_ms + 10);
            keyspace.expire_due();
        }
        Step::Evict => {
            let mut rng = SmallRng::seed_from_u64(1);
            keyspace.evict_one(Eviction::new(Candidates::All, Order::Random), |n| {
                rng.random_range(0..n)
            });
        }
        Step::Rehash => _ = keyspace.rehash(),
        Step::Swap => keyspace.swap(0, last_db),
        Step::Flush => _ = keyspace.flush(db.min(last_db)),
        Step::Replace => keyspace.swap_contents(&mut keyspace.empty_like()),
        Step::Scan => _ = keyspace.advance_snapshot(),
        Step::Restart(times) => {
            for key in 0..times {
                put(&mut keyspace.select(0), key, b"between");
                begin(keyspace, freezes);
            }
        }
    }
    keyspace.settle();
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(150))]

    #[test]
    fn a_snapshot_is_the_keyspace_of_one_instant(
        freezes in prop::bool::weighted(0.7),
        slots in prop::bool::weighted(0.1),
        rounds in vec(vec((0..2usize, prop_oneof![0..8usize, 0..KEYS], step()), 0..60), 1..4),
    ) {
        let mut keyspace = if slots { Keyspace::with_slots(Seed::new(1)) } else { Keyspace::new(2, Seed::new(1)) };
        for db in 0..keyspace.database_count() {
            (0..KEYS).for_each(|key| put(&mut keyspace.select(db), key, b"v"));
        }
        for steps in rounds {
            begin(&mut keyspace, freezes);
            let mut expected = copy_of(&keyspace);
            for (db, key, step) in steps {
                apply(&mut keyspace, db, key, &step, freezes);
                if let Step::Restart(_) = step {
                    expected = copy_of(&keyspace);
                }
            }
            while keyspace.advance_snapshot() {}
            let parcel = keyspace.take_parcel();
            let mut saved: Vec<_> = parcel.entries.iter().map(|(db, entry)| describe(*db, entry)).collect();
            saved.extend(parcel.frozen.into_iter().map(describe_frozen));
            saved.sort();
            expected.sort();
            prop_assert!(saved == expected, "{} keys saved of {}", saved.len(), expected.len());
        }
    }
}

#[test]
fn a_write_that_leaves_the_value_as_it_was_keeps_no_copy_of_it() {
    let (mut keyspace, meter) = (Keyspace::new(1, Seed::new(1)), Meter::default());
    let mut db = keyspace.select(0);
    put(&mut db, 1, &[b'x'; 4000]);
    put(&mut db, 2, &[b'x'; 10_000]);
    db.put(
        "3".into(),
        Set::from_iter((0..100).map(|n| format!("{n:>50}"))),
        Deadline::Clear,
        EVENT,
    );
    let expected = copy_of(&keyspace);

    keyspace.begin_freezing_snapshot(meter.clone());
    for step in [Step::Deadline(5), Step::Touch, Step::Deadline(7)] {
        (1..=3).for_each(|key| apply(&mut keyspace, 0, key, &step, true));
    }
    assert_eq!((keyspace.parcel().bytes, meter.bytes()), (0, 0));
    assert!((1..200).contains(&keyspace.bytes_held_for_snapshot()));

    apply(&mut keyspace, 0, 1, &Step::Append, true);
    assert!(keyspace.parcel().displaced_bytes > 4000);
    while keyspace.advance_snapshot() {}
    let parcel = keyspace.take_parcel();
    let saved: Vec<_> = parcel.entries.iter().map(|(db, entry)| describe(*db, entry)).collect();
    assert!(saved.len() == 3 && expected.iter().all(|key| saved.contains(key)));
    assert_eq!(keyspace.bytes_held_for_snapshot(), 0);
}
