//! Integers of any width at any bit of a string.

use std::ops::Range;

/// What becomes of a number that a field cannot hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Overflow {
    /// Its low bits are kept.
    Wrap,
    /// The nearest number that fits is kept.
    Saturate,
    /// It is refused.
    Fail,
}

/// Where an integer lies in a string, most significant bit first.
#[doc(alias = "bitfieldOp")]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Field {
    offset: u64,
    width: u32,
    is_signed: bool,
}

impl Field {
    /// A signed number in the `width` bits from `offset` on. `None` unless `width` is 1 to 64.
    pub fn signed(offset: u64, width: u32) -> Option<Self> {
        (1..=64).contains(&width).then_some(Self { offset, width, is_signed: true })
    }

    /// An unsigned one. `None` unless `width` is 1 to 63, so that every value fits an `i64`.
    pub fn unsigned(offset: u64, width: u32) -> Option<Self> {
        (1..=63).contains(&width).then_some(Self { offset, width, is_signed: false })
    }

    /// The single bit at `offset`.
    pub fn bit(offset: u64) -> Self {
        Self { offset, width: 1, is_signed: false }
    }

    /// How long a string must be to hold the field.
    pub fn end_in_bytes(self) -> usize {
        self.first_byte() + (self.skipped_bits() + self.width).div_ceil(8) as usize
    }

    /// The bytes that the field touches, and the field as it lies in those alone.
    pub fn in_own_bytes(self) -> (Range<usize>, Self) {
        (
            self.first_byte()..self.end_in_bytes(),
            Self { offset: self.skipped_bits().into(), ..self },
        )
    }

    fn first_byte(self) -> usize {
        (self.offset / 8) as usize
    }

    fn skipped_bits(self) -> u32 {
        (self.offset % 8) as u32
    }

    /// The bytes that the field touches, at the top of a number. Those past the end are zeros.
    fn window(self, bytes: &[u8]) -> u128 {
        let present =
            bytes.get(self.first_byte()..self.end_in_bytes().min(bytes.len())).unwrap_or_default();
        let mut window = [0; 16];
        window[..present.len()].copy_from_slice(present);
        u128::from_be_bytes(window)
    }

    /// The value whose bits are at the top of `bits`.
    fn value_of(self, bits: u128) -> i64 {
        let unused = 128 - self.width;
        if self.is_signed { (bits as i128 >> unused) as i64 } else { (bits >> unused) as i64 }
    }

    /// The field's value. Bits past the end of `bytes` are clear.
    pub fn read(self, bytes: &[u8]) -> i64 {
        self.value_of(self.window(bytes) << self.skipped_bits())
    }

    /// Sets the field to the low bits of `value`.
    ///
    /// # Panics
    /// If `bytes` end before [`end_in_bytes`](Self::end_in_bytes).
    pub fn write(self, bytes: &mut [u8], value: i64) {
        let in_place = |bits: u128| bits << (128 - self.width) >> self.skipped_bits();
        let window = self.window(bytes) & !in_place(u128::MAX) | in_place(value as u128);
        let touched = &mut bytes[self.first_byte()..self.end_in_bytes()];
        touched.copy_from_slice(&window.to_be_bytes()[..touched.len()]);
    }

    /// Whether the field can hold negative numbers.
    pub fn is_signed(self) -> bool {
        self.is_signed
    }

    /// What the field is to hold in place of `number`, or `None` if that is refused.
    pub fn fit(self, number: i128, overflow: Overflow) -> Option<i64> {
        let min = if self.is_signed { -1 << (self.width - 1) } else { 0 };
        let nearest = number.clamp(min, min + (1 << self.width) - 1);
        match overflow {
            Overflow::Wrap => Some(self.value_of((number as u128) << (128 - self.width))),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == number).then_some(nearest as i64),
        }
    }
}
