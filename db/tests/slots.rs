//! Flushing slots, among writes, evictions and snapshots, against a plain map.

use std::collections::BTreeMap;

use kermes_db::*;
use object::StrRef;
use proptest::collection::vec;
use proptest::prelude::*;

#[derive(Debug, Clone, Copy)]
enum Step {
    /// So many keys, with a deadline or without.
    Fill(usize, bool),
    FlushSlot,
    FlushAll,
    Release,
    BeginSnapshot,
    BeginSnapshotOfSlot,
    CancelSnapshot,
    Scan,
}

type Model = BTreeMap<Vec<u8>, Option<i64>>;

fn step() -> impl Strategy<Value = Step> {
    use Step::*;
    prop_oneof![
        4 => (1..700usize, any::<bool>()).prop_map(|(count, expires)| Fill(count, expires)),
        8 => prop::sample::select(vec![FlushSlot, Release, Scan]),
        4 => prop::sample::select(vec![BeginSnapshot, BeginSnapshotOfSlot]),
        1 => prop::sample::select(vec![FlushAll, CancelSnapshot]),
    ]
}

fn fill(keyspace: &mut Keyspace, tag: &str, count: usize, deadline_ms: Option<i64>) -> Model {
    let usage = keyspace.usage_measure().fresh(0);
    let keys = (0..count).map(|number| format!("{{{tag}}}{number}").into_bytes());
    let put = |key: Vec<u8>| {
        let entry = Entry::string(&key, StrRef::new(b"v"), deadline_ms, usage);
        keyspace.select(0).put_entry(entry, Event::UNPUBLISHED);
        (key, deadline_ms)
    };
    keys.map(put).collect()
}

proptest! {
    #[test]
    fn a_slot_is_empty_at_once_and_a_snapshot_keeps_its_keys(steps in vec((step(), 0..3usize), 1..40)) {
        let (mut keyspace, mut model) = (Keyspace::with_slots(Seed::new(1)), Model::new());
        let mut at_snapshot = None;
        for (step, tag) in steps {
            let (tag, before) = (["a", "b", "c"][tag], model.len());
            let slot = slot_of(tag.as_bytes());
            match step {
                Step::Fill(count, expires) => {
                    model.extend(fill(&mut keyspace, tag, count, expires.then_some(1000)));
                }
                Step::FlushSlot => {
                    model.retain(|key, _| slot_of(key) != slot);
                    prop_assert_eq!(keyspace.flush_slot(slot), before - model.len());
                }
                Step::FlushAll => {
                    model.clear();
                    keyspace.flush_in_background(0);
                }
                Step::Release => _ = keyspace.release_flushed_slots(),
                Step::BeginSnapshot => {
                    keyspace.begin_snapshot();
                    at_snapshot = Some(model.clone());
                }
                Step::BeginSnapshotOfSlot => {
                    keyspace.begin_snapshot_of_slots([slot], Default::default());
                    let of_slot = model.clone().into_iter().filter(|(key, _)| slot_of(key) == slot);
                    at_snapshot = Some(of_slot.collect());
                }
                Step::CancelSnapshot => {
                    keyspace.cancel_snapshot();
                    at_snapshot = None;
                }
                Step::Scan => _ = keyspace.advance_snapshot(),
            }
            keyspace.settle();
            prop_assert_eq!(keyspace.key_count(0), model.len());
        }
        while keyspace.advance_snapshot() || keyspace.release_flushed_slots() {}
        let describe = |entry: &Entry| (entry.key().to_vec(), entry.deadline_ms());
        let mut saved: Vec<_> = keyspace.take_parcel().entries.iter().map(|it| describe(&it.1)).collect();
        saved.sort();
        prop_assert_eq!(saved, Vec::from_iter(at_snapshot.unwrap_or_default()));
        prop_assert_eq!(keyspace.deadline_count(0), model.values().flatten().count());
        prop_assert_eq!(keyspace.entries(0).map(describe).collect::<Model>(), model);
    }
}

#[test]
fn eviction_finds_no_candidate_in_a_slot_that_has_just_been_flushed() {
    let mut keyspace = Keyspace::with_slots(Seed::new(1));
    fill(&mut keyspace, "a", 100, Some(1000));
    fill(&mut keyspace, "b", 10, None);
    keyspace.flush_slot(slot_of(b"a"));
    assert!(!keyspace.evict_one(Eviction::new(Candidates::Volatile, Order::Random), |_| 0));
}

#[test]
fn a_hidden_slot_is_left_alone_until_it_is_shown() {
    let mut keyspace = Keyspace::with_slots(Seed::new(1));
    fill(&mut keyspace, "a", 100, Some(1000));
    keyspace.hide_slots([slot_of(b"a")]);
    let mut state = 0;
    let mut below = |bound: usize| {
        state += 7919;
        state % bound
    };
    for candidates in [Candidates::All, Candidates::Volatile] {
        for order in [Order::Coldest, Order::Soonest, Order::Random] {
            fill(&mut keyspace, "b", 3, Some(1500));
            assert_eq!((keyspace.select(0).len(), keyspace.select(0).iter().count()), (3, 3));
            assert!(keyspace.select(0).random_key(&mut below).unwrap().starts_with(b"{b}"));
            while keyspace.evict_one(Eviction::new(candidates, order), &mut below) {}
            assert_eq!(keyspace.key_count(0), 100, "{candidates:?} {order:?}");
        }
    }
    keyspace.maintain(2000);
    assert_eq!(keyspace.key_count(0), 100);
    keyspace.hide_slots([]);
    keyspace.maintain(3000);
    assert_eq!(keyspace.key_count(0), 0);
}
