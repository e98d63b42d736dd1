//! The stream: entries in the order of their ids, and the groups that read it.
//!
//! Entries lie in listpack blocks, under a B-tree keyed by each block's first id.

mod block;
mod builder;
pub(crate) mod draw;
mod entries;
pub(crate) mod frozen;
mod group;
mod id;
mod id_map;
mod iter;
mod name;
mod pending;
mod producers;
mod references;
mod relocation;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::{Bound, RangeBounds};

use ziplist::Listpack;

use crate::frozen::freezable::Contents;
use crate::{Limits, Release};
pub use block::Entry;
pub use builder::{Builder, GroupBuilder, InvalidStream};
use entries::Entries;
pub use group::{Claim, Claimed, Consumer, Group, GroupMut};
pub use id::{IdText, StreamId};
pub use iter::Iter;
pub use pending::Pending;
use producers::Producers;
pub use producers::{ProducerCounters, Receipt, SavedProducers, Window};
pub use references::{Acknowledged, References, Trimmed};

/// Entries with rising ids, each a list of fields and values.
///
/// A stream without entries still has its last id, its counters and its groups.
///
/// ```
/// use kermes_object::stream::{Group, NewId, StreamId};
/// use kermes_object::{Limits, Stream};
///
/// let mut stream = Stream::new();
/// let fields = [(&b"job"[..], &b"resize"[..])];
/// let id = stream.add(NewId::AtTime(1000), fields, &Limits::default()).unwrap();
/// assert_eq!(id.to_string(), "1000-0");
///
/// stream.insert_group(b"workers", Group::new(StreamId::MIN, None));
/// let mut workers = stream.group_mut(b"workers").unwrap();
/// assert_eq!(workers.deliver_new(Some(b"ada"), 1001).count(), 1);
/// assert!(workers.acknowledge(id));
/// ```
#[doc(alias("streamAppendItem", "streamCG"))]
#[derive(Clone, Default)]
pub struct Stream(Box<Parts>);

#[derive(Clone, Default)]
struct Parts {
    entries: Entries,
    groups: BTreeMap<Box<[u8]>, Group>,
    /// Unless it is set, no group has a released entry.
    may_have_released: bool,
    window: Option<Window>,
    /// It is there once the stream has had an idempotent producer, or a window of its own.
    producers: Option<Box<Producers>>,
}

/// What a stream remembers beside its entries and groups. [`Stream`] has a method for each.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Counters {
    /// The number of entries.
    pub len: usize,
    /// The first entry's id.
    pub first_id: StreamId,
    /// The id that a new entry must be above.
    pub last_id: StreamId,
    /// The highest id that was deleted.
    pub max_deleted_id: StreamId,
    /// How many entries have ever been added.
    pub entries_added: u64,
}

/// How a new entry gets its id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum NewId {
    /// From this time in milliseconds, or just after the last id if that is later.
    AtTime(u64),
    /// The next sequence number of this millisecond.
    InMillisecond(u64),
    /// This id.
    Exactly(StreamId),
}

/// Why an entry was not added. The texts are Redis's, where it has one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum AddError {
    /// The id is not above the stream's last.
    #[error("The ID specified in XADD is equal or smaller than the target stream top item")]
    IdTooSmall,
    /// The stream's last id is the highest that there is.
    #[error("The stream has exhausted the last possible ID, unable to add more items")]
    IdsExhausted,
    /// The fields and values are over 1 GB.
    #[error("Elements are too large to be stored")]
    TooLarge,
    /// The entry has no field, so no command could add it again.
    #[error("An entry needs at least one field")]
    NoFields,
}

/// Why a stream's counters were not set. The texts are Redis's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum SetIdError {
    /// The id is below that of a deleted entry.
    #[error("The ID specified in XSETID is smaller than current max_deleted_entry_id")]
    BelowDeleted,
    /// The id is below the highest deleted id that is given with it.
    #[error("The ID specified in XSETID is smaller than the provided max_deleted_entry_id")]
    BelowGivenDeleted,
    /// The id is below that of an entry.
    #[error("The ID specified in XSETID is smaller than the target stream top item")]
    BelowLastEntry,
    /// The stream has more entries than are said to have been added.
    #[error("The entries_added specified in XSETID is smaller than the target stream length")]
    TooFewAdded,
}

/// Which entries a trim keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Keep {
    /// This many, from the end.
    Newest(usize),
    /// Those with this id or a higher one.
    From(StreamId),
}

/// What [`Stream::trim`] removes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Trim {
    keep: Keep,
    whole_blocks_up_to: Option<usize>,
}

