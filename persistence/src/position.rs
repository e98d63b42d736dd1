//! What a dump or the AOF records of replication, so that a restart needs no full sync, and knows
//! whether a replica holds more than it restored.
//!
//! A dump has auxiliary fields. The AOF has two kinds of bookmark, since the first seldom changes:
//!
//! ```text
//! history <id> <port> <replicas to await> <fingerprint of the AOF's earlier files>
//! <offset> <database>                                      at the end of each batch
//! ```

use std::fmt;

use aof::{Bookmarks, Fingerprint, Record};

use crate::appending::State;
use crate::{Host, LoadedDump, Persister};

/// A replication id: forty hexadecimal digits that name one history of writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HistoryId(pub [u8; 40]);

impl HistoryId {
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let digits = <[u8; 40]>::try_from(text).ok()?;
        digits.iter().all(u8::is_ascii_hexdigit).then_some(Self(digits))
    }
}

impl fmt::Display for HistoryId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(formatter)
    }
}

/// The exact place of some data in a replication stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position {
    /// The history.
    pub id: HistoryId,
    /// How many bytes of its stream the data has had.
    pub offset: u64,
    /// The database that the stream has selected there.
    pub database: usize,
}

/// What the files record of replication. The default is a program that has none.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct History {
    /// Where the data stands, if a partial sync could go on from there.
    pub position: Option<Position>,
    /// The offset that the data has reached, with or without a position.
    pub offset: u64,
    /// The port that replicas connect to.
    pub port: u16,
    /// How many replicas a restart on that port should wait for.
    pub replicas: usize,
    /// Whether one of them may be promoted while this server is down.
    pub may_be_replaced: bool,
}

/// What the file that was loaded at the start says of replication.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Restored {
    /// Where the data stands, if the file proves that.
    pub position: Option<Position>,
    /// Failing that, an offset that the data had reached.
    pub offset: Option<u64>,
    /// How many replicas to wait for.
    pub replicas: usize,
    /// The file is an AOF that records no offsets. It has had every write, but cannot be compared
    /// with what a replica holds.
    pub is_aof_without_offsets: bool,
}

/// The field `<offset> <port> <replicas to await>`, which a dump has even without a position.
const PROGRESS: &str = "kermes-replication";

/// A primary that starts from this dump may find itself replaced. It can then sync partially only if
/// it has deleted no key, so the load keeps those that have expired.
pub(crate) const MAY_BE_REPLACED: &str = "kermes-may-be-replaced";

/// The first kind of bookmark.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Heading {
    id: HistoryId,
    /// Replicas come back only to the same port, so a copy that is started elsewhere awaits none.
    port: u16,
    replicas: usize,
    earlier_files: Fingerprint,
}

impl Heading {
    fn to_text(self) -> String {
        format!("history {} {} {} {}", self.id, self.port, self.replicas, self.earlier_files)
    }

    fn parse(text: &str) -> Option<Self> {
        let mut words = text.strip_prefix("history ")?.split(' ');
        Some(Self {
            id: HistoryId::parse(words.next()?.as_bytes())?,
            port: words.next()?.parse().ok()?,
            replicas: words.next()?.parse().ok()?,
            earlier_files: words.next()?.parse().ok()?,
        })
    }
}

/// What the bookmarks of an AOF have said so far in its load.
#[derive(Debug, Default)]
pub(crate) struct Trail {
    in_file: Bookmarks,
    heading: Option<Heading>,
    /// The last offset, and the database that the stream had selected there.
    place: Option<(u64, usize)>,
    /// The load left out a command or a torn tail.
    pub(crate) is_broken: bool,
}

impl Trail {
    pub(crate) fn begin_file(&mut self) {
        self.in_file = Bookmarks::default();
    }

    #[inline]
    pub(crate) fn follow(&mut self, record: &Record<'_>, offset: u64) {
        let Some(text) = self.in_file.follow(record, offset) else { return };
        let place = || {
            let (offset, database) = text.split_once(' ')?;
            offset.parse().ok().zip(database.parse().ok())
        };
        match (place(), Heading::parse(text)) {
            (Some(place), _) => self.place = Some(place),
            (_, Some(heading)) => self.heading = Some(heading),
            _ => self.is_broken = true,
        }
    }
}

