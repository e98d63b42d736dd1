//! The hash: fields and values, alternating in a listpack while they are few and short, and in a
//! table from then on. It never converts back. A small hash whose names are common shares them with
//! others, which no caller sees. Fields may have deadlines, which are kept beside them.

mod deadlines;
mod draw;
pub(crate) mod frozen;
mod iter;
mod live;
mod name_cache;
mod relocation;
mod small;

use std::borrow::Cow;
use std::{fmt, mem};

use ziplist::{Item, Listpack, ListpackView, Record};

use self::deadlines::Deadlines;
pub use self::iter::HashIter;
pub use self::live::LiveFields;
use self::name_cache::Fingerprint;
pub use self::name_cache::NameCache;
use crate::cells::{Cells, Pair};
use crate::{ContentError, Limits, packed, picks};

/// A map from byte strings to byte strings.
///
/// ```
/// use kermes_object::{Hash, Item, Limits};
///
/// let (mut user, limits) = (Hash::new(), Limits::default());
/// user.insert(b"born", b"1815", &limits);
/// assert_eq!(user.encoding(), "listpack");
/// user.insert(b"notes", &[b'x'; 65], &limits);
/// assert_eq!(user.encoding(), "hashtable");
/// assert_eq!(user.get(b"born"), Some(Item::Int(1815)));
/// ```
#[doc(alias("hashTypeSet", "hashTypeConvert"))]
#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    Plain(Encoding),
    /// At least one field has a deadline.
    Timed(Box<(Encoding, Deadlines)>),
}

#[derive(Clone)]
enum Encoding {
    /// With the fingerprint of the names, for as long as there is hope of sharing them.
    Packed(Listpack, Option<Fingerprint>),
    /// With that fingerprint too, unless a removal has outdated it.
    Shared(Record, Option<Fingerprint>),
    Table(Cells),
}

const _: () = assert!(size_of::<Hash>() <= 24);

#[inline]
fn items(pair: &Pair) -> (Item<'_>, Item<'_>) {
    (Item::Bytes(pair.key()), Item::Bytes(pair.value()))
}

impl Hash {
    /// The latest deadline that Redis allows a field, in the year 4199.
    pub const DEADLINE_MAX_MS: i64 = (1 << 46) - 1;

    #[inline]
    fn fields(&self) -> &Encoding {
        match &self.0 {
            Form::Plain(fields) => fields,
            Form::Timed(timed) => &timed.0,
        }
    }

    #[inline]
    fn fields_mut(&mut self) -> &mut Encoding {
        match &mut self.0 {
            Form::Plain(fields) => fields,
            Form::Timed(timed) => &mut timed.0,
        }
    }

    #[inline]
    fn take_fields(&mut self) -> Encoding {
        mem::replace(self.fields_mut(), Encoding::empty())
    }

    #[inline]
    fn deadlines(&self) -> Option<&Deadlines> {
        if let Form::Timed(timed) = &self.0 { Some(&timed.1) } else { None }
    }

    /// An empty hash.
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty hash in the encoding that suits `capacity` fields.
    pub fn with_capacity(capacity: usize, limits: &Limits) -> Self {
        if capacity > limits.hash_max_listpack_entries {
            return Self(Form::Plain(Encoding::Table(Cells::with_capacity(capacity, limits.seed))));
        }
        Self::default()
    }

