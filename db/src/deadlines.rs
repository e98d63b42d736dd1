//! The expiry index, which groups keys by when they expire.
//!
//! For each key with a deadline it holds a *timer*: the key's 8-byte hash, filed under a time. The
//! timer fires at most `PRECISION_MS` after the deadline, and the key is then looked up and
//! checked. A timer is not removed when its key changes or goes, so it may be *stale*, and lead to
//! nothing.

use std::collections::BTreeMap;

use crate::KeyHash;

const PRECISION_MS: i64 = 8;
/// A deadline nearer than this is filed precisely.
const NEAR_MS: u64 = 1 << 16;
/// Timers are kept in blocks, so that a time with very many is never reallocated whole.
const BLOCK: usize = 512;
/// So few stale timers are not worth a rebuild.
const STALE_SLACK: usize = 1024;

type Times = BTreeMap<i64, Vec<Vec<KeyHash>>>;

#[derive(Debug, Default)]
pub(crate) struct Timers {
    /// Timers whose keys have expired by the time that they are filed under.
    due: Times,
    /// Timers that must be filed more precisely from that time on.
    later: Times,
    len: usize,
}

/// Where a timer is.
pub(crate) struct Filed {
    pub(crate) time_ms: i64,
    pub(crate) is_precise: bool,
    /// How many timers are filed under that time.
    pub(crate) timer_count: usize,
}

impl Timers {
    /// Files a timer, and returns when it fires.
    pub(crate) fn file(&mut self, hash: KeyHash, deadline_ms: i64, now_ms: i64) -> i64 {
        let distance = deadline_ms.saturating_sub(now_ms).max(0) as u64;
        let (times, time) = if distance < NEAR_MS {
            (&mut self.due, (deadline_ms | (PRECISION_MS - 1)).saturating_add(1))
        } else {
            // Each level is 1,024 times coarser. A period opens one period early, so that even a
            // crowded one has been sorted out before its first key is due.
            let level = (distance / NEAR_MS).ilog2() / 10;
            let period = (NEAR_MS as i64 / 4) << (10 * level);
            (&mut self.later, (deadline_ms & -period) - period)
        };
        let blocks = times.entry(time).or_default();
        match blocks.last_mut() {
            Some(block) if block.len() < BLOCK => block.push(hash),
            Some(_) => blocks.push_mut(Vec::with_capacity(BLOCK)).push(hash),
            None => *blocks = vec![vec![hash]],
        }
        self.len += 1;
        time
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn memory_usage(&self) -> usize {
        self.len * size_of::<KeyHash>() + (self.due.len() + self.later.len()) * 64
    }

    /// Each timer with the time at which it fires, the precise ones first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (i64, KeyHash)> {
        let times = self.due.iter().chain(&self.later);
        times.flat_map(|(&time, blocks)| blocks.iter().flatten().map(move |&hash| (time, hash)))
    }

    /// The timer with `hash` that fires last before a key with this deadline must be gone. Nothing
    /// leads from a key to its timer, so it is searched for, from the deadline backwards. That
    /// gives up after a fraction of a millisecond.
    pub(crate) fn search(&self, hash: KeyHash, deadline_ms: i64) -> Option<Filed> {
        const BLOCKS_MAX: usize = 2048;
        let last_ms = (deadline_ms | (PRECISION_MS - 1)).saturating_add(1);
        let mut due = self.due.range(..=last_ms).rev().peekable();
        let mut later = self.later.range(..=last_ms).rev().peekable();
        let mut blocks_left = BLOCKS_MAX;
        loop {
            let is_precise = due.peek().map(|it| it.0) >= later.peek().map(|it| it.0);
            let (&time_ms, blocks) = if is_precise { due.next() } else { later.next() }?;
            if blocks.iter().take(blocks_left).any(|block| block.contains(&hash)) {
                let timer_count = blocks.iter().map(Vec::len).sum();
                return Some(Filed { time_ms, is_precise, timer_count });
            }
            blocks_left = blocks_left.checked_sub(blocks.len())?;
        }
    }

    /// When the first timer fires.
    pub(crate) fn next_time(&self) -> Option<i64> {
        [&self.due, &self.later].into_iter().filter_map(|times| times.keys().next().copied()).min()
    }

