//! What a database keeps about its values that only Redis 8 can hold.
//!
//! A dump's header gives its version before any key has been looked at, so such values are counted
//! as they come, change and go. And the receipts of a stream's idempotent producers expire, so a
//! third index has a timer for each stream's first one.

use object::{Kind, Release, Value};

use crate::deadlines::Deadlines;
use crate::keyspace::Store;
use crate::{Entry, Key, KeyHash, Keyspace};

/// The most receipts that one step of expiry removes.
const SLICE: usize = 256;

/// What is kept about one value. The default is what most values have, and stands for no value too.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Traits {
    needs: Release,
    receipt_deadline_ms: Option<i64>,
}

impl Traits {
    /// Whether a value of this kind can have other traits than the default. A hash's field deadlines
    /// are counted by their own index.
    #[inline]
    pub(crate) fn vary_in(kind: Kind) -> bool {
        !matches!(kind, Kind::String | Kind::List | Kind::Set | Kind::Hash | Kind::SortedSet)
    }

    #[inline]
    pub(crate) fn of(value: &Value) -> Self {
        if !Self::vary_in(value.kind()) {
            return Self::default();
        }
        let receipt_deadline_ms = match value {
            Value::Stream(stream) => stream.first_receipt_deadline_ms(),
            _ => None,
        };
        Self { needs: value.view().needs(), receipt_deadline_ms }
    }
}

impl Entry {
    #[inline]
    pub(crate) fn traits(&self) -> Traits {
        self.owned_value().map(Traits::of).unwrap_or_default()
    }

    pub(crate) fn first_receipt_deadline_ms(&self) -> Option<i64> {
        self.traits().receipt_deadline_ms
    }
}

/// The sum of the [`Traits`] of one database's values.
#[derive(Debug, Default)]
pub(crate) struct Newer {
    need_redis_8_6: usize,
    need_redis_8_8: usize,
    pub(crate) receipt_deadlines: Deadlines,
}

impl Newer {
    /// Notes that the value of a key has come, changed or gone.
    #[inline]
    pub(crate) fn update(&mut self, hash: KeyHash, old: Traits, new: Traits, now_ms: i64) {
        if old != new {
            self.recount(old.needs, new.needs);
            let (old_ms, new_ms) = (old.receipt_deadline_ms, new.receipt_deadline_ms);
            self.receipt_deadlines.update(hash, old_ms, new_ms, now_ms);
        }
    }

    /// Notes that a value has gone.
    pub(crate) fn forget(&mut self, old: Traits) {
        self.recount(old.needs, Release::default());
        self.receipt_deadlines.forget(old.receipt_deadline_ms);
    }

    fn recount(&mut self, old: Release, new: Release) {
        for (release, count) in [
            (Release::Redis8_6, &mut self.need_redis_8_6),
            (Release::Redis8_8, &mut self.need_redis_8_8),
        ] {
            *count = *count + usize::from(new == release) - usize::from(old == release);
        }
    }
}

/// One value's place in [`Newer`], while it is open for changing.
#[derive(Debug)]
pub(crate) struct OpenTraits<'a> {
    pub(crate) newer: &'a mut Newer,
    pub(crate) hash: KeyHash,
    pub(crate) old: Traits,
    pub(crate) now_ms: i64,
}

impl Store {
    fn needs(&self) -> Release {
        if self.newer.need_redis_8_8 > 0 {
            Release::Redis8_8
        } else if self.newer.need_redis_8_6 > 0 {
            Release::Redis8_6
        } else if self.field_deadlines.count > 0 {
            Release::Redis7_4
        } else {
            Release::Redis7_2
        }
    }
}

impl Keyspace {
    /// The oldest release of Redis that can hold all of the values. It visits none of them.
    pub fn needs(&self) -> Release {
        self.stores.iter().map(Store::needs).max().unwrap_or_default()
    }

    /// Removes up to a few hundred receipts of streams' producers that have expired by `now_ms`.
    /// Returns whether more may have. No command can say this to a replica, so as in Redis each
    /// server does it by its own clock, and nothing is recorded.
    pub fn expire_receipts(&mut self, now_ms: i64) -> bool {
        // A timer for the last millisecond that there is would fire, and be filed again, for ever.
        let now_ms = now_ms.min(i64::MAX - 1);
        let fired = self.stores.iter_mut().find_map(|store| {
            let timers = store.newer.receipt_deadlines.timers.take_fired(now_ms)?;
            Some((store, timers))
        });
        let Some((Store { tables, generations, newer, .. }, timers)) = fired else { return false };
        let mut budget = SLICE;
        for hash in timers {
            let Some(entry) = tables.follow(hash, &self.rules) else { continue };
            let old = entry.traits();
            let mut next_ms = old.receipt_deadline_ms;
            if budget > 0 && next_ms.is_some_and(|time_ms| time_ms <= now_ms) {
                let key = entry.key().to_vec();
                let entry = tables.find_mut(Key::with_hash(&key, hash)).expect("it was just found");
                generations.before_change(entry, &mut self.snapshot.output);
                if let Value::Stream(stream) = entry.value_mut() {
                    budget -= stream.expire_receipts(now_ms, budget);
                }
                let new = entry.traits();
                newer.update(hash, old, new, now_ms);
                next_ms = new.receipt_deadline_ms;
            }
            if let Some(next_ms) = next_ms {
                newer.receipt_deadlines.timers.file(hash, next_ms, now_ms);
            }
        }
        if !self.snapshot.output.unconfirmed.is_empty() {
            self.confirm_or_take_back();
        }
        true
    }
}