    /// The name that `OBJECT ENCODING` gives.
    pub fn encoding(&self) -> &'static str {
        match self.fields() {
            Encoding::Table(_) => "hashtable",
            _ if self.deadlines().is_some() => "listpackex",
            _ => "listpack",
        }
    }

    /// Whether the hash has not converted to a table.
    #[inline]
    pub fn is_small(&self) -> bool {
        !matches!(self.fields(), Encoding::Table(_))
    }

    /// The number of fields.
    #[inline]
    pub fn len(&self) -> usize {
        match self.fields() {
            Encoding::Packed(listpack, _) => listpack.len() / 2,
            Encoding::Shared(record, _) => record.len(),
            Encoding::Table(cells) => cells.table().len(),
        }
    }

    /// Whether there are no fields.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The value of `field`.
    #[inline]
    pub fn get(&self, field: &[u8]) -> Option<Item<'_>> {
        match self.fields() {
            Encoding::Packed(listpack, _) => {
                Some(listpack.item_at(listpack.after(listpack.find(Item::Bytes(field), 2)?)))
            }
            Encoding::Shared(record, _) => record.get(Item::Bytes(field)),
            Encoding::Table(cells) => cells.get(field).map(Item::Bytes),
        }
    }

    /// Whether `field` is there.
    pub fn contains(&self, field: &[u8]) -> bool {
        self.get(field).is_some()
    }

    /// Sets `field` to `value`, without a deadline, and says whether the field is new.
    #[inline]
    pub fn insert(&mut self, field: &[u8], value: &[u8], limits: &Limits) -> bool {
        self.clear_deadline(field);
        self.insert_keeping_deadline(field, value, limits)
    }

    /// Like [`insert`](Self::insert), but a field that has a deadline keeps it.
    pub fn insert_keeping_deadline(&mut self, field: &[u8], value: &[u8], limits: &Limits) -> bool {
        let cache = limits.hash_name_cache.as_ref();
        if self.is_small()
            && field.len().max(value.len()) <= limits.hash_max_listpack_value
            && let Some(is_new) = self.fields_mut().insert_if_small(field, value, cache)
        {
            self.convert_if_too_long(limits);
            return is_new;
        }
        self.convert_to_table(0, limits).insert(field, value)
    }

    /// Sets each field to its value, and says how many fields are new. More pairs than a listpack
    /// may hold make a table, even if fields repeat.
    pub fn insert_many<'a>(
        &mut self,
        pairs: impl IntoIterator<Item = (&'a [u8], &'a [u8]), IntoIter: ExactSizeIterator>,
        limits: &Limits,
    ) -> usize {
        let pairs = pairs.into_iter();
        if pairs.len() > limits.hash_max_listpack_entries {
            self.convert_to_table(pairs.len(), limits);
        } else if pairs.len() > 1 && self.is_small() && self.is_empty() {
            return self.fill(&Vec::from_iter(pairs), limits);
        }
        pairs.filter(|(field, value)| self.insert(field, value, limits)).count()
    }

    /// Gives an empty hash its first fields. It does so in one piece if it can, as a load does.
    fn fill(&mut self, pairs: &[(&[u8], &[u8])], limits: &Limits) -> usize {
        let lens = pairs.iter().flat_map(|(field, value)| [field.len(), value.len()]);
        let (longest, sum) = lens.fold((0, 0), |(longest, sum), len| (len.max(longest), sum + len));
        if longest <= limits.hash_max_listpack_value
            && let Encoding::Packed(listpack, _) = self.fields_mut()
            && packed::has_room(listpack, sum)
        {
            let items = pairs.iter().flat_map(|&(field, value)| [field, value]);
            listpack.insert_many(listpack.end(), items.map(Item::Bytes));
            if self.fields_mut().check_and_share(limits.hash_name_cache.as_ref()).is_ok() {
                return pairs.len();
            }
            *self = Self::new();
        }
        pairs.iter().filter(|(field, value)| self.insert(field, value, limits)).count()
    }

    #[inline]
    fn convert_if_too_long(&mut self, limits: &Limits) {
        if self.len() > limits.hash_max_listpack_entries {
            self.convert_to_table(0, limits);
        }
    }

    #[inline]
    fn convert_to_table(&mut self, capacity: usize, limits: &Limits) -> &mut Cells {
        if self.is_small() {
            let mut cells = Cells::with_capacity(capacity.max(self.len()), limits.seed);
            for (field, value) in self.iter() {
                cells.insert(&field.text(), &value.text());
            }
            *self.fields_mut() = Encoding::Table(cells);
        }
        let Encoding::Table(cells) = self.fields_mut() else { unreachable!("converted above") };
        cells
    }

    /// Removes `field`, and says whether it was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        self.clear_deadline(field);
        self.fields_mut().remove(field)
    }

    /// The last Unix millisecond in which `field` lives, if it has one. A hash knows no clock:
    /// [`at`](Self::at) hides expired fields, and [`pop_expired`](Self::pop_expired) removes them.
    #[inline]
    pub fn deadline_ms(&self, field: &[u8]) -> Option<i64> {
        self.deadlines()?.get(field)
    }

    /// The earliest deadline of any field.
    #[inline]
    pub fn first_deadline_ms(&self) -> Option<i64> {
        self.deadlines()?.first_ms()
    }

    /// Gives `field` a deadline, which is brought between 1 and
    /// [`DEADLINE_MAX_MS`](Self::DEADLINE_MAX_MS). Says whether the field is there.
    pub fn set_deadline(&mut self, field: &[u8], deadline_ms: i64, limits: &Limits) -> bool {
        if self.get(field).is_none() {
            return false;
        }
        if self.deadlines().is_none() {
            self.0 = Form::Timed((self.take_fields(), Deadlines::Packed(Listpack::new())).into());
        }
        let Form::Timed(timed) = &mut self.0 else { unreachable!("converted above") };
        timed.1.set(field, deadline_ms.clamp(1, Self::DEADLINE_MAX_MS), limits);
        true
    }

    /// Takes away the deadline of `field`, and says whether it had one.
    #[inline]
    pub fn clear_deadline(&mut self, field: &[u8]) -> bool {
        let Form::Timed(timed) = &mut self.0 else { return false };
        let had_one = timed.1.remove(field);
        if timed.1.len() == 0 {
            self.0 = Form::Plain(self.take_fields());
        }
        had_one
    }

    /// Removes and returns the field with the first deadline, if that lies before `now_ms`.
    pub fn pop_expired(&mut self, now_ms: i64) -> Option<Vec<u8>> {
        self.first_deadline_ms().filter(|&deadline_ms| deadline_ms < now_ms)?;
        let field = self.deadlines()?.first_field()?.text().to_vec();
        self.remove(&field);
        Some(field)
    }

    /// The fields with their values. A small hash gives them in the order of their arrival.
    #[inline]
    pub fn iter(&self) -> HashIter<'_> {
        HashIter::new(self)
    }

    /// Calls `visit` on the fields at `cursor`, and returns the next cursor.
    ///
    /// A scan starts at 0 and ends when 0 comes back. It visits every field that was there all
    /// along, some perhaps twice. A small hash is visited whole in one step.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Item<'a>, Item<'a>)) -> u64 {
        if let Encoding::Table(cells) = self.fields() {
            let table = cells.table();
            return table
                .scan(cursor, |pair| visit(Item::Bytes(pair.key()), Item::Bytes(pair.value())));
        }
        self.iter().for_each(|(field, value)| visit(field, value));
        0
    }

    /// A field and its value, each field as likely as any other.
    /// `below(n)` must give a random number from 0 to `n - 1`.
    pub fn random(&self, below: impl FnMut(usize) -> usize) -> Option<(Item<'_>, Item<'_>)> {
        match self.fields() {
            Encoding::Packed(listpack, _) => {
                let field = listpack.seek(2 * picks::index(self.len(), below)?)?;
                listpack.iter_between(field, listpack.end()).pairs().next()
            }
            Encoding::Shared(record, _) => record.pairs().nth(picks::index(record.len(), below)?),
            Encoding::Table(cells) => cells.table().random(below).map(items),
        }
    }

    /// Independent random picks, without end unless the hash is empty. Each takes O(1).
    pub fn random_repeated(
        &self,
        below: impl FnMut(usize) -> usize,
    ) -> impl Iterator<Item = (Item<'_>, Item<'_>)> {
        self.at(i64::MIN).random_repeated(below)
    }

    /// `count` different fields with their values, or all if there are fewer.
    pub fn random_distinct(
        &self,
        count: usize,
        below: impl FnMut(usize) -> usize,
    ) -> Vec<(Item<'_>, Item<'_>)> {
        match self.fields() {
            Encoding::Table(cells) => {
                cells.random_distinct(count, below).into_iter().map(items).collect()
            }
            _ => picks::distinct(self.iter(), self.len(), count, below),
        }
    }

    #[inline]
    pub(crate) fn packed_bytes(&self) -> Option<&[u8]> {
        match self.fields() {
            Encoding::Packed(listpack, _) => Some(listpack.as_bytes()),
            Encoding::Shared(record, _) => Some(record.as_bytes()),
            Encoding::Table(_) => None,
        }
    }

    #[inline]
    pub(crate) fn prefetch_member(&self, step: usize, hash: u64) -> bool {
        matches!(self.fields(), Encoding::Table(cells) if cells.table().prefetch_step(step, hash))
    }

    pub(crate) fn as_cells_mut(&mut self) -> Option<&mut Cells> {
        if let Encoding::Table(cells) = self.fields_mut() { Some(cells) } else { None }
    }

    /// The shape of the table, if this hash has one.
    pub fn table_stats(&self) -> Option<dict::Stats> {
        let Encoding::Table(cells) = self.fields() else { return None };
        Some(cells.table().stats())
    }

    /// About how many bytes the hash holds on the heap, not counting names that it shares.
    pub fn memory_usage(&self) -> usize {
        let fields = match self.fields() {
            Encoding::Packed(listpack, _) => listpack.size_bytes(),
            Encoding::Shared(record, _) => record.as_bytes().len(),
            Encoding::Table(cells) => cells.memory_usage(),
        };
        let boxed = size_of::<(Encoding, Deadlines)>();
        fields + self.deadlines().map_or(0, |deadlines| boxed + deadlines.memory_usage())
    }

    /// About how many allocations dropping the hash frees.
    #[inline]
    pub fn free_effort(&self) -> usize {
        if self.is_small() { 1 } else { self.len() }
    }

    /// The listpack of fields and values that a dump stores, if the hash is one. It has no deadlines.
    /// A hash that [shares its names](NameCache) is none, and has [`to_listpack`](Self::to_listpack).
    #[inline]
    pub fn as_listpack(&self) -> Option<&ListpackView> {
        if let Encoding::Packed(listpack, _) = self.fields() { Some(listpack) } else { None }
    }

    /// The same for any hash that [is small](Self::is_small). It is put together if need be.
    #[inline]
    pub fn to_listpack(&self) -> Option<Cow<'_, ListpackView>> {
        match self.fields() {
            Encoding::Shared(record, _) => Some(Cow::Owned(record.to_listpack())),
            _ => self.as_listpack().map(Cow::Borrowed),
        }
    }

    /// The hash whose fields and values alternate in `listpack`. As in Redis, only the number of
    /// fields decides whether it stays packed.
    ///
    /// # Errors
    /// If the last field has no value, or a field occurs twice.
    pub fn from_listpack(listpack: Listpack, limits: &Limits) -> Result<Self, ContentError> {
        if listpack.len() % 2 == 1 {
            return Err(ContentError::OddLength);
        }
        let mut fields = Encoding::Packed(listpack, None);
        fields.check_and_share(limits.hash_name_cache.as_ref())?;
        let mut hash = Self(Form::Plain(fields));
        hash.convert_if_too_long(limits);
        Ok(hash)
    }
}

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Plain(Encoding::empty()))
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_map().entries(self).finish()
    }
}