impl<H: Host> Persister<'_, H> {
    /// The fields of a dump. Without `with_position`, no offset describes the data exactly.
    pub(crate) fn position_fields(&self, with_position: bool) -> Vec<(&'static str, String)> {
        let (history, mut fields) = (self.host.history(), Vec::new());
        if let Some(position) = history.position.filter(|_| with_position) {
            fields.extend([
                ("repl-stream-db", position.database.to_string()),
                ("repl-id", position.id.to_string()),
                ("repl-offset", position.offset.to_string()),
            ]);
        }
        if history.position.is_some() || history.offset > 0 {
            let (port, replicas) = (history.port, history.replicas);
            fields.push((PROGRESS, format!("{} {port} {replicas}", history.offset)));
        }
        if history.replicas > 0 && history.may_be_replaced {
            fields.push((MAY_BE_REPLACED, "1".into()));
        }
        fields
    }

    pub(crate) fn restored_from_dump(&self, dump: &LoadedDump) -> Restored {
        let text = String::from_utf8_lossy(dump.field(PROGRESS).unwrap_or_default());
        let numbers: Vec<u64> = text.split(' ').map_while(|word| word.parse().ok()).collect();
        let mut restored = Restored { position: dump.position(), ..Restored::default() };
        if let [offset, port, replicas, ..] = numbers[..] {
            restored.offset = Some(offset).filter(|&offset| i64::try_from(offset).is_ok());
            if port == u64::from(self.host.history().port) {
                restored.replicas = replicas as usize;
            }
        }
        restored
    }

    pub(crate) fn restored_from_aof(&self, trail: &Trail) -> Restored {
        let mut restored = Restored::default();
        let place = trail.place.filter(|&(offset, _)| i64::try_from(offset).is_ok());
        let Some((heading, (offset, database))) = trail.heading.zip(place) else {
            return Restored { is_aof_without_offsets: true, ..restored };
        };
        let folder = self.persistence.appending.folder.as_ref();
        let earlier_files = folder.and_then(|folder| folder.fingerprint_before_newest().ok());
        let is_proven = self.persistence.settings.aof_checksum
            && !trail.is_broken
            && trail.in_file.is_last_current()
            && earlier_files == Some(heading.earlier_files);
        if is_proven {
            restored.position = Some(Position { id: heading.id, offset, database });
        } else {
            self.host.notice(
                "The AOF does not prove its replication offset, so the next sync is a full one.",
            );
        }
        restored.offset = Some(offset);
        if heading.port == self.host.history().port {
            restored.replicas = heading.replicas;
        }
        restored
    }

    /// Ends what has been fed to the AOF with its position. Pings move that too, but they are no
    /// reason to write to the disk unless the file `is_closing`.
    #[inline]
    pub(crate) fn bookmark_aof(&mut self, is_closing: bool) {
        let (history, appending) = (self.host.history(), &mut self.persistence.appending);
        let Some(appender) = &mut appending.appender else { return };
        appending.has_only_bookmarks_unsynced = appender.buffered_len() == 0
            && (appender.synced_len() == appender.len() || appending.has_only_bookmarks_unsynced);
        let (Some(position), Some(earlier_files), State::On, true) = (
            history.position,
            appending.earlier_files,
            appending.state,
            self.persistence.settings.aof_checksum,
        ) else {
            return;
        };
        let (port, replicas) = (history.port, history.replicas);
        let heading = Heading { id: position.id, port, replicas, earlier_files };
        match appending.bookmarked {
            Some((written, offset)) if written == heading => {
                if offset == position.offset || (appender.buffered_len() == 0 && !is_closing) {
                    return;
                }
            }
            _ => appender.bookmark(&heading.to_text()),
        }
        appender.bookmark(&format!("{} {}", position.offset, position.database));
        appending.bookmarked = Some((heading, position.offset));
    }
}
