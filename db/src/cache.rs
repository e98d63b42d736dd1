//! A keyspace as a cache of byte strings, with TTLs and a limit on its bytes.
//!
//! The server asks its allocator how many bytes are in use, so a keyspace counts none as it writes.
//! A cache sees each of its own writes, and the keyspace tells it what expiry and eviction have freed.

use std::time::Duration;

use object::{Item, StrRef, ValueRef};

use crate::{
    Candidates, Changes, Class, Counters, Entry, Event, Eviction, Interest, Key, Keyspace, Order,
    Seed, Usage,
};

const SET: Event = Event::new(Class::String, "set");

/// A map of byte strings whose keys expire, and which evicts the least recently used to stay within
/// its bytes.
///
/// It has no clock: time stands still between calls of [`maintain`](Self::maintain). As in Redis, the
/// victim is the least recently used of some samples. Unlike there, recency is counted in uses and not
/// in seconds, so it tells keys apart however busy the cache is.
#[derive(Debug)]
pub struct Cache {
    keyspace: Keyspace,
    bytes_max: usize,
    /// The bytes of all entries that were stored, less those that were replaced or removed. It wraps.
    stored_bytes: usize,
    changes: Changes,
    /// Eviction's random numbers are the hashes of a count.
    seed: Seed,
    draws: u64,
    /// The LRU clock. An entry's usage bits count seconds, so a tick is one of those.
    lru_ms: i64,
    uses_since_tick: usize,
}

fn whole_ms(time: Duration) -> i64 {
    time.as_millis().try_into().unwrap_or(i64::MAX)
}

impl Cache {
    /// An empty cache whose [`used_bytes`](Self::used_bytes) never pass `bytes_max`.
    pub fn new(bytes_max: usize) -> Self {
        Self::with_seed(bytes_max, Seed::default())
    }

    /// The same, for a test or a simulation: the same seed evicts the same keys.
    pub fn with_seed(bytes_max: usize, seed: Seed) -> Self {
        let keyspace = Keyspace::new(1, seed);
        Self {
            keyspace,
            bytes_max,
            stored_bytes: 0,
            changes: Changes::new(),
            seed,
            draws: 0,
            lru_ms: 0,
            uses_since_tick: 0,
        }
    }

    /// The one call of upkeep: it sets the time, and deletes the keys that are due. `age` is the time
    /// since the cache was made, such as `start.elapsed()`. Call it before each use, which is cheap
    /// when nothing is due, or some times a second.
    ///
    /// It returns what has been recorded since the last call, which is nothing until
    /// [`set_interest`](Self::set_interest).
    pub fn maintain(&mut self, age: Duration) -> &Changes {
        self.keyspace.maintain(whole_ms(age).max(self.keyspace.now_ms()));
        self.keyspace.take_changes(&mut self.changes);
        &self.changes
    }

    /// Sets what [`maintain`](Self::maintain) reports. [`Interest::Removals`] is the keys that have
    /// expired or been evicted.
    pub fn set_interest(&mut self, interest: Interest) {
        self.keyspace.set_interest(interest);
    }

    /// The value of `key`. This counts as a use of it.
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> Option<&[u8]> {
        let key = self.keyspace.rules.hashed(Key::from(&key));
        let usage = self.next_usage();
        if let Some(entry) = self.keyspace.select(0).inspect(key) {
            entry.set_usage(usage);
        }
        // This deletes the key if the read found it expired.
        self.keyspace.settle();
        match self.keyspace.find(0, key)?.value() {
            ValueRef::String(string) if let Item::Bytes(value) = string.item() => Some(value),
            _ => unreachable!("`insert` stores only bytes"),
        }
    }

    /// Stores `value` for `ttl`, or with `None` until it is evicted. Other keys are evicted first if
    /// it needs their room.
    ///
    /// Returns `false` if the entry is too big for the whole cache. The key then has no value, since
    /// its old one would be out of date.
    pub fn insert(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Option<Duration>,
    ) -> bool {
        let (key, now_ms) = (self.keyspace.rules.hashed(Key::from(&key)), self.keyspace.now_ms());
        // A deadline is the last millisecond in which the key lives.
        let deadline_ms = ttl.map(|ttl| now_ms.saturating_add(whole_ms(ttl)) - 1);
        let usage = self.next_usage();
        let entry = Entry::string(key.bytes, StrRef::Fixed(value.as_ref()), deadline_ms, usage);
        let Some(bytes_for_others) = self.bytes_max.checked_sub(entry.memory_usage()) else {
            self.remove(key.bytes);
            return false;
        };
        self.keyspace.delete_if_expired(0, key);
        while self.used_bytes() - self.bytes_of(key) > bytes_for_others {
            self.evict_one();
        }
        self.stored_bytes =
            self.stored_bytes.wrapping_sub(self.bytes_of(key)).wrapping_add(entry.memory_usage());
        self.keyspace.select(0).put_entry(entry, SET);
        true
    }

    /// Deletes `key`, and returns whether it was there.
    pub fn remove(&mut self, key: impl AsRef<[u8]>) -> bool {
        let Some(entry) = self.keyspace.select(0).take(Key::from(&key), Event::DEL) else {
            return false;
        };
        self.stored_bytes = self.stored_bytes.wrapping_sub(entry.memory_usage());
        true
    }

    /// The bytes of all entries: their keys, values, deadlines and headers. The table and the expiry
    /// index come on top, as [`Keyspace::overhead_bytes`] tells.
    pub fn used_bytes(&self) -> usize {
        self.stored_bytes.wrapping_sub(self.keyspace.reclaimed_bytes)
    }

    /// The number of keys. It may include some that expired in the last 8 ms.
    pub fn len(&self) -> usize {
        self.keyspace.key_count(0)
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The counts of hits, misses, and keys that have expired or been evicted.
    pub fn counters(&self) -> Counters {
        self.keyspace.counters()
    }

    /// The keyspace, whose database 0 holds the entries.
    pub fn keyspace(&self) -> &Keyspace {
        &self.keyspace
    }

    fn bytes_of(&self, key: Key<'_>) -> usize {
        self.keyspace.find(0, key).map_or(0, Entry::memory_usage)
    }

    /// The clock has 24 bits, so in a big cache it ticks less often than there are uses.
    fn next_usage(&mut self) -> Usage {
        self.uses_since_tick += 1;
        if self.uses_since_tick > self.len() / 1024 {
            (self.lru_ms, self.uses_since_tick) = (self.lru_ms + 1000, 0);
        }
        Usage::from_idle(0, self.lru_ms)
    }

    fn evict_one(&mut self) {
        // Eviction reads the time only to work out how long keys have been idle.
        let now_ms = self.keyspace.now_ms();
        self.keyspace.set_now_ms(self.lru_ms);
        let below = |bound: usize| {
            self.draws += 1;
            self.seed.hash_bytes(&self.draws.to_le_bytes()) as usize % bound
        };
        let has_evicted =
            self.keyspace.evict_one(Eviction::new(Candidates::All, Order::Coldest), below);
        self.keyspace.set_now_ms(now_ms);
        assert!(has_evicted, "bytes are in use, so there is a key");
    }
}