/// Hashes are equal if their fields, values and deadlines are, whatever their encodings.
impl PartialEq for Hash {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len()
            && self.iter().all(|(field, value)| {
                let field = &*field.text();
                other.get(field) == Some(value)
                    && other.deadline_ms(field) == self.deadline_ms(field)
            })
    }
}

impl Eq for Hash {}

impl<'a> IntoIterator for &'a Hash {
    type Item = (Item<'a>, Item<'a>);
    type IntoIter = HashIter<'a>;

    fn into_iter(self) -> HashIter<'a> {
        self.iter()
    }
}

/// Uses the default [`Limits`]. A field that comes twice keeps its last value.
impl<F: AsRef<[u8]>, V: AsRef<[u8]>> Extend<(F, V)> for Hash {
    fn extend<I: IntoIterator<Item = (F, V)>>(&mut self, elements: I) {
        let limits = Limits::default();
        for (field, value) in elements {
            self.insert(field.as_ref(), value.as_ref(), &limits);
        }
    }
}

/// Uses the default [`Limits`].
impl<F: AsRef<[u8]>, V: AsRef<[u8]>> FromIterator<(F, V)> for Hash {
    fn from_iter<I: IntoIterator<Item = (F, V)>>(elements: I) -> Self {
        let mut hash = Self::new();
        hash.extend(elements);
        hash
    }
}
