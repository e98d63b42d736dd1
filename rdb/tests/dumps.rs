//! Round trips, old layouts written out by hand, and damage.

use std::io::Read;

use kermes_rdb::object::Release;
use kermes_rdb::object::stream::{Group, NewId, StreamId};
use kermes_rdb::object::*;
use kermes_rdb::payload::{self, Payload};
use kermes_rdb::{Compression, Error, ErrorKind, Metadata, Piece, Reader, Record, Writer};
use proptest::{collection::vec, prelude::*};
use ziplist::Ziplist;

/// A value of each type, made of `items`.
fn values_of(items: &[Vec<u8>], limits: &Limits) -> Vec<Value> {
    let (mut list, mut set, mut hash) = (List::default(), Set::default(), Hash::default());
    let (mut sorted, mut stream) = (SortedSet::new(), Stream::new());
    for (index, item) in items.iter().enumerate() {
        list.push(End::Back, item, limits);
        set.insert(item, limits);
        hash.insert(item, &items[0], limits);
        sorted.insert(item, [1.5, f64::INFINITY, -3.0][index % 3], limits);
        stream.add(NewId::AtTime(index as u64 / 2 + 1), [(&b"f"[..], &item[..])], limits).unwrap();
    }
    let mut timed = hash.clone();
    for (index, item) in items.iter().enumerate().step_by(2) {
        timed.set_deadline(item, 1000 << (4 * index), limits);
    }
    stream.insert_group(b"group", Group::new(StreamId::MIN, None));
    let mut group = stream.group_mut(b"group").unwrap();
    group.touch_consumer(b"idle", 5);
    group.touch_consumer(b"reader", 7);
    group.deliver_new(Some(b"reader"), 7).take(2).for_each(drop);
    let string = Value::String(StrRef::new(&items[0]).into());
    let (mut produced, mut released) = (stream.clone(), stream.clone());
    for (index, item) in items.iter().enumerate() {
        let iid = [&item[..], b"."].concat();
        produced.add_receipt(&[index as u8 % 2], &iid, StreamId::new(9 - index as u64 % 5, 0));
        released.group_mut(b"group").unwrap().release(StreamId::new(3 - index as u64 % 3, 0), 4);
    }
    let streams = [stream, produced, released].map(Value::from);
    [string, list.into(), set.into(), hash.into(), timed.into(), sorted.into()]
        .into_iter()
        .chain(streams)
        .collect()
}

fn dump_of(values: &[Value]) -> Vec<u8> {
    let mut writer = Writer::for_release(Vec::new(), Release::Redis8_8);
    for (index, value) in values.iter().enumerate() {
        writer.key(index % 2, b"key", value.view(), Metadata::default()).unwrap();
    }
    writer.finish().unwrap()
}

fn load(source: impl Read, limits: &Limits) -> Result<Vec<Value>, Error> {
    let (mut reader, mut values) = (Reader::new(source)?, Vec::new());
    while let Some(record) = reader.next_record()? {
        if let Record::Key(key) = record {
            values.extend(key.load(limits)?.1.into_value());
        }
    }
    Ok(values)
}

/// The pieces of each key as text, sorted where their order means nothing.
fn pieces(dump: &[u8]) -> Result<Vec<Vec<String>>, Error> {
    let (mut reader, mut keys) = (Reader::new(dump)?, Vec::new());
    while let Some(Record::Key(key)) = reader.next_record()? {
        let (kind, mut texts) = (key.kind(), Vec::new());
        key.for_each_piece(|piece| {
            texts.push(match piece {
                Piece::Item(item) => item.escape_ascii().to_string(),
                Piece::Field(field, value) => {
                    [field, b"=", value].concat().escape_ascii().to_string()
                }
                Piece::Scored(member, score) => format!("{}={score}", member.escape_ascii()),
                other => format!("{other:?}"),
            });
        })?;
        if kind != Kind::List {
            texts.sort();
        }
        keys.push(texts);
    }
    Ok(keys)
}

/// A dump of one key, without a checksum.
fn handmade(header: &str, type_byte: u8, value: &[u8]) -> Vec<u8> {
    [header.as_bytes(), &[type_byte, 1, b'k'], value, &[0xff], &[0; 8]].concat()
}

fn small_limits() -> Limits {
    let mut limits = Limits::default();
    (limits.list_max_listpack_size, limits.list_compress_depth) = (2, 1);
    (limits.hash_max_listpack_entries, limits.zset_max_listpack_entries) = (2, 2);
    (limits.set_max_listpack_entries, limits.stream_node_max_entries) = (2, 2);
    limits
}

