//! The histories that a group's primaries have written, and where a server stands among them.
//!
//! A *history* is the series of writes that one replication id names, and an offset means something
//! only within its history. Each promotion and each restart of a primary begins a new one. The
//! sentinel lists them in the order in which it sees them:
//!
//! ```text
//!   a ──────── b ──────── c        A was the primary, then B, which has restarted once.
//!              ▲ floor             A server that holds only `a` has missed all that B wrote.
//! ```

/// How many ids are listed. A server that holds an older one looks like a server of another group,
/// and would not be promoted in either case.
const IDS_MAX: usize = 8;

/// Which data a server holds, as it says in `INFO`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Position {
    pub(crate) id: String,
    pub(crate) offset: u64,
    /// The history that this one continues, and the offset at which it took over.
    pub(crate) former: Option<(String, u64)>,
}

impl Position {
    /// Whether a primary at this position has all that `other` has. Offsets under one id are not
    /// compared, because the two were not read at the same moment.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.id == other.id
            || self.former.as_ref().is_some_and(|(id, end)| *id == other.id && other.offset <= *end)
    }
}

/// How much of the group's data a server holds. More data compares as greater.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    /// The index in the list of the latest history of which the server holds a part.
    pub(crate) history_index: usize,
    pub(crate) offset: u64,
}

#[derive(Default)]
pub(crate) struct Lineage {
    /// Oldest first.
    ids: Vec<String>,
    /// The index of the oldest history that a server may hold and still be promoted. It is past the
    /// end of the list while the present primary's history is unknown.
    floor: usize,
    /// The histories of a restarted primary that is not verified yet, each with the rank of the
    /// data that it started from.
    doubted: Vec<(String, Option<Rank>)>,
}

pub(crate) fn is_history_id(word: &str) -> bool {
    (1..=64).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

impl Lineage {
    pub(crate) fn restore(ids: Vec<String>, floor: usize) -> Self {
        Self { floor: floor.min(ids.len()), ids, doubted: Vec::new() }
    }

    pub(crate) fn ids(&self) -> &[String] {
        &self.ids
    }

    pub(crate) fn floor(&self) -> usize {
        self.floor
    }

    /// The history that the present primary writes, if that is known.
    pub(crate) fn present(&self) -> Option<&str> {
        self.ids[self.floor..].last().map(String::as_str)
    }

    /// Whether a primary has been seen to write this history.
    pub(crate) fn has_seen(&self, id: &str) -> bool {
        self.ids.iter().any(|known| known == id) || self.doubts(id)
    }

    /// Whether this is the history of a restarted primary that is not verified yet.
    pub(crate) fn doubts(&self, id: &str) -> bool {
        self.doubted.iter().any(|(doubted, _)| doubted == id)
    }

    /// Another server has become the primary, so all listed histories are now past ones.
    pub(crate) fn change_primary(&mut self) {
        self.floor = self.ids.len();
        self.doubted.clear();
    }

    /// Records that the primary writes this history. Returns whether that is new.
    pub(crate) fn believe(&mut self, id: &str) -> bool {
        self.doubted.clear();
        if self.present() == Some(id) {
            return false;
        }
        let known = self.ids.iter().position(|known| known == id);
        if let Some(dropped) = known.or((self.ids.len() >= IDS_MAX).then_some(0)) {
            self.ids.remove(dropped);
            self.floor -= usize::from(dropped < self.floor);
        }
        self.ids.push(id.into());
        true
    }

    /// Records the position of a primary that has restarted. A replica that copies it ranks no
    /// higher than the data that the primary started with.
    pub(crate) fn doubt(&mut self, position: &Position) {
        if !self.has_seen(&position.id) {
            // A primary that we see for the first time may have been promoted a moment ago.
            let may_be_latest =
                self.present().is_none() && (position.former.is_some() || self.ids.is_empty());
            let start = if may_be_latest {
                Some(Rank { history_index: self.ids.len(), offset: position.offset })
            } else {
                self.rank(position)
            };
            if self.doubted.len() >= IDS_MAX {
                self.doubted.remove(0);
            }
            self.doubted.push((position.id.clone(), start));
        }
    }

    /// Records that a replica holds this history. If it is the present one, the histories from
    /// before the primary's restarts no longer qualify for promotion. Returns whether that is new.
    pub(crate) fn note_copy(&mut self, id: &str) -> bool {
        let is_news = self.present() == Some(id) && self.floor + 1 < self.ids.len();
        if is_news {
            self.floor = self.ids.len() - 1;
        }
        is_news
    }

    /// `None` for data that has nothing to do with any listed history.
    pub(crate) fn rank(&self, position: &Position) -> Option<Rank> {
        let rank_in = |id: &str, offset| match self.doubted.iter().find(|it| it.0 == id) {
            Some((_, start)) => *start,
            None => {
                Some(Rank { history_index: self.ids.iter().position(|known| known == id)?, offset })
            }
        };
        rank_in(&position.id, position.offset)
            .or_else(|| position.former.as_ref().and_then(|(id, end)| rank_in(id, *end)))
    }

    /// The rank of data in a history that is later than all listed ones. It is also above that of
    /// an unverified primary.
    pub(crate) fn rank_in_unseen(&self, offset: u64) -> Rank {
        Rank { history_index: self.ids.len() + 1, offset }
    }
}
