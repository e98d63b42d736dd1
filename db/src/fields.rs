//! Fields of hashes that have deadlines.
//!
//! A hash keeps its own deadlines in order, and its database has a second index with a timer for
//! each hash's first one. Fields are deleted a slice at a time, since millions may be due at once,
//! and until then reads are shown the hash without them.

use object::{Collection, Hash, LiveFields};

use crate::deadlines::Deadlines;
use crate::keyspace::{Rules, Store};
use crate::sizes::SizeClass;
use crate::slots::HIDDEN_RETRY_MS;
use crate::{Database, Entry, Event, Expired, Key, KeyHash, Keyspace, WrongType};

/// The most expired fields that a command deletes besides those that it names.
pub(crate) const LAZY_SLICE: usize = 64;
/// The most that one step of active expiry deletes.
const ACTIVE_SLICE: usize = 128;
/// A timer that is filed this far in the past fires at once, but after those that have waited
/// longer.
const JUST_PAST_MS: i64 = 8;

impl Entry {
    #[inline]
    pub(crate) fn first_field_deadline_ms(&self) -> Option<i64> {
        Hash::of(self.owned_value()?)?.first_deadline_ms()
    }
}

/// One hash's place in the index, which follows the hash's first deadline.
#[derive(Debug)]
pub(crate) struct FieldTimer<'a> {
    pub(crate) index: &'a mut Deadlines,
    pub(crate) next_expiry_ms: &'a mut i64,
    pub(crate) hash: KeyHash,
    pub(crate) now_ms: i64,
}

impl FieldTimer<'_> {
    #[inline]
    pub(crate) fn update(&mut self, old: Option<i64>, new: Option<i64>) {
        if let Some(fires_ms) = self.index.update(self.hash, old, new, self.now_ms) {
            *self.next_expiry_ms = fires_ms.min(*self.next_expiry_ms);
        }
    }
}

impl Rules {
    /// A field whose deadline lies before this time has expired.
    #[inline]
    fn fields_expired_before_ms(&self) -> i64 {
        if self.expired == Expired::Keep { i64::MIN } else { self.now_ms }
    }
}

impl Keyspace {
    /// How many hashes of a database have a field with a deadline.
    pub fn timed_hash_count(&self, db: usize) -> usize {
        self.stores[db].field_deadlines.count
    }

    #[cold]
    pub(crate) fn first_field_deadline_changed(
        &mut self,
        db: usize,
        hash: KeyHash,
        old: Option<i64>,
        new: Option<i64>,
    ) {
        let (index, next_expiry_ms) =
            (&mut self.stores[db].field_deadlines, &mut self.next_expiry_ms);
        FieldTimer { index, next_expiry_ms, hash, now_ms: self.rules.now_ms }.update(old, new);
    }

    /// Deletes a slice of the fields that fired timers lead to, and files again what is left.
    pub(crate) fn follow_field_timers(&mut self, db: usize, timers: Vec<KeyHash>) {
        let (now_ms, mut budget) = (self.rules.now_ms, ACTIVE_SLICE);
        for hash in timers {
            let next_ms = if budget == 0 {
                Some(i64::MIN)
            } else {
                self.follow_field_timer(db, hash, &mut budget)
            };
            if let Some(next_ms) = next_ms {
                let timers = &mut self.stores[db].field_deadlines.timers;
                timers.file(hash, next_ms.max(now_ms - JUST_PAST_MS), now_ms);
            }
        }
    }