struct OneByteAtATime<'a>(&'a [u8]);

impl Read for OneByteAtATime<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(&mut buffer[..1])
    }
}

fn item() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        vec(any::<u8>(), 0..8),
        vec(0..2u8, 0..200),
        (any::<i64>(), 0..64u32).prop_map(|(int, shift)| (int >> shift).to_string().into()),
    ]
}

proptest! {
    #[test]
    fn every_type_round_trips(items in vec(item(), 1..9), small_before: bool, small_after: bool) {
        let limits = |small| if small { small_limits() } else { Limits::default() };
        let values = values_of(&items, &limits(small_before));
        prop_assert!(Kind::ALL.iter().all(|&kind| values.iter().any(|value| value.kind() == kind)));
        let dump = dump_of(&values);
        let expected = pieces(&dump).unwrap();
        let texts: Vec<_> = items.iter().map(|item| item.escape_ascii().to_string()).collect();
        prop_assert_eq!(&expected[1], &texts);

        let loaded = load(OneByteAtATime(&dump), &limits(small_after)).unwrap();
        prop_assert_eq!(&pieces(&dump_of(&loaded)).unwrap(), &expected);
        prop_assert_eq!(&loaded, &values);
        let restore = |value: &Value| {
            let bytes = payload::dump(value.view(), Compression::Lzf);
            Payload::verified(&bytes).unwrap().value(&limits(small_after)).unwrap()
        };
        let restored: Vec<_> = values.iter().map(restore).collect();
        prop_assert_eq!(&pieces(&dump_of(&restored)).unwrap(), &expected);
    }

    #[test]
    fn a_visitor_stops_at_any_piece_and_the_reader_goes_on(items in vec(item(), 1..9), small: bool, wanted in 1..12usize) {
        let dump = dump_of(&values_of(&items, &if small { small_limits() } else { Limits::default() }));
        let (mut whole, mut stopping) = (Reader::new(&dump[..]).unwrap(), Reader::new(&dump[..]).unwrap());
        while let Some(Record::Key(key)) = whole.next_record().unwrap() {
            let (mut all, mut seen) = (Vec::new(), Vec::new());
            key.for_each_piece(|piece| all.push(format!("{piece:?}"))).unwrap();
            let outcome = stopping.next_key().unwrap().unwrap().try_for_each_piece(|piece| {
                seen.push(format!("{piece:?}"));
                if seen.len() == wanted { Err("enough") } else { Ok(()) }
            });
            prop_assert_eq!(outcome.unwrap().is_err(), wanted <= all.len());
            prop_assert_eq!(&seen[..], &all[..wanted.min(all.len())]);
        }
        prop_assert!(stopping.next_key().unwrap().is_none() && stopping.was_verified());
    }
}

#[test]
fn a_frozen_value_is_saved_as_it_was() {
    let limits = small_limits();
    let items: Vec<_> = (0..8).map(|n| format!("{n}").repeat(1 + 1000 * n).into_bytes()).collect();
    let mut values = values_of(&items, &limits).split_off(1);
    // Gathered, compressed in pieces, and too random for that.
    let mut state = 1u64;
    let noise = std::iter::repeat_with(|| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 56) as u8
    });
    let noise: Vec<_> = noise.take(5 << 20).collect();
    let mixed = [&noise[..100_000], &[0; 2 << 20]].concat();
    values.extend([&mixed[50_000..200_000], &mixed, &noise].map(|it| Str::from(it).into()));

    for compression in [Compression::Lzf, Compression::Off] {
        let mut writer = Writer::for_release(Vec::new(), Release::Redis8_8);
        writer.set_compression(compression);
        for mut value in values.clone() {
            let frozen = value.freeze(&Default::default()).unwrap();
            writer.frozen_key(0, b"key", frozen, Metadata::default()).unwrap();
        }
        let dump = writer.finish().unwrap();
        assert!(load(&dump[..], &limits).unwrap() == values);
        assert_eq!(dump.len() < 6 << 20, compression == Compression::Lzf);
    }
}

#[test]
fn keys_come_back_in_their_databases() {
    let mut writer = Writer::new(Vec::new());
    for database in [3, 3, 0, 300, 3] {
        writer.key(database, b"k", ValueRef::String("v".into()), Metadata::default()).unwrap();
    }
    let dump = writer.finish().unwrap();
    let mut reader = Reader::new(&dump[..]).unwrap();
    let databases = std::iter::from_fn(|| reader.next_key().unwrap().map(|key| key.database()));
    assert_eq!(Vec::from_iter(databases), [3, 3, 0, 300, 3]);
}

