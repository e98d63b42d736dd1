//! `ACL LOG`: the latest denials, with repeats counted together.

use std::collections::VecDeque;

use crate::Denial;

/// A denial is a repeat if it equals one of this many newest entries, and that one is this recent.
const REPEAT_DEPTH: usize = 10;
const REPEAT_WITHIN_MS: i64 = 60_000;

/// Where a denied request came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// Straight from a client.
    TopLevel,
    /// From a transaction.
    Transaction,
    /// From a script.
    Script,
}

impl Place {
    /// The context that `ACL LOG` gives.
    pub fn name(self) -> &'static str {
        ["toplevel", "multi", "lua"][self as usize]
    }
}

/// One entry of the log.
#[derive(Debug)]
#[non_exhaustive]
pub struct LoggedDenial {
    /// Its id, which a repeat keeps.
    pub number: u64,
    /// What was denied.
    pub denial: Denial,
    /// Where the request came from.
    pub place: Place,
    /// How often it has happened.
    pub count: u64,
    /// A description of the last client that it happened to.
    pub client: String,
    /// When it first happened.
    pub first_unix_ms: i64,
    /// When it last happened.
    pub last_unix_ms: i64,
}

/// The latest denials.
#[derive(Debug)]
pub struct DenialLog {
    entries: VecDeque<LoggedDenial>,
    next_number: u64,
    len_max: usize,
}

impl DenialLog {
    /// A log that keeps `len_max` entries (`acllog-max-len`).
    pub fn new(len_max: usize) -> Self {
        Self { entries: VecDeque::new(), next_number: 0, len_max }
    }

    /// Changes that number, from the next denial on.
    pub fn set_len_max(&mut self, len_max: usize) {
        self.len_max = len_max;
    }

    /// Adds a denial, or counts it as a repeat.
    pub fn add(&mut self, denial: Denial, place: Place, client: String, now_ms: i64) {
        let is_repeated = |entry: &LoggedDenial| {
            entry.denial == denial
                && entry.place == place
                && now_ms - entry.last_unix_ms <= REPEAT_WITHIN_MS
        };
        let position = self.entries.iter().take(REPEAT_DEPTH).position(is_repeated);
        let entry = match position.and_then(|at| self.entries.remove(at)) {
            Some(old) => LoggedDenial { count: old.count + 1, client, last_unix_ms: now_ms, ..old },
            None => {
                self.next_number += 1;
                LoggedDenial {
                    number: self.next_number - 1,
                    denial,
                    place,
                    count: 1,
                    client,
                    first_unix_ms: now_ms,
                    last_unix_ms: now_ms,
                }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(self.len_max);
    }

    /// The entries, newest first.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &LoggedDenial> {
        self.entries.iter()
    }

    /// `ACL LOG RESET`.
    pub fn clear(&mut self) {
        self.entries.clear();
    }
}
