//! All the ways to change a key. Each of them also records the change.

use std::marker::PhantomData;
use std::mem;
use std::ops::{Deref, DerefMut, Range};

use object::{Collection, Hash, Kind, Sds, Str, StrRef, Value};

use crate::fields::FieldTimer;
use crate::keyspace::Store;
use crate::newer::{OpenTraits, Traits};
use crate::record::Record;
use crate::sizes::{SizeClass, Sizes};
use crate::{Database, Entry, Event, Expired, Interest, Key, KeyHash, Keyspace, WrongType};

/// The deadline that a key has after its value is replaced.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Deadline {
    /// None.
    Clear,
    /// The one that it had.
    Keep,
    /// This Unix millisecond.
    At(i64),
}

impl Deadline {
    #[inline]
    fn after(self, old: Option<i64>) -> Option<i64> {
        match self {
            Self::Clear => None,
            Self::Keep => old,
            Self::At(deadline_ms) => Some(deadline_ms),
        }
    }
}

/// A value that is open for changing in place. Call [`changed`](Self::changed) if it was changed.
///
/// In a debug build, [`Keyspace::settle`] panics if a value was changed and nothing was recorded
/// for its key. That check compares all of a small value, but only the length of a big one.
#[derive(Debug)]
pub struct Edit<'a, T> {
    value: &'a mut Value,
    record: &'a mut Record,
    db: usize,
    key: &'a [u8],
    /// The key was created for this edit, and that has not been recorded yet.
    is_unrecorded_key: bool,
    /// The value as it was opened, until a change is recorded.
    #[cfg(debug_assertions)]
    opened_as: Option<crate::audit::Fingerprint>,
    /// For a hash, its place in the index of field deadlines, and the deadline that it is there for.
    field_timer: Option<(FieldTimer<'a>, Option<i64>)>,
    /// For a type whose traits vary, those that the value had.
    traits: Option<OpenTraits<'a>>,
    sizes: &'a mut Sizes,
    /// The class that the value is counted in.
    old_size: Option<SizeClass>,
    as_type: PhantomData<&'a mut T>,
}

impl<T> Edit<'_, T> {
    /// Records `event`, and counts `count` changes towards the next save.
    #[inline]
    pub fn changed(&mut self, event: Event, count: usize) {
        #[cfg(debug_assertions)]
        {
            self.opened_as = None;
            self.record.unrecorded.remove(self.db, self.key);
        }
        if mem::take(&mut self.is_unrecorded_key) {
            self.record.note(self.db, self.key, Event::NEW);
        }
        self.record.dirty += count as u64;
        self.record.note(self.db, self.key, event);
    }
}

impl Edit<'_, Hash> {
    /// [`changed`](Self::changed), with the fields that the event is about.
    #[inline]
    pub fn changed_fields<'f>(
        &mut self,
        event: Event,
        count: usize,
        fields: impl IntoIterator<Item = &'f [u8]>,
    ) {
        self.changed(event, count);
        self.record.note_fields(fields.into_iter());
    }

    /// Whether those fields are recorded, and so are worth gathering.
    #[inline]
    pub fn records_fields(&self) -> bool {
        self.record.interest >= Interest::Details
    }
}

impl Edit<'_, Sds> {
    /// The string's bytes. A long string may have to be copied for that, which the other methods
    /// never do.
    #[inline]
    pub fn bytes_mut(&mut self) -> &mut Sds {
        self.string_mut().edit()
    }

    /// The string, to read.
    #[inline]
    pub fn string(&self) -> StrRef<'_> {
        let Value::String(string) = &*self.value else { unreachable!("the type was checked") };
        string.view()
    }

    /// See [`Str::edit_range`].
    #[inline]
    pub fn edit_range<R>(&mut self, range: Range<usize>, change: impl FnOnce(&mut [u8]) -> R) -> R {
        self.string_mut().edit_range(range, change)
    }

    /// Adds `tail` at the end.
    #[inline]
    pub fn append(&mut self, tail: &[u8]) {
        self.string_mut().append(tail);
    }

    #[inline]
    fn string_mut(&mut self) -> &mut Str {
        let Value::String(string) = self.value else { unreachable!("the type was checked") };
        string
    }
}

