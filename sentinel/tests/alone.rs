//! One sentinel whose primary never answers, on a clock that the test moves: TILT, scripts and the file.

use std::io;

use kermes_sentinel::resp::Frame;
use kermes_sentinel::{Action, Disk, Exit, ScriptId, Sentinel, Statement, Time};

const START: Time = Time { uptime_ms: 0, unix_ms: 1_700_000_000_000 };

#[derive(Default)]
struct File {
    saved: Vec<Statement>,
    is_full: bool,
}

impl Disk for File {
    fn save(&mut self, statements: Vec<Statement>) -> io::Result<()> {
        if self.is_full {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.saved = statements;
        Ok(())
    }

    fn is_executable(&self, path: &[u8]) -> bool {
        path == b"notify"
    }
}

fn statements(text: &str) -> Vec<Statement> {
    text.split(';').map(|line| line.split_whitespace().map(Vec::from).collect()).collect()
}

struct Rig {
    sentinel: Sentinel,
    file: File,
    now: Time,
    /// Each action, with the uptime at which it came.
    actions: Vec<(u64, Action)>,
}

impl Rig {
    fn new(text: &str) -> Self {
        let (lines, file) =
            (statements(&format!("monitor m 127.0.0.1 6379 2; {text}")), File::default());
        let sentinel = Sentinel::new(&lines, &file, 1, START).unwrap();
        let mut rig = Self { sentinel, file, now: START, actions: Vec::new() };
        rig.turn(0, 0);
        rig
    }

    /// Takes a turn after the two clocks have moved by so much.
    fn turn(&mut self, uptime_ms: u64, unix_ms: i64) {
        self.now.uptime_ms += uptime_ms;
        self.now.unix_ms = self.now.unix_ms.saturating_add_signed(unix_ms);
        self.sentinel.set_time(self.now);
        self.sentinel.tick(&mut self.file);
        while let Some(action) = self.sentinel.poll_action() {
            self.actions.push((self.now.uptime_ms, action));
        }
    }

    fn run_for(&mut self, duration_ms: u64) {
        (0..duration_ms / 100).for_each(|_| self.turn(100, 100));
    }

    fn times_of(&self, is_wanted: impl Fn(&Action) -> bool) -> Vec<u64> {
        self.actions.iter().filter(|(_, action)| is_wanted(action)).map(|&(at, _)| at).collect()
    }

    fn events(&self, wanted: &str) -> Vec<u64> {
        self.times_of(
            |action| matches!(action, Action::Event { channel, .. } if *channel == wanted),
        )
    }

    fn runs(&self) -> Vec<u64> {
        self.times_of(|action| matches!(action, Action::RunScript(..)))
    }

    fn first_script(&self) -> ScriptId {
        let id = |(_, action): &(_, Action)| {
            if let Action::RunScript(id, _) = action { Some(*id) } else { None }
        };
        self.actions.iter().find_map(id).unwrap()
    }