    /// Returns the first deadline that the hash still has.
    fn follow_field_timer(&mut self, db: usize, hash: KeyHash, budget: &mut usize) -> Option<i64> {
        let key = self.stores[db].tables.follow(hash, &self.rules)?.key().to_vec();
        if self.rules.hides(hash) {
            return Some(self.rules.now_ms.saturating_add(HIDDEN_RETRY_MS));
        }
        let key = Key::with_hash(&key, hash);
        // The key itself may have expired. Its own timer may not fire for some milliseconds yet,
        // and this one would fire again and again until then.
        self.delete_if_expired(db, key);
        let deleted = self.delete_expired_fields(db, key, [], *budget);
        self.actively_expired_field_count += deleted as u64;
        // Looking costs about as much as deleting.
        *budget -= deleted.max(1);
        self.find(db, key)?.first_field_deadline_ms()
    }

    /// Deletes the expired ones among the `named` fields, and up to `others_max` more. Returns how
    /// many that was.
    pub(crate) fn delete_expired_fields<'a>(
        &mut self,
        db: usize,
        key: Key<'_>,
        named: impl IntoIterator<Item = &'a [u8]>,
        others_max: usize,
    ) -> usize {
        let before_ms = self.rules.fields_expired_before_ms();
        let has_passed =
            |deadline_ms: Option<i64>| deadline_ms.is_some_and(|time| time < before_ms);
        let Store { tables, generations, sizes, .. } = &mut self.stores[db];
        let Some(entry) = tables.find_mut(key) else { return 0 };
        let old_ms = entry.first_field_deadline_ms();
        if !has_passed(old_ms) || self.rules.is_expired(entry) {
            return 0;
        }
        generations.before_change(entry, &mut self.snapshot.output);
        let old_size = SizeClass::of(entry.value());
        let hash = Hash::of_mut(entry.value_mut()).expect("only a hash has field deadlines");
        let mut fields = Vec::new();
        for field in named {
            if has_passed(hash.deadline_ms(field)) && hash.remove(field) {
                fields.push(field.to_vec());
            }
        }
        fields.extend(std::iter::from_fn(|| hash.pop_expired(before_ms)).take(others_max));
        let (count, new_ms, is_empty) = (fields.len(), hash.first_deadline_ms(), hash.is_empty());
        sizes.lengths.update(old_size, SizeClass::of(entry.value()));
        sizes.measure_again(entry);

        self.first_field_deadline_changed(db, key.hash, old_ms, new_ms);
        self.expired_field_count += count as u64;
        self.record.get_mut().note_expired_fields(db, key.bytes, fields);
        if is_empty {
            self.unlink(db, key.hash, |entry| entry.key() == key.bytes);
            self.record.get_mut().note(db, key.bytes, Event::DEL);
        }
        count
    }
}

impl Database<'_> {
    /// [`read`](Self::read) for a hash, of which expired fields are not seen.
    ///
    /// # Errors
    /// If the key holds another type.
    #[inline]
    pub fn read_fields(&self, key: Key<'_>) -> Result<Option<LiveFields<'_>>, WrongType> {
        Ok(self.read::<Hash>(key)?.map(|hash| self.live_fields(key, hash)))
    }

    /// The fields of `hash`, which is the value of `key`, that have not expired. The others are
    /// noted for deletion. It serves a command that has read the key without knowing its type.
    #[inline]
    pub fn live_fields<'a>(&self, key: Key<'_>, hash: &'a Hash) -> LiveFields<'a> {
        let fields = hash.at(self.keyspace.rules.fields_expired_before_ms());
        if fields.expired_count() > 0 {
            let found = &mut self.keyspace.record.borrow_mut().found_expired;
            found.push(self.index, key.bytes, Event::FIELDS_EXPIRED);
        }
        fields
    }

    /// Deletes those of `fields` that have expired. A command does this before it opens a hash to
    /// change them, so that neither it nor a replica that repeats it sees their old values.
    #[inline]
    pub fn expire_fields<'a>(&mut self, key: Key<'_>, fields: impl IntoIterator<Item = &'a [u8]>) {
        if self.store().field_deadlines.count > 0 {
            let key = self.keyspace.rules.hashed(key);
            self.keyspace.delete_expired_fields(self.index, key, fields, LAZY_SLICE);
        }
    }
}
