//! A conversation with a server: sends a command, follows redirections, prints the reply, and
//! remembers what a new connection would have to be told.

use std::io::{self, IsTerminal};
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use resp::Frame;

use crate::connection::{Closed, Connection, INTERRUPTED};
use crate::explain;
use crate::format::{self, Format};
use crate::options::Options;
use crate::output::{complain, print, say};
use crate::target::{Address, Target};

const REDIRECTIONS_MAX: usize = 16;

/// The commands whose replies are pages of text.
const PAGES: &[&str] = &[
    "info",
    "lolwut",
    "client info",
    "client list",
    "cluster info",
    "cluster nodes",
    "debug htstats",
    "debug htstats-key",
    "debug listpack",
    "debug quicklist",
    "explain key",
    "explain run",
    "latency doctor",
    "latency graph",
    "memory doctor",
    "memory malloc-stats",
];

/// An error reply under `-e`.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct ErrorReply(String);

pub(crate) struct Session {
    target: Target,
    connection: Option<Connection>,
    format: Format,
    follows_redirections: bool,
    fails_on_error_reply: bool,
    /// Commands come from a prompt or a file, and not from the command line.
    is_conversation: bool,
    interval: Duration,
    is_in_transaction: bool,
    /// The database that a `SELECT` in the open transaction will choose.
    queued_database: Option<usize>,
    is_watching: bool,
}

/// Whether `words` start with those of `command`, in any case.
pub(crate) fn is_command(words: &[impl AsRef<[u8]>], command: &str) -> bool {
    let matches = |(at, part): (usize, &str)| {
        words.get(at).is_some_and(|word| word.as_ref().eq_ignore_ascii_case(part.as_bytes()))
    };
    command.split(' ').enumerate().all(matches)
}

/// Whether the reply to `words` is a page of text.
pub(crate) fn is_page(words: &[impl AsRef<[u8]>]) -> bool {
    PAGES.iter().any(|page| is_command(words, page))
}

pub(crate) fn parsed<T: std::str::FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

impl Session {
    pub(crate) fn new(mut target: Target, options: &Options) -> Self {
        // Only RESP3 tells a map from a list.
        target.speaks_resp3 |= options.has("json") && !options.has("2");
        Self {
            target,
            connection: None,
            format: options.format(),
            follows_redirections: options.has("c"),
            fails_on_error_reply: options.has("e"),
            is_conversation: options.words().is_empty() && options.path("eval").is_none(),
            interval: options.get("i").unwrap_or_default(),
            is_in_transaction: false,
            queued_database: None,
            is_watching: false,
        }
    }

    pub(crate) fn prompt(&self) -> String {
        let database = self.target.database;
        let database = if database == 0 { String::new() } else { format!("[{database}]") };
        match (&self.connection, self.is_in_transaction) {
            (None, _) => "not connected> ".into(),
            (_, true) => format!("{}{database}(TX)> ", self.target),
            (_, false) => format!("{}{database}> ", self.target),
        }
    }

    pub(crate) fn is_typed(&self) -> bool {
        self.format == Format::Typed
    }

