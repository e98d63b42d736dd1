//! Seeded random commands over every type: mostly valid, some slightly wrong, many at an edge.
//!
//! What a command does to the data depends neither on the clock nor on chance, so any two servers
//! that are given the same commands must hold the same data. None blocks for long. Where a reply
//! may rightly differ, [`comparable`] leaves that part out.
//!
//! Commands come from templates. Those in `commands.txt`, which describes the grammar, and in
//! `newer.txt` are aimed at what is hard to hit by luck. [`Workload::with_table`] adds one for each
//! row of the command table.

mod comparable;
mod fairness;
mod step;
mod table;
mod template;

use std::collections::{HashMap, VecDeque};

use rand::distr::weighted::WeightedIndex;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

pub use comparable::{comparable, comparable_conversation};
pub(crate) use fairness::avoid_known_difference;
pub use step::{Request, Step, Way, request};
pub use table::Row;
use template::{Part, Pools};

/// Server options that suit a workload: values change their encodings after a few elements, a huge
/// offset is refused instead of allocated, and short timeouts end promptly.
#[rustfmt::skip]
pub const OPTIONS: &[&str] = &[
    "--hash-max-listpack-entries", "6", "--hash-max-listpack-value", "32",
    "--set-max-intset-entries", "7", "--set-max-listpack-entries", "6", "--set-max-listpack-value", "32",
    "--zset-max-listpack-entries", "6", "--zset-max-listpack-value", "32",
    "--list-max-listpack-size", "4", "--list-compress-depth", "1",
    "--stream-node-max-entries", "3", "--hll-sparse-max-bytes", "60",
    "--proto-max-bulk-len", "1mb", "--hz", "500", "--locale-collate", "C",
];

/// One command in this many is spoiled.
const SPOILED_ONE_IN: u32 = 8;

/// Rows that a workload leaves out, beside those for administrators: they end the connection or
/// wait for replicas, they always depend on the clock, or Kermes refuses them.
const LEFT_OUT: [&str; 5] = ["quit", "wait", "waitaof", "xidmprecord", "script|debug"];

/// Rows that would not let the data grow, or whose replies are long.
const RARE: [&str; 9] = [
    "flushall",
    "flushdb",
    "swapdb",
    "info",
    "lolwut",
    "command",
    "command|docs",
    "command|info",
    "command|list",
];

struct Template {
    weight: u32,
    may_be_spoiled: bool,
    /// It is sent only in a transaction or a script, where nothing blocks.
    may_block: bool,
    parts: Part,
}

/// A seed favours one family in four.
fn draw_emphasis(rng: &mut SmallRng) -> u32 {
    if rng.random_ratio(1, 4) { 10 } else { 1 }
}

/// A server that has more commands than Redis 7.2.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    /// Redis 8.8.
    Redis8,
    /// Valkey 9.1.
    Valkey9,
}

impl Dialect {
    /// Each, with the variable that names its folder.
    pub const ALL: [(Self, &str); 2] =
        [(Self::Redis8, crate::REAL_SERVERS[1]), (Self::Valkey9, crate::REAL_SERVERS[2])];

