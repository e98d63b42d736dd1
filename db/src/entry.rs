//! A key with its value and deadline, in one allocation.

mod draw;

use std::cell::Cell;
use std::sync::Arc;
use std::{fmt, mem};

use dict::{Element, Seed};
use object::frozen::{Frozen, Meter};
use object::{Bytes, Str, StrRef, Value, ValueRef};

use crate::Usage;

/// A longer string gets an allocation of its own, which replies share instead of copying.
const INLINE_MAX: usize = 4095;

/// The low bits of `flags` are the width of the deadline in bytes.
const DEADLINE_WIDTH: u8 = 0x0f;
/// The inline string is an integer, in four bytes or eight.
const INTEGER: u8 = 0x10;
/// The top three bits are the generation, which tells a snapshot whether it has saved the entry.
const GENERATION_SHIFT: u8 = 5;
const GENERATION: u8 = u8::MAX << GENERATION_SHIFT;
pub(crate) const GENERATIONS: u8 = 8;

#[derive(Debug, Clone)]
#[repr(C)]
struct Head {
    flags: u8,
    usage: Cell<Usage>,
}

fn is_big(value: &Value) -> bool {
    value.free_effort() > 4 || value.memory_usage() > 16 * 1024
}

/// A value that does not lie in its entry as bytes.
#[derive(Debug, Clone)]
enum Payload {
    Own(Value),
    /// A snapshot may be reading it. If so, the next change is made to a copy.
    Shared(Arc<Value>),
}

const _: () = assert!(size_of::<Payload>() == size_of::<Value>(), "sharing costs no room");

impl Default for Payload {
    fn default() -> Self {
        Self::Own(Str::default().into())
    }
}

impl Payload {
    #[inline]
    fn get(&self) -> &Value {
        match self {
            Self::Own(value) => value,
            Self::Shared(value) => value,
        }
    }

    /// The value, unless a snapshot is reading it.
    fn unshared(&mut self) -> Option<&mut Value> {
        match self {
            Self::Own(value) => Some(value),
            Self::Shared(value) => Arc::get_mut(value),
        }
    }

    #[inline]
    fn get_mut(&mut self) -> &mut Value {
        if matches!(self, Self::Shared(_))
            && let Self::Shared(shared) = mem::take(self)
        {
            *self = Self::Own(Arc::unwrap_or_clone(shared));
        }
        match self {
            Self::Own(value) => value,
            Self::Shared(_) => unreachable!("it has just been made our own"),
        }
    }
}

/// One key of a database, with its value and deadline.
#[derive(Clone)]
pub struct Entry(sds::Cell<Head, Payload>);

/// A deadline as it is stored. Six bytes last until the year 10889.
struct PackedDeadline {
    bytes: [u8; 8],
    width: u8,
}

impl PackedDeadline {
    #[inline]
    fn new(deadline_ms: Option<i64>) -> Self {
        let width = deadline_ms.map_or(0, |deadline| if deadline >> 48 == 0 { 6 } else { 8 });
        Self { bytes: deadline_ms.unwrap_or(0).to_le_bytes(), width }
    }

    #[inline]
    fn as_slice(&self) -> &[u8] {
        &self.bytes[..self.width.into()]
    }
}

/// The flag and the bytes of a string that fits in its entry. An integer's bytes go in `scratch`.
#[inline]
fn inline_form<'a>(string: StrRef<'a>, scratch: &'a mut [u8; 8]) -> Option<(u8, &'a [u8])> {
    match string {
        StrRef::Int(number) => {
            *scratch = number.to_le_bytes();
            Some((INTEGER, &scratch[..if i32::try_from(number).is_ok() { 4 } else { 8 }]))
        }
        StrRef::Fixed(bytes) if bytes.len() <= INLINE_MAX => Some((0, bytes)),
        _ => None,
    }
}

impl Entry {
    /// An entry that holds a copy of `string`.
    #[inline]
    pub fn string(key: &[u8], string: StrRef<'_>, deadline_ms: Option<i64>, usage: Usage) -> Self {
        if let Some((flags, bytes)) = inline_form(string, &mut [0; 8]) {
            return Self::build(key, flags, bytes, None, deadline_ms, usage);
        }
        let owned = match string {
            StrRef::Fixed(bytes) => Str::from(Bytes::copy_from_slice(bytes)),
            other => Str::from(other),
        };
        Self::new(key, owned.into(), deadline_ms, usage)
    }

