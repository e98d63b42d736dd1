//! The set: an intset while its members are few integers, a listpack while they are few short
//! strings, and a table from then on. It never converts back.

mod algebra;
mod draw;
pub(crate) mod frozen;
mod iter;

use std::fmt;

use intset::IntSet;
use ziplist::{Item, Listpack, ListpackView};

pub use self::iter::SetIter;
use crate::cells::{Cells, Pair};
use crate::{ContentError, Limits, packed, picks};

/// Whatever the configuration allows, an intset stays well below the count that it can express.
const INTSET_ENTRIES_MAX: usize = 1 << 30;

/// A set of byte strings.
///
/// ```
/// use kermes_object::{Limits, Set};
///
/// let (mut numbers, limits) = (Set::new(), Limits::default());
/// numbers.insert(b"5", &limits);
/// assert_eq!(numbers.encoding(), "intset");
/// numbers.insert(b"seven", &limits);
/// assert_eq!(numbers.encoding(), "listpack");
/// assert!(numbers.contains(b"5") && !numbers.contains(b"05"));
/// ```
#[doc(alias("setTypeAdd", "setTypeConvert"))]
#[derive(Clone)]
pub struct Set(Encoding);

#[derive(Clone)]
enum Encoding {
    Ints(IntSet),
    Packed(Listpack),
    Table(Cells),
}

const _: () = assert!(size_of::<Set>() <= 16);

#[inline]
fn member_of(pair: &Pair) -> Item<'_> {
    Item::Bytes(pair.key())
}

impl Set {
    /// An empty set.
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty set that expects `capacity` members.
    pub fn with_capacity(capacity: usize, limits: &Limits) -> Self {
        if capacity > limits.set_max_intset_entries.max(limits.set_max_listpack_entries) {
            return Self(Encoding::Table(Cells::with_capacity(capacity, limits.seed)));
        }
        let mut set = Self::default();
        if capacity > limits.set_max_intset_entries {
            set.0 = Encoding::Packed(Listpack::new());
        }
        set
    }

