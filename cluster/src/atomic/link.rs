//! A migration's link: logging in, the messages on it, and keeping it alive.

use resp::Frame;

use super::{MigrationStep, State};
use crate::settings::bounded;
use crate::{Cluster, NodeId, SlotSet};

const ACK_PERIOD_MS: i64 = 1000;
/// The other end sends only short messages.
const INPUT_LEN_MAX: usize = 64 << 10;

pub(super) const UNEXPECTED: &str = "Unexpected state machine transition";

/// `SLOTSRANGE` and the two ends of each run of `slots`.
pub(super) fn range_words(slots: &SlotSet) -> impl Iterator<Item = String> {
    let ends = slots.ranges().flat_map(|range| [range.start(), range.end()].map(u16::to_string));
    ["SLOTSRANGE".into()].into_iter().chain(ends)
}

impl Cluster {
    /// The link of [`MigrationStep::Connect`] is open. `login` has the arguments of `AUTH`, if that is
    /// needed.
    pub fn migration_connected(&mut self, name: NodeId, login: &[&[u8]]) {
        let Some(at) = self.place_of(name) else { return };
        if login.is_empty() {
            return self.ask(at);
        }
        self.send_words(at, &[&[&b"AUTH"[..]], login].concat());
        self.go_to(at, State::LoggingIn);
    }

    /// Bytes have come on a link that we have opened.
    pub fn migration_received(&mut self, name: NodeId, bytes: &[u8]) {
        let mut bytes = Some(bytes);
        while let Some(at) = self.place_of(name).filter(|&at| self.migrations.running[at].has_link)
        {
            let migration = &mut self.migrations.running[at];
            migration.heard_ms = self.now_ms;
            migration.input.extend_from_slice(bytes.take().unwrap_or_default());
            match migration.input.next_frame() {
                Ok(Some(frame)) => self.take_frame(at, &frame),
                Ok(None) if migration.input.len() <= INPUT_LEN_MAX => return,
                _ => self.give_up(at, State::Failed, "The other node's answer is not valid RESP"),
            }
        }
    }

    /// A migration's link could not be opened, or has been closed for `reason`.
    pub fn migration_closed(&mut self, name: NodeId, reason: &str) {
        let Some(at) = self.place_of(name) else { return };
        let migration = &mut self.migrations.running[at];
        if !std::mem::take(&mut migration.has_link) {
            return;
        }
        let other = if migration.is_import { "source" } else { "target" };
        let message = match migration.state {
            State::Connecting => format!("Unable to connect to {other} node: {reason}"),
            _ => format!("Connection lost to {other}: {reason}"),
        };
        self.give_up(at, State::Failed, &message);
    }

    pub(super) fn dial(&mut self, at: usize) {
        let Some(peer) = self.peer_of(at) else { return };
        let port = peer.address.client_port(self.settings.replicates_by_tls);
        self.order(at, MigrationStep::Connect { host: peer.address.ip.clone(), port });
    }

    pub(super) fn hang_up(&mut self, at: usize) {
        if std::mem::take(&mut self.migrations.running[at].has_link) {
            self.order(at, MigrationStep::Close);
        }
    }

    /// Sends one `CLUSTER SYNCSLOTS` message.
    pub(super) fn say(&mut self, at: usize, message: &str) {
        self.send_words(at, &["CLUSTER", "SYNCSLOTS", message]);
    }

    fn send_words(&mut self, at: usize, words: &[impl AsRef<[u8]>]) {
        let mut bytes = Vec::new();
        resp::encode_request(&mut bytes, words);
        self.migrations.running[at].spoke_ms = self.now_ms;
        self.order(at, MigrationStep::Send(bytes));
    }

    /// Says `ACK` if that is due, and gives up on a silent peer. Returns whether the link still lives.
    pub(super) fn keep_alive(&mut self, at: usize, may_speak: bool) -> bool {
        let migration = &self.migrations.running[at];
        if self.now_ms - migration.heard_ms > bounded(self.settings.migration_timeout_ms) {
            self.give_up(at, State::Failed, "Timed out after too long with no interaction");
            return false;
        }
        if may_speak && self.now_ms - migration.spoke_ms >= ACK_PERIOD_MS {
            self.say(at, "ACK");
        }
        true
    }

    fn ask(&mut self, at: usize) {
        let words = match self.migrations.running[at].is_import {
            true => self.request_words(at),
            false => self.establish_words(at, self.myself().id),
        };
        self.send_words(at, &words);
        self.go_to(at, State::Asking);
    }

    pub(super) fn establish_words(&self, at: usize, source: NodeId) -> Vec<String> {
        let migration = &self.migrations.running[at];
        let (source, name) = (source.to_string(), migration.name.to_string());
        let start = ["CLUSTER", "SYNCSLOTS", "ESTABLISH", "SOURCE", &source, "NAME", &name];
        start.map(String::from).into_iter().chain(range_words(&migration.slots)).collect()
    }

    fn take_frame(&mut self, at: usize, frame: &Frame) {
        let migration = &self.migrations.running[at];
        let other = if migration.is_import { "source" } else { "target" };
        match (migration.state, frame) {
            (state, Frame::Error(text)) => {
                let step = match state {
                    State::LoggingIn => format!("Failed to AUTH to {other} node"),
                    _ => format!("Received error during handshake to {other}"),
                };
                let message = format!("{step}: -{}", String::from_utf8_lossy(text));
                self.give_up(at, State::Failed, &message);
            }
            (State::LoggingIn, _) => self.ask(at),
            (State::Asking, _) if migration.is_import => {
                self.hang_up(at);
                self.go_to(at, State::AwaitingSource);
            }
            (State::Asking, _) => self.await_snapshot(at),
            _ => {
                let word = frame.as_slice().and_then(|words| words.get(2)?.as_bytes());
                self.hear_target(at, &word.unwrap_or_default().to_ascii_lowercase());
            }
        }
    }
}