impl<T: Collection> Deref for Edit<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        T::of(self.value).expect("the type was checked")
    }
}

impl<T: Collection> DerefMut for Edit<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        T::of_mut(self.value).expect("the type was checked")
    }
}

impl<T> Drop for Edit<'_, T> {
    #[inline]
    fn drop(&mut self) {
        #[cfg(debug_assertions)]
        if let Some(opened_as) = &self.opened_as {
            let new_key_stays = self.is_unrecorded_key && !self.value.is_empty_collection();
            if new_key_stays || opened_as.differs_from(self.value) {
                self.record.unrecorded.insert(self.db, self.key);
            }
        }
        if let Some((timer, old_ms)) = &mut self.field_timer {
            timer.update(*old_ms, Hash::of(self.value).and_then(Hash::first_deadline_ms));
        }
        if let Some(OpenTraits { newer, hash, old, now_ms }) = &mut self.traits {
            newer.update(*hash, *old, Traits::of(self.value), *now_ms);
        }
        self.sizes.lengths.update(self.old_size, SizeClass::of(self.value.view()));
        if self.value.is_empty_collection() {
            if self.is_unrecorded_key {
                self.record.edited.push(self.db, self.key, Event::UNPUBLISHED.quiet());
            } else if !self.value.kind().may_be_empty() {
                self.record.edited.push(self.db, self.key, Event::DEL);
            }
        } else if self.sizes.counts_memory() {
            self.record.edited.push(self.db, self.key, Event::EDITED);
        }
    }
}

impl Keyspace {
    /// Ends a command: deletes the expired keys that it met and the collections that it emptied.
    ///
    /// # Panics
    /// In a debug build, if the command changed a value through an [`Edit`] and recorded nothing.
    #[inline]
    pub fn settle(&mut self) {
        #[cfg(debug_assertions)]
        self.record.get_mut().unrecorded.assert_none();
        self.delete_found_expired();
        if !self.record.get_mut().edited.is_empty() {
            self.finish_edits();
        }
        if !self.snapshot.output.unconfirmed.is_empty() {
            self.confirm_or_take_back();
        }
    }

    #[cold]
    fn finish_edits(&mut self) {
        let mut edited = mem::take(&mut self.record.get_mut().edited);
        for change in edited.iter() {
            if change.event == Event::EDITED {
                self.measure_again(change.db, change.key.into());
                continue;
            }
            let is_empty =
                |entry: &Entry| entry.owned_value().is_some_and(Value::is_empty_collection);
            let is_it = |entry: &Entry| entry.key() == change.key && is_empty(entry);
            if self.unlink(change.db, self.hash(change.key), is_it).is_some() {
                self.record.get_mut().note(change.db, change.key, change.event);
            }
        }
        edited.clear();
        self.record.get_mut().edited = edited;
    }

    /// Takes an entry out of its table and out of the count of deadlines.
    #[inline]
    pub(crate) fn unlink(
        &mut self,
        db: usize,
        hash: KeyHash,
        is_it: impl FnMut(&Entry) -> bool,
    ) -> Option<Entry> {
        let mut entry = self.stores[db].tables.remove(hash, is_it)?;
        self.stores[db].generations.before_change(&mut entry, &mut self.snapshot.output);
        self.deadline_changed(db, hash, entry.deadline_ms(), None);
        if let Some(old_ms) = entry.first_field_deadline_ms() {
            self.first_field_deadline_changed(db, hash, Some(old_ms), None);
        }
        self.stores[db].newer.update(hash, entry.traits(), Traits::default(), self.rules.now_ms);
        self.stores[db].sizes.forget(&entry);
        Some(entry)
    }

