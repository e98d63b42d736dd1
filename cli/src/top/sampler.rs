//! Asks one server how it is doing, and turns its counters into rates.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use anyhow::Result;
use resp::Frame;

use crate::info::{Info, number_part, part};
use crate::keyspace::hot::{HotKey, Survey};
use crate::output::quoted;
use crate::servers::{Layout, Server};
use crate::target::Target;

const REPLY_TIME_MAX: Duration = Duration::from_secs(10);
const ROWS_MAX: usize = 50;
/// A round sends each of these once at most, and they are not counted as the server's load.
const OWN_COMMANDS: [&str; 7] =
    ["ping", "info", "slowlog|get", "client|list", "hotkeys|get", "hotkeys|start", "cluster|nodes"];
/// `CLIENT LIST` takes a server about a millisecond for this many, so more are listed less often.
const CLIENTS_PER_ROUND: u64 = 500;
const ROUNDS_PER_LAYOUT: u64 = 5;
const SURVEY_SECONDS: u64 = 5;
/// A survey samples about so many commands a second, which bounds what it costs the server.
const SURVEYED_PER_SECOND: f64 = 5000.0;

/// One column of the graphs. What is counted is per second.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Point {
    pub(super) requests: f64,
    /// The time of a `PING`, which includes the wait behind other clients.
    pub(super) latency_us: f64,
    pub(super) memory_bytes: f64,
    pub(super) hits: f64,
    pub(super) misses: f64,
    /// What the slowest replica has yet to confirm.
    pub(super) lag_bytes: Option<f64>,
    pub(super) clients: f64,
    pub(super) cpu_seconds: f64,
    pub(super) network_bytes: f64,
}

#[derive(Clone)]
pub(super) struct CommandRate {
    pub(super) name: String,
    pub(super) calls: f64,
    pub(super) microseconds: f64,
}

#[derive(Clone)]
pub(super) struct SlowCommand {
    pub(super) age_seconds: u64,
    pub(super) microseconds: u64,
    pub(super) words: String,
}

#[derive(Clone)]
pub(super) struct Client {
    pub(super) memory_bytes: u64,
    pub(super) address: String,
    pub(super) command: String,
    pub(super) name: String,
}

/// The rows of a table, or why there are none.
pub(super) type Rows<T> = Result<Vec<T>, String>;

pub(super) struct Sample {
    pub(super) info: Info,
    /// There is none until there are two readings of one run of the server.
    pub(super) point: Option<Point>,
    pub(super) commands: Rows<CommandRate>,
    pub(super) hot_keys: Rows<HotKey>,
    pub(super) slow_commands: Rows<SlowCommand>,
    pub(super) clients: Rows<Client>,
    pub(super) layout: Option<Layout>,
}

pub(super) struct Sampler {
    target: Target,
    surveys: bool,
    reads_layout: bool,
    server: Option<Server>,
    last: Option<(Instant, Info)>,
    clients: Rows<Client>,
    /// A survey has been seen to run, so one that has ended is recent.
    has_surveyed: bool,
    round: u64,
}

impl Sampler {
    pub(super) fn new(mut target: Target, surveys: bool, reads_layout: bool) -> Self {
        target.timeout = target.timeout.or(Some(REPLY_TIME_MAX));
        Self {
            target,
            surveys,
            reads_layout,
            server: None,
            last: None,
            clients: Ok(Vec::new()),
            has_surveyed: false,
            round: 0,
        }
    }

