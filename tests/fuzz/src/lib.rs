//! The fuzz targets: one for each parser, and one that runs commands on a keyspace.
//!
//! A target is a plain function that panics if a property does not hold. `cargo xtask fuzz` runs them
//! under libFuzzer, and `tests/seeded.rs` on a few random changes of their seeds. No input can make
//! one open a connection, or a file that it names.

mod bus;
mod dumps;
mod keyspace;
mod logs;
mod lua;
mod protocols;
mod settings;
mod structures;

use std::collections::BTreeSet;
use std::io::{self, Read};

type Inputs = Vec<Vec<u8>>;

/// Something to fuzz.
pub struct Target {
    /// Its name on the command line.
    pub name: &'static str,
    /// Checks an input, and returns whether the parser accepted it.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that it accepts, made by our own writers and tables.
    pub seeds: fn() -> Inputs,
}

const fn target(name: &'static str, run: fn(&[u8]) -> bool, seeds: fn() -> Inputs) -> Target {
    Target { name, run, seeds }
}

/// All of them.
pub const TARGETS: &[Target] = &[
    target("request", protocols::request, protocols::request_seeds),
    target("reply", protocols::reply, protocols::reply_seeds),
    target("metrics", protocols::metrics, protocols::metrics_seeds),
    target("config", settings::config, settings::config_seeds),
    target("acl", settings::acl, settings::acl_seeds),
    target("rdb", dumps::rdb, dumps::rdb_seeds),
    target("restore", dumps::restore, dumps::payloads),
    target("aof", logs::aof, logs::aof_seeds),
    target("manifest", logs::manifest, logs::manifest_seeds),
    target("ziplist", structures::ziplist, structures::ziplist_seeds),
    target("listpack", structures::listpack, structures::listpack_seeds),
    target("intset", structures::intset, structures::intset_seeds),
    target("hyperloglog", structures::hyperloglog, structures::hyperloglog_seeds),
    target("bus", bus::bus, bus::bus_seeds),
    target("nodes-conf", bus::nodes_conf, bus::nodes_conf_seeds),
    target("json", lua::json, lua::json_seeds),
    target("msgpack", lua::msgpack, lua::msgpack_seeds),
    target("struct", lua::structs, lua::struct_seeds),
    target("commands", keyspace::commands, keyspace::command_seeds),
];

impl Target {
    /// Pieces that are worth putting into an input: the words of the seeds, and numbers at the edges.
    pub fn dictionary(&self) -> Inputs {
        let edges = [i32::MAX.into(), u32::MAX.into(), i64::MAX.into(), i64::MIN.into()];
        let numbers = edges.into_iter().chain([u64::MAX.into()]).map(|edge: i128| edge.to_string());
        let seeds = (self.seeds)();
        let words = seeds.iter().flat_map(|seed| seed.split(|byte| !byte.is_ascii_graphic()));
        let words = words.filter(|word| (2..=40).contains(&word.len())).map(Vec::from);
        words.chain(numbers.map(Vec::from)).collect::<BTreeSet<_>>().into_iter().collect()
    }
}

fn inputs(texts: &[&str]) -> Inputs {
    texts.iter().map(|&text| text.into()).collect()
}

/// The size of the pieces in which `input` is fed a second time.
fn piece_len(input: &[u8]) -> usize {
    1 + input.len() % 7
}

/// A source that gives a few bytes at a time.
fn trickle(input: &[u8]) -> impl Read {
    struct Trickle<'a>(&'a [u8], usize);
    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            (&mut self.0).take(self.1 as u64).read(buffer)
        }
    }
    Trickle(input, piece_len(input))
}
