//! How many values of each type and size a database has, for `INFO keysizes`.
//!
//! Sizes are counted by powers of two. Each write has its entry at hand before and after, so it
//! compares two classes, and touches the counts only if they differ.
//!
//! The memory of collections can be counted too. That changes without a write, as when a snapshot
//! shares a value, so each entry then keeps the bin that it was counted in.

use object::{Kind, ValueRef};

use crate::keyspace::Store;
use crate::{Entry, Key, Keyspace};

/// The types that are counted, in the order of their columns.
const KINDS: [Kind; 5] = [Kind::String, Kind::List, Kind::Set, Kind::SortedSet, Kind::Hash];

/// A cell of a [`Histogram`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SizeClass {
    column: u8,
    /// The number of bits in the size.
    bin: u8,
}

#[inline]
fn bin_of(size: usize) -> u8 {
    (usize::BITS - size.leading_zeros()) as u8
}

impl SizeClass {
    /// The class of a value by its length, if its type is counted.
    #[inline(always)]
    pub(crate) fn of(value: ValueRef<'_>) -> Option<Self> {
        let (column, len) = match value {
            ValueRef::String(string) => (0, string.len()),
            ValueRef::List(list) => (1, list.len()),
            ValueRef::Set(set) => (2, set.len()),
            ValueRef::SortedSet(set) => (3, set.len()),
            ValueRef::Hash(hash) => (4, hash.len()),
            _ => return None,
        };
        Some(Self { column, bin: bin_of(len) })
    }

    /// The same for an entry. Most hold a short string, whose length is at hand.
    #[inline(always)]
    pub(crate) fn of_entry(entry: &Entry) -> Option<Self> {
        match entry.inline_text_len() {
            Some(len) => Some(Self { column: 0, bin: bin_of(len) }),
            None => Self::of(entry.value()),
        }
    }

    /// The class that a collection was last counted in by its memory.
    fn by_memory(entry: &Entry) -> Option<Self> {
        Some(Self { bin: entry.memory_bin()?, ..Self::of(entry.value())? })
    }
}

/// Counts of values by their type and by the power of two at or below their size.
#[derive(Debug, Clone, Default)]
pub struct Histogram {
    /// It reaches as far as the biggest value has, so an unused database pays nothing.
    bins: Vec<[usize; KINDS.len()]>,
}

impl Histogram {
    /// The least size of each bin that has values of `kind`, with their number, smallest first.
    /// Streams, arrays and modules' types have none.
    pub fn bins(&self, kind: Kind) -> impl Iterator<Item = (u64, usize)> {
        let column = KINDS.iter().position(|&counted| counted == kind);
        self.bins.iter().enumerate().filter_map(move |(bin, counts)| {
            let least_size = if bin == 0 { 0 } else { 1 << (bin - 1) };
            Some((least_size, counts[column?])).filter(|&(_, count)| count > 0)
        })
    }

    /// Notes that a value has come, changed or gone.
    #[inline(always)]
    pub(crate) fn update(&mut self, old: Option<SizeClass>, new: Option<SizeClass>) {
        if old != new {
            if let Some(old) = old {
                *self.count_mut(old) -= 1;
            }
            if let Some(new) = new {
                *self.count_mut(new) += 1;
            }
        }
    }

    #[inline]
    fn count_mut(&mut self, class: SizeClass) -> &mut usize {
        let bin = usize::from(class.bin);
        if bin >= self.bins.len() {
            self.grow_to(bin);
        }
        &mut self.bins[bin][usize::from(class.column)]
    }

    #[cold]
    fn grow_to(&mut self, bin: usize) {
        self.bins.resize(bin + 1, [0; KINDS.len()]);
    }
}

impl PartialEq for Histogram {
    fn eq(&self, other: &Self) -> bool {
        KINDS.into_iter().all(|kind| self.bins(kind).eq(other.bins(kind)))
    }
}

/// The histograms of one database.
#[derive(Debug)]
pub(crate) struct Sizes {
    pub(crate) lengths: Histogram,
    memory: Option<Histogram>,
}

