//! A follower against a scripted server, whose bytes are cut, damaged or broken off anywhere.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

use kermes_follower::rdb::object::{Limits, ValueRef};
use kermes_follower::rdb::{Metadata, Writer};
use kermes_follower::{Error, Event, Follower, Options, Position};
use proptest::collection::vec;
use proptest::prelude::*;
use resp::{Frame, FrameBuffer};

const ID: &str = "0123456789012345678901234567890123456789";
const NEW_ID: &str = "abcdefabcdefabcdefabcdefabcdefabcdefabcd";
/// Where the snapshot stands.
const OFFSET: usize = 1000;
const DATABASE: usize = 2;

/// A server that answers from memory, and closes the connection when it has no more to say.
#[derive(Default)]
struct Script {
    snapshot: Vec<u8>,
    /// The stream after the snapshot.
    stream: Vec<u8>,
    is_diskless: bool,
    /// What `INFO` gives. Without it, the server knows of followers.
    info: Option<&'static str>,
    /// What it answers to `PSYNC`, in place of the right thing.
    answer: Option<String>,
    /// A read gives at most this, and every other one times out.
    piece_len: Option<usize>,
    has_timed_out: bool,
    /// It stays silent where it would close the connection.
    hangs: bool,
    input: FrameBuffer,
    output: VecDeque<u8>,
    awaits_acknowledgement: bool,
    requests: Vec<String>,
}

impl Script {
    fn new(stream: &[u8]) -> Self {
        let mut writer = Writer::new(Vec::new());
        writer.aux(b"repl-stream-db", DATABASE.to_string().as_bytes()).unwrap();
        writer.library(b"code").unwrap();
        for (database, name) in [(0, b"a"), (5, b"b")] {
            writer.key(database, name, ValueRef::String("v".into()), Metadata::default()).unwrap();
        }
        Self { snapshot: writer.finish().unwrap(), stream: stream.into(), ..Self::default() }
    }

    fn answer(&mut self, words: &[&str]) -> Vec<u8> {
        let full = format!("\n+FULLRESYNC {ID} {OFFSET}\r\n\n\n").into_bytes();
        match (words, self.info, &self.answer) {
            (["AUTH", .., "wrong"], ..) => "-WRONGPASS no\r\n".into(),
            (["REPLCONF", "follower", _], Some(_), _) => "-ERR unknown option\r\n".into(),
            (["INFO", ..], Some(info), _) => format!("${}\r\n{info}\r\n", info.len()).into(),
            (["REPLCONF", "ACK", _], ..) if std::mem::take(&mut self.awaits_acknowledgement) => {
                self.stream.clone()
            }
            (["REPLCONF", "ACK", _], ..) => Vec::new(),
            (["PSYNC", ..], _, Some(answer)) => answer.clone().into(),
            (["PSYNC", ID | NEW_ID, next], ..) => {
                let missed = &self.stream[next.parse::<usize>().unwrap() - 1 - OFFSET..];
                [format!("+CONTINUE {NEW_ID}\r\n").as_bytes(), missed].concat()
            }
            (["PSYNC", ..], ..) if self.is_diskless => {
                self.awaits_acknowledgement = true;
                let header = format!("$EOF:{NEW_ID}\r\n");
                [&full, header.as_bytes(), &self.snapshot, NEW_ID.as_bytes()].concat()
            }
            (["PSYNC", ..], ..) => {
                let header = format!("${}\r\n", self.snapshot.len());
                [&full, header.as_bytes(), &self.snapshot, &self.stream].concat()
            }
            _ => "+OK\r\n".into(),
        }
    }
}

