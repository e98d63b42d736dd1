//! A frozen sorted set. Its reader goes from the highest member down, which is a dump's order.

use std::io;

use super::indexed::{Indexed, Member};
use super::{Encoding, SortedSet, compare_scores};
use crate::frozen::Meter;
use crate::frozen::freezable::{Contents, Reader};
use crate::frozen::members::{Changes, Member as _, Piece};

/// How many members one turn looks at.
const TURN_MEMBERS: usize = 256;

impl Contents for Indexed {
    type Past = Past;

    fn held_bytes(&self) -> usize {
        self.memory_usage()
    }
}

pub(super) struct Past {
    changes: Changes<Member>,
    /// The score and the name of the last member that the reader has looked at.
    cursor: Option<(f64, Vec<u8>)>,
}

impl Past {
    fn is_ahead(&self, score: f64, name: &[u8]) -> bool {
        let is_below = |(last_score, last_name): &(f64, Vec<u8>)| {
            compare_scores(score, *last_score).then_with(|| name.cmp(last_name)).is_lt()
        };
        self.changes.unread_count > 0 && self.cursor.as_ref().is_none_or(is_below)
    }

    pub(super) fn note_arrival(&mut self, member: &Member) {
        if self.is_ahead(member.score(), member.name()) {
            self.changes.pass_over(member.address());
        }
    }

    pub(super) fn note_leaving(&mut self, member: Member) {
        let is_ahead = self.is_ahead(member.score(), member.name());
        self.changes.note_leaving(member.address(), is_ahead, || member);
    }

    /// `member` stays, and is about to get another score.
    pub(super) fn note_moving(&mut self, member: &Member) {
        let (score, name) = (member.score(), member.name());
        let is_ahead = self.is_ahead(score, name);
        self.changes.note_leaving(member.address(), is_ahead, || Member::new(name, score));
    }

    fn read_some(&mut self, set: &Indexed, piece: &mut Piece) {
        let ahead_count = set.count_while(|score, name| self.is_ahead(score, name));
        let mut last = None;
        for (score, name, address) in set.descending(ahead_count, TURN_MEMBERS) {
            last = Some((score, name));
            if self.changes.wants(address) {
                self.changes.unread_count -= 1;
                piece.push(name, &score.to_ne_bytes());
            }
            if piece.is_full() {
                break;
            }
        }
        self.cursor = last.map(|(score, name)| (score, name.to_vec()));
    }
}

/// A [frozen](crate::frozen) sorted set.
pub struct FrozenSortedSet {
    reader: Reader<Indexed>,
    len: usize,
}

impl SortedSet {
    pub(crate) fn freeze(&mut self, meter: &Meter) -> Option<FrozenSortedSet> {
        let Encoding::Indexed(set) = &mut self.0 else { return None };
        let len = set.len();
        let past = Past { changes: Changes::new(len, set.seed(), meter), cursor: None };
        Some(FrozenSortedSet { reader: set.freeze(past, meter), len })
    }
}

impl FrozenSortedSet {
    /// The number of members.
    pub fn member_count(&self) -> usize {
        self.len
    }

    /// Visits each member with its score, from the highest down. Those that were changed before
    /// their turn come last, in no order.
    ///
    /// # Errors
    /// Those of `visit`, or if the set has been frozen again.
    pub fn try_for_each(
        self,
        mut visit: impl FnMut(&[u8], f64) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut piece = Piece::default();
        loop {
            let displaced = self.reader.read(|set, past| {
                past.read_some(set, &mut piece);
                (past.changes.unread_count == 0).then(|| past.changes.take_displaced())
            })?;
            for (name, score) in piece.pairs() {
                visit(name, f64::from_ne_bytes(score.try_into().expect("a score has 8 bytes")))?;
            }
            piece.clear();
            if let Some(displaced) = displaced {
                return displaced.into_iter().try_for_each(|it| visit(it.name(), it.score()));
            }
        }
    }
}
