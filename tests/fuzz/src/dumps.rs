//! Dump files and the payloads of `RESTORE`, both with their checksums ignored.

use std::io::Read;

use object::{Limits, Release, Value};
use rdb::payload::{self, Payload};
use rdb::{Metadata, Reader, Record, Writer};

use crate::keyspace::{self, call, run_lines, with_empty_session};
use crate::{Inputs, structures, trickle};

/// A value of each type and encoding, under the thresholds of the session.
const VALUES: &[u8] = b"SET text hello
    SET number 70000
    SETRANGE compressed 100 x
    RPUSH list a 1
    RPUSH long-list a b c d e f g h 300 -70000 aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa i j k l
    SADD numbers 1 2 70000
    SADD set a 1
    SADD big-set a b c d e f g h
    HSET hash a 1 b c
    HSET big-hash a 1 b 2 c 3 d 4 e 5 f 6 g 7
    HSET fading a 1 b 2
    HEXPIRE fading 1000 FIELDS 1 a
    ZADD scores 1 a 2.5 b
    ZADD big-scores 1 a 2 b 3 c 4 d 5 e inf f -inf g
    ARINSERT array a 70000 1.5
    ARMSET array 64 b 18446744073709551614 c
    XADD stream 1-1 a 1
    XADD stream 1-2 a 2
    XADD stream 2-0 b 3 c 4
    XADD stream 3-0 a 5
    XDEL stream 1-2
    XGROUP CREATE stream g 0
    XREADGROUP GROUP g c COUNT 2 STREAMS stream >
    COPY stream released
    XNACK released g FAIL IDS 2 2-0 1-1
    XADD produced 99999999999999 a 1
    XADD produced IDMP p one * a 2
    XADD produced IDMP p two * a 3
    XADD produced IDMPAUTO q * a 4";

/// Reads and changes `k`, whatever its type: a value that was let in must bear being used.
const USES: &[u8] = b"OBJECT ENCODING k
    APPEND k x
    LRANGE k 0 -1
    LINSERT k BEFORE a x
    LREM k -1 b
    RPOP k
    SORT k ALPHA
    SADD k 5 x
    SPOP k
    HGETALL k
    HINCRBY k a 1
    HTTL k FIELDS 1 a
    HDEL k b
    ZRANGE k +inf -inf BYSCORE REV WITHSCORES
    ZINCRBY k 1 a
    ZRANK k b
    ZPOPMIN k
    ARINFO k FULL
    ARGREP k + - GLOB * WITHVALUES
    AROP k 0 18446744073709551614 SUM
    ARLASTITEMS k 100
    ARINSERT k x
    ARDELRANGE k 1 64
    ARRING k 2 x
    XINFO STREAM k FULL
    XINFO GROUPS k
    XINFO CONSUMERS k g
    XREVRANGE k + -
    XADD k * a 6
    XREADGROUP GROUP g c STREAMS k 0
    XREADGROUP GROUP g d STREAMS k >
    XREADGROUP GROUP g d CLAIM 0 COUNT 1 STREAMS k >
    XAUTOCLAIM k g e 0 0
    XNACK k g SILENT IDS 2 1-1 3-0 FORCE
    XADD k IDMP p one * a 7
    XADD k IDMP p three * a 8
    XACKDEL k g ACKED IDS 1 2-0
    XTRIM k MAXLEN 3 ACKED
    XTRIM k MAXLEN 2 DELREF
    XPENDING k g - + 10
    XDEL k 1-1
    XTRIM k MAXLEN 1";

pub(crate) fn restore(input: &[u8]) -> bool {
    with_empty_session(|session| {
        let is_accepted =
            call(session, &[b"RESTORE", &b"k"[..], b"0", input]) == Some(keyspace::ok());
        if is_accepted {
            keyspace::assert_survives_a_dump(session);
            run_lines(session, USES);
            keyspace::assert_survives_a_dump(session);
        }
        is_accepted
    })
}

