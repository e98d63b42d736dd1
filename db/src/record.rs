//! The record of what happened to which keys.

use std::ops::Range;

use object::Kind;

/// Declares the classes and the list of them together, so that the list cannot lack one.
macro_rules! classes {
    ($($(#[$doc:meta])* $class:ident,)*) => {
        /// The kinds of event that a subscriber can choose among.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Class { $($(#[$doc])* $class,)* }

        impl Class {
            /// Every class. A `const` loop over it can prove that a `match` forgets none.
            pub const ALL: &[Self] = &[$(Self::$class,)*];
        }
    };
}

classes! {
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
    /// A change of a value of a [module's type](object::module).
    Module,
    /// A change of an array.
    Array,
    /// A key's value was replaced as a whole.
    Overwritten,
    /// It was replaced by a value of another type.
    TypeChanged,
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
    /// A key came from a dump. It is recorded only under [`Interest::Everything`].
    pub const LOADED: Self = Self::new(Class::Unpublished, "loaded").quiet();
    /// Any key of a database may have come or gone, through a flush or a swap. The change names no
    /// key, and is recorded only under [`Interest::Everything`].
    pub const DATABASE_CHANGED: Self = Self::new(Class::Unpublished, "database").quiet();
    /// A key has left for another name or database. The change that has it as its
    /// [`previous`](Change::previous) follows.
    pub const MOVED_AWAY: Self = Self::new(Class::Unpublished, "moved");
    pub(crate) const EXPIRED: Self = Self::new(Class::Expired, "expired");
    pub(crate) const EVICTED: Self = Self::new(Class::Evicted, "evicted");
    pub(crate) const NEW: Self = Self::new(Class::New, "new").quiet();
    pub(crate) const EDITED: Self = Self::new(Class::Unpublished, "edited").quiet();
    const OVERWRITTEN: Self = Self::new(Class::Overwritten, "overwritten").quiet();
    const TYPE_CHANGED: Self = Self::new(Class::TypeChanged, "type_changed").quiet();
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

    /// Whether the event is one that is [`quiet`](Self::quiet).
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
    /// Which values were overwritten, and which fields of a hash have changed, too.
    Details,
    /// Loads, flushes and swaps too. That is all that an index needs to follow the keys.
    Everything,
}

/// One thing that happened to one key.
#[doc(alias = "signalModifiedKey")]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change<'a> {
    /// The key's database.
    pub db: usize,
    /// The key.
    pub key: &'a [u8],
    /// What happened to it.
    pub event: Event,
    /// The fields of a hash that it happened to. Unless it is [`Event::FIELDS_EXPIRED`], they are
    /// recorded only from [`Interest::Details`] on.
    pub fields: &'a [Vec<u8>],
    /// Where the value was before, if it has come here by a rename or a move.
    pub previous: Option<PreviousKey<'a>>,
}

/// The key that a value had before [`Database::move_key`](crate::Database::move_key).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PreviousKey<'a> {
    /// Its database.
    pub db: usize,
    /// Its name.
    pub key: &'a [u8],
}

/// Changes in the order in which they happened. Its buffers are reused, so recording does not allocate.
#[derive(Debug, Clone, Default)]
pub struct Changes {
    keys: Vec<u8>,
    lines: Vec<Line>,
    /// What only a few lines have, with the index of each such line.
    details: Vec<(usize, Detail)>,
}

#[derive(Debug, Clone)]
struct Line {
    db: usize,
    /// A range of `Changes::keys`.
    key: Range<usize>,
    event: Event,
}

#[derive(Debug, Clone)]
enum Detail {
    Fields(Vec<Vec<u8>>),
    PreviousKey { db: usize, key: Range<usize> },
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
        let mut details = self.details.iter().peekable();
        self.lines.iter().enumerate().map(move |(index, line)| {
            let key = &self.keys[line.key.clone()];
            let mut change =
                Change { db: line.db, key, event: line.event, fields: &[], previous: None };
            match details.next_if(|(line_index, _)| *line_index == index) {
                Some((_, Detail::Fields(fields))) => change.fields = fields,
                Some((_, Detail::PreviousKey { db, key })) => {
                    change.previous = Some(PreviousKey { db: *db, key: &self.keys[key.clone()] });
                }
                None => {}
            }
            change
        })
    }

    pub(crate) fn push(&mut self, db: usize, key: &[u8], event: Event) {
        let key = self.store_key(key);
        self.lines.push(Line { db, key, event });
    }

    #[inline]
    fn store_key(&mut self, key: &[u8]) -> Range<usize> {
        self.keys.extend_from_slice(key);
        self.keys.len() - key.len()..self.keys.len()
    }

    fn add_to_last_line(&mut self, detail: Detail) {
        self.details.push((self.lines.len() - 1, detail));
    }

    pub(crate) fn clear(&mut self) {
        self.keys.clear();
        self.lines.clear();
        self.details.clear();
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
    /// Collections that an edit left empty, with the event that their deletion is to record. While
    /// memory is counted, every other value that was edited is here too, with [`Event::EDITED`].
    pub(crate) edited: Changes,
    #[cfg(debug_assertions)]
    pub(crate) unrecorded: crate::audit::Unrecorded,
}

impl Record {
    pub(crate) fn note_expired_fields(&mut self, db: usize, key: &[u8], fields: Vec<Vec<u8>>) {
        if self.interest >= Interest::Removals {
            self.changes.push(db, key, Event::FIELDS_EXPIRED);
            self.changes.add_to_last_line(Detail::Fields(fields));
        }
    }

    /// Adds to the write that has just been noted which fields it changed.
    #[inline]
    pub(crate) fn note_fields<'a>(&mut self, fields: impl Iterator<Item = &'a [u8]>) {
        if self.interest >= Interest::Details {
            self.changes.add_to_last_line(Detail::Fields(fields.map(<[u8]>::to_vec).collect()));
        }
    }

    pub(crate) fn note_overwritten(&mut self, db: usize, key: &[u8], old: Kind, new: Kind) {
        if self.interest >= Interest::Details {
            self.changes.push(db, key, Event::OVERWRITTEN);
            if old != new {
                self.changes.push(db, key, Event::TYPE_CHANGED);
            }
        }
    }

    /// Adds to the write that has just been noted where its value came from.
    pub(crate) fn note_previous_key(&mut self, db: usize, key: &[u8]) {
        if self.interest >= Interest::Writes {
            let key = self.changes.store_key(key);
            self.changes.add_to_last_line(Detail::PreviousKey { db, key });
        }
    }

    #[inline]
    pub(crate) fn note_loaded(&mut self, db: usize, key: &[u8]) {
        if self.interest >= Interest::Everything {
            self.changes.push(db, key, Event::LOADED);
        }
    }

    pub(crate) fn note_database_changed(&mut self, db: usize) {
        if self.interest >= Interest::Everything {
            self.changes.push(db, b"", Event::DATABASE_CHANGED);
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
