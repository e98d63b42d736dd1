//! Logging in, making sure that the server will not count on the follower, and `PSYNC`.
//!
//! No `listening-port` is announced, so no sentinel can reach the follower to promote it.

use std::io::{Read, Write};

use replication::Framing;
use resp::Frame;

use crate::link::Link;
use crate::{Error, Options, Position, ReplicationId};

/// What the server knows of the follower.
#[derive(Clone, Copy)]
pub(crate) enum KnownAs {
    /// It has understood `REPLCONF follower`, as Kermes does.
    Follower,
    /// It would count an acknowledgement as that of a copy of its data.
    Replica,
}

/// The server's answer to `PSYNC`.
pub(crate) enum Answer {
    /// The stream goes on from here.
    Continue(Position),
    /// A snapshot of this point in the stream comes first.
    FullSync { id: ReplicationId, offset: u64, framing: Framing },
}

impl<S: Read + Write> Link<S> {
    pub(crate) fn introduce(&mut self, options: &Options) -> Result<KnownAs, Error> {
        if let Some(password) = options.password.as_deref() {
            let credentials = options.user.as_deref().into_iter().chain([password]);
            self.call("AUTH", &Vec::from_iter(credentials))?;
        }
        self.call("REPLCONF", &["capa", "eof", "capa", "psync2"])?;
        if !options.wants_keys {
            self.call("REPLCONF", &["rdb-filter-only", ""])?;
        }
        if self.offer(["follower", "1"])? {
            return Ok(KnownAs::Follower);
        }
        if !options.may_count_as_replica {
            let info = self.call("INFO", &["default"])?;
            let info = info.as_bytes().ok_or_else(|| Error::protocol("INFO gave no text"))?;
            check_not_counted(&String::from_utf8_lossy(info))?;
        }
        // Without this, Valkey does not send the TTLs of hash fields.
        self.offer(["version", "9.0.0"])?;
        Ok(KnownAs::Replica)
    }

    pub(crate) fn psync(&mut self, wanted: Option<Position>) -> Result<Answer, Error> {
        // On the wire, an offset is the number of the next byte that is wanted, counted from 1.
        let [id, next] = match wanted {
            Some(position) => {
                [position.id.to_string(), position.offset.saturating_add(1).to_string()]
            }
            None => ["?".into(), "-1".into()],
        };
        self.send(&["PSYNC", &id, &next]).map_err(Error::Connection)?;
        let line = self.read_psync_line()?;
        let text = String::from_utf8_lossy(&line);
        let words: Vec<_> = text.split(' ').collect();
        let id = words.get(1).and_then(|id| ReplicationId::parse(id.as_bytes()));
        let offset = words.get(2).and_then(|offset| offset.parse::<i64>().ok());
        match (words[0], id, offset, wanted) {
            // After a failover or a restart, the same history goes on under another id.
            ("+CONTINUE", Some(id), None, Some(wanted)) => {
                Ok(Answer::Continue(Position { id, ..wanted }))
            }
            ("+FULLRESYNC", Some(id), Some(offset @ 0..), _) => {
                let header = self.read_psync_line()?;
                let framing = Framing::parse(&header).ok_or_else(|| unexpected(&header))?;
                Ok(Answer::FullSync { id, offset: offset as u64, framing })
            }
            _ => Err(unexpected(&line)),
        }
    }

    fn read_psync_line(&mut self) -> Result<Vec<u8>, Error> {
        let line = self.read_line()?;
        match line.strip_prefix(b"-") {
            Some(reply) => Err(Error::refused("PSYNC", reply)),
            None => Ok(line),
        }
    }

    fn call(&mut self, name: &'static str, args: &[impl AsRef<[u8]>]) -> Result<Frame, Error> {
        let words = [name.as_bytes()].into_iter().chain(args.iter().map(AsRef::as_ref));
        self.send(&Vec::from_iter(words)).map_err(Error::Connection)?;
        match self.read_frame()? {
            (Frame::Error(reply), _) => Err(Error::refused(name, &reply)),
            (reply, _) => Ok(reply),
        }
    }

    /// Sends an option that not every server knows, and returns whether this one does.
    fn offer(&mut self, option: [&str; 2]) -> Result<bool, Error> {
        match self.call("REPLCONF", &option) {
            Err(Error::Refused { .. }) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }
}

fn unexpected(line: &[u8]) -> Error {
    Error::protocol(format!("it answered PSYNC with '{}'", line.escape_ascii()))
}

/// Finds in `INFO` the two cases in which a follower does harm whatever it acknowledges.
fn check_not_counted(info: &str) -> Result<(), Error> {
    let has = |start: &str| info.lines().any(|line| line.starts_with(start));
    if has("role:slave") {
        Ok(())
    } else if has("min_slaves_good_slaves:") {
        Err(Error::WouldCountAsReplica("count it towards min-replicas-to-write"))
    } else if has("valkey_version:") && has("cluster_enabled:1") {
        Err(Error::WouldCountAsReplica("wait for it in each CLUSTER SETSLOT"))
    } else {
        Ok(())
    }
}
