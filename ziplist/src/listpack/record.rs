//! A listpack of names and values, split in two so that many records can share the names.
//!
//! ```text
//! names   a listpack, shared                      │ "id" │ "name" │ "city" │ "born" │ "died" │
//! values  size: u32 │ count: u16 │ gaps: u16      │ 7    │ "Ada"  │ gap    │ 1815   │
//! ```
//!
//! The n-th place belongs to the n-th name, and the places may end before the names do. A value is
//! the body of a listpack's entry: it has no back length, since a record is only walked forwards.
//! A removed value leaves a gap of one byte, which keeps the later ones under their names.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;
use std::sync::Arc;

use super::buffer::Buffer;
use super::entry::{self, Encoded};
use super::{COUNT_FIELD, END_MARK, HEADER_SIZE, Iter, Listpack, ListpackView};
use crate::Item;

const GAPS_FIELD: Range<usize> = 6..8;
const VALUES_START: usize = GAPS_FIELD.end;
/// No body starts with this byte.
const GAP: u8 = END_MARK;

/// Names with their values, in order, where the names are in a list that others may share.
///
/// A record can only grow by the name that comes next in its list. The names must be distinct.
///
/// ```
/// use std::sync::Arc;
/// use kermes_ziplist::{Item, Listpack, Record};
///
/// let names = Arc::new(Listpack::from_iter(["name", "born", "died"]));
/// let mut ada = Record::new(names, &Listpack::from_iter(["name", "Ada"])).unwrap();
/// assert_eq!(ada.set("died", 1852), None);
/// assert_eq!(ada.set("born", 1815), Some(true));
/// assert_eq!(ada.get("born"), Some(Item::Int(1815)));
/// assert_eq!(ada.to_listpack(), Listpack::from_iter(["name", "Ada", "born", "1815"]));
/// ```
///
/// # Panics
/// An edit panics if it would take the values to 4 GiB.
#[derive(Clone)]
pub struct Record {
    names: Arc<Listpack>,
    values: Buffer,
}

/// Where the value or the gap that starts at `start` ends.
#[inline(always)]
fn end_of_place(values: &[u8], start: usize) -> usize {
    if values[start] == GAP { start + 1 } else { entry::end_of_body(values, start) }
}

/// Fills in the size and the count, which a listpack and a record's values have in the same place.
#[inline]
fn with_header(mut bytes: Vec<u8>, count: usize) -> Box<[u8]> {
    let size = u32::try_from(bytes.len()).expect("a listpack is smaller than 4 GiB");
    bytes[..COUNT_FIELD.start].copy_from_slice(&size.to_le_bytes());
    bytes[COUNT_FIELD].copy_from_slice(&(count as u16).to_le_bytes());
    bytes.into()
}

impl Record {
    /// The most names that a record's list may have.
    pub const NAMES_MAX: usize = u16::MAX as usize / 2;

    /// The record of the names and values that alternate in `pairs`, if `names` starts with those
    /// names, encoded alike, and has no more than [`NAMES_MAX`](Self::NAMES_MAX).
    pub fn new(names: Arc<Listpack>, pairs: &ListpackView) -> Option<Self> {
        let count = pairs.len() / 2;
        if !(count..=Self::NAMES_MAX).contains(&names.len()) {
            return None;
        }
        // Exact, if each name has a short value.
        let size = (pairs.size_bytes() - count).saturating_sub(names.size_bytes()) + VALUES_START;
        let mut values = Vec::with_capacity(size);
        values.extend([0; VALUES_START]);
        let (mut listed, mut rest) =
            (&names.as_bytes()[HEADER_SIZE..], &pairs.as_bytes()[HEADER_SIZE..]);
        for _ in 0..count {
            rest = rest.strip_prefix(listed.split_off(..entry::end_of(listed, 0))?)?;
            values.extend_from_slice(&rest[..entry::end_of_body(rest, 0)]);
            rest = &rest[entry::end_of(rest, 0)..];
        }
        Some(Self { names, values: Buffer::new(with_header(values, count)) })
    }

    /// The whole list of names, with those that have no value here.
    #[inline]
    pub fn names(&self) -> &Arc<Listpack> {
        &self.names
    }

    /// Moves to another list, and closes the gaps. Says whether it could: as for [`new`](Self::new),
    /// `names` must start with the names that have values here.
    pub fn set_names(&mut self, names: Arc<Listpack>) -> bool {
        if self.gap_count() > 0 {
            return Self::new(names, &self.to_listpack()).map(|moved| *self = moved).is_some();
        }
        let used = &self.names.as_bytes()[HEADER_SIZE..self.names.boundary(self.len()).offset()];
        let fits =
            names.len() <= Self::NAMES_MAX && names.as_bytes()[HEADER_SIZE..].starts_with(used);
        if fits {
            self.names = names;
        }
        fits
    }

