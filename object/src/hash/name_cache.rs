//! Finding the lists of field names that many hashes have, so that they can share them.
//!
//! Each time that a small hash gains a field, the fingerprint of its names so far counts one
//! *sighting*. Names that have been sighted often get a list, which is filed under the fingerprint of
//! each of its beginnings. So the next such hash finds the list with its first fields, and asks no more
//! for as long as the others come in that order.
//!
//! It is only a cache. Its size is fixed, a list that it forgets lives on in its hashes, and a hash compares
//! a list with its own names before it takes it. So a collision, by chance or by design, costs only a missed saving.

use std::collections::VecDeque;
use std::fmt;
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex, Weak};

use ziplist::{Item, Listpack};

/// A list costs about 30 bytes more than the names would in one hash, and it serves only the hashes
/// that come after it. Names that a few hashes have in common are not worth that.
const SIGHTINGS_MIN: u32 = 16;
/// One small hash can keep a whole list alive, so a list is bounded.
const NAMES_MAX: usize = 512;
const LIST_BYTES_MAX: usize = 8 << 10;
/// The slots are 64 KB in all. Names that take turns in a set too small for them would push each
/// other out for ever, and with four slots a set that befalls some of a hundred kinds of hash.
const SETS: usize = 512;
const WAYS: usize = 8;
/// How many of the newest lists are kept even if no hash has them.
const NEWEST_COUNT: usize = 8;

/// What a sequence of names is filed under. It is not secret, and need not be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Fingerprint(NonZeroU32);

/// That of no names.
impl Default for Fingerprint {
    fn default() -> Self {
        Self(NonZeroU32::MIN)
    }
}

impl Fingerprint {
    pub(super) fn of<'a>(names: impl Iterator<Item = Item<'a>>) -> Self {
        names.fold(Self::default(), Self::then)
    }

    /// The same, and whether the names are surely distinct. Most often their digests show that.
    pub(super) fn with_check<'a>(names: impl Iterator<Item = Item<'a>>) -> (Self, bool) {
        let (mut fingerprint, mut seen, mut repeats) = (Self::default(), [0u64; 32], 0);
        for digest in names.map(digest) {
            fingerprint = fingerprint.with_digest(digest);
            let (word, bit) = (&mut seen[digest as usize / 64 % 32], 1 << (digest % 64));
            repeats |= *word & bit;
            *word |= bit;
        }
        (fingerprint, repeats == 0)
    }

    /// The fingerprint of the same names and one more.
    #[inline]
    pub(super) fn then(self, name: Item<'_>) -> Self {
        self.with_digest(digest(name))
    }

    #[inline]
    fn with_digest(self, digest: u64) -> Self {
        Self(NonZeroU32::new(mix(self.0.get().into(), digest) as u32).unwrap_or(NonZeroU32::MAX))
    }

    #[inline]
    fn set_index(self) -> usize {
        self.0.get() as usize % SETS
    }
}

/// Each bit of the result depends on all bits of both words.
#[inline]
fn mix(state: u64, word: u64) -> u64 {
    let product = u128::from(state ^ word ^ 0x2545_F491_4F6C_DD1D) * 0x9E37_79B9_7F4A_7C15;
    product as u64 ^ (product >> 64) as u64
}

/// A quick hash of one name. The last word overlaps those before, so no loop goes byte by byte.
#[inline]
fn digest(name: Item<'_>) -> u64 {
    let text = match (name.to_int(), name) {
        (None, Item::Bytes(text)) => text,
        (number, _) => return mix(0, number.unwrap_or(0) as u64),
    };
    let state = mix(0, text.len() as u64);
    if let Some(&last) = text.last_chunk() {
        let words = text.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word));
        mix(words.fold(state, mix), u64::from_le_bytes(last))
    } else if let (Some(&first), Some(&last)) = (text.first_chunk(), text.last_chunk()) {
        mix(state, u64::from(u32::from_le_bytes(first)) << 32 | u64::from(u32::from_le_bytes(last)))
    } else {
        mix(state, text.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)))
    }
}

#[derive(Default)]
struct Slot {
    fingerprint: Fingerprint,
    /// How often these names have been asked for in vain. Once they are known, it starts again at 1.
    sightings: u32,
    /// Weak, so that a list is freed with its last hash, on whichever thread that is.
    list: Weak<Listpack>,
}

struct Slots {
    /// Each set starts with the slot that was used last.
    sets: Box<[[Slot; WAYS]]>,
    /// Without these, hashes that each end before the next begins would make their list again and again.
    newest: VecDeque<Arc<Listpack>>,
}

/// What the cache knows of some names.
pub(super) enum Sighting {
    /// This list starts with them, or with others that have their fingerprint.
    Listed(Arc<Listpack>),
    /// Others have had them, but too few.
    Repeated,
    /// No other hash has had them lately, so none will have them with a further name either.
    Unusual,
}

impl Slots {
    /// The slot for `fingerprint`. A new one takes the place of the least recently used of its set.
    fn slot(&mut self, fingerprint: Fingerprint) -> &mut Slot {
        let set = &mut self.sets[fingerprint.set_index()];
        let found = set.iter().position(|slot| slot.fingerprint == fingerprint);
        for way in (0..found.unwrap_or(WAYS - 1)).rev() {
            set.swap(way, way + 1);
        }
        if found.is_none() {
            set[0] = Slot { fingerprint, ..Slot::default() };
        }
        &mut set[0]
    }