impl Write for Script {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.input.extend_from_slice(if bytes == b"\n" { b"" } else { bytes });
        while let Some(request) = self.input.next_frame()? {
            let words = request.as_slice().unwrap().iter().filter_map(Frame::as_bytes);
            let words: Vec<_> = words.map(|word| str::from_utf8(word).unwrap()).collect();
            let answer = self.answer(&words);
            self.output.extend(answer);
            self.requests.push(words.join(" "));
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Script {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.has_timed_out = self.piece_len.is_some() && !self.has_timed_out;
        if self.has_timed_out || (self.hangs && self.output.is_empty()) {
            return Err(ErrorKind::WouldBlock.into());
        }
        let len = buffer.len().min(self.piece_len.unwrap_or(usize::MAX));
        self.output.read(&mut buffer[..len])
    }
}

/// What a follower yielded before it failed. A checkpoint is shown without its id.
struct Run {
    lines: Vec<String>,
    position: Option<Position>,
    error: Error,
}

fn run(script: &mut Script, options: Options) -> Run {
    let mut lines = Vec::new();
    let mut follower = match Follower::new(script, options) {
        Ok(follower) => follower,
        Err(error) => return Run { lines, position: None, error },
    };
    let error = loop {
        lines.push(match follower.next_event() {
            Ok(Event::FullSync { refused, key_count, .. }) => {
                format!("{key_count} keys, refused {:?}", refused.map(|position| position.offset))
            }
            Ok(Event::Library(code)) => String::from_utf8(code).unwrap(),
            Ok(Event::Key(key)) => {
                format!("db{} has {}", key.database(), key.name().escape_ascii())
            }
            Ok(Event::Command(command)) => format!("db{}: {command}", command.database),
            Ok(Event::Checkpoint(at)) => format!("at {} in db{}", at.offset, at.database),
            Err(error) => break error,
        });
    };
    assert!(follower.next_event().is_err(), "it went on after: {error}");
    Run { lines, position: follower.position(), error }
}

fn encode(lines: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for line in lines {
        resp::encode_request(&mut bytes, &Vec::from_iter(line.split(' ')));
    }
    bytes
}

/// A stream, and the events of a full sync that it follows. Each unit is the databases of some
/// writes: none is a ping or a `REPLCONF`, and several are a transaction.
fn history(units: &[Vec<usize>]) -> (Vec<u8>, Vec<String>) {
    let start = ["2 keys, refused None", "code", "db0 has a", "db5 has b", "at 1000 in db2"];
    let (mut stream, mut lines, mut selected) =
        (Vec::new(), start.map(String::from).to_vec(), DATABASE);
    for (index, unit) in units.iter().enumerate() {
        match unit.len() {
            0 => stream.extend(encode(&[["ping", "REPLCONF GETACK *"][index % 2]])),
            1 => {}
            _ => stream.extend(encode(&["MULTI"])),
        }
        for &database in unit {
            if std::mem::replace(&mut selected, database) != database {
                stream.extend(encode(&[&format!("SELECT {database}")]));
            }
            let command = format!("set key {}", lines.len());
            stream.extend(encode(&[&command]));
            lines.push(format!("db{database}: {command}"));
        }
        if unit.len() > 1 {
            stream.extend(encode(&["exec"]));
        }
        lines.push(format!("at {} in db{selected}", OFFSET + stream.len()));
    }
    (stream, lines)
}

fn units() -> impl Strategy<Value = Vec<Vec<usize>>> {
    vec(vec(0..3usize, 0..4), 0..12)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(128))]

    #[test]
    fn events_are_the_same_however_the_bytes_are_cut(units in units(), is_diskless: bool, piece_len in 1..90usize) {
        let (stream, expected) = history(&units);
        let mut script = Script { is_diskless, piece_len: Some(piece_len), ..Script::new(&stream) };
        let Run { lines, error, .. } = run(&mut script, Options::new());
        prop_assert_eq!(lines, expected);
        prop_assert_eq!(error.to_string(), "the connection to the server failed: it was closed");
    }

    #[test]
    fn resuming_gives_each_command_once(units in units(), mut breaks in vec(0..600usize, 1..6)) {
        let (stream, expected) = history(&units);
        breaks.sort();
        let (mut all, mut saved) = (Vec::new(), None::<String>);
        for end in breaks.into_iter().chain([usize::MAX]) {
            let options = Options::new().resume_from(saved.as_ref().map(|text| text.parse().unwrap()));
            let Run { lines, position, .. } = run(&mut Script::new(&stream[..end.min(stream.len())]), options);
            prop_assert!(lines.last().unwrap().starts_with("at "));
            prop_assert_eq!(position.unwrap().id.to_string(), if saved.is_some() { NEW_ID } else { ID });
            // A follower that resumes begins with the checkpoint that it was given.
            if let Some(last) = all.pop() {
                prop_assert_eq!(&last, &lines[0]);
            }
            all.extend(lines);
            saved = position.map(|position| position.to_string());
        }
        prop_assert_eq!(all, expected);
    }

    #[test]
    fn a_bad_snapshot_is_an_error_before_any_event(place: prop::sample::Index, is_cut: bool, is_diskless: bool) {
        let mut script = Script { is_diskless, ..Script::new(b"") };
        let offset = 9 + place.index(script.snapshot.len() - 9);
        if is_cut { script.snapshot.truncate(offset) } else { script.snapshot[offset] ^= 0x10 }
        prop_assert!(run(&mut script, Options::new()).lines.is_empty());
    }

    #[test]
    fn noise_never_panics(noise in vec("[*$:+][0-2-]{0,2}\r\n|\\$4\r\nexec\r\n|\\$5\r\nmulti\r\n|\\$6\r\nselect\r\n|\\*1\r\n|\r?\n", 0..12)) {
        let noise = noise.concat();
        let position = run(&mut Script::new(noise.as_bytes()), Options::new()).position.unwrap();
        prop_assert!(position.offset as usize <= OFFSET + noise.len());
    }
}