#[test]
fn a_string_takes_the_shortest_of_its_three_forms() {
    let first_byte = |text: &str| payload::dump(ValueRef::String(text.into()), Compression::Lzf)[1];
    assert_eq!(["-128", "128", "32768"].map(first_byte), [0xc0, 0xc1, 0xc2]);
    assert_eq!(["2147483648", "007", "no two parts of it match"].map(first_byte), [10, 3, 24]);
    assert_eq!([20, 21].map(|len| first_byte(&"a".repeat(len))), [20, 0xc3]);
}

#[test]
fn a_payload_has_the_bytes_that_redis_gives() {
    let bytes = payload::dump(ValueRef::String(StrRef::new(b"bar")), Compression::Lzf);
    assert_eq!(bytes, b"\x00\x03bar\x0b\x00\x8f\x61\xf4\x13\x13\xf9\x14\x9e");
    let libraries = payload::dump_libraries([&b"one"[..], b"two"], Compression::Lzf);
    assert_eq!(Payload::verified(&libraries).unwrap().libraries().unwrap(), [b"one", b"two"]);
}

#[test]
fn an_array_is_read_in_each_form_that_redis_gives_its_elements() {
    let (integer, double) = ((-7i64).to_le_bytes(), 2f64.to_le_bytes());
    let value = [
        b"\x04\x01\x08\x00\x00\x01a\x01\x01",
        &integer[..],
        b"\x02\x02",
        &double,
        b"\x09\x03\x01b",
    ];
    let dump = handmade("REDIS0014", 28, &value.concat());
    let elements = [(0, &b"a"[..]), (1, b"-7"), (2, b"2.0"), (9, b"b")];
    let expected = elements.map(|(index, element)| Piece::Element(index, element));
    let expected = expected.iter().chain([&Piece::NextIndex(9)]).map(|piece| format!("{piece:?}"));
    assert_eq!(pieces(&dump).unwrap(), [Vec::from_iter(expected)]);

    let values = load(&dump[..], &Limits::default()).unwrap();
    let array = Array::of(&values[0]).unwrap();
    assert_eq!((Vec::from_iter(array.scan(0, 99)), array.next_index()), (elements.into(), 9));
}

#[test]
fn records_and_metadata_come_back_and_values_can_be_skipped() {
    let mut metadata = Metadata::default();
    (metadata.deadline_ms, metadata.idle_seconds, metadata.frequency) =
        (Some(-5), Some(70), Some(9));
    let long: Vec<u8> = (0..200_000u32).flat_map(|n| n.wrapping_mul(n).to_le_bytes()).collect();
    let mut writer = Writer::for_release(Vec::new(), Release::Redis8_8);
    writer.aux(b"ctime", b"12").unwrap();
    writer.library(b"code").unwrap();
    writer.size_hint(3, usize::MAX, 0);
    for value in values_of(&[long], &Limits::default()) {
        writer.key(3, b"-7", value.view(), metadata).unwrap();
    }
    let dump = [writer.finish().unwrap(), b"more".to_vec()].concat();

    let (mut reader, mut seen) = (Reader::new(&dump[..]).unwrap(), 0);
    while let Some(record) = reader.next_record().unwrap() {
        seen += 1;
        match record {
            Record::Aux(name, value) => assert_eq!([name, value].concat(), b"ctime12"),
            Record::Library(code) => assert_eq!(code, b"code"),
            Record::SizeHint { database, keys, .. } => assert!(database == 3 && keys < 100_000),
            Record::Key(key) => {
                assert_eq!((key.database(), key.name(), key.metadata()), (3, &b"-7"[..], metadata));
                let name = key.offset() as usize + 1..key.value_offset() as usize;
                assert_eq!(dump[name], [0xc0, -7i8 as u8]);
            }
            _ => unreachable!(),
        }
    }
    assert!(seen == 12 && reader.was_verified());
    assert_eq!(Reader::new(&dump[..]).unwrap().next_key().unwrap().unwrap().name(), b"-7");
    let (unread, buffered) = reader.into_parts();
    assert_eq!([&buffered[..], unread].concat(), b"more");
}

