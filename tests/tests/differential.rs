//! Random commands get the same replies, publish the same events and leave the same data as on a
//! real Redis 7.2, and those that it lacks as on Redis 8.8 and Valkey 9.1. `KERMES_SEEDS=100..200`
//! runs other seeds, or more of them.

use kermes_tests::workload::{Dialect, OPTIONS, Request, Workload, comparable};
use kermes_tests::{Connection, Frame, Server};

const BATCHES_A_SEED: usize = 60;
const REQUESTS_A_BATCH: usize = 50;

/// One of the two servers.
struct Subject {
    commands: Connection,
    events: Connection,
    server: Server,
    /// With Valkey, whose errors, events and digests we do not follow, only the rest is compared.
    is_loose: bool,
}

impl Subject {
    fn new(start: &dyn Fn(&[&str]) -> Server, protocol: u64, is_loose: bool) -> Self {
        let own = ["--notify-keyspace-events", "EAn", "--appendonly", "yes", "--appendfsync", "no"];
        let server = start(&[OPTIONS, &own].concat());
        let (mut commands, mut events) = (server.connect(), server.connect());
        commands.check(&format!("HELLO {protocol}"));
        events.check("PSUBSCRIBE *");
        Self { commands, events, server, is_loose }
    }

    fn send(&mut self, batch: &[Request]) {
        batch.iter().for_each(|request| self.commands.send_args(request));
    }

    fn reply_to(&mut self, request: &Request) -> String {
        match self.commands.try_receive() {
            Some(Frame::Error(_)) if self.is_loose => "an error".into(),
            reply => reply.map_or("no reply".into(), |reply| comparable(request, reply)),
        }
    }

    /// The events since the last call, and the digest of the data.
    fn aftermath(&mut self) -> Vec<String> {
        self.events.send("PING");
        let events = std::iter::repeat_with(|| self.events.receive());
        let mut lines: Vec<_> =
            events.take_while(|event| !event.starts_with("[\"pong\"")).collect();
        if self.is_loose {
            return vec![self.server.fields()];
        }
        lines.push(self.commands.call("DEBUG DIGEST"));
        lines
    }
}

fn text(requests: &[Request]) -> String {
    let line = |request: &Request| {
        let words: Vec<_> =
            request.iter().map(|word| format!("\"{}\"", word.escape_ascii())).collect();
        words.join(" ") + "\n"
    };
    requests.iter().map(line).collect()
}

fn same(ours: &str, real: &str, context: impl FnOnce() -> String) -> Result<(), String> {
    (ours == real).then_some(()).ok_or_else(|| format!("{}ours: {ours}\nreal: {real}", context()))
}

/// Valkey accepts these, and so do we, but Redis does not.
fn is_only_for_valkey(request: &Request) -> bool {
    let has = |word: &str| request.iter().any(|arg| arg == word.as_bytes());
    match &request[0][..] {
        b"HSETEX" => has("NX") || has("XX"),
        b"HPEXPIREAT" => has("XX") && (has("GT") || has("LT")),
        _ => false,
    }
}

fn run(seed: u64, newer: Option<(Dialect, &str)>) -> Result<(), String> {
    let is_loose = matches!(newer, Some((Dialect::Valkey9, _)));
    let start_real = |options: &[&str]| match newer {
        Some((_, variable)) => Server::prepare_real(variable, options).started(),
        None => Server::start_real(options),
    };
    let mut ours = Subject::new(&Server::start, 2 + seed % 2, is_loose);
    let mut real = Subject::new(&start_real, 2 + seed % 2, is_loose);
    let workload = newer.map_or(Workload::new(seed), |(dialect, _)| Workload::newer(seed, dialect));
    let mut workload = workload.filter(|request| is_loose || !is_only_for_valkey(request));
    for _ in 0..BATCHES_A_SEED {
        let batch: Vec<_> = workload.by_ref().take(REQUESTS_A_BATCH).collect();
        ours.send(&batch);
        real.send(&batch);
        for (index, request) in batch.iter().enumerate() {
            same(&ours.reply_to(request), &real.reply_to(request), || text(&batch[..=index]))?;
        }
        for (ours, real) in ours.aftermath().iter().zip(real.aftermath()) {
            same(ours, &real, || text(&batch))?;
        }
    }
    let expected = ours.commands.call("DEBUG DIGEST");
    ["DEBUG LOADAOF", "DEBUG RELOAD"].into_iter().try_for_each(|reload| {
        ours.commands.check(reload);
        same(&ours.commands.call("DEBUG DIGEST"), &expected, || format!("{reload}\n"))
    })
}

fn run_seeds(newer: Option<(Dialect, &str)>, by_default: &str) {
    let seeds = std::env::var("KERMES_SEEDS").unwrap_or(by_default.into());
    let (first, end) = seeds.split_once("..").expect("KERMES_SEEDS is a range such as 0..100");
    let failures: Vec<_> = (first.parse().unwrap()..end.parse().unwrap())
        .filter_map(|seed| {
            run(seed, newer).err().map(|difference| format!("{difference}\nin seed {seed}\n"))
        })
        .collect();
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}

#[test]
#[ignore = "needs a real Redis 7.2"]
fn random_commands_do_what_they_do_on_redis() {
    run_seeds(None, "0..12");
}

#[test]
#[ignore = "needs a real Redis 8.8 and Valkey 9.1"]
fn newer_commands_do_what_they_do_on_redis_8_and_valkey_9() {
    Dialect::ALL.into_iter().for_each(|newer| run_seeds(Some(newer), "0..4"));
}
