//! The two small encodings, and the moves between them.
//!
//! ```text
//!                its names are common
//!  Packed  ─────────────────────────────────►  Shared ──┐ it gains a field that is not next in
//!  listpack  ◄───────────────────────────────  record ◄─┘ its list, but is in another
//!            it gains a field that no list has
//!            next, or is mostly gaps
//! ```
//!
//! Only a new field makes a hash ask the [`NameCache`]. A hash with unusual names asks once.

use std::sync::Arc;

use ziplist::{Item, Listpack, Record};

use super::name_cache::{Fingerprint, Sighting};
use super::{Encoding, NameCache};
use crate::{ContentError, packed};

/// Past this size the names are too little of a hash to matter.
const RECORD_BYTES_MAX: usize = 1 << 20;
/// A gap takes one byte and a shared name saves at least three, so with no more gaps than this a
/// record is never bigger than its listpack.
const GAPS_A_VALUE_MAX: usize = 2;

/// One name says too little: `id` starts all kinds of hashes, of which many go on with names of their own.
#[inline]
fn may_share(field_count: usize, size_bytes: usize) -> bool {
    field_count > 1 && size_bytes <= RECORD_BYTES_MAX
}

#[inline]
fn names_of(pairs: &Listpack) -> impl Iterator<Item = Item<'_>> {
    pairs.pairs().map(|(name, _)| name)
}

/// The list that is filed under the fingerprint in `hope`, which ends if the names are unusual.
#[inline]
fn ask<'a>(
    cache: Option<&NameCache>,
    hope: &mut Option<Fingerprint>,
    names: impl Iterator<Item = Item<'a>>,
    are_distinct: impl FnOnce() -> bool,
) -> Option<Arc<Listpack>> {
    match cache?.sight((*hope)?, names, are_distinct) {
        Sighting::Listed(list) => return Some(list),
        Sighting::Repeated => {}
        Sighting::Unusual => *hope = None,
    }
    None
}

impl Encoding {
    /// A hash without fields.
    #[inline]
    pub(super) fn empty() -> Self {
        Self::Packed(Listpack::new(), Some(Fingerprint::default()))
    }

    /// Finishes a listpack that was made in one piece, and whose names may repeat.
    pub(super) fn check_and_share(
        &mut self,
        cache: Option<&NameCache>,
    ) -> Result<(), ContentError> {
        let Self::Packed(pairs, hope) = self else { return Ok(()) };
        let (fingerprint, are_distinct) = Fingerprint::with_check(names_of(pairs));
        let require_distinct =
            || if are_distinct { Ok(()) } else { packed::require_distinct(names_of(pairs)) };
        *hope = Some(fingerprint);
        if may_share(pairs.len() / 2, pairs.size_bytes())
            && let Some(names) = ask(cache, hope, names_of(pairs), || require_distinct().is_ok())
            && let Some(record) = Record::new(names, pairs)
        {
            *self = Self::Shared(record, *hope);
            return Ok(());
        }
        require_distinct()
    }

    /// Sets `field`, and says whether it is new, unless the hash is a table or has no room.
    #[inline]
    pub(super) fn insert_if_small(
        &mut self,
        field: &[u8],
        value: &[u8],
        cache: Option<&NameCache>,
    ) -> Option<bool> {
        let added_bytes = field.len() + value.len();
        let (field, value) = (Item::Bytes(field), Item::Bytes(value));
        if let Self::Shared(record, fingerprint) = self {
            if record.as_bytes().len() + added_bytes > RECORD_BYTES_MAX {
                *self = Self::Packed(record.to_listpack(), None);
            } else if let Some(is_new) = record.set(field, value) {
                if is_new {
                    *fingerprint = fingerprint.map(|earlier| earlier.then(field));
                }
                return Some(is_new);
            } else {
                self.add_unlisted(field, value, cache);
                return Some(true);
            }
        }
        let Self::Packed(pairs, hope) = self else { return None };
        if !packed::has_room(pairs, added_bytes) {
            return None;
        }
        if let Some(position) = pairs.find(field, 2) {
            pairs.replace(pairs.after(position), value);
            return Some(false);
        }
        *hope = hope.map(|earlier| earlier.then(field));
        if may_share(pairs.len() / 2 + 1, pairs.size_bytes() + added_bytes)
            && let Some(names) = ask(cache, hope, names_of(pairs).chain([field]), || true)
            && let Some(mut record) = Record::new(names, pairs)
            && record.set(field, value).is_some()
        {
            *self = Self::Shared(record, *hope);
        } else {
            pairs.insert_many(pairs.end(), [field, value]);
        }
        Some(true)
    }

    /// Adds to a record a field that is not the next in its list.
    fn add_unlisted(&mut self, field: Item<'_>, value: Item<'_>, cache: Option<&NameCache>) {
        let Self::Shared(record, fingerprint) = self else {
            unreachable!("only a record has a list")
        };
        let own_names = || record.pairs().map(|(name, _)| name);
        let earlier = fingerprint.unwrap_or_else(|| Fingerprint::of(own_names()));
        let mut hope = Some(earlier.then(field));
        if let Some(names) = ask(cache, &mut hope, own_names().chain([field]), || true)
            && record.set_names(names)
            && record.set(field, value).is_some()
        {
            *fingerprint = hope;
        } else {
            let mut pairs = record.to_listpack();
            pairs.insert_many(pairs.end(), [field, value]);
            *self = Self::Packed(pairs, hope);
        }
    }

    /// Removes `field`, and says whether it was there.
    pub(super) fn remove(&mut self, field: &[u8]) -> bool {
        match self {
            Self::Packed(pairs, hope) => {
                let Some(position) = pairs.find(Item::Bytes(field), 2) else { return false };
                pairs.remove(position, 2);
                // A fingerprint cannot lose a name.
                *hope = None;
                true
            }
            Self::Shared(record, fingerprint) => {
                if !record.remove(Item::Bytes(field)) {
                    return false;
                }
                *fingerprint = None;
                if record.is_empty() {
                    *self = Self::empty();
                } else if record.gap_count() > GAPS_A_VALUE_MAX * record.len() {
                    *self = Self::Packed(record.to_listpack(), None);
                }
                true
            }
            Self::Table(cells) => cells.remove(field),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_with_the_fingerprint_of_others_do_not_get_their_list() {
        let cache = NameCache::new();
        let add = |fields: &mut Encoding, name| fields.insert_if_small(name, b"v", Some(&cache));
        let common = (0..100).map(|_| {
            let mut fields = Encoding::empty();
            assert_eq!([add(&mut fields, b"a"), add(&mut fields, b"b")], [Some(true); 2]);
            fields
        });
        let common = Vec::from_iter(common);
        assert!(matches!(common[99], Encoding::Shared(..)));

        let forged = Some(Fingerprint::default().then("a".into()));
        let mut fields = Encoding::Packed(Listpack::from_iter(["x", "v"]), forged);
        add(&mut fields, b"b");
        let Encoding::Packed(pairs, _) = fields else { panic!("it took the list") };
        assert_eq!(pairs, Listpack::from_iter(["x", "v", "b", "v"]));
    }
}
