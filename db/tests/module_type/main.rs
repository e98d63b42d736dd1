//! A value type from outside, through the keyspace, snapshots, dumps, payloads and the AOF.

mod lines;
mod vector_set;

use std::collections::BTreeMap;
use std::thread;

use kermes_db::*;
use object::frozen::Meter;
use object::module::ModuleType;
use object::{Limits, List, Value, ValueRef};
use proptest::collection::vec;
use proptest::prelude::*;
use rdb::payload::{self, Payload};
use rdb::{Compression, ErrorKind, Metadata, ModuleItem, Piece};

use crate::lines::Lines;
use crate::vector_set::VectorSet;

const TYPES: &[ModuleType] = &[ModuleType::of::<Lines>(), ModuleType::of::<VectorSet>()];
const CHANGE: Event = Event::new(Class::Module, "lines.change");
const LINE_LEN: usize = 100;

fn limits() -> Limits {
    let mut limits = Limits::default();
    limits.module_types = TYPES;
    limits
}

fn change(keyspace: &mut Keyspace, key: &str, change: impl FnOnce(&mut Lines)) {
    let mut db = keyspace.select(0);
    let mut lines = db.edit_or_create::<Lines>(key.into()).unwrap();
    change(&mut lines);
    lines.changed(CHANGE, 1);
    drop(lines);
    keyspace.settle();
}

/// Two lines under `small`, and enough under `big` for a snapshot to freeze them.
fn filled() -> Keyspace {
    let mut keyspace = Keyspace::new(1, Seed::new(1));
    for (key, count) in [("small", 2), ("big", 300)] {
        for number in 0..count {
            change(&mut keyspace, key, |lines| {
                lines.push(format!("{number:LINE_LEN$}").as_bytes())
            });
        }
    }
    keyspace
}

fn entry<'a>(keyspace: &'a Keyspace, key: &str) -> &'a Entry {
    keyspace.find(0, key.into()).unwrap()
}

/// A key that has come out of a snapshot.
enum Saved {
    Whole(Entry),
    Frozen(FrozenEntry),
}

fn finish_snapshot(keyspace: &mut Keyspace) -> Vec<Saved> {
    while keyspace.advance_snapshot() {}
    let parcel = keyspace.take_parcel();
    let whole = parcel.entries.into_iter().map(|(_, entry)| Saved::Whole(entry));
    whole.chain(parcel.frozen.into_iter().map(Saved::Frozen)).collect()
}

fn snapshot(keyspace: &mut Keyspace) -> Vec<Saved> {
    keyspace.begin_freezing_snapshot(Meter::default());
    finish_snapshot(keyspace)
}

fn dump_of(keys: Vec<Saved>) -> Vec<u8> {
    let (mut writer, metadata) = (rdb::Writer::new(Vec::new()), Metadata::default());
    for key in keys {
        match key {
            Saved::Whole(entry) => writer.key(0, entry.key(), entry.value(), metadata),
            Saved::Frozen(key) => writer.frozen_key(0, key.entry.key(), key.value, metadata),
        }
        .unwrap();
    }
    writer.finish().unwrap()
}

fn load(dump: &[u8], types: &'static [ModuleType]) -> Result<Keyspace, rdb::Error> {
    let (mut keyspace, mut reader) = (Keyspace::new(1, Seed::new(2)), rdb::Reader::new(dump)?);
    reader.set_module_types(types);
    while let Some(rdb::Record::Key(key)) = reader.next_record()? {
        let (name, loaded) = key.load(&limits())?;
        if let Some(value) = loaded.into_value() {
            keyspace.select(0).put(name.into(), value, Deadline::Clear, CHANGE);
        }
    }
    Ok(keyspace)
}

fn rewrite_and_replay(keys: Vec<Saved>) -> Keyspace {
    let mut writer = aof::CommandWriter::new(Vec::new());
    for key in keys {
        match key {
            Saved::Whole(entry) => writer.key(0, entry.key(), entry.value(), None),
            Saved::Frozen(key) => writer.frozen_key(0, key.entry.key(), key.value, None),
        }
        .unwrap();
    }
    let (file, mut keyspace) = (writer.finish().unwrap(), Keyspace::new(1, Seed::new(3)));
    let mut reader = aof::Reader::new(&file[..], 0..file.len() as u64);
    while let Some(record) = reader.next_record().unwrap() {
        if let aof::Record::Command(command) = record
            && let [b"LINES.PUSH", key, line] = command.args().collect::<Vec<_>>()[..]
        {
            change(&mut keyspace, str::from_utf8(key).unwrap(), |lines| lines.push(line));
        }
    }
    keyspace
}

fn values(keyspace: &Keyspace) -> BTreeMap<&[u8], ValueRef<'_>> {
    keyspace.entries(0).map(|entry| (entry.key(), entry.value())).collect()
}

