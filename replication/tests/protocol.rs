//! The bytes of each side, and the faults that the simulation does not make.

use kermes_replication::{
    Action, Address, Damage, Failover, LinkState, LogLevel, PeerId, Position, Replication,
    Response, Restored, Settings, Standing,
};
use proptest::prelude::*;

const ID: &str = "0123456789012345678901234567890123456789";
const PEER: PeerId = PeerId(1);

/// What was sent since the last call, without RESP's lengths, and the warnings.
fn output(machine: &mut Replication) -> String {
    let text = |bytes: Vec<u8>| {
        let text = String::from_utf8(bytes).unwrap();
        text.split_whitespace()
            .filter(|word| !word.starts_with(['*', '$']))
            .collect::<Vec<_>>()
            .join(" ")
    };
    let said = std::iter::from_fn(|| machine.poll_action()).filter_map(|action| match action {
        Action::Send(bytes) | Action::SendToReplica(_, bytes) => Some(text(bytes)),
        Action::Log(LogLevel::Warning, line) => Some(line),
        _ => None,
    });
    said.collect::<Vec<_>>().join("; ")
}

fn replica(settings: Settings) -> Replication {
    let mut machine = Replication::new(settings, 1);
    machine.follow(Address { host: "primary".into(), port: 1 });
    machine.connected();
    machine
}

fn state(machine: &Replication) -> LinkState {
    machine.upstream().unwrap().state()
}

/// A primary with one replica online, at offset 0.
fn primary(settings: Settings) -> Replication {
    let mut machine = Replication::new(settings, 2);
    machine.psync(PEER, "host", &["?", "-1"]).unwrap();
    machine.begin_snapshot_if_due().unwrap();
    machine.snapshot_stored(1);
    machine.snapshot_sent(PEER);
    output(&mut machine);
    machine
}

#[test]
fn the_handshake_logs_in_and_introduces_the_replica() {
    let mut settings = Settings::default();
    (settings.user, settings.password) = (Some(b"ada".into()), Some(b"secret".into()));
    let mut machine = replica(settings);
    assert_eq!(output(&mut machine), "PING");
    machine.received(b"-NOAUTH Authentication required.\r\n");
    assert_eq!(
        output(&mut machine),
        "AUTH ada secret REPLCONF listening-port 6379 REPLCONF capa eof capa psync2 REPLCONF version 9.0.0"
    );
    machine.received(b"+OK\r\n+OK\r\n+OK\r\n-ERR unknown option\r\n");
    assert_eq!(output(&mut machine), "PSYNC ? -1");
    let answer = format!("\n+FULLRESYNC {ID} 7\r\n\n\n$3\r\nabc");
    assert_eq!(machine.received(answer.as_bytes()), answer.len() - 3);
    machine.snapshot_loaded(2);
    assert_eq!(output(&mut machine), "REPLCONF ACK 7");
}

#[test]
fn nonsense_for_an_answer_ends_in_a_warning_and_a_retry() {
    let full = format!("+FULLRESYNC {ID} 7\r\n");
    let answers = [
        "+CONTINUE\r\n".to_owned(),
        "+FULLRESYNC short 7\r\n".into(),
        format!("+FULLRESYNC {ID} -7\r\n"),
        format!("{full}$-1\r\n"),
        format!("{full}$EOF:short\r\n"),
        format!("{full}-ERR no snapshot\r\n"),
        "x".repeat(5000),
    ];
    for answer in answers {
        let mut machine = replica(Settings::default());
        machine.received(format!("+PONG\r\n+OK\r\n+OK\r\n+OK\r\n{answer}").as_bytes());
        assert!(output(&mut machine).to_lowercase().contains("from master"), "{answer}");
        assert_eq!(state(&machine), LinkState::Down);
        machine.set_time(1000);
        machine.tick();
        assert_eq!(state(&machine), LinkState::Connecting);
    }
}

#[test]
fn a_garbled_stream_is_not_asked_for_again() {
    let mut machine = replica(Settings::default());
    machine
        .received(format!("+PONG\r\n+OK\r\n+OK\r\n+OK\r\n+FULLRESYNC {ID} 7\r\n$1\r\n").as_bytes());
    machine.snapshot_loaded(0);
    machine.reject_stream("no command");
    machine.set_time(1000);
    machine.tick();
    machine.connected();
    machine.received(b"+PONG\r\n+OK\r\n+OK\r\n+OK\r\n");
    assert!(output(&mut machine).ends_with("PSYNC ? -1"));
}

