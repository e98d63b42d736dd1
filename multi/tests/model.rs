//! Watches, their index and the queue, against plain models.

use std::collections::BTreeMap;

use kermes_multi::{KeyIndex, KeyState, Transaction, Watches};
use proptest::collection::vec;
use proptest::prelude::*;

type Place = (usize, u8);

#[derive(Debug, Clone)]
enum Step {
    Watch(u8, Place),
    Unwatch(u8),
    Write(Place),
    /// The key's deadline passes, and nobody is told.
    Expire(Place),
    DeleteIfExpired(Place),
    Evict(Place),
    Flush(usize),
    Swap,
}

fn step() -> impl Strategy<Value = Step> {
    let place = || (0..2usize, 0..3u8);
    prop_oneof![
        4 => (0..3u8, place()).prop_map(|(id, place)| Step::Watch(id, place)),
        2 => (0..3u8).prop_map(Step::Unwatch),
        3 => place().prop_map(Step::Write),
        3 => place().prop_map(Step::Expire),
        2 => place().prop_map(Step::DeleteIfExpired),
        1 => place().prop_map(Step::Evict),
        1 => (0..2usize).prop_map(Step::Flush),
        1 => Just(Step::Swap),
    ]
}

/// Each write stores a new number, so that equal values mean that nothing was written.
#[derive(Default)]
struct Keys(BTreeMap<Place, (usize, KeyState)>);

impl Keys {
    fn state(&self, place: Place) -> KeyState {
        self.0.get(&place).map_or(KeyState::Missing, |&(_, state)| state)
    }

    fn read(&self, place: Place) -> Option<usize> {
        self.0.get(&place).filter(|it| it.1 == KeyState::Alive).map(|it| it.0)
    }
}

proptest! {
    #[test]
    fn exec_fails_exactly_if_a_watched_key_has_changed(steps in vec(step(), 0..200)) {
        let (mut watches, mut keys) = (Watches::default(), Keys::default());
        let mut seen: [BTreeMap<Place, Option<usize>>; 3] = Default::default();
        let mut has_changed = [false; 3];
        for (number, step) in steps.into_iter().enumerate() {
            match step {
                Step::Watch(id, place) => {
                    watches.watch(id, place.0, &[place.1], keys.state(place));
                    seen[usize::from(id)].entry(place).or_insert(keys.read(place));
                }
                Step::Unwatch(id) => {
                    watches.unwatch_all(id);
                    seen[usize::from(id)].clear();
                    has_changed[usize::from(id)] = false;
                }
                Step::Write(place) => {
                    keys.0.insert(place, (number, KeyState::Alive));
                    watches.key_changed(place.0, &[place.1]);
                }
                Step::Expire(place) => _ = keys.0.entry(place).and_modify(|it| it.1 = KeyState::Expired),
                Step::DeleteIfExpired(place) if keys.state(place) != KeyState::Expired => {}
                Step::DeleteIfExpired(place) | Step::Evict(place) => {
                    if keys.0.remove(&place).is_some() {
                        watches.key_dropped(place.0, &[place.1]);
                    }
                }
                Step::Flush(db) => {
                    watches.keys_replaced(db, |key| Some((keys.state((db, key[0])), KeyState::Missing)));
                    keys.0.retain(|place, _| place.0 != db);
                }
                Step::Swap => {
                    for db in 0..2 {
                        watches.keys_replaced(db, |key| Some((keys.state((db, key[0])), keys.state((1 - db, key[0])))));
                    }
                    keys.0 = keys.0.into_iter().map(|((db, key), it)| ((1 - db, key), it)).collect();
                }
            }
            for id in 0..3 {
                has_changed[id] |= seen[id].iter().any(|(&place, &value)| keys.read(place) != value);
                let must_abort = watches.must_abort(id as u8, |db, key| keys.state((db, key[0])));
                prop_assert_eq!(must_abort, has_changed[id]);
                prop_assert_eq!(watches.bytes_of(id as u8) == 0, seen[id].is_empty());
                // Only an expiry that nobody has been told of is left for `EXEC` to find.
                let has_expired_key = seen[id].keys().any(|&place| keys.state(place) == KeyState::Expired);
                prop_assert!(watches.is_tripped(id as u8) == must_abort || (must_abort && has_expired_key));
            }
            prop_assert_eq!(watches.is_empty(), seen.iter().all(BTreeMap::is_empty));
        }
    }

    #[test]
    fn the_index_agrees_with_a_list(edits in vec((any::<bool>(), 0..2usize, 0..12u8, 0..3u8), 0..150)) {
        let (mut index, mut model) = (KeyIndex::default(), Vec::new());
        for (adds, db, key, id) in edits {
            if adds {
                index.add(db, &[key], id);
                model.push((db, key, id));
            } else {
                index.remove(db, &[key], id);
                if let Some(at) = model.iter().position(|&it| it == (db, key, id)) {
                    model.remove(at);
                }
            }
            let expected = model.iter().filter(|it| (it.0, it.1) == (db, key)).map(|it| it.2);
            prop_assert!(index.clients(db, &[key]).eq(expected));
            let mut places: Vec<_> = model.iter().map(|it| (it.0, it.1)).collect();
            places.sort();
            places.dedup();
            prop_assert_eq!(index.len(), places.len());
            let mut keys: Vec<_> = index.keys(db).map(|key| (db, key[0])).collect();
            keys.sort();
            prop_assert!(keys.iter().eq(places.iter().filter(|place| place.0 == db)));
            prop_assert_eq!(index.is_empty(), model.is_empty());
        }
    }

    #[test]
    fn a_watch_counts_both_copies_of_its_key_once(len in 1..100usize, times in 1..4usize) {
        let mut watches = Watches::default();
        for _ in 0..times {
            watches.watch(1, 0, b"", KeyState::Alive);
            watches.watch(2, 0, &vec![0; len], KeyState::Alive);
        }
        prop_assert!(watches.bytes_of(1) > size_of::<[Vec<u8>; 2]>());
        prop_assert_eq!(watches.bytes_of(2), watches.bytes_of(1) + 2 * len);
    }

    #[test]
    fn a_transaction_sums_up_its_commands(before in vec(any::<u8>(), 0..5), after in vec(any::<u8>(), 0..5)) {
        let mut transaction = Transaction::default();
        for &flags in &before {
            transaction.queue([flags; 24], flags, 10);
        }
        prop_assert!(!transaction.is_doomed());
        transaction.doom();
        for &flags in &after {
            transaction.queue([flags; 24], flags, 10);
        }
        prop_assert!(transaction.is_doomed());
        prop_assert!(transaction.commands().iter().map(|command| &command[0]).eq(&before));
        prop_assert_eq!(transaction.memory_usage(|_| 0), 10 * before.len());
        let queue_bytes = transaction.memory_usage(|bytes| bytes) - 10 * before.len();
        prop_assert!(queue_bytes.is_multiple_of(24) && (before.len()..9).contains(&(queue_bytes / 24)));
        for bit in (0..8).map(|bit| 1 << bit) {
            prop_assert_eq!(transaction.any_has() & bit != 0, before.iter().any(|flags| flags & bit != 0));
            prop_assert_eq!(transaction.any_lacks() & bit != 0, before.iter().any(|flags| flags & bit == 0));
        }
    }
}