/// A payload of `Lines` in some version of its encoding, without a checksum.
fn handmade(version: u64, items: &[u8]) -> Result<Value, rdb::Error> {
    let id = (TYPES[0].id() >> 10 << 10 | version).to_be_bytes();
    let bytes = [&[7, 0x81], &id[..], items, &[11, 0], &[0; 8]].concat();
    Payload::verified(&bytes)?.value(&limits())
}

#[test]
fn a_module_type_is_named_checked_copied_and_measured() {
    let mut keyspace = filled();
    let big = entry(&keyspace, "big");
    assert_eq!((big.value().kind().name(), big.value().encoding()), ("lines-txt", "raw"));
    assert!((300 * LINE_LEN..301 * LINE_LEN).contains(&big.memory_usage()));

    let copy = big.clone().renamed(b"copy");
    let mut db = keyspace.select(0);
    db.put_entry(copy, CHANGE);
    assert_eq!(db.read::<Lines>("copy".into()).unwrap().unwrap().lines().len(), 300);
    assert_eq!(db.read::<List>("big".into()), Err(WrongType));
    assert_eq!(db.read::<VectorSet>("big".into()), Err(WrongType));
    assert!(db.edit::<VectorSet>("big".into()).is_err());

    assert_eq!(entry(&keyspace, "copy").digest(), entry(&keyspace, "big").digest());
    change(&mut keyspace, "copy", |lines| lines.set(7, b"other"));
    assert_ne!(entry(&keyspace, "copy").digest(), entry(&keyspace, "big").digest());
    assert_ne!(entry(&keyspace, "copy").value(), entry(&keyspace, "big").value());
}

#[test]
fn an_emptied_value_goes_unless_its_type_may_be_empty() {
    let mut keyspace = filled();
    change(&mut keyspace, "small", |lines| *lines = Lines::default());
    assert!(keyspace.find(0, "small".into()).is_none());
    assert!(handmade(2, b"\x02\x00\x00").unwrap_err().to_string().contains("is empty"));

    let mut db = keyspace.select(0);
    db.edit_or_create::<VectorSet>("vectors".into()).unwrap().changed(CHANGE, 1);
    keyspace.settle();
    let loaded = load(&dump_of(snapshot(&mut keyspace)), TYPES).unwrap();
    assert_eq!(entry(&loaded, "vectors").value().element_count(), 0);
}

#[test]
fn only_a_big_value_is_freed_on_the_helper_thread() {
    let mut keyspace = filled();
    for key in ["small", "big"] {
        keyspace.select(0).remove(key.into(), Event::DEL);
    }
    while keyspace.disposal().pending_objects() > 0 {
        thread::yield_now();
    }
    assert_eq!(keyspace.disposal().freed_objects(), 1);
}

#[test]
fn relocation_moves_every_allocation_and_changes_nothing() {
    let addresses = |keyspace: &mut Keyspace| -> Vec<usize> {
        let db = keyspace.select(0);
        let value = db.read::<Lines>("big".into()).unwrap().unwrap();
        let lines = value.lines().iter().map(|line| line.as_ptr().addr());
        lines.chain([std::ptr::from_ref(value).addr()]).collect()
    };
    let (mut keyspace, mut pass) = (filled(), Relocation::default());
    let before = addresses(&mut keyspace);
    while keyspace.relocate_some(&mut pass, |_| true, || {}) {}
    assert!(before.iter().zip(addresses(&mut keyspace)).all(|(&old, new)| old != new));
    assert_eq!(values(&keyspace), values(&filled()));
}

#[test]
fn a_write_during_a_snapshot_preserves_only_its_own_line() {
    let (mut keyspace, meter) = (filled(), Meter::default());
    keyspace.begin_freezing_snapshot(meter.clone());
    change(&mut keyspace, "big", |lines| lines.set(7, b"new"));
    assert_eq!((keyspace.parcel().frozen.len(), keyspace.parcel().copied_bytes), (1, 0));
    assert!((LINE_LEN..3 * LINE_LEN).contains(&meter.bytes()));
    drop(finish_snapshot(&mut keyspace));
    assert_eq!(meter.bytes(), 0);
}

fn write(keyspace: &mut Keyspace, (is_big, action, index): (bool, u8, usize)) {
    let key = if is_big { "big" } else { "small" };
    match action {
        0 => _ = keyspace.select(0).remove(key.into(), Event::DEL),
        1..8 => change(keyspace, key, Lines::pop),
        8..14 => change(keyspace, key, |lines| lines.push(b"pushed")),
        _ => change(keyspace, key, |lines| {
            if let Some(index) = index.checked_rem(lines.lines().len()) {
                lines.set(index, b"replaced");
            }
        }),
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(60))]

    #[test]
    fn a_snapshot_under_writes_is_saved_and_rewritten_as_it_was(
        freezes in prop::bool::weighted(0.8),
        as_commands: bool,
        early_writes in vec((any::<bool>(), 0..30u8, 0..300usize), 0..20),
        late_writes in vec((any::<bool>(), 0..30u8, 0..300usize), 0..200),
    ) {
        let mut keyspace = filled();
        if freezes {
            keyspace.begin_freezing_snapshot(Meter::default());
        } else {
            keyspace.begin_snapshot();
        }
        for step in early_writes {
            write(&mut keyspace, step);
        }
        let keys = finish_snapshot(&mut keyspace);
        let saving = thread::spawn(move || {
            if as_commands { rewrite_and_replay(keys) } else { load(&dump_of(keys), TYPES).unwrap() }
        });
        for step in late_writes {
            write(&mut keyspace, step);
        }
        let (restored, original) = (saving.join().unwrap(), filled());
        prop_assert!(values(&restored) == values(&original));
        prop_assert_eq!(restored.digest(), original.digest());
    }
}

