//! Where a command's keys are among its arguments.

use std::iter::StepBy;
use std::ops::Range;

use object::number::parse_integer;

bitflags::bitflags! {
    /// What a command does with a key, in the order that `COMMAND` lists it.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Access: u16 {
        /// Reads the key, and changes nothing.
        const RO = 1;
        /// Reads the key and changes it.
        const RW = 1 << 1;
        /// Overwrites the key without reading it.
        const OW = 1 << 2;
        /// Removes the key.
        const RM = 1 << 3;
        /// Returns, copies or uses the data in the value, and so needs read permission.
        const ACCESS = 1 << 4;
        /// Changes data that is in the value.
        const UPDATE = 1 << 5;
        /// Adds to the value, and changes nothing that is there.
        const INSERT = 1 << 6;
        /// Deletes data from the value.
        const DELETE = 1 << 7;
        /// A shard channel, which is routed like a key.
        const NOT_KEY = 1 << 8;
        /// The spec may miss some keys.
        const INCOMPLETE = 1 << 9;
        /// What is done depends on the other arguments.
        const VARIABLE_FLAGS = 1 << 10;
    }
}

/// A constant of [`Access`] flags, as in `access!(RW | UPDATE)`.
#[macro_export]
macro_rules! access {
    ($($name:ident)|+) => { $crate::Access::empty()$(.union($crate::Access::$name))+ };
}

/// Where the search for keys starts.
#[derive(Debug, Clone, Copy)]
pub enum Begin {
    /// At this position. The command's name is at 0.
    Index(usize),
    /// After this word, which is looked for from that index on, or backwards if it is negative.
    Keyword(&'static str, isize),
    /// Only the row's own [finder](crate::Row::find_keys) can tell.
    Unknown,
}

/// How many keys follow.
#[derive(Debug, Clone, Copy)]
pub enum Find {
    /// Those in a range of positions.
    Range {
        /// How many places after the first the last one is. If it is negative, it counts from the end.
        last: isize,
        /// How far apart they are.
        step: usize,
        /// With 2, only the first half of the remaining arguments counts. With 0, all do.
        limit: usize,
    },
    /// A count, then that many.
    Counted {
        /// How far apart they are.
        step: usize,
    },
}

/// One run of keys among the arguments: what Redis calls a key specification.
#[doc(alias("firstkey", "lastkey", "keystep"))]
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct KeySpec {
    /// What the command does with them.
    pub access: Access,
    /// Where they start.
    pub begin: Begin,
    /// How many they are.
    pub find: Find,
}

impl KeySpec {
    /// One key at `index`.
    pub const fn at(index: usize, access: Access) -> Self {
        Self {
            access,
            begin: Begin::Index(index),
            find: Find::Range { last: 0, step: 1, limit: 0 },
        }
    }

    /// One key after `keyword`.
    pub const fn after(keyword: &'static str, search_from: isize, access: Access) -> Self {
        Self { begin: Begin::Keyword(keyword, search_from), ..Self::at(0, access) }
    }

    /// Keys that only the command's own `find_keys` can find.
    pub const fn unknown(access: Access) -> Self {
        Self { begin: Begin::Unknown, ..Self::at(0, access) }
    }

    /// Keys that are `step` apart, up to `last` places after the first. A negative `last` counts from
    /// the end, and -1 is the last argument.
    pub const fn range(self, last: isize, step: usize) -> Self {
        Self { find: Find::Range { last, step, limit: 0 }, ..self }
    }

    /// The first half of the remaining arguments, as in `XREAD`.
    pub const fn first_half(self) -> Self {
        Self { find: Find::Range { last: -1, step: 1, limit: 2 }, ..self }
    }

    /// A count, then that many keys.
    pub const fn counted(self) -> Self {
        Self { find: Find::Counted { step: 1 }, ..self }
    }

    /// A count, then that many keys, each with its value.
    pub const fn counted_pairs(self) -> Self {
        Self { find: Find::Counted { step: 2 }, ..self }
    }

    /// The position of its key, if it always has just one, and always there.
    #[inline]
    pub fn only_position(&self) -> Option<usize> {
        match (self.begin, self.find) {
            (Begin::Index(position), Find::Range { last: 0, .. }) => Some(position),
            _ => None,
        }
    }

    /// The positions of the keys among `len` arguments, or `None` if the arguments make no sense.
    /// `arg` gives the argument at a position.
    #[inline]
    pub fn positions<'a>(
        &self,
        len: usize,
        arg: impl Fn(usize) -> &'a [u8],
    ) -> Option<StepBy<Range<usize>>> {
        let first = match self.begin {
            Begin::Index(index) => index,
            Begin::Keyword(keyword, from) => {
                let is_keyword =
                    |&index: &usize| arg(index).eq_ignore_ascii_case(keyword.as_bytes());
                let found = match usize::try_from(from) {
                    Ok(from) => (from..len.saturating_sub(1)).find(is_keyword),
                    Err(_) => (2..=len.checked_add_signed(from)?).rfind(is_keyword),
                };
                let Some(found) = found else { return Some((0..0).step_by(1)) };
                found + 1
            }
            Begin::Unknown => return None,
        };
        let (first, end, step) = match self.find {
            Find::Range { last: last @ 0.., step, .. } => (first, first + last as usize + 1, step),
            Find::Range { last, step, limit } => {
                let end = first + len.checked_sub(first)? / limit.max(1);
                (first, (end + 1).checked_add_signed(last)?, step)
            }
            Find::Counted { step } => {
                if first >= len {
                    return None;
                }
                let count = usize::try_from(parse_integer(arg(first))?).ok()?;
                (first + 1, (first + 1).checked_add(count.checked_mul(step)?)?, step)
            }
        };
        if end > len {
            return None;
        }
        Some((first..end).step_by(step))
    }
}
