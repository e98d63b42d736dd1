//! Seeded random commands over every type: mostly valid, some slightly wrong, many at an edge.
//!
//! What a command does to the data depends neither on the clock nor on chance, so any two servers
//! that are given the same commands must hold the same data. None blocks for long. Where a reply
//! may rightly differ, [`comparable`] leaves that part out.
//!
//! The commands come from the templates in `commands.txt`, whose grammar is described there, or
//! from those in `newer.txt`.

mod comparable;
mod template;

use std::collections::{BTreeMap, VecDeque};

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

pub use comparable::comparable;
use template::Part;

/// A command's name and arguments.
pub type Request = Vec<Vec<u8>>;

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

struct Template {
    weight: u32,
    may_be_spoiled: bool,
    parts: Part,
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
}

/// An endless iterator of requests.
pub struct Workload {
    rng: SmallRng,
    pools: BTreeMap<String, Part>,
    templates: Vec<Template>,
    /// The requests of the last template that are still to come.
    queued: VecDeque<Request>,
}

impl Workload {
    /// The same seed gives the same requests. Each seed favours a few families of commands, so that
    /// their values grow and their commands meet.
    pub fn new(seed: u64) -> Self {
        Self::from_lines(seed, include_str!("commands.txt").lines())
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
        workload
    }

    fn from_lines<'a>(seed: u64, lines: impl Iterator<Item = &'a str>) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let (mut pools, mut templates, mut emphasis) = (BTreeMap::new(), Vec::new(), 1);
        for line in lines {
            let Some((head, rest)) = line.split_once(' ') else { continue };
            match head.as_bytes() {
                b"#" => {}
                b"##" => emphasis = if rng.random_ratio(1, 4) { 10 } else { 1 },
                [b'$', ..] => _ = pools.insert(head.to_owned(), Part::parse(rest)),
                _ => templates.push(Template {
                    weight: emphasis * head.trim_end_matches('!').parse::<u32>().expect(line),
                    may_be_spoiled: !head.ends_with('!'),
                    parts: Part::parse(rest),
                }),
            }
        }
        Self { rng, pools, templates, queued: VecDeque::new() }
    }

    /// Drops, repeats, swaps or replaces an argument.
    fn spoil(&mut self, request: &mut Request) {
        let [at, other] = [(); 2].map(|()| self.rng.random_range(1..request.len()));
        let mut junk = Vec::new();
        self.pools["$junk"].expand(&self.pools, &mut self.rng, &mut junk);
        match self.rng.random_range(0..5) {
            0 => _ = request.remove(at),
            1 => request.push(request[at].clone()),
            2 => request.swap(at, other),
            3 => _ = request.splice(at..=at, junk),
            _ => request.extend(junk),
        }
    }
}

impl Iterator for Workload {
    type Item = Request;

    fn next(&mut self) -> Option<Request> {
        if !self.queued.is_empty() {
            return self.queued.pop_front();
        }
        let template =
            self.templates.choose_weighted(&mut self.rng, |template| template.weight).ok()?;
        let mut request = Vec::new();
        template.parts.expand(&self.pools, &mut self.rng, &mut request);
        if template.may_be_spoiled && request.len() > 1 && self.rng.random_ratio(1, SPOILED_ONE_IN)
        {
            self.spoil(&mut request);
        }
        self.queued.extend(request.split(|word| word == b";").map(Vec::from));
        self.queued.pop_front()
    }
}