    pub(crate) fn connection(&mut self) -> Result<&mut Connection> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.target.connect()?,
        };
        Ok(self.connection.insert(connection))
    }

    pub(crate) fn move_to(&mut self, address: Address) -> Result<&mut Connection> {
        self.target = self.target.at(address);
        self.disconnect();
        self.connection()
    }

    fn disconnect(&mut self) {
        self.connection = None;
        self.end_transaction();
    }

    fn end_transaction(&mut self) {
        (self.is_in_transaction, self.queued_database, self.is_watching) = (false, None, false);
    }

    /// Runs a command `times` times, or for ever if that is negative.
    pub(crate) fn run(&mut self, words: &[Vec<u8>], times: i64) -> Result<()> {
        let expanded = explain::expand(words);
        let words = expanded.as_deref().unwrap_or(words);
        for round in (0..).take_while(|&round| times < 0 || round < times) {
            if round > 0 {
                self.pause();
            }
            self.run_once(words).inspect_err(|error| {
                // A reply may still be on its way.
                if !error.is::<ErrorReply>() {
                    self.disconnect();
                }
            })?;
        }
        Ok(())
    }

    fn pause(&self) {
        let mut left = self.interval;
        while !left.is_zero() && !INTERRUPTED.load(Relaxed) {
            let step = left.min(Duration::from_millis(100));
            thread::sleep(step);
            left -= step;
        }
    }

    fn run_once(&mut self, words: &[Vec<u8>]) -> Result<()> {
        ensure!(!INTERRUPTED.load(Relaxed), "Interrupted");
        self.notice_closing()?;
        let reply = match self.request(words) {
            Err(error) if error.is::<Closed>() && is_command(words, "shutdown") => {
                self.disconnect();
                return Ok(());
            }
            outcome => outcome?,
        };
        self.remember(words, &reply);
        if let Frame::Error(text) = &reply {
            let text = String::from_utf8_lossy(text);
            ensure!(!self.fails_on_error_reply, ErrorReply(text.into()));
            print(&self.format.render(&reply));
            return Ok(());
        }
        if self.is_in_transaction {
            print(&self.format.render(&reply));
        } else if is_page(words) {
            print(&format::page(&reply));
        } else if subscribes(words) || is_command(words, "monitor") {
            return self.listen(reply, subscribes(words));
        } else {
            print(&self.format.render(&reply));
            // Each channel has a reply of its own.
            if unsubscribes(words) {
                for _ in 2..words.len() {
                    let reply = self.connection()?.receive()?;
                    print(&self.format.render(&reply));
                }
            }
        }
        Ok(())
    }

    /// Drops a connection that the server closed while it was idle. A command is never sent twice,
    /// since it may have run.
    fn notice_closing(&mut self) -> Result<()> {
        while let Some(connection) = &mut self.connection {
            match connection.receive_if_ready() {
                Ok(None) => break,
                Ok(Some(frame)) => self.show_push(&frame),
                Err(error) if self.is_in_transaction || self.is_watching => {
                    bail!("{error}, and the transaction is discarded")
                }
                Err(_) => self.disconnect(),
            }
        }
        Ok(())
    }

    fn request(&mut self, words: &[Vec<u8>]) -> Result<Frame> {
        for _ in 0..REDIRECTIONS_MAX {
            self.connection()?.send(words)?;
            let reply = loop {
                match self.connection()?.receive()? {
                    push @ Frame::Push(_) if !answers(&push, words) => self.show_push(&push),
                    reply => break reply,
                }
            };
            // Another node would run the rest of a transaction as single commands.
            let may_follow = self.follows_redirections && !self.is_in_transaction;
            if !may_follow {
                return Ok(reply);
            }
            let Some(Redirection { is_ask, slot, mut address }) = Redirection::parse(&reply) else {
                return Ok(reply);
            };
            if address.host.is_empty() {
                address.host.clone_from(&self.target.address.host);
            }
            if self.is_conversation {
                say!("-> Redirected to slot [{slot}] located at {address}");
            }
            let connection = self.move_to(address)?;
            if is_ask {
                connection.call(&["ASKING"])?;
            }
        }
        bail!("Error: Redirected {REDIRECTIONS_MAX} times: the nodes disagree about the slot")
    }

    /// Scripts expect one reply for a command, so only people see what comes unasked.
    fn show_push(&self, push: &Frame) {
        if self.is_typed() && io::stdout().is_terminal() {
            print(&self.format.render(push));
        }
    }

    fn remember(&mut self, words: &[Vec<u8>], reply: &Frame) {
        let is = |command| is_command(words, command);
        if self.is_in_transaction && (is("exec") || is("discard")) {
            if let (Frame::Array(_), Some(database)) = (reply, self.queued_database) {
                self.target.database = database;
            }
            return self.end_transaction();
        }
        if matches!(reply, Frame::Error(_)) {
            return;
        }
        if is("reset") {
            self.end_transaction();
            self.target.credentials.clear();
            (self.target.database, self.target.speaks_resp3) = (0, false);
        } else if is("select") {
            let database = words.get(1).and_then(|word| parsed(word));
            match self.is_in_transaction {
                true => self.queued_database = database,
                false => self.target.database = database.unwrap_or(0),
            }
        } else if is("multi") || self.is_in_transaction {
            self.is_in_transaction = true;
        } else if is("watch") || is("unwatch") {
            self.is_watching = is("watch");
        } else if is("auth") {
            self.target.credentials = words[1..].to_vec();
        } else if is("hello") {
            self.target.speaks_resp3 = matches!(reply, Frame::Map(_));
            if let Some(auth) = words.windows(3).find(|part| is_command(part, "auth")) {
                self.target.credentials = auth[1..].to_vec();
            }
        }
    }

    /// Prints what the server sends until it stops or Ctrl-C is pressed.
    fn listen(&mut self, mut frame: Frame, is_subscriber: bool) -> Result<()> {
        if is_subscriber && self.is_typed() && io::stdout().is_terminal() {
            complain!("Reading messages... (press Ctrl-C to quit)");
        }
        loop {
            print(&self.format.render(&frame));
            frame = self.connection()?.receive()?;
        }
    }
}

fn subscribes(words: &[Vec<u8>]) -> bool {
    ["subscribe", "psubscribe", "ssubscribe"].iter().any(|name| is_command(words, name))
}

fn unsubscribes(words: &[Vec<u8>]) -> bool {
    ["unsubscribe", "punsubscribe", "sunsubscribe"].iter().any(|name| is_command(words, name))
}

/// In RESP3 a change of subscriptions is confirmed by a push that starts with the command's name.
fn answers(push: &Frame, words: &[Vec<u8>]) -> bool {
    let kind = push.as_slice().and_then(|items| items.first()?.as_bytes());
    kind.is_some_and(|kind| kind.eq_ignore_ascii_case(&words[0]))
}

/// A cluster node's `MOVED` or `ASK`.
struct Redirection {
    /// The slot is being migrated, so the other node wants `ASKING` first.
    is_ask: bool,
    slot: u16,
    address: Address,
}

impl Redirection {
    fn parse(reply: &Frame) -> Option<Self> {
        let Frame::Error(text) = reply else { return None };
        let words: Vec<_> = str::from_utf8(text).ok()?.split(' ').collect();
        let [code @ ("MOVED" | "ASK"), slot, address] = words[..] else { return None };
        Some(Self {
            is_ask: code == "ASK",
            slot: slot.parse().ok()?,
            address: Address::parse(address)?,
        })
    }
}
