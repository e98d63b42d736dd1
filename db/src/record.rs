//! The record of what happened to which keys.

use std::ops::Range;

/// The kinds of event that a subscriber can choose among.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Class {
    /// A change that any type can have, such as `del` or `expire`.
    Generic,
    /// A change of a string.
    String,
    /// A change of a list.
    List,
    /// A change of a set.
    Set,
    /// A change of a hash.
    Hash,
    /// A change of a sorted set.
    SortedSet,
    /// A change of a stream.
    Stream,
    /// A key was deleted because its deadline had passed.
    Expired,
    /// A key was deleted to free memory.
    Evicted,
    /// A key came into being.
    New,
    /// A read found no key.
    Miss,
    /// A change that is never published.
    Unpublished,
}

/// What happened to a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Event {
    name: &'static str,
    class: Class,
    quiet: bool,
}

impl Event {
    /// A key was deleted, or its collection emptied.
    pub const DEL: Self = Self::new(Class::Generic, "del");
    /// A key was given a deadline.
    pub const EXPIRE: Self = Self::new(Class::Generic, "expire");
    /// A change that has no keyspace notification.
    pub const UNPUBLISHED: Self = Self::new(Class::Unpublished, "");
    /// Fields of a hash were deleted because their deadlines had passed. [`Change::fields`] has them.
    pub const FIELDS_EXPIRED: Self = Self::new(Class::Hash, "hexpired");
    pub(crate) const EXPIRED: Self = Self::new(Class::Expired, "expired");
    pub(crate) const EVICTED: Self = Self::new(Class::Evicted, "evicted");
    pub(crate) const NEW: Self = Self::new(Class::New, "new").quiet();
    pub(crate) const MISS: Self = Self::new(Class::Miss, "keymiss").quiet();

    /// An event with the name that keyspace notifications give it.
    pub const fn new(class: Class, name: &'static str) -> Self {
        Self { name, class, quiet: false }
    }

    /// The same event, but one that neither trips `WATCH` nor invalidates a client's cache.
    #[must_use]
    pub const fn quiet(self) -> Self {
        Self { quiet: true, ..self }
    }

    /// The event's name.
    pub fn name(self) -> &'static str {
        self.name
    }

    /// The event's class.
    pub fn class(self) -> Class {
        self.class
    }

    /// See [`quiet`](Self::quiet).
    pub fn is_quiet(self) -> bool {
        self.quiet
    }
}

/// How much is recorded. Each level includes the one before.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Interest {
    /// Nothing but the count of changes.
    #[default]
    Nothing,
    /// Expiry and eviction, which no command asked for.
    Removals,
    /// Every change.
    Writes,
    /// Reads that missed, too.
    Misses,
}

/// One line of the record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change<'a> {
    /// The key's database.
    pub db: usize,
    /// The key.
    pub key: &'a [u8],
    /// What happened to it.
    pub event: Event,
    /// The fields, if that is [`Event::FIELDS_EXPIRED`].
    pub fields: &'a [Vec<u8>],
}

/// Changes in the order in which they happened. Its buffers are reused, so recording does not allocate.
#[derive(Debug, Clone, Default)]
pub struct Changes {
    keys: Vec<u8>,
    lines: Vec<(usize, Range<usize>, Event)>,
    /// The fields that have expired, with the number of their line.
    fields: Vec<(usize, Vec<Vec<u8>>)>,
}

impl Changes {
    /// No changes. It does not allocate.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.lines.len()
    }

    /// Whether there are none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    /// The changes, oldest first.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Change<'_>> {
        let mut fields = self.fields.iter().peekable();
        self.lines.iter().enumerate().map(move |(line, (db, key, event))| Change {
            db: *db,
            key: &self.keys[key.clone()],
            event: *event,
            fields: fields.next_if(|next| next.0 == line).map_or(&[], |next| &next.1),
        })
    }

    pub(crate) fn push(&mut self, db: usize, key: &[u8], event: Event) {
        self.lines.push((db, self.keys.len()..self.keys.len() + key.len(), event));
        self.keys.extend_from_slice(key);
    }

    pub(crate) fn clear(&mut self) {
        self.keys.clear();
        self.lines.clear();
        self.fields.clear();
        self.keys.shrink_to(64 * 1024);
        self.lines.shrink_to(1024);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Record {
    pub(crate) interest: Interest,
    pub(crate) changes: Changes,
    pub(crate) dirty: u64,
    /// Keys that a read found expired. The event is `MISS` if the read counts as one, and
    /// `FIELDS_EXPIRED` if it was only fields.
    pub(crate) found_expired: Changes,
    /// Collections that were left empty. The event is what their deletion is to record.
    pub(crate) emptied: Changes,
}

impl Record {
    pub(crate) fn note_expired_fields(&mut self, db: usize, key: &[u8], fields: Vec<Vec<u8>>) {
        if self.interest >= Interest::Removals {
            self.changes.fields.push((self.changes.lines.len(), fields));
            self.changes.push(db, key, Event::FIELDS_EXPIRED);
        }
    }

    #[inline]
    pub(crate) fn note(&mut self, db: usize, key: &[u8], event: Event) {
        let needed = match event.class {
            Class::Expired | Class::Evicted => Interest::Removals,
            Class::Miss => Interest::Misses,
            _ => Interest::Writes,
        };
        if self.interest >= needed {
            self.changes.push(db, key, event);
        }
    }
}