    /// The record's own allocation: its header and its values.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        self.values.bytes()
    }

    #[inline]
    fn counter(&self, field: Range<usize>) -> usize {
        let bytes = &self.as_bytes()[field];
        u16::from_le_bytes([bytes[0], bytes[1]]).into()
    }

    #[inline]
    fn set_counter(&mut self, field: Range<usize>, count: usize) {
        self.values.bytes_mut(field).copy_from_slice(&(count as u16).to_le_bytes());
    }

    /// The number of values.
    #[inline]
    pub fn len(&self) -> usize {
        self.counter(COUNT_FIELD)
    }

    /// Whether there are no values.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of gaps that removals have left.
    #[inline]
    pub fn gap_count(&self) -> usize {
        self.counter(GAPS_FIELD)
    }

    /// The offset of the value of `name`. Without one, the offset of the next name in the list.
    #[inline]
    fn find(&self, name: Item<'_>) -> Result<usize, usize> {
        match name.canonical() {
            Item::Int(number) => self.find_by(|item| item.is_number(number)),
            Item::Bytes(text) => self.find_by(|item| item.is_text(text)),
        }
    }

    #[inline]
    fn find_by(&self, matches: impl Fn(Item<'_>) -> bool) -> Result<usize, usize> {
        let (names, values) = (self.names.as_bytes(), self.as_bytes());
        let (mut name_at, mut value_at) = (HEADER_SIZE, VALUES_START);
        while value_at < values.len() {
            let (name, size) = entry::read(&names[name_at..]);
            if matches(name) && values[value_at] != GAP {
                return Ok(value_at);
            }
            (name_at, value_at) = (name_at + size, end_of_place(values, value_at));
        }
        Err(name_at)
    }

    /// The value of `name`.
    #[inline]
    pub fn get<'a>(&self, name: impl Into<Item<'a>>) -> Option<Item<'_>> {
        Some(entry::read(&self.as_bytes()[self.find(name.into()).ok()?..]).0)
    }

    /// Sets `name` to `value`, and says whether the name is new. If it is new and is not the next
    /// in the list, nothing changes and the answer is `None`.
    #[inline]
    pub fn set<'a>(
        &mut self,
        name: impl Into<Item<'a>>,
        value: impl Into<Item<'a>>,
    ) -> Option<bool> {
        let (name, value, end) = (name.into(), Encoded::new(value.into()), self.as_bytes().len());
        let place = match self.find(name) {
            Ok(start) => start..entry::end_of_body(self.as_bytes(), start),
            Err(next_at) => match &self.names.as_bytes()[next_at..] {
                [END_MARK] => return None,
                next if entry::read(next).0 != name => return None,
                _ => end..end,
            },
        };
        let is_new = place.is_empty();
        value.write_body(self.values.resize_range(place, value.body_size()));
        if is_new {
            self.set_counter(COUNT_FIELD, self.len() + 1);
        }
        Some(is_new)
    }

    /// Removes the value of `name`, and says whether there was one. The last place leaves no gap.
    pub fn remove<'a>(&mut self, name: impl Into<Item<'a>>) -> bool {
        let Ok(start) = self.find(name.into()) else { return false };
        let place = start..entry::end_of_body(self.as_bytes(), start);
        let gaps = usize::from(place.end < self.as_bytes().len());
        self.values.resize_range(place, gaps).fill(GAP);
        self.set_counter(COUNT_FIELD, self.len() - 1);
        self.set_counter(GAPS_FIELD, self.gap_count() + gaps);
        true
    }

    /// The body in each place, or `None` for a gap.
    #[inline]
    pub(crate) fn places(&self) -> impl Iterator<Item = Option<&[u8]>> {
        let mut rest = &self.as_bytes()[VALUES_START..];
        std::iter::from_fn(move || {
            let is_gap = *rest.first()? == GAP;
            let place = rest.split_off(..end_of_place(rest, 0))?;
            Some((!is_gap).then_some(place))
        })
    }

    /// The names that have values, with those.
    #[inline]
    pub fn pairs(&self) -> RecordPairs<'_> {
        RecordPairs { names: self.names.iter(), values: &self.as_bytes()[VALUES_START..] }
    }

    /// The listpack in which the names and the values alternate.
    pub fn to_listpack(&self) -> Listpack {
        let (names, mut name_at) = (self.names.as_bytes(), HEADER_SIZE);
        // Exact, if each name has a short value.
        let size = names.len() + self.as_bytes().len() - VALUES_START + self.len();
        let mut bytes = Vec::with_capacity(size);
        bytes.extend([0; HEADER_SIZE]);
        for place in self.places() {
            let name = name_at..entry::end_of(names, name_at);
            name_at = name.end;
            if let Some(body) = place {
                bytes.extend_from_slice(&names[name]);
                entry::push_with_back_length(&mut bytes, body);
            }
        }
        bytes.push(END_MARK);
        Listpack::trusting(with_header(bytes, 2 * self.len()))
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_map().entries(self.pairs()).finish()
    }
}

/// The names and values of a [`Record`].
#[derive(Clone)]
pub struct RecordPairs<'a> {
    names: Iter<'a>,
    values: &'a [u8],
}

impl<'a> RecordPairs<'a> {
    /// The next name that has a value, and the bytes from that value on.
    #[inline(always)]
    fn advance(&mut self) -> Option<(Item<'a>, &'a [u8])> {
        loop {
            let (is_gap, value) = (*self.values.first()? == GAP, self.values);
            let name = self.names.next()?;
            self.values = &value[end_of_place(value, 0)..];
            if !is_gap {
                return Some((name, value));
            }
        }
    }
}

impl<'a> Iterator for RecordPairs<'a> {
    type Item = (Item<'a>, Item<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        self.advance().map(|(name, value)| (name, entry::read(value).0))
    }

    #[inline]
    fn nth(&mut self, skipped: usize) -> Option<Self::Item> {
        for _ in 0..skipped {
            self.advance()?;
        }
        self.next()
    }
}

impl FusedIterator for RecordPairs<'_> {}

impl fmt::Debug for RecordPairs<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.clone()).finish()
    }
}
