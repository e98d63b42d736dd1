//! Commands on a keyspace: an input is a line for each, quoted as for the command-line client.

use std::cell::RefCell;

use kermes_server::for_fuzzing::Session;
use kermes_tests::workload::{self, Dialect, Workload};
use resp::{Frame, Protocol, Reply};

use crate::Inputs;

thread_local! {
    static SESSION: RefCell<Session> = RefCell::new(start());
}

/// Values change their encodings early, and a reply that repeats on request ends soon.
fn start() -> Session {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("socket").display().to_string();
    let own =
        ["unixsocket", &socket, "io-uring", "no", "client-output-buffer-limit", "normal 64kb 0 0"];
    let pairs = workload::OPTIONS.chunks(2).chain(own.chunks(2));
    let directives = pairs.map(|pair| (pair[0].trim_start_matches('-').into(), pair[1].into()));
    Session::new(&directives.collect::<Vec<_>>()).unwrap()
}

pub(crate) fn with_session<T>(work: impl FnOnce(&mut Session) -> T) -> T {
    SESSION.with_borrow_mut(work)
}

pub(crate) fn with_empty_session<T>(work: impl FnOnce(&mut Session) -> T) -> T {
    with_session(|session| {
        session.reconnect();
        assert_eq!(call(session, &["FLUSHALL", "SYNC"]), Some(ok()));
        work(session)
    })
}

pub(crate) fn ok() -> Frame {
    Frame::Simple("OK".into())
}

/// Runs a request, which must get exactly one well-formed reply, unless it gets none.
pub(crate) fn call(session: &mut Session, words: &[impl AsRef<[u8]>]) -> Option<Frame> {
    let protocol = [Protocol::Resp2, Protocol::Resp3][words.last()?.as_ref().len() % 2];
    let mut reply = Reply::with_protocol(protocol);
    session.call(words, &mut reply).then(|| {
        let (frame, len) = Frame::parse(reply.contiguous()).unwrap().expect("a whole reply");
        assert_eq!(len, reply.len(), "more than one reply");
        frame
    })
}

/// The name and the payload of each key of the selected database.
pub(crate) fn dump_all(session: &mut Session) -> Vec<(Vec<u8>, Vec<u8>)> {
    let keys = call(session, &["KEYS", "*"]).unwrap();
    let keys = keys.as_slice().unwrap().iter().map(|key| key.as_bytes().unwrap());
    keys.map(|key| (key.into(), call(session, &[b"DUMP", key]).unwrap().as_bytes().unwrap().into()))
        .collect()
}

/// A packed sorted set has no `-0`, as in Redis, and loading packs one that has shrunk.
fn unsign_zero_scores(session: &mut Session) {
    for key in call(session, &["KEYS", "*"]).unwrap().as_slice().unwrap() {
        let key = key.as_bytes().unwrap();
        let zeros = call(session, &[b"ZRANGEBYSCORE", key, b"0", b"0"]).unwrap();
        for member in zeros.as_slice().unwrap_or_default().iter().flat_map(Frame::as_bytes) {
            call(session, &[b"ZADD", key, b"1", member, b"0", member]);
        }
    }
}

/// Whatever commands have made must load again, as the same data.
pub(crate) fn assert_survives_a_dump(session: &mut Session) {
    session.reconnect();
    unsign_zero_scores(session);
    let before = session.digest();
    for (key, payload) in dump_all(session) {
        let Some(Frame::Integer(deadline)) = call(session, &[&b"PEXPIRETIME"[..], &key]) else {
            panic!("no deadline")
        };
        let deadline = deadline.max(0).to_string();
        let request = [&b"RESTORE"[..], &key, deadline.as_bytes(), &payload, b"REPLACE", b"ABSTTL"];
        assert_eq!(call(session, &request), Some(ok()), "{}", payload.escape_ascii());
    }
    assert_eq!(session.digest(), before);
}

/// Returns whether some command was answered without an error.
pub(crate) fn run_lines(session: &mut Session, text: &[u8]) -> bool {
    let requests = text.split(|&byte| byte == b'\n').flat_map(resp::split_line);
    let replies = requests.filter_map(|request| call(session, &request));
    replies.filter(|reply| !matches!(reply, Frame::Error(_))).count() > 0
}

pub(crate) fn commands(input: &[u8]) -> bool {
    with_empty_session(|session| {
        let is_accepted = run_lines(session, input);
        assert_survives_a_dump(session);
        is_accepted
    })
}

pub(crate) fn line_of(request: &Inputs) -> Vec<u8> {
    let mut line = Vec::new();
    for word in request {
        resp::push_word(&mut line, word);
        line.push(b' ');
    }
    line.push(b'\n');
    line
}

/// Workloads, and the table's syntax of every command, whose words the dictionary takes up.
pub(crate) fn command_seeds() -> Inputs {
    let newer = (0..6).map(|seed| Workload::newer(seed, Dialect::ALL[seed as usize % 2].0));
    let workloads = (0..40).map(Workload::new).chain(newer);
    let script = |workload: Workload| workload.take(25).flat_map(|it| line_of(&it)).collect();
    let rows: Vec<_> = with_session(|session| session.commands().collect());
    let row = |(name, syntax): &(&str, &str)| {
        format!("{name} {syntax}\n").replace(['[', ']', '<', '>', '|', '.'], " ")
    };
    let rows = rows.chunks(20).map(|rows| rows.iter().map(row).collect::<String>() + "DBSIZE");
    workloads.map(script).chain(rows.map(Vec::from)).collect()
}