impl Trim {
    /// Every entry that is not kept.
    pub fn exact(keep: Keep) -> Self {
        Self { keep, whole_blocks_up_to: None }
    }

    /// Only whole blocks, which is cheaper, and no more than `most` entries.
    pub fn approximate(keep: Keep, most: usize) -> Self {
        Self { keep, whole_blocks_up_to: Some(most) }
    }
}

impl Stream {
    /// A stream without entries or groups.
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.0.entries.len
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The first entry's id, or `0-0` if there is none.
    pub fn first_id(&self) -> StreamId {
        self.0.entries.first_id
    }

    /// The id that a new entry must be above, whether or not its entry is still there.
    pub fn last_id(&self) -> StreamId {
        self.0.entries.last_id
    }

    /// The highest id given to [`remove`](Self::remove) that had an entry, or `0-0`.
    pub fn max_deleted_id(&self) -> StreamId {
        self.0.entries.max_deleted_id
    }

    /// How many entries have ever been added.
    pub fn entries_added(&self) -> u64 {
        self.0.entries.entries_added
    }

    /// All of those at once.
    pub fn counters(&self) -> Counters {
        let Entries { len, first_id, last_id, max_deleted_id, entries_added, .. } = self.0.entries;
        Counters { len, first_id, last_id, max_deleted_id, entries_added }
    }

    /// How many entries were ever added up to and including `id`, if the counters can tell. They
    /// can at the stream's end, and at its start unless a later entry has been deleted.
    pub fn entries_added_through(&self, id: StreamId) -> Option<u64> {
        self.0.entries.entries_added_through(id)
    }