    /// Takes up to a block of the timers that have fired by `now_ms`.
    pub(crate) fn take_fired(&mut self, now_ms: i64) -> Option<Vec<KeyHash>> {
        let mut first = [&mut self.due, &mut self.later]
            .into_iter()
            .find_map(|times| times.first_entry().filter(|first| *first.key() <= now_ms))?;
        let block = first.get_mut().pop()?;
        if first.get().is_empty() {
            first.remove();
        }
        self.len -= block.len();
        Some(block)
    }

    /// Shows a random timer to `is_live`, and drops the timer if it is not. Returns `false` if
    /// there are no timers. With `earliest`, it is one of those that fire first.
    pub(crate) fn sample(
        &mut self,
        mut below: impl FnMut(usize) -> usize,
        earliest: bool,
        is_live: impl FnOnce(KeyHash) -> bool,
    ) -> bool {
        let use_due =
            self.later.is_empty() || (!self.due.is_empty() && (earliest || below(2) == 0));
        let times = if use_due { &mut self.due } else { &mut self.later };
        let (Some(&first), Some(&last)) = (times.keys().next(), times.keys().next_back()) else {
            return false;
        };
        let span = usize::try_from(last.abs_diff(first)).unwrap_or(usize::MAX).saturating_add(1);
        let from = if earliest { first } else { first.saturating_add_unsigned(below(span) as u64) };
        let Some((&time, blocks)) = times.range_mut(from..).next() else { return false };
        let block = below(blocks.len());
        let position = below(blocks[block].len());
        if !is_live(blocks[block][position]) {
            blocks[block].swap_remove(position);
            self.len -= 1;
            if blocks[block].is_empty() {
                blocks.swap_remove(block);
            }
            if blocks.is_empty() {
                times.remove(&time);
            }
        }
        true
    }
}

/// An index without stale timers that is being filled, to replace the one in use.
#[derive(Debug, Default)]
pub(crate) struct Rebuild {
    pub(crate) timers: Timers,
    /// Where the scan of the keys has come to.
    pub(crate) cursor: u64,
}

/// The deadlines of one database.
#[derive(Debug, Default)]
pub(crate) struct Deadlines {
    pub(crate) timers: Timers,
    pub(crate) rebuild: Option<Rebuild>,
    /// How many keys have a deadline.
    pub(crate) count: usize,
    sum_ms: i128,
}

impl Deadlines {
    /// Notes that a key's deadline has changed. Returns when a new timer fires, if one was needed.
    #[inline]
    pub(crate) fn update(
        &mut self,
        hash: KeyHash,
        old: Option<i64>,
        new: Option<i64>,
        now_ms: i64,
    ) -> Option<i64> {
        if old == new {
            return None;
        }
        self.count = self.count + usize::from(new.is_some()) - usize::from(old.is_some());
        self.sum_ms += i128::from(new.unwrap_or(0)) - i128::from(old.unwrap_or(0));
        let new = new?;
        // A later deadline needs no new timer: the old one fires first, and is then filed again.
        if old.is_some_and(|old| old < new) {
            return None;
        }
        if let Some(rebuild) = &mut self.rebuild {
            rebuild.timers.file(hash, new, now_ms);
        }
        Some(self.timers.file(hash, new, now_ms))
    }

    /// Notes that a key is gone.
    pub(crate) fn forget(&mut self, deadline_ms: Option<i64>) {
        self.count -= usize::from(deadline_ms.is_some());
        self.sum_ms -= i128::from(deadline_ms.unwrap_or(0));
    }

    /// A rebuild scans all `keys`, so it waits until there are enough stale timers to pay for that.
    pub(crate) fn needs_rebuild(&self, keys: usize) -> bool {
        self.timers.len() > 2 * self.count + keys / 8 + STALE_SLACK
    }

    pub(crate) fn average_ttl_ms(&self, now_ms: i64) -> u64 {
        let mean = self.sum_ms.checked_div(self.count as i128).unwrap_or(0);
        (mean - i128::from(now_ms)).max(0) as u64
    }
}
