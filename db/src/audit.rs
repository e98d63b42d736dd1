//! The check of a debug build that no command changes a value and records nothing.
//!
//! An edit takes a fingerprint of its value when it opens. If it ends without a recorded change and
//! the fingerprint differs, the key is noted, and the command must record something for it before
//! it ends. A fingerprint takes bounded time, so for a big value it holds little more than the
//! length. That is enough, since a command that forgets to record does so for small values too.

use std::collections::BTreeSet;
use std::io;

use dict::Seed;
use object::module::Saver;
use object::stream::{Counters, StreamId};
use object::{ByType, Stream, Value};

/// The contents of a collection are compared only up to this many elements.
const ELEMENTS_MAX: usize = 32;
/// And those of any value only up to this size, which a dense HyperLogLog is within.
const BYTES_MAX: usize = 16 << 10;

/// The keys whose values have changed under the running command without a record.
#[derive(Debug, Default)]
pub(crate) struct Unrecorded(BTreeSet<(usize, Vec<u8>)>);

impl Unrecorded {
    pub(crate) fn insert(&mut self, db: usize, key: &[u8]) {
        self.0.insert((db, key.to_vec()));
    }

    pub(crate) fn remove(&mut self, db: usize, key: &[u8]) {
        if !self.0.is_empty() {
            self.0.remove(&(db, key.to_vec()));
        }
    }

    pub(crate) fn assert_none(&mut self) {
        if let Some((db, key)) = self.0.pop_first() {
            let key = key.escape_ascii();
            panic!("the key '{key}' of database {db} was changed without a call of Edit::changed");
        }
    }
}

/// What a client could see of a value. It does not depend on the encoding or on the order of a
/// table, which a command may change without changing the value.
#[derive(Debug)]
pub(crate) struct Fingerprint {
    len: usize,
    /// `None` if the value is too big to go through.
    contents: Option<u64>,
}

impl Fingerprint {
    pub(crate) fn of(value: &Value) -> Self {
        Self { len: value.view().element_count(), contents: hash_of_contents(value) }
    }

    pub(crate) fn differs_from(&self, value: &Value) -> bool {
        let now = Self::of(value);
        match (self.contents, now.contents) {
            (Some(before), Some(after)) if before != after => true,
            _ => self.len != now.len,
        }
    }
}

fn hash_of_contents(value: &Value) -> Option<u64> {
    let is_small = || value.memory_usage() <= BYTES_MAX;
    let is_short = || value.view().element_count() <= ELEMENTS_MAX && is_small();
    let mut sum = HashSum::default();
    match value.view().by_type() {
        ByType::String(string) if is_small() => sum.add(&[&string.text()]),
        ByType::List(list) if is_short() => {
            let mut position = 0u8;
            list.for_each(|item| {
                sum.add(&[&[position], &item.text()]);
                position += 1;
            });
        }
        ByType::Set(set) if is_short() => {
            for member in set {
                sum.add(&[&member.text()]);
            }
        }
        ByType::Hash(hash) if is_short() => {
            for (field, value) in hash {
                let deadline_ms = hash.deadline_ms(&field.text()).unwrap_or(-1);
                sum.add(&[&field.text(), &value.text(), &deadline_ms.to_le_bytes()]);
            }
        }
        ByType::SortedSet(set) if is_short() => {
            for (member, score) in set {
                // Adding zero turns -0 into 0, which `ZADD` takes for the same score.
                sum.add(&[&member.text(), &(score + 0.0).to_le_bytes()]);
            }
        }
        ByType::Stream(stream) => sum.add_stream(stream),
        ByType::Module(value) if is_short() => value.save(&mut sum).ok()?,
        ByType::String(_)
        | ByType::List(_)
        | ByType::Set(_)
        | ByType::Hash(_)
        | ByType::SortedSet(_)
        | ByType::Module(_) => return None,
    }
    Some(sum.0)
}

/// The sum of the hashes of some elements, in which their order does not show.
#[derive(Default)]
struct HashSum(u64);

impl HashSum {
    /// Adds one element, which consists of `parts`.
    fn add(&mut self, parts: &[&[u8]]) {
        let mut hash = 0u64;
        for part in parts {
            hash = Seed::new(hash.into()).hash_bytes(part);
        }
        self.0 = self.0.wrapping_add(hash);
    }

    /// An entry never changes, so the counters stand for the entries. The time at which a consumer
    /// was last seen is left out: as in Redis, a read that finds nothing sets it and is no write.
    fn add_stream(&mut self, stream: &Stream) {
        let Counters { last_id, max_deleted_id, entries_added, .. } = stream.counters();
        let [last_id, max_deleted_id] = [last_id, max_deleted_id].map(StreamId::to_be_bytes);
        let group_count = stream.groups().len().to_le_bytes();
        self.add(&[&last_id, &max_deleted_id, &entries_added.to_le_bytes(), &group_count]);
        let (window, producers) = (stream.window(), stream.producer_counters());
        let numbers =
            [window.duration_seconds(), window.size(), producers.added, producers.duplicates];
        self.add(&[numbers.map(u64::to_le_bytes).as_flattened()]);
        for (name, group) in stream.groups().take(ELEMENTS_MAX) {
            self.add(&[
                name,
                &group.last_id().to_be_bytes(),
                &group.entries_read().unwrap_or(u64::MAX).to_le_bytes(),
                &group.consumers().len().to_le_bytes(),
                &group.pending().len().to_le_bytes(),
            ]);
        }
        let pending = stream.groups().take(ELEMENTS_MAX).flat_map(|(_, group)| group.pending());
        for (id, pending) in pending.take(ELEMENTS_MAX) {
            self.add(&[
                &id.to_be_bytes(),
                pending.consumer(),
                &pending.delivered_at_ms().to_le_bytes(),
                &pending.delivery_count().to_le_bytes(),
            ]);
        }
    }
}

impl Saver for HashSum {
    fn unsigned(&mut self, number: u64) -> io::Result<()> {
        self.string(&number.to_le_bytes())
    }

    fn float(&mut self, number: f32) -> io::Result<()> {
        self.string(&number.to_le_bytes())
    }

    fn double(&mut self, number: f64) -> io::Result<()> {
        self.string(&number.to_le_bytes())
    }

    fn string(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.add(&[bytes]);
        Ok(())
    }
}
