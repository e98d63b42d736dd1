//! The cache against a plain map, and the one call of upkeep.

use std::collections::BTreeMap;
use std::time::Duration;

use kermes_db::{Cache, Class, Deadline, Event, Interest, Keyspace, Seed};
use proptest::collection::vec;
use proptest::prelude::*;

#[derive(Debug, Clone)]
enum Step {
    Insert { value: Vec<u8>, ttl_ms: Option<u64> },
    Get,
    Remove,
    Wait { ms: u64 },
}

fn step() -> impl Strategy<Value = Step> {
    let value = prop_oneof![9 => vec(b'0'..b';', 0..40), 1 => (4000..6000usize).prop_map(|len| vec![0; len])];
    prop_oneof![
        4 => (value, proptest::option::of(0..30u64)).prop_map(|(value, ttl_ms)| Step::Insert { value, ttl_ms }),
        2 => Just(Step::Get),
        1 => Just(Step::Remove),
        2 => prop_oneof![9 => 0..6u64, 1 => Just(2000)].prop_map(|ms| Step::Wait { ms }),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(100))]

    #[test]
    fn a_cache_agrees_with_a_map_and_counts_every_byte(
        bytes_max in prop::sample::select(&[0, 200, 5000, usize::MAX][..]),
        steps in vec((0..12u8, step()), 0..200),
    ) {
        let mut cache = Cache::with_seed(bytes_max, Seed::new(1));
        cache.set_interest(Interest::Removals);
        let (mut model, mut now_ms) = (BTreeMap::<u8, (Vec<u8>, Option<u64>)>::new(), 0);
        for (key, step) in steps {
            let mut stored = None;
            match step {
                Step::Insert { value, ttl_ms } => {
                    let fits = cache.insert([key], &value, ttl_ms.map(Duration::from_millis));
                    prop_assert!(fits || value.len() + 100 > bytes_max);
                    model.remove(&key);
                    if fits {
                        model.insert(key, (value, ttl_ms.map(|ttl_ms| now_ms + ttl_ms)));
                        stored = Some(key);
                    }
                }
                Step::Get => prop_assert_eq!(cache.get([key]), model.get(&key).map(|(value, _)| &value[..])),
                Step::Remove => prop_assert_eq!(cache.remove([key]), model.remove(&key).is_some()),
                Step::Wait { ms } => now_ms += ms,
            }
            for change in cache.maintain(Duration::from_millis(now_ms)).iter() {
                // A key's old value may be evicted to make room for its new one.
                if change.event.class() == Class::Evicted && stored != Some(change.key[0]) {
                    prop_assert!(bytes_max < usize::MAX);
                    model.remove(&change.key[0]);
                }
            }
            model.retain(|_, (_, deadline_ms)| deadline_ms.is_none_or(|ms| ms > now_ms));
            prop_assert_eq!(cache.used_bytes(), cache.keyspace().entry_bytes(0));
            prop_assert!(cache.used_bytes() <= bytes_max && cache.len() >= model.len());
        }
    }
}

#[test]
fn a_key_that_is_read_outlives_those_that_are_not() {
    let mut cache = Cache::with_seed(10_000, Seed::new(1));
    cache.insert("read", "v", None);
    // No time passes at all.
    for round in 1..1000 {
        assert!(cache.get("read").is_some(), "it was evicted in round {round}");
        cache.insert(round.to_string(), [0; 100], None);
    }
    assert!(cache.counters().evicted > 800);
}

#[test]
fn the_end_of_time_expires_all_and_hangs_nothing() {
    let mut cache = Cache::new(10_000);
    for _ in 0..2 {
        cache.insert("k", "v", Some(Duration::from_secs(5)));
        cache.maintain(Duration::MAX);
        assert_eq!(cache.get("k"), None);
    }
}

#[test]
fn a_key_that_nobody_reads_is_deleted_by_the_upkeep() {
    let mut cache = Cache::new(1000);
    cache.insert("brief", "v", Some(Duration::from_secs(1)));
    cache.insert("lasting", "v", Some(Duration::MAX));
    assert!(cache.maintain(Duration::from_secs(2)).is_empty(), "nothing is recorded by default");
    assert_eq!((cache.len(), cache.counters().expired), (1, 1));
}

#[test]
fn the_upkeep_clears_stale_timers_and_finishes_a_rehash() {
    let (mut keyspace, set) = (Keyspace::new(1, Seed::new(1)), Event::new(Class::String, "set"));
    let is_rehashing = |keyspace: &Keyspace| keyspace.tables(0)[0].is_rehashing();
    while keyspace.key_count(0) < 5000 || !is_rehashing(&keyspace) {
        let key = keyspace.key_count(0).to_string();
        for deadline in [Deadline::At(1 << 40), Deadline::Clear] {
            keyspace.select(0).put_string((&key).into(), "v".into(), deadline, set);
        }
    }
    (0..100).for_each(|now_ms| keyspace.maintain(now_ms));
    assert!(!is_rehashing(&keyspace) && keyspace.overhead_bytes(0).expiry_index == 0);
}
