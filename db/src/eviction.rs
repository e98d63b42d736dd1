//! Choosing a key to give up when memory is short.
//!
//! Exact LRU would cost two pointers a key. Instead a few keys are sampled each time, and a small
//! pool remembers the best victims that earlier samples found.

use rand::Rng;

use crate::keyspace::Store;
use crate::{Entry, Event, Keyspace};

const POOL_SIZE: usize = 16;

/// Which keys may be evicted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Candidates {
    /// Any key.
    All,
    /// Only keys with a deadline.
    Volatile,
}

/// Which of them go first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// The least recently or least often used, by the keyspace's usage measure.
    Coldest,
    /// Those whose deadline is nearest.
    Soonest,
    /// Any.
    Random,
}

#[derive(Debug)]
struct Victim {
    score: u64,
    db: usize,
    key: Vec<u8>,
}

/// The best victims so far, the very best last.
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
    /// Evicts one key, after a look at about `samples` in each database. Returns `false` if no key
    /// is a candidate.
    pub fn evict_one(
        &mut self,
        candidates: Candidates,
        order: Order,
        samples: usize,
        rng: &mut impl Rng,
    ) -> bool {
        let is_candidate =
            |entry: &Entry| candidates == Candidates::All || entry.deadline_ms().is_some();
        while self.fill_pool(candidates, order, samples, rng) {
            while let Some(Victim { db, key, score }) = self.pool.0.pop() {
                // A key may have been used, or lost its deadline, since it entered the pool.
                let (measure, now_ms) = (self.rules.measure, self.rules.now_ms);
                let is_as_cold = |entry: &Entry| {
                    order != Order::Coldest || measure.coldness(entry.usage(), now_ms) >= score
                };
                let is_it =
                    |entry: &Entry| entry.key() == key && is_candidate(entry) && is_as_cold(entry);
                if let Some(entry) = self.unlink(db, self.hash(&key), is_it) {
                    self.evicted_count += 1;
                    self.record.get_mut().note(db, &key, Event::EVICTED);
                    self.disposal.dispose(entry);
                    return true;
                }
            }
        }
        false
    }

    /// Returns whether any database has a candidate.
    fn fill_pool(
        &mut self,
        candidates: Candidates,
        order: Order,
        samples: usize,
        rng: &mut impl Rng,
    ) -> bool {
        let (rules, mut any) = (&self.rules, false);
        if order == Order::Random {
            self.pool.0.clear();
        }
        for (db, Store { tables, deadlines, .. }) in self.stores.iter_mut().enumerate() {
            let count = if candidates == Candidates::All { tables.len() } else { deadlines.count };
            let (mut wanted, salt) = (samples.max(1).min(count), rng.random::<u64>());
            let mut offer = |entry: &Entry| {
                let score = match (order, entry.deadline_ms()) {
                    (_, None) if candidates == Candidates::Volatile => return false,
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
            // Where candidates are rare, the table would be sampled in vain, and hints lead to them.
            let use_hints = candidates == Candidates::Volatile
                && (order == Order::Soonest || count < tables.len() / 4);
            while wanted > 0 {
                let mut found = 0;
                if use_hints {
                    let earliest = order == Order::Soonest && wanted % 2 == 1;
                    let has_hints = deadlines.hints.sample(rng, earliest, |hash| {
                        let entry =
                            tables.of(hash).find(hash.0, |entry| rules.hash(entry.key()) == hash);
                        found = usize::from(entry.is_some_and(&mut offer));
                        found > 0
                    });
                    found = if has_hints { found } else { wanted };
                } else if let Some(table) = tables.random_table(rng) {
                    table.scan(rng.random(), |entry| found += usize::from(offer(entry)));
                }
                wanted = wanted.saturating_sub(found);
            }
        }
        any
    }
}
