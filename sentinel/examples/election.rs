//! Three simulated sentinels lose their primary, and each step is drawn as every one of them sees it.
//!
//! `cargo run -p kermes-sentinel --example election -- SEED`. A seed always tells the same story.

#[allow(dead_code, reason = "the tests use more of it")]
#[path = "../tests/simulation/world.rs"]
mod world;

use resp::Frame;
use simulator::{NodeId, Simulation};
use world::{Journal, Plan, Process, SERVERS, agreed_primary, world};

const SENTINELS: [usize; 3] = [SERVERS, SERVERS + 1, SERVERS + 2];

struct Story {
    world: Simulation<Process>,
    journal: Journal,
    /// Ids and addresses, with the short names that stand for them.
    names: Vec<(String, String)>,
    start_ms: u64,
}

fn shorten(names: &[(String, String)], text: &str) -> String {
    names.iter().fold(text.into(), |text, (long, short)| text.replace(long, short))
}

/// A field of a reply to `SENTINEL MASTER` or its kin.
fn field(fields: &Frame, name: &str) -> String {
    let Frame::Map(pairs) = fields else { return String::new() };
    let value = pairs.iter().find(|(key, _)| key.as_bytes() == Some(name.as_bytes()));
    String::from_utf8_lossy(value.and_then(|(_, value)| value.as_bytes()).unwrap_or(b"-")).into()
}

impl Story {
    /// Prints the sentinels' events until one is on `channel`, or without one until all agree.
    fn run_until(&mut self, channel: Option<&str>, title: &str) {
        let Self { world, journal, names, start_ms } = self;
        let is_met = world.run_until(60_000, |world| {
            let events = journal.take();
            for (node, channel, message) in &events {
                let message = shorten(names, message.split(" @ ").next().unwrap_or(message));
                println!("{:>6} ms  S{node}: {channel} {message}", world.now_ms() - *start_ms);
            }
            match channel {
                Some(wanted) => events.iter().any(|(_, channel, _)| *channel == wanted),
                None => agreed_primary(world).is_some(),
            }
        });
        assert!(is_met, "it never happened that: {title}");
        println!("\n{:>6} ms  {title}", self.world.now_ms() - self.start_ms);
        self.draw_servers();
        println!("           sentinel  epoch  primary  its state  agree   votes heard   failover");
        SENTINELS.into_iter().for_each(|node| self.draw_sentinel(node));
        println!();
    }

    fn draw_servers(&self) {
        let upstream = |number| Some(self.world.node(NodeId(number))?.server.as_ref()?.upstream);
        let servers = (0..SERVERS).map(|number| match upstream(number) {
            None => format!("[#{number} off]"),
            Some(None) => format!("[#{number} primary]"),
            Some(Some(other)) => format!("[#{number} follows #{other}]"),
        });
        println!("           {}", servers.collect::<Vec<_>>().join("  "));
    }

    /// One sentinel's belief, as it answers an operator.
    fn draw_sentinel(&mut self, node: usize) {
        let mut ask = |what| self.world.with(NodeId(node), |it, io| it.ask(&[what, "m"], io));
        let (Some(primary), Some(Frame::Array(peers))) = (ask("master"), ask("sentinels")) else {
            return;
        };
        let Some(Process { sentinel: Some(sentinel), .. }) = self.world.node(NodeId(node)) else {
            return;
        };
        let flags = field(&primary, "flags");
        let state = ["o_down", "s_down"].into_iter().find(|flag| flags.contains(flag));
        let agreeing = peers.iter().filter(|peer| field(peer, "flags").contains("master_down"));
        let agreeing: Vec<_> = agreeing.map(|peer| field(peer, "name")).collect();
        let votes = peers.iter().filter(|peer| field(peer, "voted-leader") != "?");
        let votes: Vec<_> =
            votes.map(|peer| field(peer, "name") + ">" + &field(peer, "voted-leader")).collect();
        let [agreeing, votes] = [agreeing, votes].map(|list| match list.is_empty() {
            true => "-".into(),
            false => shorten(&self.names, &list.join(" ")),
        });
        let [host, port] = ["ip", "port"].map(|name| field(&primary, name));
        println!(
            "           S{node}        {:>5}  {:<7}  {:<9}  {agreeing:<6}  {votes:<12}  {}",
            sentinel.current_epoch(),
            shorten(&self.names, &format!("{host} {port}")),
            state.unwrap_or("up"),
            field(&primary, "failover-state"),
        );
    }
}

fn main() -> Result<(), &'static str> {
    let seed =
        std::env::args().nth(1).map_or(Ok(0), |seed| seed.parse().or(Err("a seed is a number")))?;
    let (world, journal) = world(seed, Plan::default());
    let mut names = Vec::new();
    for (NodeId(node), process) in world.nodes() {
        let (host, short) = (format!("10.0.0.{node}"), format!("#{node}"));
        match &process.sentinel {
            Some(it) => names.extend([
                (format!("{} {host} 26379", it.id()), format!("S{node}")),
                (it.id().into(), format!("S{node}")),
            ]),
            None => names.extend([
                (format!("{host}:6379 {host} 6379"), short.clone()),
                (format!("{host} 6379"), short),
            ]),
        }
    }
    journal.take();
    let mut story = Story { start_ms: world.now_ms(), world, journal, names };

    println!("Seed {seed}. #0 to #2 are servers, and S3 to S5 watch them under the name m.");
    println!("The quorum is 2, and a server is down after 1 s of silence.");
    println!(
        "A row also has the peers that agree that it is down, and their votes: S3>S5 is for S5."
    );
    story.run_until(None, "All is well, and #0 is about to crash.");
    story.world.crash(NodeId(0));
    story.run_until(Some("+sdown"), "Subjectively down: one sentinel's own view.");
    story.run_until(Some("+odown"), "Objectively down: a quorum agrees.");
    story.run_until(
        Some("+elected-leader"),
        "A majority has voted for one sentinel in a new epoch.",
    );
    story.run_until(Some("+promoted-slave"), "The leader has promoted a replica.");
    story.run_until(
        Some("+failover-end"),
        "It has moved the other replica, and its hellos spread the news.",
    );
    println!("           #0 starts again, and still takes itself for the primary.");
    story.world.restart(NodeId(0));
    story.run_until(
        None,
        "The sentinels have asked one another for newer news, and #0 has been made a replica.",
    );
    Ok(())
}
