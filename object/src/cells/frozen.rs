//! A frozen table. Its reader goes in the order of a scan, which is that of the hashes with their
//! bits reversed, and so is the same at every size of the table.

use std::io;

use dict::{Element, Table};

use super::{Cells, Pair, memory_usage};
use crate::frozen::Meter;
use crate::frozen::freezable::{Contents, Reader};
use crate::frozen::members::{Changes, Member, Piece};
use crate::weighed::Weighed;

/// How many buckets one turn scans. Their cache misses overlap.
const TURN_BUCKETS: usize = 16;

impl Member for Pair {
    #[inline]
    fn address(&self) -> usize {
        self.0.as_ptr().address().addr()
    }

    fn allocation_size(&self) -> usize {
        self.0.allocation_size()
    }
}

impl Contents for Weighed<Table<Pair>> {
    type Past = Past;

    fn held_bytes(&self) -> usize {
        memory_usage(self)
    }
}

pub(crate) struct Past {
    changes: Changes<Pair>,
    cursor: u64,
}

impl Past {
    #[inline]
    fn is_ahead(&self, hash: u64) -> bool {
        self.changes.unread_count > 0 && hash.reverse_bits() >= self.cursor.reverse_bits()
    }

    pub(super) fn note_arrival(&mut self, hash: u64, pair: &Pair) {
        if self.is_ahead(hash) {
            self.changes.pass_over(pair.address());
        }
    }

    pub(super) fn note_leaving(&mut self, hash: u64, pair: Pair) {
        self.changes.note_leaving(pair.address(), self.is_ahead(hash), || pair);
    }

    fn read_some(&mut self, table: &Table<Pair>, piece: &mut Piece) {
        (0..TURN_BUCKETS).fold(self.cursor, |cursor, _| table.scan(cursor, Pair::prefetch));
        let mut addresses = Vec::new();
        for _ in 0..TURN_BUCKETS {
            if self.changes.unread_count == 0 {
                return;
            }
            let mut is_cut_short = false;
            let next = table.scan(self.cursor, |pair| {
                // After the table has shrunk, a bucket also has members that were read before.
                if self.is_ahead(pair.hash(table.seed())) && self.changes.wants(pair.address()) {
                    is_cut_short = piece.is_full();
                    if !is_cut_short {
                        piece.push(pair.key(), pair.value());
                        addresses.push(pair.address());
                    }
                }
            });
            self.changes.unread_count -= addresses.len();
            if is_cut_short {
                return addresses.into_iter().for_each(|address| self.changes.pass_over(address));
            }
            addresses.clear();
            self.cursor = next;
        }
    }
}

impl Cells {
    pub(crate) fn freeze(&mut self, meter: &Meter) -> FrozenCells {
        let len = self.0.len();
        let past = Past { changes: Changes::new(len, *self.0.seed(), meter), cursor: 0 };
        FrozenCells { reader: self.0.freeze(past, meter), len }
    }
}

pub(crate) struct FrozenCells {
    reader: Reader<Weighed<Table<Pair>>>,
    pub(crate) len: usize,
}

impl FrozenCells {
    /// Visits each key with its value.
    pub(crate) fn try_for_each(
        self,
        mut visit: impl FnMut(&[u8], &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut piece = Piece::default();
        loop {
            let displaced = self.reader.read(|table, past| {
                past.read_some(table, &mut piece);
                (past.changes.unread_count == 0).then(|| past.changes.take_displaced())
            })?;
            piece.pairs().try_for_each(|(key, value)| visit(key, value))?;
            piece.clear();
            if let Some(displaced) = displaced {
                return displaced.into_iter().try_for_each(|pair| visit(pair.key(), pair.value()));
            }
        }
    }

    /// What `read` makes of the value that `key` had.
    pub(crate) fn get<R>(&self, key: &[u8], read: fn(&[u8]) -> R) -> io::Result<Option<R>> {
        self.reader.read(|table, past| {
            let (hash, is_it) = (table.seed().hash_bytes(key), |pair: &Pair| pair.key() == key);
            let is_old = |pair: &&Pair| past.is_ahead(hash) && past.changes.wants(pair.address());
            let live = table.find(hash, is_it).filter(is_old);
            live.or(past.changes.displaced().find(hash, is_it)).map(|pair| read(pair.value()))
        })
    }
}
