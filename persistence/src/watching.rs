//! Noticing that the AOF's files were deleted or replaced under the running server.
//!
//! Appending to a deleted file succeeds, so only a look at the names can tell. The data in memory is
//! then the last copy, and a new AOF is written from it. Replies to writes wait for that.

use std::mem;
use std::path::Path;

use aof::OpenError;

use crate::appending::{Appending, State};
use crate::{Activity, Host, Persister};

/// The least time between two looks: when writes are about to be acknowledged, and when not.
const BUSY_INTERVAL_MS: i64 = 1;
const IDLE_INTERVAL_MS: i64 = 200;

#[derive(Debug, Default)]
pub(crate) struct Watch {
    looked_at_ms: i64,
    has_seen_change: bool,
}

impl Appending {
    pub(crate) fn changed_file(&self) -> Option<&Path> {
        let appender = self.appender.as_ref().filter(|_| self.state == State::On);
        self.folder.as_ref()?.changed_file(appender)
    }
}

impl<H: Host> Persister<'_, H> {
    /// Runs after each flush.
    #[inline]
    pub(crate) fn watch_aof_files(&mut self, has_writes: bool) {
        let (appending, now_ms) = (&mut self.persistence.appending, self.host.uptime_ms());
        let interval_ms = if has_writes { BUSY_INTERVAL_MS } else { IDLE_INTERVAL_MS };
        // A script or a load is in the middle of its work unless the server is idle.
        if now_ms - appending.watch.looked_at_ms < interval_ms
            || self.host.activity() != Activity::Idle
        {
            return;
        }
        appending.watch.looked_at_ms = now_ms;
        let has_changed = appending.changed_file().is_some();
        let had_changed = mem::replace(&mut appending.watch.has_seen_change, has_changed);
        // With no reply at stake, whoever is moving or deleting the files gets a moment to finish.
        if has_changed && (has_writes || had_changed) {
            self.replace_aof_if_changed();
        }
    }

    pub(crate) fn replace_aof_if_changed(&mut self) {
        let appending = &self.persistence.appending;
        if appending.state == State::On
            && let Some(path) = appending.changed_file()
        {
            self.host.warning(format_args!(
                "{} was deleted or changed by another program. Writing a new AOF from the data in \
                 memory; replies to writes wait for that.",
                path.display()
            ));
            self.replace_aof();
        }
    }

    /// Opens the folder as it is now, and creates it if it is gone.
    pub(crate) fn reopen_aof_folder(&mut self) -> anyhow::Result<()> {
        self.persistence.appending.folder = None;
        let Err(error) = self.persistence.aof_folder() else { return Ok(()) };
        let Some(OpenError::Manifest(path, _)) = error.downcast_ref() else { return Err(error) };
        let kept = aof::disk::set_aside(&*self.persistence.disk, path)?;
        self.host.warning(format_args!("{error:#}. It is kept as {}.", kept.display()));
        self.persistence.aof_folder().map(drop)
    }
}
