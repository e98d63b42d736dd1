//! The names that weigh the most in a stream of any length, in bounded memory.

use std::cmp::Reverse;
use std::collections::HashMap;

#[derive(Debug)]
struct Counter {
    /// All that was added since the name was last taken in.
    total: u64,
    /// That, less what it has lost in each thinning.
    credit: u64,
}

/// The summary of Misra and Gries. When it is full, all counters lose the median credit, and those that
/// have no more are dropped. So a total is never too high, and is too low by at most `2 / capacity` of all
/// the weight.
#[derive(Debug)]
pub struct HeavyHitters {
    counters: HashMap<Box<[u8]>, Counter>,
    capacity: usize,
}

impl HeavyHitters {
    /// It keeps up to `capacity` names, and at least one.
    pub fn new(capacity: usize) -> Self {
        Self { counters: HashMap::new(), capacity: capacity.max(1) }
    }

    /// Adds to the total of `name`.
    pub fn add(&mut self, name: &[u8], weight: u64) {
        if let Some(counter) = self.counters.get_mut(name) {
            counter.total += weight;
            counter.credit += weight;
            return;
        }
        self.counters.insert(name.into(), Counter { total: weight, credit: weight });
        if self.counters.len() > self.capacity {
            let mut credits: Vec<_> = self.counters.values().map(|it| it.credit).collect();
            let median = *credits.select_nth_unstable(self.capacity / 2).1;
            self.counters.retain(|_, counter| {
                counter.credit = counter.credit.saturating_sub(median);
                counter.credit > 0
            });
        }
    }

    /// Up to `count` names with their totals, the heaviest first.
    pub fn top(&self, count: usize) -> Vec<(&[u8], u64)> {
        let mut all: Vec<_> = self.counters.iter().map(|(name, it)| (&**name, it.total)).collect();
        all.sort_unstable_by_key(|&(name, total)| (Reverse(total), name));
        all.truncate(count);
        all
    }
}