/// Has a replica that is connecting take a full sync.
fn sync(machine: &mut Replication) {
    machine.connected();
    machine
        .received(format!("+PONG\r\n+OK\r\n+OK\r\n+OK\r\n+FULLRESYNC {ID} 7\r\n$1\r\n").as_bytes());
    machine.snapshot_loaded(0);
}

#[test]
fn misses_in_a_row_wait_ever_longer_for_their_full_sync() {
    let (mut machine, mut now_ms) = (replica(Settings::default()), 0);
    let waits = [0, 0, 0, 0, 0, 0, 0, 0, 600_000].map(|applied_for_ms| {
        sync(&mut machine);
        assert_eq!(machine.damage(), None);
        now_ms += applied_for_ms;
        machine.set_time(now_ms);
        machine.stop_applying(Damage::MissedWrite, "unknown command");
        assert_eq!((machine.damage(), machine.position()), (Some(Damage::MissedWrite), None));
        let missed_ms = now_ms;
        while state(&machine) == LinkState::Down {
            now_ms += 1000;
            machine.set_time(now_ms);
            machine.tick();
        }
        (now_ms - missed_ms) / 1000
    });
    assert_eq!(waits, [1, 2, 4, 8, 16, 32, 60, 60, 1]);
}

#[test]
fn another_primary_does_not_undo_a_missed_write() {
    let mut machine = replica(Settings::default());
    sync(&mut machine);
    machine.stop_applying(Damage::Inconsistent, "half a transaction");
    machine.follow(Address { host: "other".into(), port: 1 });
    machine.connected();
    machine.received(b"+PONG\r\n+OK\r\n+OK\r\n+OK\r\n");
    assert!(output(&mut machine).ends_with("PSYNC ? -1"));
    assert_eq!(machine.damage(), Some(Damage::Inconsistent));
}

#[test]
fn what_is_spilled_leaves_the_backlog_and_the_limit_returns_once_the_replica_has_caught_up() {
    const LEN: usize = 5 << 20;
    let mut settings = Settings::default();
    (settings.hard_limit_bytes, settings.spills) = (2 << 20, true);
    let mut machine = primary(settings);
    machine.feed(None, &vec![0; LEN]);
    machine.trim_backlog();
    assert_eq!(machine.to_spill(&machine.replicas()[0], 0).flatten().count(), LEN);
    machine.spilled(PEER, LEN as u64);
    machine.feed(None, b"later");
    machine.trim_backlog();
    assert!(machine.backlog().unwrap().len() < 2 << 20);
    assert_eq!(machine.unsent(&machine.replicas()[0]).count(), 0);

    machine.sent(PEER, LEN);
    assert_eq!(machine.unsent(&machine.replicas()[0]).collect::<Vec<_>>(), [b"later"]);
    for (acknowledged, may_spill) in [(0, true), (LEN, false)] {
        machine.replconf(PEER, &["ACK", &acknowledged.to_string()]).unwrap();
        assert_eq!(machine.replicas()[0].may_spill(), may_spill);
    }
    machine.feed(None, &vec![0; LEN]);
    machine.trim_backlog();
    assert!(machine.replicas().is_empty());
}

#[test]
fn a_replica_cannot_go_on_from_beyond_our_offset() {
    let mut machine = primary(Settings::default());
    machine.feed(None, b"12345");
    let id = machine.id().to_string();
    for (peer, next, goes_on) in [(2, "6", true), (3, "1", true), (4, "7", false), (5, "0", false)]
    {
        machine.psync(PeerId(peer), "host", &[&id, next]).unwrap();
        assert_eq!(output(&mut machine) == "+CONTINUE", goes_on, "{next}");
    }
}

#[test]
fn a_partial_resync_needs_our_id_and_an_offset_in_the_backlog() {
    const MB: usize = 1 << 20;
    let mut machine = primary(Settings::default());
    machine.peer_closed(PEER);
    machine.feed(None, &vec![0; 3 * MB]);
    machine.trim_backlog();
    let ours = &*machine.id().to_string();
    for (id, next, goes_on) in
        [(ours, 2 * MB + 1, true), (ours, 2 * MB, false), (ID, 3 * MB, false)]
    {
        machine.psync(PEER, "host", &[id, &next.to_string()]).unwrap();
        assert_eq!(output(&mut machine) == "+CONTINUE", goes_on, "{id} {next}");
        machine.peer_closed(PEER);
    }
}

