//! Every command and subcommand, from a client that may not run it or on a server that cannot: the
//! refusals are those of Redis 7.2, directly, in a transaction and from a script. A command that it
//! lacks is held against Redis 8.8, or else Valkey 9.1, for the kind of refusal.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use kermes_tests::workload::{OPTIONS, Request, Row, Step, Way, Workload, request};
use kermes_tests::{Connection, REAL_SERVERS, Server};

/// What tells a refusal from the errors of a command that has been let in.
const REFUSALS: [&str; 11] = [
    "EXECABORT",
    "NOAUTH",
    "unauthenticated",
    "NOPERM",
    "READONLY",
    "OOM",
    "NOREPLICAS",
    "MASTERDOWN",
    "ACL failure",
    "stale replica",
    "not allowed",
];

/// The commands of each real server.
static KNOWN: LazyLock<[BTreeMap<String, Row>; 3]> = LazyLock::new(|| {
    REAL_SERVERS.map(|real| Server::prepare_real(real, &[]).started().connect().command_table())
});

/// Redis 8.8 refuses these in other cases, and we follow it.
const CHANGED_SINCE_7_2: [&str; 1] = ["waitaof"];

const SAMPLES_A_COMMAND: usize = 3;

/// Requests for the commands whose arguments cannot be left to chance. `spare` is a server of the
/// test, and the primary of those that have one.
fn requests(row: &Row, workload: &mut Workload, spare: u16, is_replica: bool) -> Vec<Request> {
    let arguments = match &row.name[..] {
        "replicaof" | "slaveof" if is_replica => format!("127.0.0.1 {spare}"),
        "replicaof" | "slaveof" => "NO ONE".into(),
        // Only Valkey takes `NO ONE` here.
        "cluster|replicate" => "0".repeat(40),
        "migrate" => format!("127.0.0.1 {spare} unused 0 1000"),
        "cluster|meet" => format!("127.0.0.1 {spare}"),
        "module|load" | "module|loadex" => "./absent.so".into(),
        "shutdown" | "failover" => "ABORT".into(),
        "config|set" => "maxmemory-samples 5".into(),
        "client|kill" | "client|list" => "ID 999999999".into(),
        // Valkey asks for a login before it misses the subcommand, and Redis after.
        "commandlog" => "HELP".into(),
        "client|pause" => "0".into(),
        "script|debug" => "NO".into(),
        // Without a source, Redis does not see the destination either.
        "pfmerge" => "p1 p2".into(),
        "command|docs" | "command|info" | "info" => "get".into(),
        "debug" => "DIGEST".into(),
        "wait" => "0 1".into(),
        "waitaof" => "0 0 1".into(),
        _ => {
            let waits_for_ever = |it: &Request| row.has("blocking") && it.contains(&"0".into());
            // Only Redis 7.2 refuses that option in a script.
            let samples = std::iter::repeat_with(|| workload.sample(row))
                .filter(|it| !it.contains(&"BLOCK".into()));
            let mut samples: Vec<_> =
                samples.filter(|it| !waits_for_ever(it)).take(SAMPLES_A_COMMAND).collect();
            samples.dedup();
            return samples;
        }
    };
    vec![request(&format!("{} {arguments}", row.name.replace('|', " ")))]
}

struct Subject {
    server: Server,
    client: Connection,
}

impl Subject {
    fn new(server: Server) -> Self {
        Self { client: server.connect(), server }
    }

    /// The refusals among the replies to each of `trials`, which are sent at once.
    fn refusals(&mut self, trials: &[Vec<u8>], in_full: bool) -> Vec<Vec<String>> {
        let refusal = |line: &str| {
            let kind = REFUSALS.into_iter().find(|kind| line.contains(kind))?;
            line.starts_with('-').then(|| if in_full { line } else { kind }.to_owned())
        };
        self.client.send_raw(&trials.concat());
        let outcomes = (1..=trials.len()).map(|next| {
            let replies = self.client.receive_to_fence().unwrap_or_else(|replies| {
                self.client = self.server.connect();
                self.client.send_raw(&trials[next..].concat());
                replies
            });
            String::from_utf8_lossy(&replies).lines().filter_map(refusal).collect()
        });
        outcomes.collect()
    }
}

/// `step`, and a return to the state of a new connection. Valkey answers the fence only after a login.
fn trial(login: &str, step: &Step, ending: &str) -> Vec<u8> {
    let mut bytes = Vec::from(login);
    step.each_sent(|request| resp::encode_request(&mut bytes, request));
    [&bytes, ending.as_bytes(), b"AUTH default secret\r\n", Connection::FENCE, b"RESET\r\n"]
        .concat()
}