    /// An entry that holds `value`.
    pub fn new(key: &[u8], value: Value, deadline_ms: Option<i64>, usage: Usage) -> Self {
        Self::build(key, 0, &[], Some(Payload::Own(value)), deadline_ms, usage)
    }

    #[inline]
    fn build(
        key: &[u8],
        flags: u8,
        inline: &[u8],
        value: Option<Payload>,
        deadline_ms: Option<i64>,
        usage: Usage,
    ) -> Self {
        let deadline = PackedDeadline::new(deadline_ms);
        let head = Head { flags: flags | deadline.width, usage: Cell::new(usage) };
        Self(sds::Cell::from_parts(head, key, &[deadline.as_slice(), inline], value))
    }

    /// The key.
    #[inline]
    pub fn key(&self) -> &[u8] {
        self.0.key()
    }

    /// The value.
    #[inline]
    pub fn value(&self) -> ValueRef<'_> {
        if let Some(value) = self.owned_value() {
            return value.view();
        }
        let inline = &self.0.value()[self.deadline_width()..];
        ValueRef::String(match (self.0.head().flags & INTEGER != 0, inline) {
            (true, &[a, b, c, d]) => StrRef::Int(i32::from_le_bytes([a, b, c, d]).into()),
            (true, &[a, b, c, d, e, f, g, h]) => {
                StrRef::Int(i64::from_le_bytes([a, b, c, d, e, f, g, h]))
            }
            _ => StrRef::Fixed(inline),
        })
    }

    /// The length of its string, if that lies in the entry as text.
    #[inline]
    pub(crate) fn inline_text_len(&self) -> Option<usize> {
        let is_text = self.0.payload().is_none() && self.0.head().flags & INTEGER == 0;
        is_text.then(|| self.0.value().len() - self.deadline_width())
    }

    /// The last Unix millisecond in which the key lives, if it has one.
    #[doc(alias("expires", "getExpire"))]
    #[inline]
    pub fn deadline_ms(&self) -> Option<i64> {
        if self.deadline_width() == 0 {
            return None;
        }
        match self.0.value()[..self.deadline_width()] {
            [a, b, c, d, e, f] => Some(i64::from_le_bytes([a, b, c, d, e, f, 0, 0])),
            ref bytes => bytes.first_chunk().copied().map(i64::from_le_bytes),
        }
    }

    /// How recently or how often the key was used.
    #[inline]
    pub fn usage(&self) -> Usage {
        self.0.head().usage.get()
    }

    /// Sets that. It is no change of the data, so it needs no `&mut`.
    #[inline]
    pub fn set_usage(&self, usage: Usage) {
        // A store would dirty the cache line even if it changed nothing.
        if usage != self.usage() {
            self.0.head().usage.set(usage);
        }
    }

    /// About how many bytes the entry and its value take.
    pub fn memory_usage(&self) -> usize {
        self.0.allocation_size() + self.owned_value().map_or(0, Value::memory_usage)
    }

    /// The value, unless it is a string that lies in the entry.
    #[inline]
    pub fn owned_value(&self) -> Option<&Value> {
        self.0.payload().map(Payload::get)
    }

    #[inline]
    pub(crate) fn generation(&self) -> u8 {
        self.0.head().flags >> GENERATION_SHIFT
    }

    #[inline]
    pub(crate) fn set_generation(&mut self, generation: u8) {
        let flags = &mut self.0.head_mut().flags;
        *flags = *flags & !GENERATION | generation << GENERATION_SHIFT;
    }

    /// A copy for a snapshot, which shares a big value instead of copying it.
    #[inline]
    pub(crate) fn share(&mut self) -> Self {
        if let Some(payload) = self.0.payload_mut()
            && matches!(payload, Payload::Own(value) if is_big(value))
            && let Payload::Own(value) = mem::take(payload)
        {
            *payload = Payload::Shared(Arc::new(value));
        }
        self.clone()
    }

    /// For a snapshot, the entry without its value and that value frozen, if it is one that can be.
    #[inline]
    pub(crate) fn freeze(&mut self, meter: &Meter) -> Option<(Self, Frozen)> {
        let frozen = self.0.payload_mut()?.unshared()?.freeze(meter)?;
        Some((Self::build(self.key(), 0, &[], None, self.deadline_ms(), self.usage()), frozen))
    }

    /// The value, which moves out of line first if it is an inline string.
    #[inline]
    pub(crate) fn value_mut(&mut self) -> &mut Value {
        if self.0.payload().is_none()
            && let ValueRef::String(string) = self.value()
        {
            let (flags, value) =
                (self.0.head().flags & GENERATION, Payload::Own(Str::from(string).into()));
            *self =
                Self::build(self.key(), flags, &[], Some(value), self.deadline_ms(), self.usage());
        }
        self.0.payload_mut().expect("an entry holds a string or a payload").get_mut()
    }

    /// Overwrites an inline string with one of the same size. Returns whether that was possible.
    #[inline]
    pub(crate) fn overwrite(&mut self, string: StrRef<'_>, deadline_ms: Option<i64>) -> bool {
        let (deadline, mut scratch) = (PackedDeadline::new(deadline_ms), [0; 8]);
        let Some((flags, bytes)) = inline_form(string, &mut scratch) else { return false };
        let width = usize::from(deadline.width);
        if self.0.payload().is_some() || self.0.value().len() != width + bytes.len() {
            return false;
        }
        self.0.head_mut().flags = self.0.head().flags & GENERATION | flags | deadline.width;
        self.0.value_mut()[width..].copy_from_slice(bytes);
        self.write_deadline(&deadline);
        true
    }

    pub(crate) fn set_deadline_ms(&mut self, deadline_ms: Option<i64>) {
        let deadline = PackedDeadline::new(deadline_ms);
        if usize::from(deadline.width) == self.deadline_width() {
            self.write_deadline(&deadline);
        } else {
            let value = self.take_value();
            *self = self.rebuild(self.key(), value, deadline_ms);
        }
    }

    /// The same value, deadline and usage under another key.
    #[must_use]
    pub fn renamed(mut self, key: &[u8]) -> Self {
        let value = self.take_value();
        self.rebuild(key, value, self.deadline_ms())
    }

    /// [`Value::relocate`] for the entry and its value, unless a snapshot is reading that.
    pub(crate) fn relocate(
        &mut self,
        cursor: &mut object::RelocationCursor,
        should_move: impl Fn(*const u8) -> bool,
    ) -> bool {
        if cursor.is_at_start() && should_move(self.0.as_ptr().address()) {
            let value = self.take_value();
            *self = self.rebuild(self.key(), value, self.deadline_ms());
        }
        let value = self.0.payload_mut().and_then(Payload::unshared);
        value.is_some_and(|value| value.relocate(cursor, should_move))
    }

    /// The bin in which a collection was counted by its memory. It lies where a string would.
    pub(crate) fn memory_bin(&self) -> Option<u8> {
        self.0.payload()?;
        self.0.value().get(self.deadline_width()).copied()
    }

    pub(crate) fn set_memory_bin(&mut self, bin: u8) {
        let at = self.deadline_width();
        if let Some(kept) = self.0.value_mut().get_mut(at) {
            *kept = bin;
        } else {
            let (flags, value) = (self.0.head().flags & GENERATION, self.take_value());
            *self = Self::build(self.key(), flags, &[bin], value, self.deadline_ms(), self.usage());
        }
    }

    fn take_value(&mut self) -> Option<Payload> {
        self.0.payload_mut().map(mem::take)
    }

    fn rebuild(&self, key: &[u8], value: Option<Payload>, deadline_ms: Option<i64>) -> Self {
        let inline = &self.0.value()[self.deadline_width()..];
        Self::build(
            key,
            self.0.head().flags & !DEADLINE_WIDTH,
            inline,
            value,
            deadline_ms,
            self.usage(),
        )
    }

    #[inline]
    fn write_deadline(&mut self, deadline: &PackedDeadline) {
        match deadline.width {
            0 => {}
            6 => self.0.value_mut()[..6].copy_from_slice(&deadline.bytes[..6]),
            _ => self.0.value_mut()[..8].copy_from_slice(&deadline.bytes),
        }
    }

    #[inline]
    fn deadline_width(&self) -> usize {
        (self.0.head().flags & DEADLINE_WIDTH).into()
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Entry"))
            .field("key", &object::Item::Bytes(self.key()))
            .field("value", &self.value())
            .field("deadline_ms", &self.deadline_ms())
            .finish_non_exhaustive()
    }
}

/// An entry lies in a [`dict::Table`] under its key.
impl Element for Entry {
    #[inline]
    fn hash(&self, seed: &Seed) -> u64 {
        seed.hash_bytes(self.key())
    }

    /// An entry is not aligned to a cache line, so even a short one often lies in two.
    #[inline]
    fn prefetch(&self) {
        let start = self.0.as_ptr().address();
        dict::prefetch(start);
        dict::prefetch(start.wrapping_add(39));
    }
}
