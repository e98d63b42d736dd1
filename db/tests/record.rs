//! The record of changes misses nothing: an index can follow it, and an edit cannot evade it.

use std::collections::BTreeMap;

use kermes_db::*;
use object::{Digest, Limits, List, StrRef};
use proptest::collection::vec;
use proptest::prelude::*;

const CHANGE: Event = Event::new(Class::Generic, "change");

/// A digest for each database and key, kept up by reading only the keys that the record names.
#[derive(Debug, Default, PartialEq)]
struct Index(BTreeMap<(usize, Vec<u8>), Digest>);

impl Index {
    fn read_database(&mut self, keyspace: &Keyspace, db: usize) {
        self.0.retain(|(other, _), _| *other != db);
        self.0.extend(keyspace.entries(db).map(|it| ((db, it.key().to_vec()), it.digest())));
    }

    fn follow(&mut self, keyspace: &Keyspace, change: Change<'_>) {
        let name = (change.db, change.key.to_vec());
        if change.event == Event::DATABASE_CHANGED {
            self.read_database(keyspace, change.db);
        } else if let Some(previous) = change.previous {
            // A value that has only moved is not read again.
            let digest = self.0.remove(&(previous.db, previous.key.to_vec())).unwrap();
            self.0.insert(name, digest);
        } else if change.event != Event::MOVED_AWAY && change.event.class() != Class::New {
            match keyspace.find(change.db, change.key.into()) {
                Some(entry) => self.0.insert(name, entry.digest()),
                None => self.0.remove(&name),
            };
        }
    }
}

#[derive(Debug, Clone)]
enum Step {
    Put(i64),
    Push,
    Pop,
    Remove,
    Expire,
    Evict,
    Move(usize, u8),
    Load,
    Flush,
    Swap,
    Replace,
}

fn step() -> impl Strategy<Value = Step> {
    use Step::*;
    prop_oneof![
        3 => any::<i64>().prop_map(Put),
        3 => (0..2usize, 0..5u8).prop_map(|(db, key)| Move(db, key)),
        8 => prop::sample::select(vec![Push, Pop, Remove, Expire, Evict, Load]),
        1 => prop::sample::select(vec![Flush, Swap, Replace]),
    ]
}

fn apply(keyspace: &mut Keyspace, db: usize, name: u8, step: Step) {
    let (name, now_ms, limits) = ([name], keyspace.now_ms(), Limits::default());
    let (key, mut selected) = (Key::from(&name), keyspace.select(db));
    match step {
        Step::Put(number) => selected.put_string(key, StrRef::Int(number), Deadline::Clear, CHANGE),
        Step::Push | Step::Pop => {
            let Ok(mut list) = selected.edit_or_create::<List>(key) else { return };
            match step {
                Step::Push => list.push(object::End::Back, b"item", &limits),
                _ => *list = List::default(),
            }
            list.changed(CHANGE, 1);
        }
        Step::Remove => _ = selected.remove(key, Event::DEL),
        Step::Expire => {
            selected.set_deadline(key, Some(now_ms), Event::EXPIRE);
            keyspace.set_now_ms(now_ms + 100);
            while keyspace.expire_due() {}
        }
        Step::Evict => {
            let mut draws = 0..;
            let eviction = Eviction::new(Candidates::All, Order::Random);
            keyspace.evict_one(eviction, |n| draws.next().unwrap() % n);
        }
        Step::Move(to_db, to) => _ = selected.move_key(key, to_db, &[to]),
        Step::Load => {
            let entry = Entry::string(&name, "loaded".into(), None, Usage::from_idle(0, 0));
            selected.load(&mut vec![entry]);
        }
        Step::Flush => _ = keyspace.flush(db),
        Step::Swap => keyspace.swap(0, 1),
        Step::Replace => keyspace.swap_contents(&mut keyspace.empty_like()),
    }
}

proptest! {
    #[test]
    fn an_index_that_follows_the_record_equals_the_keyspace(
        steps in vec((0..2usize, 0..5u8, step()), 0..60),
    ) {
        let (mut keyspace, mut changes) = (Keyspace::new(2, Seed::new(1)), Changes::new());
        keyspace.set_interest(Interest::Everything);
        let mut index = Index::default();
        for (db, key, step) in steps {
            apply(&mut keyspace, db, key, step);
            keyspace.settle();
            keyspace.take_changes(&mut changes);
            for change in changes.iter() {
                index.follow(&keyspace, change);
            }
            let mut expected = Index::default();
            expected.read_database(&keyspace, 0);
            expected.read_database(&keyspace, 1);
            prop_assert_eq!(&index, &expected);
        }
    }
}

#[cfg(debug_assertions)]
mod unrecorded_edits {
    use std::panic::{self, AssertUnwindSafe};

    use object::stream::{Group, StreamId};
    use object::{Collection, Hash, Set, SortedSet, Stream, Value};

    use super::*;

    /// Whether the end of `command` panics, when the key `k` held `value` before it.
    fn is_caught(value: impl Into<Value>, command: impl FnOnce(&mut Database)) -> bool {
        let mut keyspace = Keyspace::new(1, Seed::new(1));
        keyspace.select(0).put("k".into(), value, Deadline::Clear, CHANGE);
        command(&mut keyspace.select(0));
        panic::catch_unwind(AssertUnwindSafe(|| keyspace.settle())).is_err()
    }

    fn edit_is_caught<T: Collection, R>(value: T, change: impl FnOnce(&mut T) -> R) -> bool {
        is_caught(value, |db| _ = change(&mut db.edit::<T>("k".into()).unwrap().unwrap()))
    }

    #[test]
    fn a_change_without_a_record_is_caught_in_every_type() {
        let limits = &Limits::default();
        let hash = || Hash::from_iter([("f", "v")]);
        assert!(edit_is_caught(hash(), |hash| hash.insert(b"f", b"w", limits)));
        assert!(edit_is_caught(hash(), |hash| hash.set_deadline(b"f", 5, limits)));
        assert!(edit_is_caught(List::from_iter(["a", "b"]), |list| list.set(0, b"b", limits)));
        assert!(edit_is_caught(Set::from_iter(["a"]), |set| set.remove(b"a")));
        assert!(
            edit_is_caught(SortedSet::from_iter([("a", 1.0)]), |set| set.insert(b"a", 2.0, limits))
        );
        let group = Group::new(StreamId::MIN, None);
        assert!(edit_is_caught(Stream::new(), |stream| stream.insert_group(b"g", group)));
        assert!(is_caught(object::Str::from(&b"abc"[..]), |db| {
            db.edit_string("k".into()).unwrap().edit_range(0..1, |bytes| bytes[0] = b'x');
        }));
        assert!(is_caught(hash(), |db| drop(db.edit_string("new".into()))));

        let big = Set::from_iter((0..10_000).map(|n| format!("member {n}")));
        assert!(edit_is_caught(big, |set| set.remove(b"member 7")));
    }

    #[test]
    fn a_new_encoding_or_a_later_record_raises_no_alarm() {
        let (set, limits) = (|| SortedSet::from_iter([("a", 1.0)]), &Limits::default());
        assert!(!edit_is_caught(set(), |set| set.remove(b"absent")));
        assert!(!edit_is_caught(set(), |set| set.reserve(1000, limits)));
        assert!(!is_caught(set(), |db| drop(db.edit_or_create::<List>("new".into()))));
        assert!(!is_caught(set(), |db| {
            db.edit::<SortedSet>("k".into()).unwrap().unwrap().remove(b"a");
            db.announce("k".into(), CHANGE);
        }));
    }
}