    /// After a failure, the next one connects again.
    pub(super) fn sample(&mut self) -> Result<Sample> {
        let mut server =
            self.server.take().map_or_else(|| Server::open(self.target.clone()), Ok)?;
        server.connection.set_reply_timeout(Some(REPLY_TIME_MAX));
        let sent = Instant::now();
        // A server that is loading answers with an error, and that takes as long.
        let _ = ask(&mut server, "PING")?;
        let latency = sent.elapsed();
        let (info, now) = (server.info("all")?, Instant::now());
        let last = self.last.replace((now, info.clone()));
        let last = last.filter(|(_, last)| last.text("run_id") == info.text("run_id"));
        let change = last.as_ref().map(|(then, last)| Change {
            last,
            now: &info,
            seconds: (now - *then).as_secs_f64(),
        });
        let commands = change.as_ref().map(Change::commands).unwrap_or_default();
        let point = change.map(|change| change.point(&commands, latency));

        let slow_commands =
            ask(&mut server, "SLOWLOG GET 50")?.map(|reply| slow_commands(&reply, &info));
        if self.round.is_multiple_of(1 + info.number("connected_clients") / CLIENTS_PER_ROUND) {
            self.clients = ask(&mut server, "CLIENT LIST")?.map(|reply| clients(&reply));
        }
        let hot_keys = match self.surveys {
            true => hot_keys(&mut server, point, &mut self.has_surveyed)?,
            false => Err("Turned off by --no-hotkeys.".into()),
        };
        self.round += 1;
        let is_due = self.reads_layout && self.round.is_multiple_of(ROUNDS_PER_LAYOUT);
        let layout = if is_due { Layout::read(&mut server)? } else { None };
        self.server = Some(server);
        Ok(Sample {
            info,
            point,
            commands: Ok(commands),
            hot_keys,
            slow_commands,
            clients: self.clients.clone(),
            layout,
        })
    }
}

/// The outer error is the connection's, and the inner one is the server's refusal.
fn ask(server: &mut Server, line: &str) -> Result<Result<Frame, String>> {
    server.connection.send(&Vec::from_iter(line.split(' ')))?;
    Ok(match server.connection.reply()? {
        Frame::Error(text) => Err(String::from_utf8_lossy(&text).into()),
        reply => Ok(reply),
    })
}

/// Reads the survey that is running, whoever began it, and begins a short one if there is none.
fn hot_keys(
    server: &mut Server,
    point: Option<Point>,
    has_surveyed: &mut bool,
) -> Result<Rows<HotKey>> {
    let survey = match ask(server, "HOTKEYS GET")? {
        Ok(reply) => Survey::parse(&reply),
        Err(error) if error.contains("unknown command") => {
            return Ok(Err("This server has no HOTKEYS.".into()));
        }
        Err(error) => return Ok(Err(error)),
    };
    // The first round knows no rate to sample by.
    let Some(Point { requests, .. }) = point else { return Ok(Ok(Vec::new())) };
    if !survey.is_running {
        let request = Survey::request(SURVEY_SECONDS, 1 + (requests / SURVEYED_PER_SECOND) as u64);
        if let Err(error) = ask(server, &request)?
            && !error.contains("already in progress")
        {
            return Ok(Err(error));
        }
    }
    let is_recent = std::mem::replace(has_surveyed, true) || survey.is_running;
    Ok(Ok(if is_recent { survey.keys } else { Vec::new() }))
}

fn slow_commands(reply: &Frame, info: &Info) -> Vec<SlowCommand> {
    let now = info.number("server_time_usec") / 1_000_000;
    let word = |word: &[u8]| match !word.is_empty() && word.iter().all(u8::is_ascii_graphic) {
        true => String::from_utf8_lossy(word).into_owned(),
        false => quoted(word),
    };
    let entries = reply.as_slice().unwrap_or_default().iter().filter_map(|entry| {
        let [_, Frame::Integer(time), Frame::Integer(duration), Frame::Array(words), ..] =
            entry.as_slice()?
        else {
            return None;
        };
        let words = Vec::from_iter(words.iter().filter_map(Frame::as_bytes).map(word)).join(" ");
        Some(SlowCommand {
            age_seconds: now.saturating_sub(*time as u64),
            microseconds: *duration as u64,
            words,
        })
    });
    entries.collect()
}