#[test]
fn a_slow_replica_is_dropped_at_either_limit_and_its_memory_is_freed() {
    for (len, wait_ms) in [(3 << 20, 0), (2 << 20, 1001)] {
        let mut settings = Settings::default();
        (settings.hard_limit_bytes, settings.soft_limit_bytes, settings.soft_limit_ms) =
            (3 << 20, 2 << 20, 1000);
        let mut machine = primary(settings);
        machine.feed(None, &vec![0; len]);
        machine.trim_backlog();
        assert_eq!(machine.replicas().is_empty(), wait_ms == 0);
        machine.set_time(wait_ms);
        machine.trim_backlog();
        assert!(output(&mut machine).contains("output buffer limits"));
        assert_eq!((machine.replicas().len(), machine.backlog().unwrap().len()), (0, 1 << 20));
    }
}

#[test]
fn a_replica_acknowledges_its_offset_once_a_second() {
    let mut machine = replica(Settings::default());
    machine
        .received(format!("+PONG\r\n+OK\r\n+OK\r\n+OK\r\n+FULLRESYNC {ID} 7\r\n$1\r\n").as_bytes());
    machine.snapshot_loaded(0);
    output(&mut machine);
    let acknowledges = |&now_ms: &u64| {
        machine.set_time(now_ms);
        machine.tick();
        output(&mut machine) == "REPLCONF ACK 7"
    };
    assert_eq!(Vec::from_iter((100..3500).step_by(100).filter(acknowledges)), [1000, 2000, 3000]);
}

#[test]
fn acknowledgements_count_what_is_applied_and_what_is_on_disk() {
    let mut machine = primary(Settings::default());
    machine.feed(None, b"12345");
    assert_eq!(machine.replconf(PEER, &["ACK", "5", "FACK", "3"]), Ok(Response::Silence));
    assert_eq!([5, 6].map(|offset| machine.count_acknowledged(offset)), [1, 0]);
    assert_eq!([3, 4].map(|offset| machine.count_durable(offset)), [1, 0]);
}

#[test]
fn a_follower_is_served_and_counts_for_nothing() {
    let mut machine = Replication::new(Settings::default(), 2);
    machine.replconf(PEER, &["follower", "1"]).unwrap();
    machine.psync(PEER, "host", &["?", "-1"]).unwrap();
    machine.begin_snapshot_if_due().unwrap();
    machine.snapshot_stored(1);
    machine.snapshot_sent(PEER);
    machine.feed(None, b"12345");
    assert_eq!(machine.unsent(&machine.replicas()[0]).collect::<Vec<_>>(), [b"12345"]);
    machine.replconf(PEER, &["ACK", "5", "FACK", "5"]).unwrap();
    let counts =
        [machine.count_acknowledged(5), machine.count_durable(5), machine.count_healthy(9)];
    assert_eq!((counts, machine.replicas_to_await()), ([0; 3], 0));
    assert!(machine.start_failover(Failover::default()).is_err());

    // Beside a replica that is behind, it is still not the one that takes over.
    machine.psync(PeerId(2), "host", &[&machine.id().to_string(), "1"]).unwrap();
    machine.start_failover(Failover::default()).unwrap();
    machine.tick();
    assert!(machine.upstream().is_none());
}

#[test]
fn a_follower_does_not_pass_for_a_replica_that_has_come_back() {
    let (mut settings, mut restored) = (Settings::default(), Restored::default());
    (settings.hold_timeout_ms, restored.replicas) = (Some(1000), 1);
    let mut machine = Replication::new(settings, 2);
    machine.start(restored);
    machine.set_watched(true);
    machine.replconf(PEER, &["follower", "1"]).unwrap();
    assert!(machine.psync(PEER, "host", &[ID, "500"]).is_err());
    assert_eq!(machine.standing(), Standing::AwaitingReplicas);

    // Nor does its higher offset make the primary wait for a promotion.
    machine.psync(PeerId(2), "host", &["?", "-1"]).unwrap();
    machine.psync(PEER, "host", &[ID, "500"]).unwrap();
    machine.tick();
    assert_eq!(machine.standing(), Standing::Settled);
}

