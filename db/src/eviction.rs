//! Choosing a key to give up when memory is short.
//!
//! Exact LRU would cost two pointers a key. Instead a few keys are sampled each time, and a small
//! pool remembers the best victims that earlier samples found.

use dict::Element;

use crate::keyspace::Store;
use crate::{Entry, Event, Keyspace};

const POOL_SIZE: usize = 16;
/// How many timers of hidden keys a search may meet. They may be all that there are.
const HIDDEN_SAMPLES_MAX: usize = 4096;

/// Which keys may be evicted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Candidates {
    /// Any key.
    All,
    /// Only keys with a deadline.
    Volatile,
}

/// Which of them go first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Order {
    /// The least recently or least often used, by the keyspace's usage measure.
    Coldest,
    /// Those whose deadline is nearest.
    Soonest,
    /// Any.
    Random,
}

/// How [`Keyspace::evict_one`] chooses.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Eviction {
    /// Which keys may be evicted.
    pub candidates: Candidates,
    /// Which of them go first.
    pub order: Order,
    /// About how many keys of each database are looked at. More make a better choice.
    pub samples: usize,
}

impl Eviction {
    /// With five samples, as in Redis.
    pub fn new(candidates: Candidates, order: Order) -> Self {
        Self { candidates, order, samples: 5 }
    }

    fn admits(self, entry: &Entry) -> bool {
        self.candidates == Candidates::All || entry.deadline_ms().is_some()
    }
}

#[derive(Debug)]
struct Victim {
    score: u64,
    db: usize,
    key: Vec<u8>,
}

/// The best victims so far, the very best last.
#[doc(alias("eviction_pool", "EvictionPoolLRU", "evictionPoolEntry"))]
#[derive(Debug, Default)]
pub(crate) struct Pool(Vec<Victim>);

impl Pool {
    fn offer(&mut self, score: u64, db: usize, key: &[u8]) {
        let mut buffer = Vec::new();
        if self.0.len() == POOL_SIZE {
            if score <= self.0[0].score {
                return;
            }
            buffer = self.0.remove(0).key;
            buffer.clear();
        }
        buffer.extend_from_slice(key);
        self.0.insert(
            self.0.partition_point(|victim| victim.score < score),
            Victim { score, db, key: buffer },
        );
    }
}

impl Keyspace {
    /// Evicts one key. Returns `false` if no key is a candidate. `below(n)` must give a random
    /// number from 0 to `n - 1`.
    #[doc(alias = "evictionPoolPopulate")]
    pub fn evict_one(&mut self, eviction: Eviction, mut below: impl FnMut(usize) -> usize) -> bool {
        while self.fill_pool(eviction, &mut below) {
            while let Some(Victim { db, key, score }) = self.pool.0.pop() {
                // A key may have been used, or lost its deadline, since it entered the pool.
                let (measure, now_ms) = (self.rules.measure, self.rules.now_ms);
                let is_as_cold = |entry: &Entry| {
                    eviction.order != Order::Coldest
                        || measure.coldness(entry.usage(), now_ms) >= score
                };
                let is_it = |entry: &Entry| {
                    entry.key() == key && eviction.admits(entry) && is_as_cold(entry)
                };
                let hash = self.hash(&key);
                if !self.rules.hides(hash)
                    && let Some(entry) = self.unlink(db, hash, is_it)
                {
                    self.evicted_count += 1;
                    self.record.get_mut().note(db, &key, Event::EVICTED);
                    self.reclaim(entry);
                    return true;
                }
            }
        }
        false
    }

    /// Returns whether any database has a candidate.
    fn fill_pool(&mut self, eviction: Eviction, mut below: impl FnMut(usize) -> usize) -> bool {
        let Eviction { candidates, order, samples } = eviction;
        let (rules, mut any) = (&self.rules, false);
        if order == Order::Random {
            self.pool.0.clear();
        }
        for (db, Store { tables, deadlines, dropped, .. }) in self.stores.iter_mut().enumerate() {
            let count = match candidates {
                Candidates::All => rules.visible_len(tables),
                Candidates::Volatile => deadlines.count,
            };
            if count == 0 {
                continue;
            }
            let (mut wanted, salt) = (samples.max(1).min(count), below(usize::MAX) as u64);
            let mut offer = |entry: &Entry| {
                let score = match (order, entry.deadline_ms()) {
                    _ if !eviction.admits(entry) => return false,
                    (Order::Coldest, _) => rules.measure.coldness(entry.usage(), rules.now_ms),
                    (Order::Soonest, deadline_ms) => {
                        i64::MAX.abs_diff(deadline_ms.unwrap_or(i64::MAX))
                    }
                    (Order::Random, _) => rules.hash(entry.key()).0 ^ salt,
                };
                self.pool.offer(score, db, entry.key());
                any = true;
                true
            };
            // Where few keys have a deadline, samples of the table would mostly miss, so the expiry
            // index is sampled. The same goes while `count` includes the keys of a flushed or
            // hidden slot.
            let is_miscounted = !dropped.is_empty() || rules.hidden.is_some();
            let use_timers = candidates == Candidates::Volatile
                && (order == Order::Soonest || count < tables.len() / 4 || is_miscounted);
            let mut hidden_count = 0;
            while wanted > 0 && hidden_count < HIDDEN_SAMPLES_MAX {
                let mut found = 0;
                if use_timers {
                    let earliest = order == Order::Soonest && (wanted + hidden_count) % 2 == 1;
                    let has_timers = deadlines.timers.sample(&mut below, earliest, |hash| {
                        if rules.hides(hash) {
                            hidden_count += 1;
                            return true;
                        }
                        let entry = tables.follow(hash, rules);
                        found = usize::from(entry.is_some_and(&mut offer));
                        found > 0
                    });
                    if !has_timers {
                        break;
                    }
                } else if let Some(table) = rules.random_table(tables, &mut below) {
                    let cursor = below(usize::MAX) as u64;
                    table.scan(cursor, Element::prefetch);
                    table.scan(cursor, |entry| found += usize::from(offer(entry)));
                }
                wanted = wanted.saturating_sub(found);
            }
        }
        any
    }
}
