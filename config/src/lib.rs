#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod choices;
mod command_line;
mod compound;
mod directive;
mod embedded;
mod file;
mod foreign;
mod get_and_set;
mod reference;
mod replace;
mod rewrite;
mod sentinel_lines;
mod syntax;
mod table;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

pub use choices::*;
pub use command_line::{CommandLine, USAGE};
pub use compound::{
    ClientMemoryLimit, KeyspaceEvents, OutputLimit, OutputLimits, Primary, SavePoint,
    ShutdownFlags, SlotStatistics,
};
pub use directive::Directive;
use directive::Flags;
pub use embedded::{Embedding, NO_DIR};
pub use file::{ConfigError, Layer, Origin, SourceLine, lines_of, read_file, words_of_line};
pub use get_and_set::{SetAccess, SetError};
pub use reference::{markdown_reference, sample_file};
pub use replace::{Ownership, replace_file};
pub use sentinel_lines::is_same_sentinel_setting;
pub use syntax::{size_in_bytes, system_message};
pub use table::Config;

impl Config {
    /// Where a path from a directive leads. Redis changes its working directory to `dir`; we do
    /// not, because several servers may share a process.
    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.dir.join(path)
    }

    /// Whether the process is to do without transparent huge pages. They make look-ups faster, but
    /// with them a write during a forked save can copy 2 MB.
    pub fn forbids_huge_pages(&self) -> bool {
        match self.disable_thp {
            DisableThp::Auto => self.snapshot_method == SnapshotMethod::Fork,
            choice => choice == DisableThp::Yes,
        }
    }

    /// What kind of server this is, as `INFO` and `HELLO` call it.
    pub fn mode(&self) -> &'static str {
        match (self.origin.sentinel_mode, self.cluster_enabled) {
            (true, _) => "sentinel",
            (_, true) => "cluster",
            _ => "standalone",
        }
    }

    /// The port that stands for this server in `INFO` and the log.
    pub fn main_port(&self) -> u16 {
        if self.port == 0 { self.tls_port } else { self.port }
    }

    /// The port by which sentinels and a primary know this server.
    pub fn replication_port(&self) -> u16 {
        if self.tls_replication && self.tls_port != 0 { self.tls_port } else { self.port }
    }

    /// Whether a dump is wanted only for the moment of a full sync.
    pub fn deletes_sync_files(&self) -> bool {
        self.rdb_del_sync_files && self.save.is_empty() && !self.appendonly
    }

    /// The directives that are turned on or tuned, but concern something Kermes does not have.
    pub fn directives_without_effect(&self) -> Vec<&'static str> {
        let idle = Directive::all().iter().filter(|row| row.has(Flags::NO_EFFECT));
        idle.filter(|row| row.is_set_in_vain(&row.value_in(self))).map(Directive::name).collect()
    }
}