#[test]
fn old_layouts_give_their_values() {
    let ziplist = Ziplist::from_iter(["a", "7"]);
    let ziplist = [&[ziplist.as_bytes().len() as u8], ziplist.as_bytes()].concat();
    for (type_byte, value, expected) in [
        (1, &b"\x02\x01a\xc0\x07"[..], "a 7"),
        (3, b"\x02\x01a\x031.5\x01b\xff", "a=1.5 b=-inf"),
        (9, b"\x08\x01\x01a\x01\x01bX\xff", "a=b"),
        (10, &ziplist, "a 7"),
        (12, &ziplist, "a=7"),
        (13, &ziplist, "a=7"),
        (14, &[&[2], &ziplist[..], &ziplist].concat(), "a 7 a 7"),
    ] {
        let loaded = load(&handmade("REDIS0003", type_byte, value)[..], &Limits::default());
        assert_eq!(pieces(&dump_of(&loaded.unwrap())).unwrap()[0].join(" "), expected);
    }
}

#[test]
fn field_deadlines_are_read_in_each_layout_and_need_version_12() {
    let [time, never] = [70i64, -1].map(i64::to_le_bytes);
    let items = [b"a", b"1", &b"70"[..], b"b", b"2", b"0"].map(Item::Bytes);
    let listpack = ziplist::Listpack::from_iter(items);
    let listpack = [&[listpack.as_bytes().len() as u8], listpack.as_bytes()].concat();
    for (header, type_byte, value) in [
        ("REDIS0012", 22, &b"\x02\x40\x46\x01a\x011\x00\x01b\x012"[..]),
        ("REDIS0012", 23, &listpack),
        ("REDIS0012", 24, &[&time[..], b"\x02\x01\x01a\x011\x00\x01b\x012"].concat()),
        ("REDIS0012", 25, &[&time[..], &listpack].concat()),
        ("VALKEY080", 22, &[&b"\x02\x01a\x011"[..], &time, b"\x01b\x012", &never].concat()),
    ] {
        let dump = handmade(header, type_byte, value);
        assert_eq!(pieces(&dump).unwrap()[0].join(" "), "FieldDeadline([97], 70) a=1 b=2");
        let hash = load(&dump[..], &Limits::default()).unwrap().remove(0);
        assert!(Writer::new(Vec::new()).key(0, b"k", hash.view(), Metadata::default()).is_err());
        assert_eq!(payload::dump(hash.view(), Compression::Lzf).iter().nth_back(9), Some(&12));
    }
}

#[test]
fn refusals_name_their_cause() {
    let huge = b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff";
    for (header, type_byte, value, expected) in [
        ("REDIS0016", 0, &b""[..], "at byte 0: can't handle RDB format version 16"),
        ("VALKEY080", 26, b"", "unknown type 26"),
        ("REDIS0009", 7, b"\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00", "module 'ReJSON-RL'"),
        (
            "REDIS0011",
            2,
            b"\x02\x01a\x01a",
            "at byte 17, in key 'k': a field or member occurs twice",
        ),
        ("REDIS0013", 26, &[0; 15], "the window of a stream's producers is out of range"),
        ("REDIS0014", 28, b"\x02\x00\x07\x00\x01a\x07\x00\x01b", "has the index 7 twice"),
        ("REDIS0014", 28, b"\x01\x01\x81\xff\xff\xff\xff\xff\xff\xff\xff", "index is out of range"),
        ("REDIS0014", 28, b"\x01\x00\x07\x04", "element has an unknown form"),
        ("REDIS0011", 0, huge, "unexpected end of file"),
        ("REDIS0011", 4, huge, "unknown length encoding"),
        ("REDIS0011", 0, &[&b"\xc3\x01"[..], huge, b"x"].concat(), "as long as it claims"),
    ] {
        let error = load(&handmade(header, type_byte, value)[..], &Limits::default()).unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[test]
fn a_cut_or_a_changed_byte_is_an_error_and_never_a_panic() {
    let items = [b"1".to_vec(), vec![b'a'; 40], b"-70000".to_vec()];
    for limits in [Limits::default(), small_limits()] {
        let dump = dump_of(&values_of(&items, &limits));
        for offset in "REDIS0011".len()..dump.len() {
            let error = load(&dump[..offset], &limits).unwrap_err();
            assert!(matches!(error.kind(), ErrorKind::Truncated), "{error}");
            for flip in [1, 2, 0x10, 0x80, 0xff] {
                let mut changed = dump.clone();
                changed[offset] ^= flip;
                assert!(load(&changed[..], &limits).is_err(), "{flip} at {offset}");
                changed[dump.len() - 8..].fill(0);
                if let Ok(values) = load(&changed[..], &limits) {
                    pieces(&dump_of(&values)).expect("what loads can be saved and read again");
                }
            }
        }
    }
}