    /// What another sentinel is told: whether the primary is down, and whom we have voted for.
    fn opinion(&mut self, epoch: &str, candidate: &str) -> (bool, String) {
        let args = ["is-master-down-by-addr", "127.0.0.1", "6379", epoch, candidate];
        match self.sentinel.command(&args, &mut self.file).as_slice() {
            Some([Frame::Integer(is_down), Frame::Bulk(leader), _]) => {
                (*is_down == 1, String::from_utf8_lossy(leader).into())
            }
            other => panic!("{other:?} is no opinion"),
        }
    }
}

#[test]
fn after_a_gap_on_either_clock_nothing_is_judged_for_thirty_seconds() {
    for (uptime_ms, unix_ms) in [(2001, 2001), (2001, 0), (100, 2001), (100, -2001)] {
        let mut rig = Rig::new("down-after-milliseconds m 5000");
        rig.turn(uptime_ms, unix_ms);
        rig.run_for(40_000);
        assert_eq!(rig.events("+tilt"), [uptime_ms]);
        assert_eq!(rig.events("-tilt"), [uptime_ms + 30_000]);
        assert_eq!(rig.events("+sdown"), [uptime_ms + 30_000]);
    }
}

#[test]
fn a_gap_of_two_seconds_is_no_tilt() {
    let mut rig = Rig::new("down-after-milliseconds m 5000");
    rig.turn(2000, 2000);
    rig.run_for(4000);
    assert_eq!((rig.events("+tilt"), rig.events("+sdown")), (vec![], vec![5100]));
}

#[test]
fn in_tilt_no_peer_is_told_that_the_primary_is_down_and_another_gap_starts_it_over() {
    let mut rig = Rig::new("down-after-milliseconds m 1000");
    rig.run_for(2000);
    assert!(rig.opinion("0", "*").0);
    for _ in 0..2 {
        rig.turn(100, -5000);
        rig.run_for(29_900);
        assert!(!rig.opinion("0", "*").0);
    }
    rig.run_for(100);
    assert!(rig.opinion("0", "*").0);
}

/// Its one event is `+monitor`, at the start.
fn rig_with_a_script() -> (Rig, ScriptId) {
    let rig = Rig::new("down-after-milliseconds m 1000000000; notification-script m notify");
    let script = rig.first_script();
    (rig, script)
}

#[test]
fn a_script_is_killed_once_after_a_minute_and_then_run_again() {
    let (mut rig, script) = rig_with_a_script();
    rig.sentinel.script_started(script, 42);
    rig.run_for(70_000);
    assert_eq!(rig.times_of(|action| *action == Action::KillScript(script)), [60_100]);
    let names_it = |action: &Action| matches!(action, Action::Event { channel: "-script-timeout", message, .. } if message == "notify 42");
    assert_eq!(rig.times_of(names_it), [60_100]);
    rig.sentinel.script_ended(script, Exit::Signal(9));
    rig.run_for(40_000);
    assert_eq!(rig.runs(), [0, 100_000]);
}

#[test]
fn a_script_that_asks_for_it_is_run_ten_times_with_pauses_that_double() {
    let (mut rig, script) = rig_with_a_script();
    for doublings in 0..10 {
        rig.sentinel.script_ended(script, Exit::Code(1));
        rig.run_for(30_000 << doublings);
    }
    let expected: Vec<u64> = (0..10).map(|run| (30_000 << run) - 30_000).collect();
    assert_eq!((rig.runs(), rig.events("-script-error").len()), (expected, 1));
}

#[test]
fn a_vote_is_told_only_once_it_is_saved_and_is_not_given_twice() {
    let mut rig = Rig::new("parallel-syncs m 1");
    rig.file.is_full = true;
    assert_eq!(rig.opinion("1", "first").1, "*");
    rig.file.is_full = false;
    assert_eq!(rig.opinion("1", "second").1, "first");
    rig.sentinel = Sentinel::new(&rig.file.saved, &rig.file, 2, START).unwrap();
    assert_eq!(rig.opinion("1", "second").1, "*");
    assert_eq!(rig.opinion("2", "second").1, "second");
}

#[test]
fn what_is_saved_loads_as_the_same_state_and_no_password_is_shown() {
    let mut rig = Rig::new(
        "sentinel-pass secret; auth-pass m secret; config-epoch m 4; known-replica m ::1 6380;
         known-sentinel m 127.0.0.1 26380 other; rename-command m CONFIG SETUP",
    );
    rig.sentinel.save(&mut rig.file).unwrap();
    let (mut again, mut copy) =
        (Sentinel::new(&rig.file.saved, &rig.file, 2, START).unwrap(), File::default());
    again.save(&mut copy).unwrap();
    assert_eq!((copy.saved, again.current_epoch()), (rig.file.saved, 4));
    assert!(!format!("{again:?} {:?}", again.settings()).contains("secret"));
}

#[test]
fn a_wrong_statement_is_named() {
    for (line, reason) in [
        ("monitor n 127.0.0.1 6379 0", "Quorum must be"),
        ("monitor m 127.0.0.1 6380 1", "Duplicate master name"),
        ("failover-timeout n 1", "No such master"),
        ("failover-timeout m soon", "1 or more"),
        ("notification-script m missing", "non executable"),
        ("", "Unrecognized"),
    ] {
        let lines = statements(&format!("monitor m 127.0.0.1 6379 2; {line}"));
        let error = Sentinel::new(&lines, &File::default(), 1, START).unwrap_err();
        assert!(error.index() == 1 && error.to_string().contains(reason), "{line}: {error}");
    }
}