impl Sizes {
    pub(crate) fn new(counts_memory: bool) -> Self {
        Self { lengths: Histogram::default(), memory: counts_memory.then(Histogram::default) }
    }

    #[inline]
    pub(crate) fn counts_memory(&self) -> bool {
        self.memory.is_some()
    }

    /// Counts an entry that is coming into the database.
    #[inline(always)]
    pub(crate) fn add(&mut self, entry: &mut Entry) {
        self.lengths.update(None, SizeClass::of_entry(entry));
        if let Some(memory) = &mut self.memory {
            memory.update(None, measure(entry));
        }
    }

    /// Notes that an entry has gone.
    #[inline(always)]
    pub(crate) fn forget(&mut self, entry: &Entry) {
        self.lengths.update(SizeClass::of_entry(entry), None);
        if let Some(memory) = &mut self.memory {
            memory.update(SizeClass::by_memory(entry), None);
        }
    }

    /// Notes that `new` has taken the place of `old`, but for their lengths.
    #[inline]
    pub(crate) fn replace_memory(&mut self, old: &Entry, new: &mut Entry) {
        if let Some(memory) = &mut self.memory {
            memory.update(SizeClass::by_memory(old), measure(new));
        }
    }

    /// Notes that the memory of an entry may have changed.
    pub(crate) fn measure_again(&mut self, entry: &mut Entry) {
        if let Some(memory) = &mut self.memory {
            memory.update(SizeClass::by_memory(entry), measure(entry));
        }
    }
}

/// Has a collection keep the bin of its memory, and returns its class.
#[cold]
fn measure(entry: &mut Entry) -> Option<SizeClass> {
    let kind = entry.value().kind();
    if kind != Kind::String && KINDS.contains(&kind) {
        entry.set_memory_bin(bin_of(entry.memory_usage()));
    }
    SizeClass::by_memory(entry)
}

impl Store {
    fn are_sizes_right(&self) -> bool {
        let (mut lengths, mut memory) = (Histogram::default(), Histogram::default());
        for entry in self.tables.all().iter().flatten() {
            lengths.update(None, SizeClass::of(entry.value()));
            memory.update(None, SizeClass::by_memory(entry));
        }
        lengths == self.sizes.lengths && self.sizes.memory.as_ref().is_none_or(|it| *it == memory)
    }
}

impl Keyspace {
    /// A database's strings by their bytes, and its collections by their elements. Keys and fields
    /// that have expired count until they are deleted, and flushed slots until they are released.
    pub fn lengths(&self, db: usize) -> &Histogram {
        &self.stores[db].sizes.lengths
    }

    /// Its collections by the memory that they took after their last change, if that is
    /// [counted](Self::set_counts_memory).
    pub fn memory_sizes(&self, db: usize) -> Option<&Histogram> {
        self.stores[db].sizes.memory.as_ref()
    }

    /// Sets whether [`memory_sizes`](Self::memory_sizes) are kept, which costs each write of a
    /// collection a second look-up.
    ///
    /// # Panics
    /// If it is turned on while there are keys.
    pub fn set_counts_memory(&mut self, counts_memory: bool) {
        if counts_memory == self.rules.counts_memory {
            return;
        }
        self.rules.counts_memory = counts_memory;
        for Store { tables, dropped, sizes, .. } in &mut self.stores {
            assert!(!counts_memory || tables.len() + dropped.len() == 0, "there are keys");
            sizes.memory = counts_memory.then(Histogram::default);
        }
    }

    /// Counts all values again, and returns a database whose histograms say otherwise. One that
    /// has flushed slots left to release is passed over.
    pub fn find_wrong_sizes(&self) -> Option<usize> {
        self.stores.iter().position(|store| store.dropped.is_empty() && !store.are_sizes_right())
    }

    pub(crate) fn measure_again(&mut self, db: usize, key: Key<'_>) {
        let Store { tables, sizes, .. } = &mut self.stores[db];
        if let Some(entry) = tables.find_mut(self.rules.hashed(key)) {
            sizes.measure_again(entry);
        }
    }
}
