//! `--hotkeys`: by the counters of an LFU policy, or else by a survey of the server's `HOTKEYS`.

use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use object::number::human_bytes;
use resp::Frame;
use serde_json::{Value, json};

use super::{Progress, Ranking, number_in, scan};
use crate::info::{field, pairs};
use crate::options::Options;
use crate::output::{complain, json_text, quoted, say, table};
use crate::servers::Server;

const LISTED: usize = 16;
/// The most keys that `HOTKEYS` ranks.
const SURVEYED_MAX: usize = 64;

pub(crate) fn run(servers: &mut [Server], options: &Options) -> Result<()> {
    // Who may not ask for the policy may not start a survey either.
    let has_counters = |server: &mut Server| {
        server.info("memory").map_or(true, |info| info.text("maxmemory_policy").ends_with("lfu"))
    };
    let top = options.number("top").unwrap_or(LISTED);
    if !options.is_given("duration") && servers.iter_mut().all(has_counters) {
        return by_counters(servers, top, options);
    }
    let name = "a survey of hot keys, which watches all keys in all databases";
    options.refuse(&["pattern", "count", "i", "n"], name)?;
    ensure!(top <= SURVEYED_MAX, "--top is at most {SURVEYED_MAX} in a survey of hot keys");
    by_survey(servers, top, options)
}

fn by_counters(servers: &mut [Server], top: usize, options: &Options) -> Result<()> {
    let aim = (!options.has("json")).then_some("the most used keys");
    let (mut progress, mut hottest) = (Progress::start(servers, aim)?, Ranking::new(top));
    scan(servers, options, |connection, keys| {
        let requests = keys.iter().map(|key| vec![&b"OBJECT"[..], b"FREQ", key]);
        for (key, reply) in keys.iter().zip(connection.pipeline(requests)?) {
            let Some(counter) = number_in(&reply)? else { continue };
            if counter > 0 && hottest.offer(counter, || key.clone()) {
                progress.note(|| {
                    format!("Hot key '{}' found so far with counter {counter}", quoted(key))
                });
            }
            progress.advance();
        }
        Ok(())
    })?;
    progress.finish();
    let hottest = hottest.sorted().into_iter();
    if options.has("json") {
        let keys =
            hottest.map(|(counter, key)| json!({"key": json_text(&key), "counter": counter}));
        say!("{}", json!({"method": "lfu", "hot_keys": Value::from_iter(keys)}));
    } else {
        for (counter, key) in hottest {
            say!("hot key found with counter: {counter}\tkeyname: {}", quoted(&key));
        }
    }
    Ok(())
}

/// What a key has cost in each second of a survey.
#[derive(Debug, Clone, Default)]
pub(crate) struct HotKey {
    pub(crate) name: Vec<u8>,
    /// Either is missing if the key is only in the other ranking.
    pub(crate) microseconds: Option<u64>,
    pub(crate) bytes: Option<u64>,
}

/// A server's latest survey.
#[derive(Default)]
pub(crate) struct Survey {
    pub(crate) is_running: bool,
    pub(crate) keys: Vec<HotKey>,
}

impl Survey {
    /// The request that starts one. It ends by itself, so that it cannot outlast this program by much.
    pub(crate) fn request(seconds: u64, sample_ratio: u64) -> String {
        format!(
            "HOTKEYS START METRICS 2 CPU NET COUNT {SURVEYED_MAX} DURATION {seconds} SAMPLE {sample_ratio}"
        )
    }

    /// Reads the reply to `HOTKEYS GET`.
    pub(crate) fn parse(reply: &Frame) -> Self {
        let report = match reply.as_slice() {
            Some([report]) => report,
            _ => reply,
        };
        let number = |name| field(report, name).and_then(Frame::as_integer).unwrap_or(0) as f64;
        let scale = 1000.0 * number("sample-ratio") / number("collection-duration-ms").max(1.0);
        let mut keys: BTreeMap<&[u8], HotKey> = BTreeMap::new();
        for (ranking, is_time) in [("by-cpu-time-us", true), ("by-net-bytes", false)] {
            for (name, total) in field(report, ranking).into_iter().flat_map(pairs) {
                let key =
                    keys.entry(name).or_insert(HotKey { name: name.into(), ..HotKey::default() });
                let rate = total.as_integer().map(|total| (total as f64 * scale).ceil() as u64);
                *(if is_time { &mut key.microseconds } else { &mut key.bytes }) = rate;
            }
        }
        Self { is_running: number("tracking-active") == 1.0, keys: keys.into_values().collect() }
    }
}

/// The hottest first.
pub(crate) fn rank(keys: &mut [HotKey]) {
    keys.sort_by_key(|key| std::cmp::Reverse((key.microseconds, key.bytes)));
}

fn by_survey(servers: &mut [Server], top: usize, options: &Options) -> Result<()> {
    let duration = options.get("duration").unwrap_or(Duration::from_secs(5));
    let mut are_ours = Vec::new();
    for Server { connection, target } in servers.iter_mut() {
        let request = Survey::request(duration.as_secs().saturating_add(2), 1);
        let outcome = connection.call(&Vec::from_iter(request.split(' '))).map(drop);
        are_ours.push(outcome.is_ok());
        match outcome {
            Err(error) if error.to_string().contains("already in progress") => {
                complain!("Note: A survey is running on {target} already, so that one is read.");
            }
            Err(error) if error.to_string().contains("unknown command") => {
                bail!(
                    "{target} has no HOTKEYS, so it needs an LFU maxmemory-policy and no --duration"
                )
            }
            outcome => outcome.with_context(|| format!("{target}: HOTKEYS failed"))?,
        }
    }
    if !options.has("json") {
        say!("# Watching the commands for {} seconds.", duration.as_secs_f64());
    }
    thread::sleep(duration);
    let mut keys = Vec::new();
    for (Server { connection, target }, is_ours) in servers.iter_mut().zip(are_ours) {
        if is_ours {
            connection.call(&["HOTKEYS", "STOP"]).with_context(|| target.to_string())?;
        }
        let reply = connection.call(&["HOTKEYS", "GET"]).with_context(|| target.to_string())?;
        keys.extend(Survey::parse(&reply).keys);
    }
    rank(&mut keys);
    keys.truncate(top);
    if options.has("json") {
        let keys = keys.iter().map(|HotKey { name, microseconds, bytes }| {
            json!({"key": json_text(name), "microseconds_per_second": microseconds, "bytes_per_second": bytes})
        });
        say!("{}", json!({"method": "survey", "hot_keys": Value::from_iter(keys)}));
    } else if keys.is_empty() {
        say!("No key was used.");
    } else {
        table(["CPU", "Traffic", "Hot keys"], keys.iter().map(HotKey::cells));
    }
    Ok(())
}

impl HotKey {
    /// Its share of a core, its traffic and its name.
    pub(crate) fn cells(&self) -> [String; 3] {
        let time = self.microseconds.map(|time| format!("{:.2}%", time as f64 / 1e4));
        let traffic = self.bytes.map(|bytes| human_bytes(bytes) + "/s");
        [time.unwrap_or("-".into()), traffic.unwrap_or("-".into()), quoted(&self.name)]
    }
}
