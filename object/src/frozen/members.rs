//! The past of a frozen set, hash or sorted set, each of whose members is one allocation.
//!
//! The reader goes through the members in an order that no write disturbs, so each is *ahead* of
//! it or behind it. A member that is removed while it is ahead is moved here, and is read last. One
//! that is added ahead has its address noted, and is skipped. A change is a removal and an
//! addition.

use std::mem;

use dict::{Element, Seed, Table};

use super::{Charge, Meter};

/// About what a table spends on one element.
const SLOT_BYTES: usize = 12;
/// A piece takes no further member once it holds this much.
const PIECE_BYTES: usize = 32 << 10;

pub(crate) trait Member: Element {
    fn address(&self) -> usize;
    fn allocation_size(&self) -> usize;
}

struct Address(usize);

impl Element for Address {
    fn hash(&self, seed: &Seed) -> u64 {
        seed.hash_bytes(&self.0.to_ne_bytes())
    }
}

pub(crate) struct Changes<M> {
    displaced: Table<M>,
    /// Live members that the reader must pass over.
    unwanted: Table<Address>,
    /// How many of the live members it has yet to read.
    pub(crate) unread_count: usize,
    charge: Charge,
}

impl<M: Member> Changes<M> {
    pub(crate) fn new(len: usize, seed: Seed, meter: &Meter) -> Self {
        let (displaced, unwanted) = (Table::with_seed(seed), Table::with_seed(seed));
        Self { displaced, unwanted, unread_count: len, charge: Charge::new(meter) }
    }

    fn hash_of(&self, address: usize) -> u64 {
        Address(address).hash(self.unwanted.seed())
    }

    /// Whether the reader should read the live member at `address`, which is ahead of it.
    #[inline]
    pub(crate) fn wants(&self, address: usize) -> bool {
        self.unwanted.is_empty()
            || self.unwanted.find(self.hash_of(address), |it| it.0 == address).is_none()
    }

    /// Has the reader pass over the live member at `address`, which is ahead of it.
    pub(crate) fn pass_over(&mut self, address: usize) {
        self.unwanted.insert_unique(self.hash_of(address), Address(address));
        self.charge.add(SLOT_BYTES);
    }

    /// Notes that the member at `address` is leaving. `member` gives it, if the reader needs it.
    pub(crate) fn note_leaving(
        &mut self,
        address: usize,
        is_ahead: bool,
        member: impl FnOnce() -> M,
    ) {
        if self.unwanted.remove(self.hash_of(address), |it| it.0 == address).is_some() {
            self.charge.subtract(SLOT_BYTES);
        } else if is_ahead {
            let member = member();
            self.unread_count -= 1;
            self.charge.add(SLOT_BYTES + member.allocation_size());
            self.displaced.insert_unique(member.hash(self.displaced.seed()), member);
        }
    }

    pub(crate) fn displaced(&self) -> &Table<M> {
        &self.displaced
    }

    /// The members that left before they were read. They stay counted until the past is dropped.
    pub(crate) fn take_displaced(&mut self) -> Table<M> {
        let seed = *self.displaced.seed();
        mem::replace(&mut self.displaced, Table::with_seed(seed))
    }
}

/// Copies of the pairs that one turn has read, to be visited without the lock.
#[derive(Default)]
pub(crate) struct Piece {
    bytes: Vec<u8>,
    lens: Vec<(usize, usize)>,
}

impl Piece {
    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.lens.clear();
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.bytes.len() >= PIECE_BYTES
    }

    #[inline]
    pub(crate) fn push(&mut self, key: &[u8], value: &[u8]) {
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.lens.push((key.len(), value.len()));
    }

    pub(crate) fn pairs(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut rest = &self.bytes[..];
        self.lens.iter().map(move |&(key_len, value_len)| {
            let pair;
            (pair, rest) = rest.split_at(key_len + value_len);
            pair.split_at(key_len)
        })
    }
}