    /// Appends an entry, and returns its id.
    ///
    /// # Errors
    /// If no id above the last one fits `id`, or the fields are none or too large.
    pub fn add<'a>(
        &mut self,
        id: NewId,
        fields: impl IntoIterator<Item = (&'a [u8], &'a [u8]), IntoIter: ExactSizeIterator + Clone>,
        limits: &Limits,
    ) -> Result<StreamId, AddError> {
        self.0.entries.add(id, fields.into_iter(), limits)
    }

    /// The entry with this id.
    pub fn get(&self, id: StreamId) -> Option<Entry<'_>> {
        self.0.entries.get(id)
    }

    /// All entries, from either end.
    pub fn iter(&self) -> Iter<'_> {
        self.range(..)
    }

    /// The entries whose ids are in a range. One that ends before it starts is empty.
    pub fn range(&self, ids: impl RangeBounds<StreamId>) -> Iter<'_> {
        let start = match ids.start_bound() {
            Bound::Included(&id) => Some(id),
            Bound::Excluded(id) => id.successor(),
            Bound::Unbounded => Some(StreamId::MIN),
        };
        let end = match ids.end_bound() {
            Bound::Included(&id) => Some(id),
            Bound::Excluded(id) => id.predecessor(),
            Bound::Unbounded => Some(StreamId::MAX),
        };
        let (start, end) = start.zip(end).unwrap_or((StreamId::MAX, StreamId::MIN));
        self.0.entries.range(start, end)
    }

    /// The entries with ids above `id`.
    pub fn after(&self, id: StreamId) -> Iter<'_> {
        self.range((Bound::Excluded(id), Bound::Unbounded))
    }

    /// Deletes an entry. Returns whether it was there.
    pub fn remove(&mut self, id: StreamId) -> bool {
        self.0.entries.remove(id)
    }

    /// Removes the oldest entries, and says how many.
    pub fn trim(&mut self, trim: Trim) -> usize {
        self.0.entries.trim(trim)
    }

    /// Sets the last id, and those of the other counters that are given.
    ///
    /// # Errors
    /// If they contradict each other or the entries. Nothing has changed then.
    pub fn set_last_id(
        &mut self,
        id: StreamId,
        entries_added: Option<u64>,
        max_deleted_id: Option<StreamId>,
    ) -> Result<(), SetIdError> {
        if max_deleted_id.is_some_and(|deleted| id < deleted) {
            return Err(SetIdError::BelowGivenDeleted);
        }
        if id < self.max_deleted_id() {
            return Err(SetIdError::BelowDeleted);
        }
        if id < self.last_id() && self.after(id).next().is_some() {
            return Err(SetIdError::BelowLastEntry);
        }
        if entries_added.is_some_and(|added| added < self.len() as u64) {
            return Err(SetIdError::TooFewAdded);
        }
        if id < self.last_id() {
            self.0.groups.values_mut().for_each(|group| group.pending.drop_index());
        }
        let entries = &mut self.0.entries;
        entries.last_id = id;
        entries.entries_added = entries_added.unwrap_or(entries.entries_added);
        entries.max_deleted_id = max_deleted_id.unwrap_or(entries.max_deleted_id);
        Ok(())
    }

    /// Sets [`max_deleted_id`](Self::max_deleted_id) back to `0-0`.
    pub fn clear_max_deleted_id(&mut self) {
        self.0.entries.max_deleted_id = StreamId::MIN;
    }

    /// The groups, in the order of their names.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> {
        self.0.groups.iter().map(|(name, group)| (&**name, group))
    }

    /// The group with this name.
    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.0.groups.get(name)
    }

    /// The group with this name, to read through it or change it.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<GroupMut<'_>> {
        let Parts { entries, groups, may_have_released, .. } = &mut *self.0;
        Some(GroupMut { group: groups.get_mut(name)?, entries, may_have_released })
    }

    /// Adds a group, unless the name is taken. Returns whether it was added.
    pub fn insert_group(&mut self, name: &[u8], group: Group) -> bool {
        self.0.may_have_released |= group.released_count() > 0;
        !self.0.groups.contains_key(name) && self.0.groups.insert(name.into(), group).is_none()
    }

    /// Removes a group, and returns it.
    pub fn remove_group(&mut self, name: &[u8]) -> Option<Group> {
        self.0.groups.remove(name)
    }

    /// How many entries a group has yet to be given, if the counters can tell. It is negative if
    /// the group was told that it had read more than there were.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        let entries = &self.0.entries;
        if entries.len == 0
            || (group.last_id < entries.first_id && entries.max_deleted_id < entries.first_id)
        {
            return Some(entries.len as i64);
        }
        let counted = group.entries_read.filter(|_| !entries.has_gap_from(group.last_id));
        let read = counted.or_else(|| entries.entries_added_through(group.last_id))?;
        Some(entries.entries_added.wrapping_sub(read) as i64)
    }

    /// Each block with its master id, as a dump holds them.
    pub fn blocks(&self) -> impl ExactSizeIterator<Item = (StreamId, &Listpack)> {
        self.0.entries.blocks.iter().map(|(&master, block)| (master, block.listpack()))
    }

    /// The oldest release of Redis that can hold the stream.
    #[inline]
    pub fn needs(&self) -> Release {
        if self.0.may_have_released && self.0.groups.values().any(|it| it.released_count() > 0) {
            Release::Redis8_8
        } else if self.0.producers.is_some() {
            Release::Redis8_6
        } else {
            Release::Redis7_2
        }
    }

    /// The name that `OBJECT ENCODING` gives.
    pub fn encoding(&self) -> &'static str {
        "stream"
    }

    /// About how many bytes the stream holds on the heap.
    pub fn memory_usage(&self) -> usize {
        let blocks = self.0.entries.blocks.0.held_bytes();
        let groups: usize = self.0.groups.values().map(Group::memory_usage).sum();
        let producers = self.0.producers.as_deref().map_or(0, Producers::memory_usage);
        size_of::<Parts>() + blocks + groups + producers
    }

    /// About how many allocations dropping the stream frees. The first group stands for all.
    pub fn free_effort(&self) -> usize {
        let pending = self.0.groups.values().next().map_or(0, |group| group.pending.len());
        let receipts = self.producer_counters().receipts;
        self.0.entries.blocks.len() + self.0.groups.len() * (1 + pending) + receipts
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Stream"))
            .field("entries", &self.iter())
            .field("last_id", &self.last_id())
            .field("max_deleted_id", &self.max_deleted_id())
            .field("entries_added", &self.entries_added())
            .field("groups", &self.0.groups)
            .field("window", &self.window())
            .field("producers", &self.saved_producers())
            .finish()
    }
}

/// Streams are equal if their entries, counters, groups and producers are, however they are cut into
/// blocks.
impl PartialEq for Stream {
    fn eq(&self, other: &Self) -> bool {
        let receipts =
            |stream: &Self| stream.saved_producers().map_or(Vec::new(), |it| it.receipts);
        self.counters() == other.counters()
            && self.0.groups == other.0.groups
            && self.window() == other.window()
            && self.producer_counters() == other.producer_counters()
            && receipts(self) == receipts(other)
            && self.iter().eq(other)
    }
}

impl Eq for Stream {}

impl<'a> IntoIterator for &'a Stream {
    type Item = Entry<'a>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}
