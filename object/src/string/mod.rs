//! The string type: an integer, a buffer that is edited in place, or a big shared one.

mod draw;
pub(crate) mod long;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Range;

use bytes::{Bytes, BytesMut};
use sds::Sds;

use crate::frozen::freezable::{Contents, Freezable};
use crate::number::parse_integer;
use crate::{Item, Text};

/// Redis calls a string up to this long `embstr`, since it shares an allocation with its header.
const EMBSTR_LEN_MAX: usize = 44;

/// An owned string value. Strings are equal if their texts are.
#[derive(Clone)]
pub struct Str(Encoding);

#[derive(Clone)]
enum Encoding {
    Int(i64),
    Editable(Sds),
    /// Boxed, to keep every value two words wide.
    Shared(Box<Bytes>),
    Long(Freezable<long::Buffer>),
}

/// The bytes, padded with zeros to at least `len`.
#[inline]
fn pad(bytes: &mut Sds, len: usize) -> &mut [u8] {
    if len > bytes.len() {
        bytes.resize(len, 0);
    }
    bytes
}

/// A borrowed string value. Each variant stands for its text, and is compared by that.
#[doc(alias("REDIS_ENCODING_EMBSTR", "OBJ_ENCODING_EMBSTR", "createStringObject"))]
#[doc(alias = "tryObjectEncoding")]
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum StrRef<'a> {
    /// The decimal text of this number.
    Int(i64),
    /// Bytes that were stored whole.
    Fixed(&'a [u8]),
    /// Bytes in a buffer that can grow in place.
    Editable(&'a [u8]),
    /// Bytes that can be handed on without a copy.
    Shared(&'a Bytes),
}

impl Str {
    /// The string, borrowed.
    #[inline]
    pub fn view(&self) -> StrRef<'_> {
        match &self.0 {
            Encoding::Int(number) => StrRef::Int(*number),
            Encoding::Editable(bytes) => StrRef::Editable(bytes),
            Encoding::Shared(bytes) => StrRef::Shared(bytes),
            Encoding::Long(buffer) => buffer.view(),
        }
    }

    /// The string as a buffer to edit, which it stays from then on. Making it one may copy it,
    /// which [`edit_range`](Self::edit_range) and [`append`](Self::append) spare a long string.
    pub fn edit(&mut self) -> &mut Sds {
        match &mut self.0 {
            Encoding::Editable(_) => {}
            Encoding::Long(buffer) => self.0 = Encoding::Editable(buffer.take_editable()),
            _ => self.0 = Encoding::Editable(Sds::from(&*self.view().text())),
        }
        match &mut self.0 {
            Encoding::Editable(bytes) => bytes,
            _ => unreachable!("it was just converted"),
        }
    }

    /// Runs `change` on the bytes in `range`. A string that ends before it is padded with zeros.
    ///
    /// # Panics
    /// If `range` ends before it starts.
    #[inline]
    pub fn edit_range<R>(&mut self, range: Range<usize>, change: impl FnOnce(&mut [u8]) -> R) -> R {
        if let Encoding::Shared(bytes) = &mut self.0
            && range.end <= bytes.len()
            && bytes.is_unique()
        {
            let mut own = BytesMut::from(std::mem::take(&mut **bytes));
            let result = change(&mut own[range]);
            **bytes = own.freeze();
            return result;
        }
        match self.as_long() {
            Some(long) => long.edit_range(range, change),
            None => change(&mut pad(self.edit(), range.end)[range]),
        }
    }

    /// Adds `tail` at the end.
    pub fn append(&mut self, tail: &[u8]) {
        let len = self.view().len();
        match self.as_long() {
            Some(long) => long.edit_range(len..len + tail.len(), |end| end.copy_from_slice(tail)),
            None => match &self.0 {
                Encoding::Shared(bytes) => {
                    let mut joined = Sds::with_capacity(len + tail.len());
                    joined.extend_from_slice(bytes);
                    joined.extend_from_slice(tail);
                    *self = joined.into();
                }
                _ => self.edit().extend_from_slice(tail),
            },
        }
    }

    /// The bytes that the string holds on the heap.
    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Encoding::Int(_) => 0,
            Encoding::Editable(bytes) => bytes.allocation_size(),
            Encoding::Shared(bytes) => size_of::<Bytes>() + bytes.len(),
            Encoding::Long(buffer) => size_of::<long::Buffer>() + buffer.held_bytes(),
        }
    }
}

impl fmt::Debug for Str {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Str").field(&self.view()).finish()
    }
}

impl Default for Str {
    fn default() -> Self {
        Sds::new().into()
    }
}

impl PartialEq for Str {
    fn eq(&self, other: &Self) -> bool {
        self.view() == other.view()
    }
}

impl Eq for Str {}

impl Hash for Str {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.view().hash(state);
    }
}

impl From<&[u8]> for Str {
    fn from(text: &[u8]) -> Self {
        StrRef::new(text).into()
    }
}

impl From<Sds> for Str {
    fn from(bytes: Sds) -> Self {
        Self(Encoding::Editable(bytes))
    }
}

impl From<Bytes> for Str {
    fn from(bytes: Bytes) -> Self {
        Self(Encoding::Shared(Box::new(bytes)))
    }
}

impl From<StrRef<'_>> for Str {
    fn from(string: StrRef<'_>) -> Self {
        match string {
            StrRef::Int(number) => Self(Encoding::Int(number)),
            StrRef::Fixed(bytes) | StrRef::Editable(bytes) => Sds::from(bytes).into(),
            StrRef::Shared(bytes) => bytes.clone().into(),
        }
    }
}

impl<'a> StrRef<'a> {
    /// `Int` if `text` spells an integer exactly, and `Fixed` otherwise.
    #[inline]
    pub fn new(text: &'a [u8]) -> Self {
        parse_integer(text).map_or(Self::Fixed(text), Self::Int)
    }

    /// The same string as an element of a collection.
    #[inline]
    pub fn item(self) -> Item<'a> {
        match self {
            Self::Int(number) => Item::Int(number),
            Self::Fixed(bytes) | Self::Editable(bytes) => Item::Bytes(bytes),
            Self::Shared(bytes) => Item::Bytes(bytes),
        }
    }

    /// The text, without allocating.
    #[inline]
    pub fn text(self) -> Text<'a> {
        self.item().text()
    }

    /// The length of the text.
    #[inline]
    pub fn len(self) -> usize {
        self.item().text_len()
    }

    /// Whether the text is empty.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The integer that the text spells.
    #[inline]
    pub fn to_int(self) -> Option<i64> {
        self.item().to_int()
    }

    /// The name that `OBJECT ENCODING` gives.
    pub fn encoding(self) -> &'static str {
        match self {
            Self::Int(_) => "int",
            Self::Fixed(bytes) if bytes.len() <= EMBSTR_LEN_MAX => "embstr",
            _ => "raw",
        }
    }
}

/// As for an [`Item`].
impl fmt::Display for StrRef<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.item(), formatter)
    }
}

impl PartialEq for StrRef<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.item() == other.item()
    }
}

impl Eq for StrRef<'_> {}

impl Hash for StrRef<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.item().hash(state);
    }
}

impl<'a, T: AsRef<[u8]> + ?Sized> From<&'a T> for StrRef<'a> {
    #[inline]
    fn from(text: &'a T) -> Self {
        Self::new(text.as_ref())
    }
}
