//! Random commands get the same replies, publish the same events and leave the same data as on a
//! real Redis 7.2. `KERMES_SEEDS=100..200` runs other seeds, or more of them.

use kermes_tests::workload::{OPTIONS, Request, Workload, comparable};
use kermes_tests::{Connection, Server};

const BATCHES_A_SEED: usize = 60;
const REQUESTS_A_BATCH: usize = 50;

/// One of the two servers.
struct Subject {
    commands: Connection,
    events: Connection,
    _server: Server,
}

impl Subject {
    fn new(start: fn(&[&str]) -> Server, protocol: u64) -> Self {
        let own = ["--notify-keyspace-events", "EAn", "--appendonly", "yes", "--appendfsync", "no"];
        let server = start(&[OPTIONS, &own].concat());
        let (mut commands, mut events) = (server.connect(), server.connect());
        commands.check(&format!("HELLO {protocol}"));
        events.check("PSUBSCRIBE *");
        Self { commands, events, _server: server }
    }

    fn send(&mut self, batch: &[Request]) {
        batch.iter().for_each(|request| self.commands.send_args(request));
    }

    fn reply_to(&mut self, request: &Request) -> String {
        self.commands.try_receive().map_or("no reply".into(), |reply| comparable(request, reply))
    }

    /// The events since the last call, and the digest of the data.
    fn aftermath(&mut self) -> Vec<String> {
        self.events.send("PING");
        let events = std::iter::repeat_with(|| self.events.receive());
        let mut lines: Vec<_> =
            events.take_while(|event| !event.starts_with("[\"pong\"")).collect();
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

fn run(seed: u64) -> Result<(), String> {
    let [mut ours, mut real] =
        [Server::start, Server::start_real].map(|start| Subject::new(start, 2 + seed % 2));
    let mut workload = Workload::new(seed);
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
    let expected = real.commands.call("DEBUG DIGEST");
    ["DEBUG LOADAOF", "DEBUG RELOAD"].into_iter().try_for_each(|reload| {
        ours.commands.check(reload);
        same(&ours.commands.call("DEBUG DIGEST"), &expected, || format!("{reload}\n"))
    })
}

#[test]
#[ignore = "needs a real Redis 7.2"]
fn random_commands_do_what_they_do_on_redis() {
    let seeds = std::env::var("KERMES_SEEDS").unwrap_or("0..12".into());
    let (first, end) = seeds.split_once("..").expect("KERMES_SEEDS is a range such as 0..100");
    let failures: Vec<_> = (first.parse().unwrap()..end.parse().unwrap())
        .filter_map(|seed| {
            run(seed).err().map(|difference| format!("{difference}\nin seed {seed}\n"))
        })
        .collect();
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}