#[test]
fn a_follower_that_is_alive_but_stuck_stays_and_is_spilled_no_more() {
    for (follower, may_spill) in [("0", None), ("1", Some(false))] {
        let mut settings = Settings::default();
        settings.spills = true;
        let mut machine = Replication::new(settings, 2);
        machine.replconf(PEER, &["follower", follower]).unwrap();
        machine.psync(PEER, "host", &["?", "-1"]).unwrap();
        machine.begin_snapshot_if_due().unwrap();
        machine.snapshot_sent(PEER);
        machine.feed(None, &vec![0; 9 << 20]);
        for now_ms in [0, 61_000] {
            machine.set_time(now_ms);
            machine.replconf(PEER, &["ACK", "0"]).unwrap();
            machine.tick();
        }
        assert_eq!(machine.replicas().first().map(|replica| replica.may_spill()), may_spill);
    }
}

#[test]
fn a_follower_that_stalls_in_its_snapshot_is_dropped_sooner_than_a_replica() {
    for (follower, left) in [("0", 1), ("1", 0)] {
        let mut machine = Replication::new(Settings::default(), 2);
        machine.replconf(PEER, &["follower", follower]).unwrap();
        machine.psync(PEER, "host", &["?", "-1"]).unwrap();
        machine.begin_snapshot_if_due().unwrap();
        machine.snapshot_stored(100);
        machine.snapshot_progressed(PEER, 1);
        for (now_ms, expected) in [(5000, 1), (6100, left)] {
            machine.set_time(now_ms);
            machine.tick();
            assert_eq!(machine.replicas().len(), expected);
        }
    }
}

#[test]
fn a_position_is_read_back_from_its_text() {
    let text = format!("{ID}:700:3");
    let position: Position = text.parse().unwrap();
    assert_eq!((position.offset, position.database, position.to_string()), (700, 3, text));
    for rest in [":700", ":700:3:1", ":-1:3", ":700:x", "0:700:3"] {
        assert!(format!("{ID}{rest}").parse::<Position>().is_err(), "{rest}");
    }
}

#[test]
fn a_transaction_counts_in_the_offset_only_when_it_is_whole() {
    let mut machine = replica(Settings::default());
    sync(&mut machine);
    output(&mut machine);
    machine.queued(b"12345");
    machine.answer_getack();
    machine.applied(b"678", 0);
    machine.answer_getack();
    assert_eq!(output(&mut machine), "REPLCONF ACK 7; REPLCONF ACK 15");
}

#[test]
fn an_announced_address_cannot_forge_a_field() {
    let mut machine = primary(Settings::default());
    assert!(machine.replconf(PeerId(2), &["ip-address", "10.0.0.1,port=1"]).is_err());
}

#[test]
fn the_password_is_not_shown() {
    let mut settings = Settings::default();
    settings.password = Some(vec![231; 4]);
    assert!(!format!("{:?}", Replication::new(settings, 1)).contains("231, 231"));
}

proptest! {
    #[test]
    fn a_snapshot_is_unframed_whatever_its_pieces(
        snapshot in prop::collection::vec(any::<u8>(), 1..200),
        piece_len in 1..100usize,
        is_marked: bool,
    ) {
        let (header, mark) = if is_marked { (format!("EOF:{ID}"), ID) } else { (snapshot.len().to_string(), "") };
        let mut machine = replica(Settings::default());
        machine.received(format!("+PONG\r\n+OK\r\n+OK\r\n+OK\r\n+FULLRESYNC {ID} 7\r\n${header}\r\n").as_bytes());
        let Some(Action::ReceiveSnapshot(mut framing)) = std::iter::from_fn(|| machine.poll_action()).last() else {
            panic!("no snapshot is expected")
        };
        let (mut input, mut received) = (Vec::new(), Vec::new());
        for piece in [&snapshot, mark.as_bytes()].concat().chunks(piece_len) {
            prop_assert!(!framing.has_ended());
            input.extend(piece);
            let unframed = framing.unframe(&input);
            received.extend(input.drain(..unframed.consumed_len).take(unframed.snapshot_len));
        }
        prop_assert!(framing.has_ended() && input.is_empty() && received == snapshot);
    }
}