    /// The variable that names its folder.
    pub fn variable(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

/// An endless iterator of requests. After [`Self::with_table`], take them by [`Self::step`].
pub struct Workload {
    rng: SmallRng,
    pools: Pools,
    templates: Vec<Template>,
    weights: WeightedIndex<u32>,
    /// The templates of conversations. Without any, all steps are direct.
    talk: Vec<Template>,
    dialect: Option<Dialect>,
    /// The requests of the last step that are still to come.
    queued: VecDeque<Request>,
}

impl Workload {
    /// The same seed gives the same requests. Each seed favours a few families of commands, so that
    /// their values grow and their commands meet.
    pub fn new(seed: u64) -> Self {
        let arguments = include_str!("arguments.txt").lines();
        Self::from_lines(seed, include_str!("commands.txt").lines().chain(arguments))
    }

    /// Commands that `dialect` has and Redis 7.2 lacks, among enough others to give them data.
    pub fn newer(seed: u64, dialect: Dialect) -> Self {
        let (own, other) = match dialect {
            Dialect::Redis8 => ("redis ", "valkey "),
            Dialect::Valkey9 => ("valkey ", "redis "),
        };
        let pools = include_str!("commands.txt").lines().filter(|line| line.starts_with('$'));
        let lines = include_str!("newer.txt").lines().filter(|line| !line.starts_with(other));
        let lines = lines.map(|line| line.trim_start_matches(own));
        let mut workload = Self::from_lines(seed, pools.chain(lines));
        // We are as strict as Redis, where Valkey does not even look at the word `FIELDS`.
        let spoils = dialect == Dialect::Redis8;
        workload.templates.iter_mut().for_each(|template| template.may_be_spoiled &= spoils);
        Self { dialect: Some(dialect), ..workload }
    }

    fn from_lines<'a>(seed: u64, lines: impl Iterator<Item = &'a str>) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let (mut pools, mut templates, mut emphasis) = (Pools::new(), Vec::new(), 1);
        for line in lines {
            let Some((head, rest)) = line.split_once(' ') else { continue };
            match head.as_bytes() {
                b"#" => {}
                b"##" => emphasis = draw_emphasis(&mut rng),
                [b'$', ..] => _ = pools.insert(head.to_owned(), Part::parse(rest)),
                _ => templates.push(Template {
                    weight: emphasis * head.trim_end_matches('!').parse::<u32>().expect(line),
                    may_be_spoiled: !head.ends_with('!'),
                    may_block: false,
                    parts: Part::parse(rest),
                }),
            }
        }
        let weights = WeightedIndex::new(templates.iter().map(|it| it.weight)).unwrap();
        Self {
            rng,
            pools,
            templates,
            weights,
            talk: Vec::new(),
            dialect: None,
            queued: VecDeque::new(),
        }
    }

