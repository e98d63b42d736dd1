//! The settings of persistence. Most have the name of the directive that they stand for.

use std::io;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use aof::Fsync;

/// When a background save starts by itself: once both numbers have been reached.
#[doc(alias("saveparam", "saveparams"))]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SavePoint {
    /// The seconds since the last save.
    pub seconds: u64,
    /// The changes since the last save.
    pub changes: u64,
}

/// How a snapshot in the background gets the data of one instant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SnapshotMethod {
    /// The keyspace hands its keys out in slices, and a thread writes them.
    Forkless,
    /// A child process writes them, as in Redis.
    Fork,
}

/// What a load does when a command in the AOF fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnReplayFailure {
    /// It stops.
    Stop,
    /// It stops, unless the failure is [harmless](crate::ReplayFailureKind::Harmless).
    StopIfWriteIsLost,
    /// It warns and goes on, unless the command or its database is unknown.
    GoOn,
}

/// Where the files are, and when and how they are written.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// The folder of the dump and of the AOF's folder.
    pub dir: PathBuf,
    /// The dump's name.
    pub dbfilename: PathBuf,
    /// The save points.
    pub save: Vec<SavePoint>,
    /// Whether writes are refused after a background save has failed, if there are save points.
    pub stop_writes_on_bgsave_error: bool,
    /// How snapshots are taken in the background.
    pub snapshot_method: SnapshotMethod,
    /// Whether a dump's strings are compressed.
    pub rdbcompression: bool,
    /// Whether a dump's checksum is written and verified.
    pub rdbchecksum: bool,
    /// Whether the log and the errors of a load say `*redacted*` for the name of a key.
    pub hide_user_data_from_log: bool,
    /// Whether the disk is asked to take a dump while it is being written.
    pub rdb_save_incremental_fsync: bool,
    /// Whether each key in a dump carries how recently or how often it was used.
    pub saves_usage: bool,
    /// Microseconds to pause after saving each key. With -N it is one for every N keys.
    pub rdb_key_save_delay: i32,
    /// The same for loading.
    pub key_load_delay: i32,
    /// How many bytes a load reads between two calls of [`Owner::serve`](crate::Owner::serve).
    pub loading_process_events_interval_bytes: u64,
    /// Whether a load skips what a module has stored in a dump besides keys.
    pub ignore_modules: bool,

    /// Whether the AOF is kept.
    pub appendonly: bool,
    /// The name of the AOF's folder.
    pub appenddirname: PathBuf,
    /// What the names of the AOF's files begin with.
    pub appendfilename: PathBuf,
    /// When the AOF is synced.
    pub appendfsync: Fsync,
    /// Whether the AOF is left unsynced while a snapshot is being taken.
    pub no_appendfsync_on_rewrite: bool,
    /// The growth since the last rewrite that starts the next one. With 0, none does.
    pub auto_aof_rewrite_percentage: u64,
    /// The size in bytes up to which growth starts no rewrite.
    pub auto_aof_rewrite_min_size: u64,
    /// Whether a load cuts off a torn end of the AOF, instead of stopping.
    pub aof_load_truncated: bool,
    /// The most bytes at the end of the AOF that a load cuts off because they are damaged.
    pub aof_load_corrupt_tail_max_size: u64,
    /// The commands that a load leaves out if they fail, with commas between them.
    pub aof_load_skip: Option<String>,
    /// What a load does when any other command fails.
    pub on_replay_failure: OnReplayFailure,
    /// Whether the AOF's base is a dump, and not commands.
    pub aof_use_rdb_preamble: bool,
    /// Whether the AOF notes the time of its commands.
    pub aof_timestamp_enabled: bool,
    /// Whether the AOF's checksums are written and verified.
    pub aof_checksum: bool,
    /// Whether the disk is asked to take a new base while it is being written.
    pub aof_rewrite_incremental_fsync: bool,
    /// Whether the files that a rewrite has replaced are left in the folder.
    pub aof_disable_auto_gc: bool,

    /// The version of Redis that a dump names as its writer.
    pub redis_version: &'static str,
    /// A word in the names of temporary files, which tells apart servers with one process id.
    pub instance_name: String,
    /// Whether other servers may run in this process.
    pub shares_process: bool,
    /// Tells a snapshot's thread whether it may call `nice`, which a seccomp filter can punish.
    pub may_lower_priority: fn() -> bool,
    /// Takes the thread of a cancelled snapshot. It is not waited for, since it may be stuck on
    /// the disk.
    pub leave_behind: fn(JoinHandle<io::Result<()>>),
}

impl Settings {
    /// The server's defaults for files in `dir`, but without save points.
    pub fn new(dir: impl Into<PathBuf>) -> Self {
        Self {
            dir: dir.into(),
            dbfilename: "dump.rdb".into(),
            save: Vec::new(),
            stop_writes_on_bgsave_error: true,
            snapshot_method: SnapshotMethod::Forkless,
            rdbcompression: true,
            rdbchecksum: true,
            hide_user_data_from_log: false,
            rdb_save_incremental_fsync: true,
            saves_usage: false,
            rdb_key_save_delay: 0,
            key_load_delay: 0,
            loading_process_events_interval_bytes: 2 << 20,
            ignore_modules: false,
            appendonly: false,
            appenddirname: "appendonlydir".into(),
            appendfilename: "appendonly.aof".into(),
            appendfsync: Fsync::EverySecond,
            no_appendfsync_on_rewrite: false,
            auto_aof_rewrite_percentage: 100,
            auto_aof_rewrite_min_size: 64 << 20,
            aof_load_truncated: true,
            aof_load_corrupt_tail_max_size: 0,
            aof_load_skip: None,
            on_replay_failure: OnReplayFailure::StopIfWriteIsLost,
            aof_use_rdb_preamble: true,
            aof_timestamp_enabled: false,
            aof_checksum: true,
            aof_rewrite_incremental_fsync: true,
            aof_disable_auto_gc: false,
            redis_version: "8.8.0",
            instance_name: "main".into(),
            shares_process: false,
            may_lower_priority: || false,
            leave_behind: drop,
        }
    }

    /// Where the dump is.
    pub fn dump_path(&self) -> PathBuf {
        self.path(&self.dbfilename)
    }

    pub(crate) fn aof_folder_path(&self) -> PathBuf {
        self.path(&self.appenddirname)
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.join(name)
    }
}