pub(crate) fn payloads() -> Inputs {
    let dumped = with_empty_session(|session| {
        run_lines(session, VALUES);
        keyspace::dump_all(session)
    });
    // We only read these types: a list, a sorted set, a hash and a long list as ziplists.
    let ziplist = structures::ziplist_of(&["a", "1", "b", "2"]);
    let old = [&[10][..], &[12], &[13], &[14, 1]]
        .map(|start| [start, &[ziplist.len() as u8], &ziplist, &[9], &[0; 9]].concat());
    // And an array's elements as an integer, a double and a short string.
    let (integer, double) = (7i64.to_le_bytes(), 1.5f64.to_le_bytes());
    let array = [&[28, 3, 0, 0, 1], &integer[..], &[1, 2], &double, b"\x02\x03\x01a\x0e", &[0; 9]];
    dumped.into_iter().map(|(_, payload)| payload).chain(old).chain([array.concat()]).collect()
}

/// The keys up to the end or the first fault, and whether it was the end.
fn load(reader: Result<Reader<impl Read>, rdb::Error>) -> (Vec<(Vec<u8>, Value)>, bool) {
    let mut keys = Vec::new();
    let outcome = reader.and_then(|mut reader| {
        reader.set_checksum(false);
        while let Some(record) = reader.next_record()? {
            if let Record::Key(key) = record {
                let (name, value) = key.load(&Limits::default())?;
                keys.extend(value.into_value().map(|value| (name.to_vec(), value)));
            }
        }
        Ok(())
    });
    (keys, outcome.is_ok())
}

fn write(keys: &[(Vec<u8>, Value)], metadata: Metadata) -> Vec<u8> {
    let mut writer = Writer::for_release(Vec::new(), Release::Redis8_8);
    writer.aux(b"redis-ver", b"7.2.4").unwrap();
    writer.library(b"code").unwrap();
    writer.size_hint(1, keys.len(), 0);
    keys.iter().for_each(|(name, value)| writer.key(1, name, value.view(), metadata).unwrap());
    writer.finish().unwrap()
}

/// What a dump holds, in an order that no table decides.
fn contents(dump: &[u8]) -> Vec<String> {
    let (mut reader, mut pieces) = (Reader::new(dump).unwrap(), Vec::new());
    while let Some(record) = reader.next_record().unwrap() {
        if let Record::Key(key) = record {
            let name = key.name().escape_ascii().to_string();
            key.for_each_piece(|piece| pieces.push(format!("{name} {piece:?}"))).unwrap();
        }
    }
    pieces.sort();
    pieces
}

/// A file and a stream load alike, and what was loaded can be saved and loaded again.
pub(crate) fn rdb(input: &[u8]) -> bool {
    let (keys, is_whole) = load(Reader::with_len(input, input.len() as u64));
    let saved = write(&keys, Metadata::default());
    let others =
        [(load(Reader::new(trickle(input))), is_whole), (load(Reader::new(&saved[..])), true)];
    for ((keys, is_whole), expected) in others {
        assert_eq!(is_whole, expected);
        assert_eq!(contents(&write(&keys, Metadata::default())), contents(&saved));
    }
    is_whole
}

pub(crate) fn values() -> impl Iterator<Item = Value> {
    let mut limits = Limits::default();
    (limits.hash_max_listpack_entries, limits.set_max_listpack_entries) = (6, 6);
    (limits.zset_max_listpack_entries, limits.list_max_listpack_size) = (6, 4);
    let load = move |it: Vec<u8>| Payload::ignoring_checksum(&it).unwrap().value(&limits).unwrap();
    payloads().into_iter().map(load)
}

pub(crate) fn rdb_seeds() -> Inputs {
    let mut metadata = Metadata::default();
    (metadata.deadline_ms, metadata.idle_seconds, metadata.frequency) = (Some(1), Some(2), Some(3));
    let written = values().map(|value| write(&[(b"k".into(), value)], metadata));
    // A payload is a type and a value, so with a name between them it is a key of an older file.
    let footer_len = payload::dump_libraries([], rdb::Compression::Off).len();
    let older = payloads().into_iter().map(|payload| {
        let (kind, value) = payload[..payload.len() - footer_len].split_at(1);
        [b"REDIS0012", kind, b"\x01k", value, b"\xff", &[0; 8]].concat()
    });
    written.chain(older).collect()
}