fn clients(reply: &Frame) -> Vec<Client> {
    let text = String::from_utf8_lossy(reply.as_bytes().unwrap_or_default());
    // A name may hold commas, so only spaces part the fields.
    let field = |line: &str, name: &str| {
        line.split(' ')
            .find_map(|it| it.strip_prefix(name)?.strip_prefix('='))
            .unwrap_or("")
            .to_owned()
    };
    let mut lines: Vec<_> =
        text.lines().map(|line| (field(line, "tot-mem").parse().unwrap_or(0), line)).collect();
    lines.sort_by_key(|&(memory_bytes, _)| Reverse(memory_bytes));
    let biggest = lines.into_iter().take(ROWS_MAX).map(|(memory_bytes, line)| {
        let name = ["name", "lib-name", "user"]
            .map(|it| field(line, it))
            .into_iter()
            .find(|it| !it.is_empty());
        Client {
            memory_bytes,
            address: field(line, "addr"),
            command: field(line, "cmd"),
            name: name.unwrap_or_default(),
        }
    });
    biggest.collect()
}

/// Two readings of `INFO`. A counter that has gone down was reset, and gives no rate.
struct Change<'a> {
    last: &'a Info,
    now: &'a Info,
    seconds: f64,
}

impl Change<'_> {
    fn rate(&self, name: &str) -> f64 {
        let [last, now] =
            [self.last, self.now].map(|info| info.text(name).parse().unwrap_or(0.0f64));
        (now - last).max(0.0) / self.seconds
    }

    fn commands(&self) -> Vec<CommandRate> {
        let rates = self.now.with_prefix("cmdstat_").filter_map(|(name, line)| {
            let last = self.last.text(&format!("cmdstat_{name}"));
            let [all, time] = ["calls", "usec"]
                .map(|it| number_part(line, it).saturating_sub(number_part(last, it)));
            let calls = all
                .checked_sub(OWN_COMMANDS.contains(&name).into())
                .filter(|&calls| calls > 0)? as f64;
            let microseconds = time as f64 * calls / all as f64 / self.seconds;
            Some(CommandRate {
                name: name.replace('|', " "),
                calls: calls / self.seconds,
                microseconds,
            })
        });
        rates.collect()
    }

    fn point(&self, commands: &[CommandRate], latency: Duration) -> Point {
        let (info, offset) = (self.now, self.now.number("master_repl_offset"));
        let online =
            info.numbered("slave").filter(|(_, line)| part(line, "state") == Some("online"));
        let lag = online.map(|(_, line)| offset.saturating_sub(number_part(line, "offset"))).max();
        Point {
            requests: commands.iter().fold(0.0, |sum, command| sum + command.calls),
            latency_us: latency.as_secs_f64() * 1e6,
            memory_bytes: info.number("used_memory") as f64,
            hits: self.rate("keyspace_hits"),
            misses: self.rate("keyspace_misses"),
            lag_bytes: lag.map(|bytes| bytes as f64),
            clients: info.number("connected_clients") as f64,
            cpu_seconds: self.rate("used_cpu_user") + self.rate("used_cpu_sys"),
            network_bytes: self.rate("total_net_input_bytes") + self.rate("total_net_output_bytes"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_leave_out_our_own_commands_and_survive_a_reset() {
        let last = Info::parse(
            b"cmdstat_get:calls=10,usec=10\ncmdstat_set:calls=99,usec=9\nkeyspace_hits:50",
        );
        let now = Info::parse(
            b"cmdstat_get:calls=30,usec=70\ncmdstat_set:calls=1,usec=1\ncmdstat_info:calls=1,usec=80\n\
              cmdstat_ping:calls=5,usec=5\nkeyspace_hits:2\nkeyspace_misses:8\nmaster_repl_offset:900\n\
              slave0:state=online,offset=800\nslave1:state=online,offset=600\nslave2:state=wait_bgsave,offset=0",
        );
        let change = Change { last: &last, now: &now, seconds: 2.0 };
        let commands = change.commands();
        let rates =
            Vec::from_iter(commands.iter().map(|it| (&*it.name, it.calls, it.microseconds)));
        assert_eq!(rates, [("get", 10.0, 30.0), ("ping", 2.0, 2.0)]);
        let point = change.point(&commands, Duration::ZERO);
        assert_eq!(
            (point.requests, point.hits, point.misses, point.lag_bytes),
            (12.0, 0.0, 4.0, Some(300.0))
        );
    }
}