#[test]
fn a_garbled_stream_is_an_error_that_stays() {
    for (garbage, cause) in [
        (b"+OK\r\n".into(), "after offset 1000 came something that is no command"),
        (b"*0\r\n".into(), "no command"),
        (b"*1\r\n:1\r\n".into(), "no command"),
        (b"SET a b\r\n".into(), "not a type of the protocol"),
        (encode(&["EXEC"]), "an EXEC without MULTI"),
        (encode(&["MULTI", "DEL a", "MULTI"]), "a MULTI inside a transaction"),
        (encode(&["SELECT"]), "a bad SELECT"),
        (encode(&["SELECT -1"]), "it selected the database '-1'"),
    ] {
        let Run { position, error, .. } =
            run(&mut Script::new(&[garbage, encode(&["DEL b"])].concat()), Options::new());
        assert!(error.to_string().contains(cause), "{error}");
        assert_eq!(position.unwrap().offset, 1000);
    }
}

#[test]
fn a_full_sync_names_the_position_that_was_refused() {
    let unknown: Position = format!("{}:7:0", "f".repeat(40)).parse().unwrap();
    let Run { lines, .. } = run(&mut Script::new(b""), Options::new().resume_from(unknown));
    assert_eq!(lines[0], "2 keys, refused Some(7)");
}

#[test]
fn no_checkpoint_follows_a_key_that_could_not_be_loaded() {
    // A set that has a member twice, in a dump without a checksum.
    let snapshot = [&b"REDIS0011\x02\x01k\x02\x01a\x01a\xff"[..], &[0; 8]].concat();
    let mut follower =
        Follower::new(Script { snapshot, ..Script::default() }, Options::new()).unwrap();
    assert!(matches!(follower.next_event(), Ok(Event::FullSync { key_count: 1, .. })));
    let Ok(Event::Key(key)) = follower.next_event() else { panic!("a key is next") };
    assert!(key.load(&Limits::default()).is_err());
    assert!(matches!(follower.next_event(), Err(Error::Snapshot(_))));
    assert!(follower.next_event().is_err() && follower.position().is_none());
}

#[test]
fn only_a_server_that_knows_of_followers_is_told_the_offset() {
    let start = "AUTH ada secret; REPLCONF capa eof capa psync2; REPLCONF follower 1";
    for (info, rest) in [
        (None, "PSYNC ? -1; REPLCONF ACK 1000"),
        (Some("role:master"), "INFO default; REPLCONF version 9.0.0; PSYNC ? -1; REPLCONF ACK 0"),
    ] {
        let mut script = Script { info, ..Script::new(b"") };
        let options = Options::new().user("ada").password("secret");
        assert!(!format!("{options:?}").contains("secret"));
        run(&mut script, options);
        script.requests.dedup();
        assert_eq!(script.requests.join("; "), format!("{start}; {rest}"));
    }
}

#[test]
fn a_primary_that_would_count_on_it_is_not_followed_unless_that_is_allowed() {
    for (info, is_refused) in [
        ("role:master\r\nmin_slaves_good_slaves:0", true),
        ("role:slave\r\nmin_slaves_good_slaves:0", false),
        ("valkey_version:9.1.0\r\nrole:master\r\ncluster_enabled:1", true),
        ("valkey_version:9.1.0\r\nrole:master\r\ncluster_enabled:0", false),
        ("role:master\r\ncluster_enabled:1", false),
    ] {
        let script = || Script { info: Some(info), ..Script::new(b"") };
        let Run { error, .. } = run(&mut script(), Options::new());
        assert_eq!(matches!(error, Error::WouldCountAsReplica(_)), is_refused, "{info}");
        assert!(run(&mut script(), Options::new().may_count_as_replica()).position.is_some());
    }
}

#[test]
fn a_failed_start_names_its_cause() {
    let full = format!("+FULLRESYNC {ID} 7\r\n");
    let answering = |answer: &str| Script { answer: Some(answer.into()), ..Script::default() };
    let plain = Options::new;
    for (mut script, options, cause) in [
        (Script::new(b""), plain().password("wrong"), "refused AUTH: WRONGPASS no"),
        (answering("-LOADING wait\r\n"), plain(), "refused PSYNC: LOADING wait"),
        (answering(&format!("+CONTINUE {ID}\r\n")), plain(), "answered PSYNC with '+CONTINUE"),
        (answering(&format!("+FULLRESYNC {ID} -7\r\n")), plain(), "answered PSYNC with"),
        (answering(&format!("{full}$-1\r\n")), plain(), "answered PSYNC with '$-1'"),
        (answering(&format!("{full}$99\r\nREDIS")), plain(), "it was closed"),
        (answering(&"x".repeat(5000)), plain(), "a line has no end"),
        (
            Script { hangs: true, ..answering("") },
            plain().timeout(Duration::ZERO),
            "nothing has come",
        ),
        (Script::new(b""), plain().temporary_folder("Cargo.toml"), "in a temporary file"),
    ] {
        let Run { lines, error, .. } = run(&mut script, options);
        assert!(lines.is_empty() && error.to_string().contains(cause), "{cause}: {error}");
    }
}
