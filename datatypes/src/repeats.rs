//! A reply can be bigger than all the data, if the request asks for the same thing again and again.
//!
//! The client's output limit stops such a reply while it is being made. Without one, it stops at the
//! size of the longest string. A reply that repeats nothing is never refused.

use std::collections::HashSet;
use std::hash::Hash;

use command::{CommandError, Outcome};
use resp::Reply;

use crate::Effects;

pub(crate) const REPEATED_BYTES_MAX: usize = 512 << 20;

const TOO_LONG: CommandError = CommandError::new(
    "ERR A reply that repeats elements may not exceed 512 MB, unless client-output-buffer-limit sets a hard limit",
);

/// Watches a reply that may repeat elements, as that of `MGET k k k` does, and stops it before it
/// takes all memory: at the client's output limit, or without one at 512 MB.
pub struct Repeats<F> {
    /// The length of the client's output at which the reply is too long.
    end: usize,
    /// Asked once, at `end`, so that an ordinary request does not pay for the answer.
    does_repeat: Option<F>,
}

pub(crate) fn has_duplicates(items: impl IntoIterator<Item: Hash + Eq>) -> bool {
    let mut seen = HashSet::new();
    !items.into_iter().all(|item| seen.insert(item))
}

impl<F: FnOnce() -> bool> Repeats<F> {
    /// Starts at the present end of `reply`. `does_repeat` is asked only if the reply gets too long.
    #[inline]
    pub fn watch(reply: &Reply, does_repeat: F) -> Self {
        Self { end: reply.len() + REPEATED_BYTES_MAX, does_repeat: Some(does_repeat) }
    }

    /// Refuses at once a reply that is known to take at least `len` bytes.
    pub(crate) fn check_len_ahead(
        &mut self,
        len: usize,
        reply: &Reply,
        effects: &Effects,
    ) -> Outcome {
        if effects.output_limit == 0 && self.is_too_long(reply.len().saturating_add(len)) {
            return Err(TOO_LONG);
        }
        Ok(())
    }

    /// Whether to stop because the client has passed its output limit, and is going to be closed.
    #[inline]
    pub fn must_stop(&mut self, reply: &Reply, effects: &mut Effects) -> Outcome<bool> {
        match effects.output_limit {
            0 if self.is_too_long(reply.len()) => return Err(TOO_LONG),
            0 => {}
            limit => effects.verdict.overflowed |= reply.len() as u64 >= limit,
        }
        Ok(effects.verdict.overflowed)
    }

    /// The same for a command that changes data. An error would deny the change, so the client is
    /// closed in either case.
    #[inline]
    pub fn must_close(&mut self, reply: &Reply, effects: &mut Effects) -> bool {
        effects.verdict.overflowed = self.must_stop(reply, effects).unwrap_or(true);
        effects.verdict.overflowed
    }

    #[inline]
    fn is_too_long(&mut self, len: usize) -> bool {
        if len >= self.end && self.does_repeat.take().is_some_and(|does_repeat| !does_repeat()) {
            self.end = usize::MAX;
        }
        len > self.end
    }
}