    /// Adds the commands of `rows`, as their syntax describes them, and sends some steps in
    /// transactions, in scripts and as conversations. The workload is then one for Redis 8.8.
    pub fn with_table<'a>(mut self, rows: impl IntoIterator<Item = &'a Row>) -> Self {
        self.templates.iter_mut().for_each(|template| template.weight *= 40);
        let mut emphases = HashMap::new();
        for row in rows {
            let name = &row.name[..];
            if row.has("admin") || row.reaches_outside() || LEFT_OUT.contains(&name) {
                continue;
            }
            let only_tells = name.ends_with("|help") || matches!(name, "client|id" | "client|info");
            let weight = match &row.group[..] {
                _ if only_tells || RARE.contains(&name) => 1,
                "server" | "cluster" => 5,
                group => {
                    80 * *emphases.entry(group).or_insert_with(|| draw_emphasis(&mut self.rng))
                }
            };
            let (may_block, parts) = (row.has("blocking"), row.template(&self.pools));
            let template = Template { weight, may_be_spoiled: true, may_block, parts };
            match &row.group[..] {
                "connection" | "pubsub" | "transactions" if !only_tells => self.talk.push(template),
                _ => self.templates.push(template),
            }
        }
        self.weights = WeightedIndex::new(self.templates.iter().map(|it| it.weight)).unwrap();
        self
    }

    /// A request that has the syntax of `row`, and no option that Redis 7.2 lacks.
    pub fn sample(&mut self, row: &Row) -> Request {
        let parts = row.template(&self.pools);
        let template = Template { weight: 1, may_be_spoiled: false, may_block: false, parts };
        let mut draws = std::iter::repeat_with(|| template.draw(&self.pools, &mut self.rng));
        let is_fair = |it: &Request| fairness::is_fair(it) && !fairness::is_newer_than_7_2(it);
        draws.find_map(|mut requests| requests.pop().filter(is_fair)).unwrap()
    }

    /// The requests of one template, or none if they are not fair.
    fn draw(&mut self, is_talk: bool) -> (Vec<Request>, bool) {
        let template = match is_talk {
            true => self.talk.choose(&mut self.rng).unwrap(),
            false => &self.templates[self.rng.sample(&self.weights)],
        };
        let mut requests = template.draw(&self.pools, &mut self.rng);
        let suits_redis_8 = |request: &Request| {
            !fairness::is_only_for_valkey(request) && !fairness::leaves_many_holes(request)
        };
        requests.retain(|request| match self.dialect {
            None if !template.may_be_spoiled => true,
            None if !fairness::is_fair(request) => false,
            None if self.talk.is_empty() => !fairness::is_newer_than_7_2(request),
            None => suits_redis_8(request),
            Some(Dialect::Redis8) => {
                suits_redis_8(request) && !fairness::adds_by_the_clock(request)
            }
            Some(Dialect::Valkey9) => true,
        });
        (requests, template.may_block)
    }

    fn conversation(&mut self) -> Step {
        let mut requests = Vec::new();
        for _ in 0..self.rng.random_range(1..12) {
            match self.rng.random() {
                true => requests.extend(self.draw(true).0),
                false => requests.push(self.pools["$chat"].expand(&self.pools, &mut self.rng)),
            }
        }
        Step { way: Way::Conversation, requests }
    }

    /// The next requests that belong together, with the way to send them.
    pub fn step(&mut self) -> Step {
        std::iter::repeat_with(|| self.draw_step()).find(|step| !step.requests.is_empty()).unwrap()
    }

    fn draw_step(&mut self) -> Step {
        let (mut requests, may_block) = self.draw(false);
        let way = match if self.talk.is_empty() { 100 } else { self.rng.random_range(0..100) } {
            0 => return self.conversation(),
            1..4 if requests.iter().any(fairness::differs_in_a_script) => Way::Transaction,
            1..4 => *Way::SCRIPTS.choose(&mut self.rng).unwrap(),
            4..6 => {
                (0..3).for_each(|_| requests.extend(self.draw(false).0));
                Way::Transaction
            }
            _ if may_block => Way::Transaction,
            _ => Way::Direct,
        };
        Step { way, requests }
    }
}

impl Template {
    /// Its requests. The last one is spoiled now and then.
    fn draw(&self, pools: &Pools, rng: &mut SmallRng) -> Vec<Request> {
        let mut requests = Vec::new();
        let mut last = self.parts.expand(pools, rng);
        while let Some(end) = last.iter().position(|word| word == b";") {
            requests.push(last.drain(..=end).take(end).collect());
        }
        if self.may_be_spoiled && last.len() > 1 && rng.random_ratio(1, SPOILED_ONE_IN) {
            self.spoil(&mut last, pools, rng);
        }
        requests.push(last);
        requests
    }

    /// Drops, repeats, swaps or replaces an argument, changes its case, or adds some.
    fn spoil(&self, request: &mut Request, pools: &Pools, rng: &mut SmallRng) {
        let [at, other] = [(); 2].map(|()| rng.random_range(1..request.len()));
        match rng.random_range(0..7) {
            0 => _ = request.remove(at),
            1 => request.push(request[at].clone()),
            2 => request.swap(at, other),
            3 => _ = request.splice(at..=at, pools["$junk"].expand(pools, rng)),
            4 => request.extend(pools["$junk"].expand(pools, rng)),
            5 => request[at].make_ascii_lowercase(),
            // The end of another gives options twice, in conflict or out of their order.
            _ => {
                let mut another = self.parts.expand(pools, rng);
                request.extend(another.drain(another.len().saturating_sub(at.min(4))..));
            }
        }
    }
}

impl Iterator for Workload {
    type Item = Request;

    fn next(&mut self) -> Option<Request> {
        if self.queued.is_empty() {
            self.queued = self.step().requests.into();
        }
        self.queued.pop_front()
    }
}
