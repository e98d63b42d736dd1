//! The last commands that took too long (book chapter 23).

use std::collections::VecDeque;

/// An entry keeps so many bytes of its client's name.
const NAME_LEN_MAX: usize = 1024;

/// One entry of the slow log.
#[doc(alias = "slowlogEntry")]
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlowCall {
    /// Its id. No later entry has the same, even after a reset.
    pub number: u64,
    /// When it ended.
    pub unix_seconds: i64,
    /// The microseconds that it took. In a log of large requests or replies, their bytes.
    pub amount: u64,
    /// Its arguments, abridged.
    pub args: Vec<Vec<u8>>,
    /// The address of its client.
    pub peer: String,
    /// The name of its client.
    pub client_name: String,
}

/// How much the slow log keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SlowLogLimits {
    /// Entries (`slowlog-max-len`).
    pub entries: usize,
    /// Arguments of an entry, among which is the note of those left out. At least one is kept.
    pub arguments: usize,
    /// Bytes of an argument.
    pub argument_len: usize,
}

impl Default for SlowLogLimits {
    fn default() -> Self {
        Self { entries: 128, arguments: 32, argument_len: 128 }
    }
}

/// The slow log. Its owner decides which commands are slow, and may keep another for those that are large.
#[doc(alias("slowlog", "slowlog_entry_id"))]
#[derive(Debug, Default)]
pub struct SlowLog {
    calls: VecDeque<SlowCall>,
    next_number: u64,
    limits: SlowLogLimits,
}

impl SlowLog {
    /// Changes the limits, from the next entry on.
    pub fn set_limits(&mut self, limits: SlowLogLimits) {
        self.limits = limits;
    }

    /// Adds a command. The caller has taken the secrets out of `args`.
    pub fn add(
        &mut self,
        args: &[&[u8]],
        amount: u64,
        unix_seconds: i64,
        peer: String,
        client_name: String,
    ) {
        if self.limits.entries == 0 {
            return;
        }
        // A name can be as long as a value, and each entry has a copy.
        let client_name = client_name[..client_name.floor_char_boundary(NAME_LEN_MAX)].to_owned();
        let (number, args) = (self.next_number, self.abridged(args));
        self.calls.push_front(SlowCall { number, unix_seconds, amount, args, peer, client_name });
        self.next_number += 1;
        self.calls.truncate(self.limits.entries);
    }

    /// A copy of the arguments that says what it leaves out.
    fn abridged(&self, args: &[&[u8]]) -> Vec<Vec<u8>> {
        let SlowLogLimits { arguments, argument_len, .. } = self.limits;
        let kept = if args.len() > arguments { arguments.saturating_sub(1) } else { args.len() };
        let shortened = |arg: &&[u8]| match arg.split_at_checked(argument_len) {
            Some((start, rest @ [_, ..])) => {
                [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
            }
            _ => arg.to_vec(),
        };
        let mut copy: Vec<_> = args[..kept].iter().map(shortened).collect();
        if kept < args.len() {
            copy.push(format!("... ({} more arguments)", args.len() - kept).into());
        }
        copy
    }

    /// The entries, newest first.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &SlowCall> {
        self.calls.iter()
    }

    /// `SLOWLOG RESET`.
    pub fn clear(&mut self) {
        self.calls.clear();
    }
}