    #[inline]
    fn link(&mut self, db: usize, hash: KeyHash, mut entry: Entry) {
        self.deadline_changed(db, hash, None, entry.deadline_ms());
        if let Some(new_ms) = entry.first_field_deadline_ms() {
            self.first_field_deadline_changed(db, hash, None, Some(new_ms));
        }
        self.stores[db].newer.update(hash, Traits::default(), entry.traits(), self.rules.now_ms);
        self.stores[db].sizes.add(&mut entry);
        entry.set_generation(self.stores[db].generations.current);
        self.stores[db].tables.insert(hash, entry);
    }

    #[inline]
    fn deadline_changed(&mut self, db: usize, hash: KeyHash, old: Option<i64>, new: Option<i64>) {
        if let Some(fires_ms) = self.stores[db].deadlines.update(hash, old, new, self.rules.now_ms)
        {
            self.next_expiry_ms = self.next_expiry_ms.min(fires_ms);
        }
    }
}

impl Database<'_> {
    /// Every write starts here, and gets the key with its hash. If the key has expired it is deleted
    /// first, so that the record has that before the write.
    #[inline]
    fn clear_expired<'k>(&mut self, key: Key<'k>) -> Key<'k> {
        self.keyspace.delete_found_expired();
        let key = self.keyspace.rules.hashed(key);
        if self.store().deadlines.count > 0 {
            self.keyspace.delete_if_expired(self.index, key);
        }
        key
    }

    #[inline]
    fn changed(&mut self, key: Key<'_>, event: Event) {
        self.keyspace.add_dirty(1);
        self.announce(key, event);
    }

    /// Records `event` for `key` without counting a change. A command uses it to publish a further
    /// event for a change that it has counted, or to publish its events in the order that Redis
    /// does.
    #[inline]
    pub fn announce(&mut self, key: Key<'_>, event: Event) {
        #[cfg(debug_assertions)]
        self.keyspace.record.get_mut().unrecorded.remove(self.index, key.bytes);
        self.keyspace.record.get_mut().note(self.index, key.bytes, event);
    }

    /// Stores a copy of `string` at `key`, whatever was there.
    #[inline]
    pub fn put_string(
        &mut self,
        key: Key<'_>,
        string: StrRef<'_>,
        deadline: Deadline,
        event: Event,
    ) {
        self.before_overwriting(key, Kind::String);
        self.update_string(key, string, deadline, event);
    }

    /// Like [`put_string`](Self::put_string), for a string that was worked out from the old one, as
    /// a counter is. The old one does not count as overwritten.
    #[inline]
    pub fn update_string(
        &mut self,
        key: Key<'_>,
        string: StrRef<'_>,
        deadline: Deadline,
        event: Event,
    ) {
        self.replace(key, deadline, event, |old, deadline_ms, usage| {
            let in_place = old.is_some_and(|old| old.overwrite(string, deadline_ms));
            (!in_place).then(|| Entry::string(key.bytes, string, deadline_ms, usage))
        });
    }

    /// Stores `value` at `key`, whatever was there.
    #[doc(alias("setKey", "dbAdd", "dbOverwrite", "dbReplaceValue"))]
    pub fn put(&mut self, key: Key<'_>, value: impl Into<Value>, deadline: Deadline, event: Event) {
        let value = value.into();
        self.before_overwriting(key, value.kind());
        self.replace(key, deadline, event, |_, deadline_ms, usage| {
            Some(Entry::new(key.bytes, value, deadline_ms, usage))
        });
    }

    #[inline]
    fn before_overwriting(&mut self, key: Key<'_>, new: Kind) {
        if self.keyspace.record.get_mut().interest >= Interest::Details {
            self.note_if_overwritten(key, new);
        }
    }

    #[cold]
    fn note_if_overwritten(&mut self, key: Key<'_>, new: Kind) {
        self.keyspace.delete_found_expired();
        let entry = self.keyspace.find(self.index, key);
        let alive = entry.filter(|entry| !self.keyspace.rules.is_expired(entry));
        if let Some(old) = alive.map(|entry| entry.value().kind()) {
            self.keyspace.record.get_mut().note_overwritten(self.index, key.bytes, old, new);
        }
    }

    /// Stores `entry` with its own deadline and usage, whatever was at its key. The key counts as
    /// new either way, since nothing of the old one is left.
    pub fn put_entry(&mut self, entry: Entry, event: Event) {
        self.put_entry_and(entry, event, |_| {});
    }

    /// Redis tells of an overwritten entry last, so `announce_more` runs before that.
    fn put_entry_and(&mut self, entry: Entry, event: Event, announce_more: impl FnOnce(&mut Self)) {
        let (key, deadline) =
            (entry.key().to_vec(), entry.deadline_ms().map_or(Deadline::Clear, Deadline::At));
        let key = Key::from(&key);
        let (old, new) = (self.peek(key).map(|old| old.value().kind()), entry.value().kind());
        if old.is_some() {
            self.announce(key, Event::NEW);
        }
        self.replace(key, deadline, event, |_, _, _| Some(entry));
        announce_more(self);
        if let Some(old) = old {
            self.keyspace.record.get_mut().note_overwritten(self.index, key.bytes, old, new);
        }
    }

    /// Stores the result of a command such as `SUNIONSTORE`. An empty one deletes the key instead.
    pub fn put_result(&mut self, key: Key<'_>, collection: impl Collection, event: Event) {
        let value: Value = collection.into();
        if value.is_empty_collection() {
            self.remove(key, Event::DEL);
        } else {
            self.put(key, value, Deadline::Clear, event);
        }
    }

    /// `make` gets the old entry, and the deadline and usage for the new one. It returns the new
    /// entry, or `None` if it has changed the old one in place.
    #[inline]
    fn replace(
        &mut self,
        key: Key<'_>,
        deadline: Deadline,
        event: Event,
        make: impl FnOnce(Option<&mut Entry>, Option<i64>, crate::Usage) -> Option<Entry>,
    ) {
        self.keyspace.delete_found_expired();
        let (db, keyspace) = (self.index, &mut *self.keyspace);
        let key = keyspace.rules.hashed(key);
        let Store { tables, generations, newer, sizes, .. } = &mut keyspace.stores[db];
        match tables.find_mut(key) {
            Some(entry) if !keyspace.rules.is_expired(entry) => {
                generations.before_change(entry, &mut keyspace.snapshot.output);
                keyspace.rules.touch(entry);
                let (old_ms, usage) = (entry.deadline_ms(), entry.usage());
                let old_size = SizeClass::of_entry(entry);
                let new = make(Some(entry), deadline.after(old_ms), usage);
                sizes.lengths.update(old_size, SizeClass::of_entry(new.as_ref().unwrap_or(entry)));
                if let Some(mut new) = new {
                    sizes.replace_memory(entry, &mut new);
                    new.set_generation(generations.current);
                    let (old, new_ms) = (mem::replace(entry, new), entry.first_field_deadline_ms());
                    newer.update(key.hash, old.traits(), entry.traits(), keyspace.rules.now_ms);
                    if old.first_field_deadline_ms() != new_ms {
                        let old_ms = old.first_field_deadline_ms();
                        keyspace.first_field_deadline_changed(db, key.hash, old_ms, new_ms);
                    }
                    keyspace.disposal.dispose_overwritten(old);
                }
                keyspace.deadline_changed(db, key.hash, old_ms, deadline.after(old_ms));
            }
            absent_or_expired => {
                if absent_or_expired.is_some() {
                    keyspace.delete_if_expired(db, key);
                }
                let usage = keyspace.rules.measure.fresh(keyspace.rules.now_ms);
                let entry = make(None, deadline.after(None), usage).expect("there is no old entry");
                keyspace.link(db, key.hash, entry);
                self.announce(key, Event::NEW);
            }
        }
        self.changed(key, event);
    }

    /// Takes the entry for `key` out of the database.
    pub fn take(&mut self, key: Key<'_>, event: Event) -> Option<Entry> {
        let key = self.clear_expired(key);
        let entry = self.keyspace.unlink(self.index, key.hash, |entry| entry.key() == key.bytes)?;
        self.keyspace.rules.touch(&entry);
        self.changed(key, event);
        Some(entry)
    }

    /// Moves the value, deadline and usage of `from` to the key `to` of the database `to_db`,
    /// whatever was there. Returns whether `from` existed. Nothing is published: the record gets
    /// [`Event::MOVED_AWAY`], and then a change of `to` that names its
    /// [previous key](crate::Change::previous).
    pub fn move_key(&mut self, from: Key<'_>, to_db: usize, to: &[u8]) -> bool {
        self.move_and_announce(from, to_db, to, None)
    }

    /// Like [`move_key`](Self::move_key), and then records the first of `events` for the old key and
    /// the second for the new one.
    pub fn move_and_announce(
        &mut self,
        from: Key<'_>,
        to_db: usize,
        to: &[u8],
        events: Option<[Event; 2]>,
    ) -> bool {
        let Some(mut entry) = self.take(from, Event::MOVED_AWAY) else { return false };
        if to != from.bytes {
            entry = entry.renamed(to);
        }
        let from_db = self.index;
        self.select(to_db).put_entry_and(entry, Event::UNPUBLISHED, |target| {
            target.keyspace.record.get_mut().note_previous_key(from_db, from.bytes);
            if let Some([departure, arrival]) = events {
                target.select(from_db).announce(from, departure);
                target.announce(to.into(), arrival);
            }
        });
        true
    }

    /// Deletes `key`, and returns whether it was there.
    #[doc(alias = "dbDelete")]
    pub fn remove(&mut self, key: Key<'_>, event: Event) -> bool {
        let Some(entry) = self.take(key, event) else { return false };
        self.keyspace.disposal.dispose(entry);
        true
    }

    /// Sets or clears the deadline of `key`, and returns whether the key was there.
    #[doc(alias("setExpire", "removeExpire"))]
    pub fn set_deadline(&mut self, key: Key<'_>, deadline_ms: Option<i64>, event: Event) -> bool {
        let key = self.clear_expired(key);
        let Store { tables, generations, .. } = &mut self.keyspace.stores[self.index];
        let Some(entry) = tables.find_mut(key) else { return false };
        self.keyspace.rules.touch(entry);
        generations.before_change(entry, &mut self.keyspace.snapshot.output);
        let old_ms = entry.deadline_ms();
        entry.set_deadline_ms(deadline_ms);
        self.keyspace.deadline_changed(self.index, key.hash, old_ms, deadline_ms);
        self.changed(key, event);
        true
    }

    /// Opens the collection at `key`, if there is one.
    ///
    /// # Errors
    /// If the key holds another type.
    #[inline]
    pub fn edit<'a, T: Collection>(
        &'a mut self,
        key: Key<'a>,
    ) -> Result<Option<Edit<'a, T>>, WrongType> {
        self.edit_kind(key, T::KIND, None)
    }

    /// Opens the collection at `key`, or a new one. If that is left empty, no key remains.
    ///
    /// # Errors
    /// If the key holds another type.
    #[inline]
    pub fn edit_or_create<'a, T: Collection>(
        &'a mut self,
        key: Key<'a>,
    ) -> Result<Edit<'a, T>, WrongType> {
        Ok(self.edit_kind(key, T::KIND, Some(|| T::default().into()))?.expect("it was created"))
    }

    /// Opens the string at `key`, or a new empty one, which stays even if it is left empty.
    ///
    /// # Errors
    /// If the key holds another type.
    pub fn edit_string<'a>(&'a mut self, key: Key<'a>) -> Result<Edit<'a, Sds>, WrongType> {
        Ok(self
            .edit_kind(key, Kind::String, Some(|| Str::default().into()))?
            .expect("it was created"))
    }

    #[inline]
    fn edit_kind<'a, T>(
        &'a mut self,
        key: Key<'a>,
        kind: Kind,
        create: Option<fn() -> Value>,
    ) -> Result<Option<Edit<'a, T>>, WrongType> {
        let key = self.clear_expired(key);
        let (db, Keyspace { stores, rules, record, snapshot, next_expiry_ms, .. }) =
            (self.index, &mut *self.keyspace);
        let store = &mut stores[db];
        let found = store.tables.find_or_create(key, || {
            let mut entry =
                Entry::new(key.bytes, create?(), None, rules.measure.fresh(rules.now_ms));
            entry.set_generation(store.generations.current);
            Some(entry)
        });
        let Some((entry, is_unrecorded_key)) = found else { return Ok(None) };
        if !is_unrecorded_key {
            rules.touch(entry);
            if entry.owned_value().map_or(Kind::String, Value::kind) != kind {
                return Err(WrongType);
            }
        }
        store.generations.before_change(entry, &mut snapshot.output);
        let (record, value) = (record.get_mut(), entry.value_mut());
        let index = &mut store.field_deadlines;
        let timer = FieldTimer { index, next_expiry_ms, hash: key.hash, now_ms: rules.now_ms };
        let (newer, sizes) = (&mut store.newer, &mut store.sizes);
        Ok(Some(Edit {
            traits: Traits::vary_in(kind).then(|| {
                let old = if is_unrecorded_key { Traits::default() } else { Traits::of(value) };
                OpenTraits { newer, hash: key.hash, old, now_ms: rules.now_ms }
            }),
            field_timer: (kind == Kind::Hash)
                .then(|| (timer, Hash::of(value).and_then(Hash::first_deadline_ms))),
            sizes,
            old_size: if is_unrecorded_key { None } else { SizeClass::of(value.view()) },
            #[cfg(debug_assertions)]
            opened_as: Some(crate::audit::Fingerprint::of(value)),
            value,
            record,
            db,
            key: key.bytes,
            is_unrecorded_key,
            as_type: PhantomData,
        }))
    }

    /// See [`Keyspace::settle`]. A command calls it early if its events must come in that order.
    pub fn settle(&mut self) {
        self.keyspace.settle();
    }

    /// See [`Keyspace::set_expired`].
    pub fn set_expired(&mut self, expired: Expired) -> Expired {
        self.keyspace.set_expired(expired)
    }

    /// Stands for storing a value at `key` whose deadline has passed: deletes what is there, and
    /// counts an expired key. Returns whether anything was there.
    pub fn put_expired(&mut self, key: Key<'_>) -> bool {
        self.keyspace.expired_count += 1;
        self.remove(key, Event::DEL)
    }

    /// Makes room for `keys` more keys, which a dump announces before it gives them.
    pub fn reserve(&mut self, keys: usize) {
        // Which slots they are in is not known, and a slot's table is quick to grow.
        if let [table] = self.keyspace.stores[self.index].tables.all_mut() {
            table.reserve(keys);
        }
    }

    /// Moves a batch of entries from a dump into the database. They do not count as changes, and
    /// the record gets only [`Event::LOADED`] for each. A few dozen at once let their cache misses
    /// overlap. An entry whose key is taken replaces the old one, and the last such key is
    /// returned.
    pub fn load(&mut self, entries: &mut Vec<Entry>) -> Option<Vec<u8>> {
        let (db, keyspace) = (self.index, &mut *self.keyspace);
        let hashes: Vec<_> = entries.iter().map(|entry| keyspace.hash(entry.key())).collect();
        for &hash in &hashes {
            keyspace.prefetch_bucket(db, hash);
        }
        keyspace.prefetch_entries(&mut hashes.iter().map(|&hash| (db, hash)).collect());
        let mut duplicate = None;
        for (entry, hash) in entries.drain(..).zip(hashes) {
            if keyspace.unlink(db, hash, |old| old.key() == entry.key()).is_some() {
                duplicate = Some(entry.key().to_vec());
            }
            keyspace.record.get_mut().note_loaded(db, entry.key());
            keyspace.link(db, hash, entry);
        }
        duplicate
    }
}