/// Tries every command on servers with `options`, in which `PRIMARY` is an address. If they have
/// a user, the client is that. `expected` is part of a refusal that must come up.
fn check(options: &str, expected: &str) {
    let spare = Server::start(&["--repl-diskless-sync-delay", "0"]);
    let is_replica = options.contains("PRIMARY");
    let options = options.replace("PRIMARY", &format!("127.0.0.1 {}", spare.port()));
    let login = if options.contains("--user") { "AUTH ada any\r\n" } else { "" };
    let options = [
        OPTIONS,
        &["--hz", "50", "--latency-tracking", "no"],
        &options.split(' ').collect::<Vec<_>>(),
    ]
    .concat();

    let mut rows = spare.connect().command_table();
    // It is Kermes's own, so `explain.rs` checks its refusals.
    rows.retain(|name, _| !name.starts_with("explain"));
    // Without a fork, `BGSAVE` is allowed more beyond `maxmemory` than an empty server uses.
    let mut ours =
        Subject::new(Server::start(&[&options[..], &["--snapshot-method", "fork"]].concat()));
    let (mut workload, mut differences, mut is_seen) = (Workload::new(1), Vec::new(), false);
    for (judge, known) in REAL_SERVERS.into_iter().zip(&*KNOWN) {
        let mut real = Subject::new(Server::prepare_real(judge, &options).started());
        let is_judged = |name: &String| {
            known.contains_key(name)
                && (judge != REAL_SERVERS[0] || !CHANGED_SINCE_7_2.contains(&name.as_str()))
        };
        for (name, row) in rows.extract_if(.., |name, _| is_judged(name)) {
            let requests = requests(&row, &mut workload, spare.port(), is_replica);
            // Only we refuse it to a user who may not see all keys. `key_names.rs` tests that.
            if name == "cluster|getkeysinslot" && expected.ends_with("a key") {
                continue;
            }
            // The newer servers check a script that may be stale in another order, and with a full
            // memory they still queue what does not grow the data.
            let mut ways = [&[Way::Direct][..], &Way::SCRIPTS, &[Way::Transaction]].concat();
            match expected {
                "NOAUTH" => ways.retain(|way| !matches!(way, Way::Script(_))),
                _ if judge == REAL_SERVERS[0] => {}
                "MASTERDOWN" => ways.retain(|&way| way != Way::SCRIPTS[3]),
                "OOM" => ways.retain(|&way| way != Way::Transaction),
                _ => {}
            }
            // It is passed on to replicas, as in Valkey, so a read-only script may not call it.
            if name == "cluster|setslot" {
                ways.retain(|&way| way != Way::SCRIPTS[3]);
            }
            let step = |way, request: &Request| Step { way, requests: vec![request.clone()] };
            let steps = requests.iter().flat_map(|it| ways.iter().map(move |&way| step(way, it)));
            let mut steps: Vec<_> = steps.collect();
            // It takes long, so it is only queued, in a transaction that cannot run.
            if name == "pfselftest" {
                let requests = ["PFSELFTEST", "GET"].map(request).into();
                steps = vec![Step { way: Way::Transaction, requests }];
            }
            // Nothing can follow a request for the replication stream, and a request that comes
            // along with a login is parsed under other limits.
            let ending = if name.ends_with("sync") { "QUIT\r\n" } else { "RESET\r\n" };
            let at_once =
                if name.ends_with("sync") || expected == "NOAUTH" { 1 } else { steps.len() };
            for steps in steps.chunks(at_once) {
                let trials: Vec<_> = steps.iter().map(|step| trial(login, step, ending)).collect();
                let [found, wanted] = [&mut ours, &mut real]
                    .map(|subject| subject.refusals(&trials, judge == REAL_SERVERS[0]));
                is_seen |= found.iter().flatten().any(|refusal| refusal.contains(expected));
                for (step, (found, wanted)) in steps.iter().zip(found.iter().zip(&wanted)) {
                    if found != wanted {
                        differences.push(format!("{step}  ours {found:?}\n  real {wanted:?}"));
                    }
                }
            }
        }
    }
    assert!(differences.is_empty(), "\n{}", differences.join("\n"));
    assert!(rows.is_empty(), "no real server has {:?}", rows.keys());
    assert!(is_seen, "nothing was refused with {expected}");
}

#[test]
#[ignore = "needs the real servers"]
fn a_client_that_has_not_logged_in() {
    check("--requirepass secret", "NOAUTH");
}

#[test]
#[ignore = "needs the real servers"]
fn a_user_without_the_key() {
    for keys in ["~other", "%R~*", "%W~*", "~?1 %R~?2 %W~?3"] {
        check(&format!("--user ada on nopass +@all &* {keys}"), "permissions to access a key");
    }
}

#[test]
#[ignore = "needs the real servers"]
fn a_user_without_the_channel() {
    check("--user ada on nopass +@all ~* &n*", "permissions to access a channel");
}

#[test]
#[ignore = "needs the real servers"]
fn a_user_without_the_command() {
    check("--user ada on nopass +eval +multi +exec ~* &*", "no permissions to run");
}

#[test]
#[ignore = "needs the real servers"]
fn a_read_only_replica() {
    check("--replicaof PRIMARY", "READONLY");
}

#[test]
#[ignore = "needs the real servers"]
fn a_stale_replica() {
    check("--replicaof PRIMARY --masterauth wrong --replica-serve-stale-data no", "MASTERDOWN");
}

#[test]
#[ignore = "needs the real servers"]
fn a_primary_without_enough_replicas() {
    check("--min-replicas-to-write 9", "NOREPLICAS");
}

#[test]
#[ignore = "needs the real servers"]
fn a_full_memory() {
    check("--maxmemory 1", "OOM");
}
