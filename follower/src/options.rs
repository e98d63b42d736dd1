//! What a follower can be told before it connects.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use crate::Position;

/// How to follow. The default logs in as nobody, and begins with a full sync.
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(crate) user: Option<Vec<u8>>,
    pub(crate) password: Option<Vec<u8>>,
    pub(crate) position: Option<Position>,
    pub(crate) wants_keys: bool,
    pub(crate) may_count_as_replica: bool,
    pub(crate) timeout: Duration,
    pub(crate) temporary_folder: PathBuf,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            user: None,
            password: None,
            position: None,
            wants_keys: true,
            may_count_as_replica: false,
            timeout: Duration::from_secs(60),
            temporary_folder: std::env::temp_dir(),
        }
    }
}

impl Options {
    /// The default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Logs in with this password.
    pub fn password(self, password: impl AsRef<[u8]>) -> Self {
        Self { password: Some(password.as_ref().into()), ..self }
    }

    /// The user that the password belongs to. It needs `+psync +replconf`, and on Redis and Valkey
    /// `+info` too.
    pub fn user(self, user: impl AsRef<[u8]>) -> Self {
        Self { user: Some(user.as_ref().into()), ..self }
    }

    /// Asks for what came after a [checkpoint](crate::Event::Checkpoint). If the server no longer has
    /// that, the first event is a [full sync](crate::Event::FullSync).
    pub fn resume_from(self, position: impl Into<Option<Position>>) -> Self {
        Self { position: position.into(), ..self }
    }

    /// Has a full sync bring no keys or functions, for a program that wants only the commands from
    /// now on. It needs Redis 7 or later.
    pub fn without_keys(self) -> Self {
        Self { wants_keys: false, ..self }
    }

    /// Follows a Redis or Valkey primary even if that would count on the follower as on a replica.
    /// See [the crate's docs](crate#a-follower-is-not-a-replica) for what that risks.
    pub fn may_count_as_replica(self) -> Self {
        Self { may_count_as_replica: true, ..self }
    }

    /// How long the server may be silent. The default is 60 seconds, and a server pings every 10.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Where a snapshot is kept while its keys are read. The default is [`std::env::temp_dir`].
    pub fn temporary_folder(self, folder: impl Into<PathBuf>) -> Self {
        Self { temporary_folder: folder.into(), ..self }
    }
}

/// It leaves the password out.
impl fmt::Debug for Options {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Options")
            .field("user", &self.user.as_deref().map(String::from_utf8_lossy))
            .field("position", &self.position)
            .field("wants_keys", &self.wants_keys)
            .field("may_count_as_replica", &self.may_count_as_replica)
            .field("timeout", &self.timeout)
            .field("temporary_folder", &self.temporary_folder)
            .finish_non_exhaustive()
    }
}
