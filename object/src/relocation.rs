//! Moving a value's allocations, so that an allocator can empty its sparsest pages.
//!
//! A value of one allocation is copied at once. Any other is walked in short steps, between which
//! it may change or be replaced: an allocation is then at worst missed, or looked at twice. What a
//! snapshot is reading stays where it is, since the snapshot knows members by their addresses.

use bytes::Bytes;

use crate::stream::StreamId;
use crate::{Str, StrRef, Value, ValueRef};

/// Says of an address whether the allocation that holds it is worth moving.
pub(crate) trait ShouldMove: FnMut(*const u8) -> bool {}

impl<F: FnMut(*const u8) -> bool> ShouldMove for F {}

/// Where [`Value::relocate`] has come to. The default is the start.
#[derive(Debug, Clone, Default)]
pub struct RelocationCursor {
    /// Which of the value's structures is being walked. Each type numbers its own, from 1.
    pub(crate) part: u8,
    /// A table's or a module's cursor, or the index of a node.
    pub(crate) position: u64,
    /// In a stream: the next id, and the names of the group and of the consumer.
    pub(crate) id: StreamId,
    pub(crate) group: Box<[u8]>,
    pub(crate) consumer: Box<[u8]>,
}

impl RelocationCursor {
    /// Whether no step has been taken.
    pub fn is_at_start(&self) -> bool {
        self.part == 0
    }

    /// Goes on at `position`, or at the start of the next part if that is 0.
    pub(crate) fn advance(&mut self, position: u64) {
        self.position = position;
        if position == 0 {
            self.part += 1;
        }
    }
}

/// Moves the contents to a new allocation, if that is wanted.
pub(crate) fn relocate_box<T>(boxed: Box<T>, should_move: &mut impl ShouldMove) -> Box<T> {
    if should_move(std::ptr::from_ref(&*boxed).cast()) { Box::new(*boxed) } else { boxed }
}

impl Value {
    /// Shows `should_move` addresses inside some of the value's allocations, and moves those that it
    /// accepts to new ones. Returns whether another step is needed. The first step is the shortest,
    /// so that it can be taken for many values at once.
    pub fn relocate(
        &mut self,
        cursor: &mut RelocationCursor,
        mut should_move: impl FnMut(*const u8) -> bool,
    ) -> bool {
        let should_move = &mut should_move;
        if let Some(bytes) = self.only_allocation() {
            if should_move(bytes.as_ptr()) {
                *self = match self.view() {
                    ValueRef::String(StrRef::Shared(bytes)) => {
                        Str::from(Bytes::copy_from_slice(bytes)).into()
                    }
                    _ => self.clone(),
                };
            }
            return false;
        }
        if cursor.is_at_start() {
            cursor.part = 1;
            return !matches!(self, Self::String(_));
        }
        match self {
            Self::String(_) => false,
            Self::List(list) => list.relocate(cursor, should_move),
            Self::Hash(hash) => hash.relocate(cursor, should_move),
            Self::SortedSet(set) => set.relocate(cursor, should_move),
            Self::Stream(stream) => stream.relocate(cursor, should_move),
            Self::Set(set) => {
                let Some(cells) = set.as_cells_mut() else { return false };
                cursor.position = cells.relocate(cursor.position, should_move);
                cursor.position != 0
            }
            Self::Module(value) => {
                cursor.position = value.relocate(cursor.position, should_move);
                cursor.position != 0
            }
        }
    }

    /// The bytes of a value that has just one allocation.
    fn only_allocation(&self) -> Option<&[u8]> {
        match self.view() {
            ValueRef::String(StrRef::Shared(bytes)) => Some(bytes),
            ValueRef::String(StrRef::Editable(bytes)) => Some(bytes),
            ValueRef::List(list) => list.only_allocation(),
            ValueRef::Hash(hash) => hash.only_allocation(),
            ValueRef::Set(set) => {
                let ints = set.as_intset().map(|ints| ints.as_bytes());
                ints.or(set.as_listpack().map(|listpack| listpack.as_bytes()))
            }
            ValueRef::SortedSet(set) => set.as_listpack().map(|listpack| listpack.as_bytes()),
            ValueRef::String(StrRef::Int(_) | StrRef::Fixed(_))
            | ValueRef::Stream(_)
            | ValueRef::Module(_) => None,
        }
    }
}
