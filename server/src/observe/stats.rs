//! The counters behind `INFO`. `CONFIG RESETSTAT` starts them again.

use std::collections::BTreeMap;

use super::histogram::Histogram;
use super::rates::Samples;
use crate::defragmentation::DefragmentationStats;
use command::CommandError;
use resp::Reply;

/// Scripts can make up error codes, so only this many are counted apart.
const ERROR_CODES_MAX: usize = 128;

#[derive(Debug, Clone, Default)]
pub(crate) struct CommandStats {
    pub(crate) calls: u64,
    pub(crate) nanoseconds: u64,
    /// Refused before it ran.
    pub(crate) rejected: u64,
    /// Ran and answered with an error.
    pub(crate) failed: u64,
    pub(crate) times: Histogram,
}

/// The turns of the event loop, without their waiting.
#[derive(Debug, Default)]
pub(crate) struct Turns {
    pub(crate) count: u64,
    pub(crate) nanoseconds: u64,
    pub(crate) nanoseconds_max: u64,
    pub(crate) commands_max: u64,
    pub(crate) log_nanoseconds: u64,
    pub(crate) cron_nanoseconds: u64,
}

impl Turns {
    #[inline]
    pub(crate) fn count_one(&mut self, nanoseconds: u64, commands: u64) {
        self.count += 1;
        self.nanoseconds += nanoseconds;
        self.nanoseconds_max = self.nanoseconds_max.max(nanoseconds);
        self.commands_max = self.commands_max.max(commands);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Stats {
    /// By the index of the command.
    pub(crate) commands: Vec<CommandStats>,
    pub(crate) errors: BTreeMap<Vec<u8>, u64>,
    pub(crate) error_replies: u64,
    pub(crate) commands_processed: u64,
    pub(crate) defragmentation: DefragmentationStats,
    pub(crate) connections_received: u64,
    pub(crate) connections_rejected: u64,
    pub(crate) input_bytes: u64,
    pub(crate) output_bytes: u64,
    /// Errors that would have gone to a primary or a replica.
    pub(crate) unexpected_error_replies: u64,
    pub(crate) replication_input_bytes: u64,
    pub(crate) replication_output_bytes: u64,
    pub(crate) reads: u64,
    pub(crate) writes: u64,
    pub(crate) query_limit_disconnections: u64,
    pub(crate) output_limit_disconnections: u64,
    /// By what was denied.
    pub(crate) acl_denials: [u64; 4],
    pub(crate) reply_buffer_shrinks: u64,
    pub(crate) evicted_clients: u64,
    pub(crate) evicted_scripts: u64,
    pub(crate) over_maxmemory_ms: i64,
    pub(crate) expiry_nanoseconds: u64,
    /// How often expiry had more to do than one slice allowed.
    pub(crate) expiry_slices_filled: u64,
    pub(crate) slots: crate::roles::cluster::SlotUses,
    pub(crate) turns: Turns,
    pub(super) samples: Samples,
    pub(crate) persistence: crate::persistence::Counters,
}

impl Stats {
    pub(crate) fn new(commands: usize) -> Self {
        Self { commands: vec![CommandStats::default(); commands], ..Self::default() }
    }

    /// Counts an error reply under its code.
    pub(crate) fn count_error(&mut self, text: &[u8]) {
        self.error_replies += 1;
        let code = text
            .iter()
            .take(31)
            .position(|&byte| byte == b' ')
            .map_or(&b"ERR"[..], |end| &text[..end]);
        if self.errors.len() < ERROR_CODES_MAX || self.errors.contains_key(code) {
            *self.errors.entry(code.to_vec()).or_default() += 1;
        }
    }

    /// Every error that a client is sent goes through here, to be counted.
    #[cold]
    pub(crate) fn reply_error(&mut self, reply: &mut Reply, error: &CommandError) {
        self.count_error(error.text());
        reply.error(error.text());
    }
}