    #[cold]
    fn file(&mut self, list: Listpack) -> Sighting {
        if list.len() > NAMES_MAX || list.size_bytes() > LIST_BYTES_MAX {
            return Sighting::Unusual;
        }
        let (list, mut fingerprint) = (Arc::new(list), Fingerprint::default());
        for name in list.iter() {
            fingerprint = fingerprint.then(name);
            *self.slot(fingerprint) =
                Slot { fingerprint, sightings: 1, list: Arc::downgrade(&list) };
        }
        // A list that the new one extends is needed no more.
        self.newest.retain(|older| !older.iter().eq(list.iter().take(older.len())));
        self.newest.truncate(NEWEST_COUNT - 1);
        self.newest.push_front(list.clone());
        Sighting::Listed(list)
    }
}

/// Lets the small hashes that have the same field names, in the same order, store those once.
///
/// Hashes share names if they are written or loaded under [`Limits`](crate::Limits) that have the
/// same cache, or a clone of it, on any thread. Only their memory shows it. The cache takes 64 KB,
/// and keeps the eight newest lists of names alive; any other list is freed with its last hash.
///
/// ```
/// use kermes_object::{Hash, Limits, NameCache};
///
/// let mut limits = Limits::default();
/// limits.hash_name_cache = Some(NameCache::new());
/// let users = Vec::from_iter((0..100).map(|_| {
///     let mut user = Hash::new();
///     user.insert(b"first_name", b"Ada", &limits);
///     user.insert(b"year_of_birth", b"1815", &limits);
///     user
/// }));
/// assert_eq!((users[0].memory_usage(), users[99].memory_usage()), (42, 14));
/// assert_eq!(users[99].encoding(), "listpack");
/// ```
#[derive(Clone)]
pub struct NameCache(Arc<Mutex<Slots>>);

impl NameCache {
    /// A cache that has seen no names.
    pub fn new() -> Self {
        let sets = (0..SETS).map(|_| Default::default()).collect();
        Self(Arc::new(Mutex::new(Slots { sets, newest: VecDeque::with_capacity(NEWEST_COUNT) })))
    }

    /// Counts a sighting of `names`, whose fingerprint is given, unless they have a list. They get one
    /// if they are common and `are_distinct` agrees, so the names of any list are distinct.
    pub(super) fn sight<'a>(
        &self,
        fingerprint: Fingerprint,
        names: impl Iterator<Item = Item<'a>>,
        are_distinct: impl FnOnce() -> bool,
    ) -> Sighting {
        // A saving of a few bytes is not worth waiting for another thread.
        let Ok(mut slots) = self.0.try_lock() else { return Sighting::Repeated };
        let slot = slots.slot(fingerprint);
        if let Some(list) = slot.list.upgrade() {
            return Sighting::Listed(list);
        }
        slot.sightings += 1;
        match slot.sightings {
            1 => Sighting::Unusual,
            ..SIGHTINGS_MIN => Sighting::Repeated,
            _ => {
                slot.sightings = 1;
                if are_distinct() { slots.file(names.collect()) } else { Sighting::Unusual }
            }
        }
    }
}

impl Default for NameCache {
    fn default() -> Self {
        Self::new()
    }
}

/// A cache equals only its clones.
impl PartialEq for NameCache {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for NameCache {}

impl fmt::Debug for NameCache {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("NameCache").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn sight(cache: &NameCache, name: &str) -> Option<Arc<Listpack>> {
        let fingerprint = Fingerprint::default().then(name.into());
        match cache.sight(fingerprint, [Item::from(name)].into_iter(), || true) {
            Sighting::Listed(list) => Some(list),
            Sighting::Repeated | Sighting::Unusual => None,
        }
    }

    /// Sights `name` until it has a list.
    fn list_of(cache: &NameCache, name: &str) -> Arc<Listpack> {
        (0..SIGHTINGS_MIN).find_map(|_| sight(cache, name)).unwrap()
    }

    #[test]
    fn the_cache_keeps_only_the_newest_lists_alive() {
        let cache = NameCache::new();
        let lists = (0..1000).map(|number| Arc::downgrade(&list_of(&cache, &format!("n{number}"))));
        let lists = Vec::from_iter(lists);
        let alive = Vec::from_iter((0..1000).filter(|&index| lists[index].strong_count() > 0));
        assert_eq!(alive, Vec::from_iter(1000 - NEWEST_COUNT..1000));
        drop(cache);
        assert!(lists.iter().all(|list| list.strong_count() == 0));
    }

    #[test]
    fn a_cache_that_is_in_use_is_not_waited_for() {
        let cache = NameCache::new();
        let list = list_of(&cache, "ada");
        let in_use = cache.0.lock().unwrap();
        assert_eq!(sight(&cache, "ada"), None);
        drop(in_use);
        assert_eq!(sight(&cache, "ada"), Some(list));
    }

    #[test]
    fn similar_names_spread_over_the_sets() {
        let patterns: [fn(usize) -> String; 4] = [
            |n| format!("{n}"),
            |n| format!("f{n}"),
            |n| format!("{n:08}"),
            |n| format!("{n:04} is a long name"),
        ];
        for pattern in patterns {
            let of = |n| Fingerprint::default().then(Item::from(&pattern(n))).set_index();
            // Random numbers would meet 63% of the sets.
            assert!(HashSet::<usize>::from_iter((0..SETS).map(of)).len() > SETS / 2);
        }
    }
}
