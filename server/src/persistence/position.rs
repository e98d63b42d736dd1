//! What a dump or the AOF records of replication, so that a restart needs no full sync, and knows
//! whether a replica holds more than it restored.
//!
//! A dump has auxiliary fields. The AOF has two kinds of bookmark, since the first seldom changes:
//!
//! ```text
//! history <id> <port> <replicas to await> <fingerprint of the AOF's earlier files>
//! <offset> <database>                                      at the end of each batch
//! ```

use aof::{Bookmarks, Fingerprint, Record};
use replication::{Position, ReplicationId, Restored, Standing};

use super::LoadedDump;
use super::logging::State;
use crate::server::Server;

/// The field `<offset> <port> <replicas to await>`, which a dump has even without a position.
const PROGRESS: &str = "kermes-replication";

/// A primary that starts from this dump may find itself replaced. It can then sync partially only if
/// it has deleted no key, so the load keeps those that have expired.
pub(super) const MAY_BE_REPLACED: &str = "kermes-may-be-replaced";

/// The first kind of bookmark.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Heading {
    id: ReplicationId,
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
            id: ReplicationId::parse(words.next()?.as_bytes())?,
            port: words.next()?.parse().ok()?,
            replicas: words.next()?.parse().ok()?,
            earlier_files: words.next()?.parse().ok()?,
        })
    }
}

/// What the bookmarks of an AOF have said so far in its load.
#[derive(Debug, Default)]
pub(super) struct Trail {
    in_file: Bookmarks,
    heading: Option<Heading>,
    /// The last offset, and the database that the stream had selected there.
    place: Option<(u64, usize)>,
    /// The load left out a command or a torn tail.
    pub(super) is_broken: bool,
}

impl Trail {
    pub(super) fn begin_file(&mut self) {
        self.in_file = Bookmarks::default();
    }

    #[inline]
    pub(super) fn follow(&mut self, record: &Record<'_>, offset: u64) {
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

impl Server {
    /// The fields of a dump. Without `with_position`, no offset describes the data exactly.
    pub(super) fn position_fields(&self, with_position: bool) -> Vec<(&'static str, String)> {
        let (machine, mut fields) = (self.replication.machine(), Vec::new());
        if let Some(position) = machine.position().filter(|_| with_position) {
            fields.extend([
                ("repl-stream-db", position.database.to_string()),
                ("repl-id", position.id.to_string()),
                ("repl-offset", position.offset.to_string()),
            ]);
        }
        if machine.position().is_some() || machine.offset() > 0 {
            let (port, replicas) = (self.config.replication_port(), machine.replicas_to_await());
            fields.push((PROGRESS, format!("{} {port} {replicas}", machine.offset())));
        }
        let is_in_doubt = machine.standing() != Standing::Settled;
        if machine.replicas_to_await() > 0 && (machine.is_watched() || is_in_doubt) {
            fields.push((MAY_BE_REPLACED, "1".into()));
        }
        fields
    }

    pub(super) fn restored_from_dump(&self, dump: &LoadedDump) -> Restored {
        let text = String::from_utf8_lossy(dump.field(PROGRESS).unwrap_or_default());
        let numbers: Vec<u64> = text.split(' ').map_while(|word| word.parse().ok()).collect();
        let mut restored = Restored::default();
        restored.position = dump.position();
        if let [offset, port, replicas, ..] = numbers[..] {
            restored.offset = Some(offset).filter(|&offset| i64::try_from(offset).is_ok());
            if port == u64::from(self.config.replication_port()) {
                restored.replicas = replicas as usize;
            }
        }
        restored
    }

    pub(super) fn restored_from_aof(&self, trail: &Trail) -> Restored {
        let mut restored = Restored::default();
        let place = trail.place.filter(|&(offset, _)| i64::try_from(offset).is_ok());
        let Some((heading, (offset, database))) = trail.heading.zip(place) else {
            // Nothing can be compared, and an AOF has had every write.
            restored.is_believed = self.holds_data();
            return restored;
        };
        let folder = self.persistence.logging.folder.as_ref();
        let earlier_files = folder.and_then(|folder| folder.fingerprint_before_newest().ok());
        let is_proven = self.config.aof_checksum
            && !trail.is_broken
            && trail.in_file.is_last_current()
            && earlier_files == Some(heading.earlier_files);
        if is_proven {
            restored.position = Some(Position { id: heading.id, offset, database });
        } else {
            self.log.notice(
                "The AOF does not prove its replication offset, so the next sync is a full one.",
            );
        }
        restored.offset = Some(offset);
        if heading.port == self.config.replication_port() {
            restored.replicas = heading.replicas;
        }
        restored
    }

    /// Ends what has been fed to the AOF with its position. Pings move that too, but they are no
    /// reason to write to the disk unless the file `is_closing`.
    #[inline]
    pub(super) fn bookmark_aof(&mut self, is_closing: bool) {
        let (machine, logging) = (self.replication.machine(), &mut self.persistence.logging);
        let Some(appender) = &mut logging.appender else { return };
        logging.has_only_bookmarks_unsynced = appender.buffered_len() == 0
            && (appender.synced_len() == appender.len() || logging.has_only_bookmarks_unsynced);
        let (Some(position), Some(earlier_files), State::On, true) =
            (machine.position(), logging.earlier_files, logging.state, self.config.aof_checksum)
        else {
            return;
        };
        let (port, replicas) = (self.config.replication_port(), machine.replicas_to_await());
        let heading = Heading { id: position.id, port, replicas, earlier_files };
        match logging.bookmarked {
            Some((written, offset)) if written == heading => {
                if offset == position.offset || (appender.buffered_len() == 0 && !is_closing) {
                    return;
                }
            }
            _ => appender.bookmark(&heading.to_text()),
        }
        appender.bookmark(&format!("{} {}", position.offset, position.database));
        logging.bookmarked = Some((heading, position.offset));
    }
}