#[test]
fn a_payload_is_restored_only_where_its_type_is_listed() {
    let keyspace = filled();
    let bytes = payload::dump(entry(&keyspace, "big").value(), Compression::Lzf);
    let payload = Payload::verified(&bytes).unwrap();
    assert_eq!(payload.value(&limits()).unwrap().view(), entry(&keyspace, "big").value());
    let error = payload.value(&Limits::default()).unwrap_err();
    assert_eq!(error.kind().to_string(), "it holds data of a module, which Kermes cannot load");
}

#[test]
fn a_type_that_is_not_listed_stops_the_load_of_a_dump() {
    let small = entry(&filled(), "small").clone();
    let error = load(&dump_of(vec![Saved::Whole(small)]), &TYPES[1..]).unwrap_err();
    assert_eq!(
        error.kind().to_string(),
        "it holds data of the module 'lines-txt' under the key 'small', which Kermes cannot load"
    );
}

#[test]
fn a_listed_type_can_be_skipped_or_read_in_pieces() {
    let dump = dump_of(snapshot(&mut filled()));
    let (mut reader, mut items) = (rdb::Reader::new(&dump[..]).unwrap(), Vec::new());
    reader.set_module_types(TYPES);
    while let Some(rdb::Record::Key(key)) = reader.next_record().unwrap() {
        assert_eq!(key.kind().name(), "lines-txt");
        if key.name() == b"small" {
            key.for_each_piece(|piece| match piece {
                Piece::ModuleItem(ModuleItem::Integer(count)) => items.push(count as usize),
                Piece::ModuleItem(ModuleItem::String(line)) => items.push(line.len()),
                other => panic!("{other:?}"),
            })
            .unwrap();
        }
    }
    assert!(reader.was_verified());
    assert_eq!(items, [2, LINE_LEN, LINE_LEN]);
}

#[test]
fn an_older_encoding_loads_and_bad_items_are_named() {
    assert_eq!(
        handmade(1, b"\x05\x01a\x00").unwrap(),
        handmade(2, b"\x02\x01\x05\x01a\x00").unwrap()
    );
    for (version, items, expected) in [
        (3, &b"\x02\x01\x05\x01a\x00"[..], "it holds version 3 of the type 'lines-txt'"),
        (2, b"\x05\x01a\x00", "lacks an item"),
        (2, b"\x02\x81\x7f\xff\xff\xff\xff\xff\xff\xff\x00", "lacks an item"),
        (2, b"\x02\x01\x05\x01a\x02\x01\x00", "more items than its type reads"),
        (2, b"\x09", "unknown type of item"),
    ] {
        let error = handmade(version, items).unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
    assert!(matches!(handmade(2, b"\x02\x01\x05\x09a").unwrap_err().kind(), ErrorKind::Truncated));
}

/// The bytes and digests are those of Redis 8.8 after `VADD k VALUES 2 1 0 a NOQUANT`.
#[test]
fn a_value_has_the_bytes_and_the_digest_that_redis_gives_it() {
    const BODY: &[u8] = b"\x07\x81\xbd\xe7-\xa2\xbb\x1e\xb4\x00\x02\x02\x02\x01\x02P\x00\x02\x00\
        \x05\x01a\x05\x08\x00\x00\x80?\x00\x00\x00\x00\x02\x06\x02\x01\x02\x80\x01\x00\x00\x00\
        \x02\x00\x02 \x02\x00\x02\x80?\x80\x00\x00\x00";
    let bytes = [BODY, b"\x0e\x00\xc6Y:\xff\xa3\x7f\x8e\xbc"].concat();
    let value = Payload::verified(&bytes).unwrap().value(&limits()).unwrap();
    assert!(payload::dump(value.view(), Compression::Lzf).starts_with(BODY));

    let mut keyspace = Keyspace::new(1, Seed::new(1));
    keyspace.select(0).put("k".into(), value, Deadline::Clear, CHANGE);
    let digests = [entry(&keyspace, "k").digest(), keyspace.digest()];
    assert_eq!(
        digests.map(|digest| digest.to_string()),
        ["4706bd795386e28578aeec6e17cd6884ff8a6dc9", "49fac80060f8ef178867fdb7fa41ad1f1daa8ed8"]
    );
}
