//! The counters behind `INFO`. `CONFIG RESETSTAT` starts them again.

use std::collections::BTreeMap;

use crate::command::CommandRef;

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
}

#[derive(Debug, Default)]
pub(crate) struct Stats {
    /// By the index of the command.
    pub(crate) commands: Vec<CommandStats>,
    pub(crate) errors: BTreeMap<Vec<u8>, u64>,
    pub(crate) error_replies: u64,
    pub(crate) commands_processed: u64,
    pub(crate) connections_received: u64,
    pub(crate) connections_rejected: u64,
    pub(crate) input_bytes: u64,
    pub(crate) output_bytes: u64,
    pub(crate) reads: u64,
    pub(crate) writes: u64,
    pub(crate) query_limit_disconnections: u64,
    pub(crate) output_limit_disconnections: u64,
    pub(crate) persistence: crate::persistence::Counters,
}

impl Stats {
    pub(crate) fn new(commands: usize) -> Self {
        Self { commands: vec![CommandStats::default(); commands], ..Self::default() }
    }

    #[inline]
    pub(crate) fn count_call(&mut self, command: CommandRef, failed: bool) {
        self.commands_processed += 1;
        self.commands[command.index].calls += 1;
        self.commands[command.index].failed += u64::from(failed);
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
}
