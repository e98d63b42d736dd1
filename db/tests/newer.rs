//! The count of values that need a later release of Redis, and the expiry of a stream's receipts.

use kermes_db::*;
use object::stream::{Group, StreamId};
use object::{Release, StrRef, Stream};
use proptest::collection::vec;
use proptest::prelude::*;

const CHANGE: Event = Event::new(Class::Stream, "xadd");

fn edit(keyspace: &mut Keyspace, key: &[u8], change: impl FnOnce(&mut Stream)) {
    if let Ok(mut stream) = keyspace.select(0).edit_or_create::<Stream>(key.into()) {
        stream.insert_group(b"g", Group::new(StreamId::MIN, None));
        change(&mut stream);
        stream.changed(CHANGE, 1);
    }
}

fn streams(keyspace: &Keyspace) -> impl Iterator<Item = &Stream> {
    keyspace.entries(0).filter_map(|entry| object::Collection::of(entry.owned_value()?))
}

proptest! {
    #[test]
    fn both_follow_every_change(steps in vec((0..9usize, 0..3u8, 0..3u8, 0..60_000u64), 0..80)) {
        let (mut keyspace, mut now_ms) = (Keyspace::with_slots(Seed::new(1)), 0);
        for (step, key, other, ms) in steps {
            let (key, other, id) = (&[key][..], &[other][..], StreamId::new(now_ms + ms, 0));
            match step {
                0 | 1 => edit(&mut keyspace, key, |it| it.add_receipt(b"p", other, id)),
                2 => edit(&mut keyspace, key, |it| it.group_mut(b"g").unwrap().release(id, 1)),
                3 => edit(&mut keyspace, key, |it| _ = it.remove_group(b"g")),
                4 => _ = keyspace.select(0).move_key(key.into(), 0, other),
                5 => _ = keyspace.select(0).remove(key.into(), Event::DEL),
                6 => keyspace.select(0).put_string(key.into(), StrRef::Int(1), Deadline::Clear, CHANGE),
                7 => _ = keyspace.flush_slot(slot_of(key)),
                _ => now_ms += 2 * ms,
            }
            keyspace.maintain(now_ms as i64);
            let needs = streams(&keyspace).map(Stream::needs).max();
            prop_assert_eq!(keyspace.needs(), needs.unwrap_or(Release::Redis7_2));
            let first_ms = streams(&keyspace).filter_map(Stream::first_receipt_deadline_ms).min();
            prop_assert!(first_ms.is_none_or(|time_ms| time_ms + 8 > now_ms as i64));
        }
    }
}

#[test]
fn very_many_receipts_expire_in_slices() {
    let mut keyspace = Keyspace::new(1, Seed::new(1));
    edit(&mut keyspace, b"s", |stream| {
        (0..5000u32).for_each(|it| stream.add_receipt(&it.to_le_bytes(), b"i", StreamId::MIN));
    });
    let left = |keyspace: &Keyspace| streams(keyspace).next().unwrap().producer_counters().receipts;
    while keyspace.expire_receipts(99_999) {}
    assert_eq!(left(&keyspace), 5000);
    assert!(keyspace.expire_receipts(100_010));
    assert!((4500..5000).contains(&left(&keyspace)));
    while keyspace.expire_receipts(100_010) {}
    assert_eq!(left(&keyspace), 0);
}
