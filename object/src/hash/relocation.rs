//! Moving the allocations of a big hash, and of the expiry times of a hash's fields.

use std::mem;

use ziplist::Listpack;

use super::deadlines::Deadlines;
use super::{Encoding, Form, Hash};
use crate::relocation::{RelocationCursor, ShouldMove, relocate_box};

/// The parts of the walk, in their order.
const FIELDS: u8 = 1;
const EXPIRY_BY_FIELD: u8 = 2;
const EXPIRY_BY_TIME: u8 = 3;

fn relocate_listpack(listpack: &mut Listpack, should_move: &mut impl ShouldMove) {
    if should_move(listpack.as_bytes().as_ptr()) {
        *listpack = listpack.clone();
    }
}

impl Hash {
    /// Shared names do not count. They stay where they are, since all their hashes point at them.
    pub(crate) fn only_allocation(&self) -> Option<&[u8]> {
        match &self.0 {
            Form::Plain(Encoding::Packed(listpack, _)) => Some(listpack.as_bytes()),
            Form::Plain(Encoding::Shared(record, _)) => Some(record.as_bytes()),
            Form::Plain(Encoding::Table(_)) | Form::Timed(_) => None,
        }
    }

    /// One step of [`Value::relocate`](crate::Value::relocate).
    pub(crate) fn relocate(
        &mut self,
        cursor: &mut RelocationCursor,
        should_move: &mut impl ShouldMove,
    ) -> bool {
        if cursor.part == FIELDS {
            match self.fields_mut() {
                Encoding::Table(cells) => {
                    cursor.advance(cells.relocate(cursor.position, should_move))
                }
                Encoding::Packed(listpack, _) => {
                    relocate_listpack(listpack, should_move);
                    cursor.advance(0);
                }
                Encoding::Shared(record, _) => {
                    if should_move(record.as_bytes().as_ptr()) {
                        *record = record.clone();
                    }
                    cursor.advance(0);
                }
            }
            return cursor.part == FIELDS || matches!(self.0, Form::Timed(_));
        }
        if cursor.part == EXPIRY_BY_FIELD && cursor.position == 0 {
            self.0 = match mem::take(self).0 {
                Form::Timed(timed) => Form::Timed(relocate_box(timed, should_move)),
                plain => plain,
            };
        }
        let Form::Timed(timed) = &mut self.0 else { return false };
        let (_, deadlines) = &mut **timed;
        deadlines.relocate(cursor, should_move)
    }
}

impl Deadlines {
    fn relocate(
        &mut self,
        cursor: &mut RelocationCursor,
        should_move: &mut impl ShouldMove,
    ) -> bool {
        if cursor.part == EXPIRY_BY_FIELD && cursor.position == 0 {
            *self = match mem::replace(self, Self::Packed(Listpack::new())) {
                Self::Indexed(indexed) => Self::Indexed(relocate_box(indexed, should_move)),
                packed => packed,
            };
        }
        let next = match self {
            Self::Packed(listpack) => {
                relocate_listpack(listpack, should_move);
                return false;
            }
            Self::Indexed(indexed) if cursor.part == EXPIRY_BY_FIELD => {
                indexed.by_field.relocate(cursor.position, should_move)
            }
            Self::Indexed(indexed) => {
                indexed.by_time.relocate(cursor.position as usize, should_move) as u64
            }
        };
        cursor.advance(next);
        cursor.part <= EXPIRY_BY_TIME
    }
}