    /// The name that `OBJECT ENCODING` gives.
    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Encoding::Ints(_) => "intset",
            Encoding::Packed(_) => "listpack",
            Encoding::Table(_) => "hashtable",
        }
    }

    /// The number of members.
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Encoding::Ints(ints) => ints.len(),
            Encoding::Packed(listpack) => listpack.len(),
            Encoding::Table(cells) => cells.table().len(),
        }
    }

    /// Whether there are no members.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether `member` is in the set.
    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        self.contains_item(Item::Bytes(member))
    }

    #[inline]
    fn contains_item(&self, member: Item<'_>) -> bool {
        match &self.0 {
            Encoding::Ints(ints) => member.to_int().is_some_and(|number| ints.contains(number)),
            Encoding::Packed(listpack) => listpack.find(member, 1).is_some(),
            Encoding::Table(cells) => cells.get(&member.text()).is_some(),
        }
    }

    /// Adds `member`, and says whether it is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8], limits: &Limits) -> bool {
        self.insert_item(Item::Bytes(member), limits)
    }

    fn insert_item(&mut self, member: Item<'_>, limits: &Limits) -> bool {
        let packable = |len: usize, longest: Item<'_>| {
            len < limits.set_max_listpack_entries
                && longest.text_len() <= limits.set_max_listpack_value
        };
        match &mut self.0 {
            Encoding::Table(cells) => return cells.insert(&member.text(), &[]),
            Encoding::Ints(ints) => {
                if let Some(number) = member.to_int() {
                    let is_new = ints.insert(number);
                    if is_new {
                        self.convert_if_over_limit(self.len(), limits);
                    }
                    return is_new;
                }
                let (len, members) = (ints.len(), ints.iter().map(Item::Int));
                if members.clone().chain([member]).all(|member| packable(len, member)) {
                    self.0 = Encoding::Packed(members.collect());
                    return self.insert_item(member, limits);
                }
            }
            Encoding::Packed(listpack) => {
                if listpack.find(member, 1).is_some() {
                    return false;
                }
                if packable(listpack.len(), member) && packed::has_room(listpack, member.text_len())
                {
                    listpack.push_back(member);
                    return true;
                }
            }
        }
        self.convert_to_table(self.len() + 1, limits);
        self.insert_item(member, limits)
    }

    /// Adds `members`, and says how many are new. More of them than the present encoding may hold
    /// make it convert, even if they repeat.
    pub fn insert_many<'a>(
        &mut self,
        members: impl IntoIterator<Item = &'a [u8], IntoIter: ExactSizeIterator>,
        limits: &Limits,
    ) -> usize {
        let mut members = members.into_iter().peekable();
        let count = members.len();
        if !self.is_empty() {
            self.convert_if_over_limit(count, limits);
        } else if count > limits.set_max_listpack_entries
            && members.peek().is_some_and(|first| Item::Bytes(first).to_int().is_none())
        {
            self.convert_to_table(count, limits);
        } else if count > limits.set_max_intset_entries {
            *self = Self::with_capacity(count, limits);
        }
        members.filter(|member| self.insert(member, limits)).count()
    }

    /// Makes a table if the present encoding may not hold `len` members.
    #[inline]
    fn convert_if_over_limit(&mut self, len: usize, limits: &Limits) {
        let len_max = match self.0 {
            Encoding::Ints(_) => limits.set_max_intset_entries.min(INTSET_ENTRIES_MAX),
            Encoding::Packed(_) => limits.set_max_listpack_entries,
            Encoding::Table(_) => return,
        };
        if len > len_max {
            self.convert_to_table(len, limits);
        }
    }

    fn convert_to_table(&mut self, capacity: usize, limits: &Limits) {
        let mut cells = Cells::with_capacity(capacity, limits.seed);
        for member in self.iter() {
            cells.insert(&member.text(), &[]);
        }
        self.0 = Encoding::Table(cells);
    }

    /// Removes `member`, and says whether it was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let item = Item::Bytes(member);
        match &mut self.0 {
            Encoding::Ints(ints) => item.to_int().is_some_and(|number| ints.remove(number)),
            Encoding::Packed(listpack) => {
                let Some(position) = listpack.find(item, 1) else { return false };
                listpack.remove(position, 1);
                true
            }
            Encoding::Table(cells) => cells.remove(member),
        }
    }

    /// Removes a random member, and returns what `take` makes of it.
    pub fn pop_random<R>(
        &mut self,
        below: impl FnMut(usize) -> usize,
        take: impl FnOnce(Item<'_>) -> R,
    ) -> Option<R> {
        Some(match &mut self.0 {
            Encoding::Ints(ints) => {
                let number = ints.get(picks::index(ints.len(), below)?)?;
                ints.remove(number);
                take(Item::Int(number))
            }
            Encoding::Packed(listpack) => {
                let position = listpack.seek(picks::index(listpack.len(), below)?)?;
                let taken = take(listpack.item_at(position));
                listpack.remove(position, 1);
                taken
            }
            Encoding::Table(cells) => cells.pop_random(below, |pair| take(member_of(pair)))?,
        })
    }

    /// The members. A small set of integers gives them in ascending order.
    #[inline]
    pub fn iter(&self) -> SetIter<'_> {
        SetIter::new(self)
    }

    /// Calls `visit` on the members at `cursor`, and returns the next cursor, with the guarantees
    /// of [`Hash::scan`](crate::Hash::scan).
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Item<'a>)) -> u64 {
        if let Some(cells) = self.as_cells() {
            return cells.table().scan(cursor, |pair| visit(member_of(pair)));
        }
        self.iter().for_each(visit);
        0
    }

    /// A member, each as likely as any other.
    /// `below(n)` must give a random number from 0 to `n - 1`.
    pub fn random(&self, below: impl FnMut(usize) -> usize) -> Option<Item<'_>> {
        match &self.0 {
            Encoding::Ints(ints) => ints.get(picks::index(ints.len(), below)?).map(Item::Int),
            Encoding::Packed(listpack) => listpack.get(picks::index(listpack.len(), below)?),
            Encoding::Table(cells) => cells.table().random(below).map(member_of),
        }
    }

    /// Independent random picks, without end unless the set is empty. Each takes O(1).
    pub fn random_repeated<'a>(
        &'a self,
        mut below: impl FnMut(usize) -> usize,
    ) -> impl Iterator<Item = Item<'a>> {
        let unpacked: Vec<_> = self.as_listpack().into_iter().flatten().collect();
        std::iter::from_fn(move || match picks::index(unpacked.len(), &mut below) {
            Some(index) => Some(unpacked[index]),
            None => self.random(&mut below),
        })
    }

    /// `count` different members, or all if there are fewer.
    pub fn random_distinct(
        &self,
        count: usize,
        below: impl FnMut(usize) -> usize,
    ) -> Vec<Item<'_>> {
        match self.as_cells() {
            Some(cells) => cells.random_distinct(count, below).into_iter().map(member_of).collect(),
            None => picks::distinct(self.iter(), self.len(), count, below),
        }
    }

    #[inline]
    fn as_cells(&self) -> Option<&Cells> {
        if let Encoding::Table(cells) = &self.0 { Some(cells) } else { None }
    }

    #[inline]
    pub(crate) fn packed_bytes(&self) -> Option<&[u8]> {
        match &self.0 {
            Encoding::Ints(ints) => Some(ints.as_bytes()),
            Encoding::Packed(listpack) => Some(listpack.as_bytes()),
            Encoding::Table(_) => None,
        }
    }

    #[inline]
    pub(crate) fn prefetch_member(&self, step: usize, hash: u64) -> bool {
        self.as_cells().is_some_and(|cells| cells.table().prefetch_step(step, hash))
    }

    pub(crate) fn as_cells_mut(&mut self) -> Option<&mut Cells> {
        if let Encoding::Table(cells) = &mut self.0 { Some(cells) } else { None }
    }

    /// The shape of the table, if this set has one.
    pub fn table_stats(&self) -> Option<dict::Stats> {
        self.as_cells().map(|cells| cells.table().stats())
    }

    /// About how many bytes the set holds on the heap.
    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Encoding::Ints(ints) => ints.as_bytes().len(),
            Encoding::Packed(listpack) => listpack.size_bytes(),
            Encoding::Table(cells) => cells.memory_usage(),
        }
    }

    /// About how many allocations dropping the set frees.
    #[inline]
    pub fn free_effort(&self) -> usize {
        self.as_cells().map_or(1, |cells| cells.table().len())
    }

    /// The intset that a dump stores, if the set is one.
    pub fn as_intset(&self) -> Option<&IntSet> {
        if let Encoding::Ints(ints) = &self.0 { Some(ints) } else { None }
    }

    /// The listpack that a dump stores, if the set is one.
    pub fn as_listpack(&self) -> Option<&ListpackView> {
        if let Encoding::Packed(listpack) = &self.0 { Some(listpack) } else { None }
    }

    /// The set of these integers.
    pub fn from_intset(ints: IntSet, limits: &Limits) -> Self {
        let mut set = Self(Encoding::Ints(ints));
        set.convert_if_over_limit(set.len(), limits);
        set
    }

    /// The set of the items of `listpack`. As in Redis, only their number decides whether it stays
    /// packed.
    ///
    /// # Errors
    /// If a member occurs twice.
    pub fn from_listpack(listpack: Listpack, limits: &Limits) -> Result<Self, ContentError> {
        packed::require_distinct(listpack.iter())?;
        let mut set = Self(Encoding::Packed(listpack));
        set.convert_if_over_limit(set.len(), limits);
        Ok(set)
    }
}

impl Default for Set {
    fn default() -> Self {
        Self(Encoding::Ints(IntSet::new()))
    }
}

impl fmt::Debug for Set {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self).finish()
    }
}

/// Sets are equal if their members are, whatever their encodings.
impl PartialEq for Set {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().all(|member| other.contains_item(member))
    }
}

impl Eq for Set {}

impl<'a> IntoIterator for &'a Set {
    type Item = Item<'a>;
    type IntoIter = SetIter<'a>;

    fn into_iter(self) -> SetIter<'a> {
        self.iter()
    }
}

/// Uses the default [`Limits`].
impl<M: AsRef<[u8]>> Extend<M> for Set {
    fn extend<I: IntoIterator<Item = M>>(&mut self, elements: I) {
        let limits = Limits::default();
        for member in elements {
            self.insert(member.as_ref(), &limits);
        }
    }
}

/// Uses the default [`Limits`].
impl<M: AsRef<[u8]>> FromIterator<M> for Set {
    fn from_iter<I: IntoIterator<Item = M>>(elements: I) -> Self {
        let mut set = Self::new();
        set.extend(elements);
        set
    }
}
