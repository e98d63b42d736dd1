//! The server's settings: one table of directives behind the file, the flags and `CONFIG`.
//!
//! Read `table.rs` first. `syntax.rs` and `compound.rs` say how values are spelled, `file.rs` and
//! `command_line.rs` build a [`Config`] at start-up, and `rewrite.rs` writes one back. Nothing here
//! acts on a setting: the server compares the old `Config` with the new one and applies the change.

#![allow(missing_docs)]
mod choices;
mod command_line;
mod compound;
mod directive;
mod embedded;
mod file;
mod foreign;
mod reference;
mod replace;
mod rewrite;
mod sentinel_lines;
mod syntax;
mod table;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

pub use self::{
    choices::*,
    command_line::{CommandLine, USAGE},
    compound::{
        ClientMemoryLimit, KeyspaceEvents, OutputLimit, OutputLimits, Primary, ShutdownFlags,
    },
    file::{ConfigError, Layer, SourceLine, lines_of, read_file},
    replace::{Ownership, replace_file},
    table::Config,
};
use directive::{Directive, Flags};
pub use reference::{markdown_reference, sample_file};
pub use syntax::{size_in_bytes, system_message};
use table::DIRECTIVES;
pub use {
    compound::SavePoint,
    embedded::{Embedding, NO_DIR},
    file::Origin,
    sentinel_lines::is_same_sentinel_setting,
};

/// What the client that sent `CONFIG SET` may change at this moment.
#[derive(Debug, Clone, Copy, Default)]
pub struct SetAccess {
    /// `enable-protected-configs` admits this client.
    pub protected: bool,
    /// The data set is being loaded.
    pub loading: bool,
}

/// Why `CONFIG SET` was refused. It displays as the whole error reply, code included.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("ERR Unknown option or number of arguments for CONFIG SET - '{0}'")]
    Unknown(String),
    #[error("ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}")]
    Failed { name: String, reason: String },
    #[error("LOADING Redis is loading the dataset in memory")]
    Loading,
}

impl SetError {
    /// The directive `name` could not take its value, or the server could not apply it.
    pub fn failed(name: impl AsRef<[u8]>, reason: impl Into<String>) -> Self {
        Self::Failed { name: one_line(name.as_ref()), reason: reason.into() }
    }
}

fn one_line(text: &[u8]) -> String {
    String::from_utf8_lossy(text).replace(['\r', '\n'], " ")
}

impl Config {
    /// Where a path from a directive leads. Redis changes its working directory to `dir`; we do
    /// not, because several servers may share a process.
    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.dir.join(path)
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

    /// `CONFIG GET`: the names that match any of `patterns`, each once, with their values.
    pub fn get<'a>(&self, patterns: impl IntoIterator<Item = &'a [u8]>) -> Vec<(String, Vec<u8>)> {
        let mut found: Vec<(String, Vec<u8>)> = Vec::new();
        let mut add = |name: &[u8], directive: &Directive| {
            if !found.iter().any(|(other, _)| other.as_bytes().eq_ignore_ascii_case(name)) {
                found.push((one_line(name), (directive.show)(self)));
            }
        };
        for pattern in patterns {
            if let Some(directive) = Directive::find(pattern) {
                // Redis echoes an exact name as the client spelled it.
                add(pattern, directive);
            } else if pattern.iter().any(|byte| b"[*?".contains(byte)) {
                for directive in DIRECTIVES.iter().filter(|row| !row.has(Flags::HIDDEN)) {
                    for name in directive.names {
                        if object::glob::matches_ignoring_case(pattern, name.as_bytes()) {
                            add(name.as_bytes(), directive);
                        }
                    }
                }
            }
        }
        found
    }

    /// `CONFIG SET`: a copy of these settings with all of `pairs` changed, or the first refusal.
    pub fn set_many<'a>(
        &self,
        pairs: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
        access: SetAccess,
    ) -> Result<Config, SetError> {
        let mut changes: Vec<(&Directive, &[u8], &[u8])> = Vec::new();
        for (name, value) in pairs {
            let directive =
                Directive::find(name).ok_or_else(|| SetError::Unknown(one_line(name)))?;
            if directive.has(Flags::IMMUTABLE) {
                return Err(SetError::failed(name, "can't set immutable config"));
            } else if directive.has(Flags::PROTECTED) && !access.protected {
                return Err(SetError::failed(name, "can't set protected config"));
            } else if directive.has(Flags::NOT_WHILE_LOADING) && access.loading {
                return Err(SetError::Loading);
            } else if changes.iter().any(|(_, other, _)| other.eq_ignore_ascii_case(name)) {
                return Err(SetError::failed(name, "duplicate parameter"));
            }
            changes.push((directive, name, value));
        }
        let mut changed = self.clone();
        for (directive, name, value) in changes {
            (directive.parse)(&mut changed, &directive.words_of(value))
                .map_err(|reason| SetError::failed(name.to_ascii_lowercase(), reason))?;
        }
        Ok(changed)
    }

    /// Whether the value of the directive `name` must be kept out of the slow log and `MONITOR`.
    pub fn is_sensitive(name: &[u8]) -> bool {
        Directive::find(name).is_some_and(|directive| directive.has(Flags::SENSITIVE))
    }

    /// The directives that are turned on or tuned, but concern something Kermes does not have.
    pub fn directives_without_effect(&self) -> Vec<&'static str> {
        let defaults = Config::default();
        let is_turned_on = |directive: &Directive| {
            let value = (directive.show)(self);
            value != b"no" && value != (directive.show)(&defaults)
        };
        let rows = DIRECTIVES.iter().filter(|row| row.has(Flags::NO_EFFECT) && is_turned_on(row));
        rows.map(Directive::name).chain(self.origin.foreign.turned_on.iter().copied()).collect()
    }
}
