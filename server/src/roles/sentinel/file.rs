//! The configuration file, as the place where a sentinel keeps its state.
//!
//! `sentinel` lines may also stand in included files and among the flags. Those cannot be rewritten,
//! so once the sentinel has saved its state they may repeat or contradict the file.

use std::io;

use nix::unistd::{AccessFlags, access};
use sentinel::{Disk, Statement};

use super::script_path;
use crate::log::Log;
use crate::server::Server;
use config::{Layer, SourceLine};

pub(super) struct ConfigFile<'a>(pub(super) &'a Server);

impl Disk for ConfigFile<'_> {
    fn save(&mut self, statements: Vec<Statement>) -> io::Result<()> {
        let lines = statements.into_iter().map(|words| [vec!["sentinel".into()], words].concat());
        let (outcome, log) = (self.0.rewrite_config(false, lines), &self.0.log);
        match &outcome {
            Ok(()) => log.notice("Sentinel new configuration saved on disk"),
            Err(error) => log.warning(format_args!(
                "WARNING: Sentinel was not able to save the new configuration on disk!!!: {error}"
            )),
        }
        outcome
    }

    fn is_executable(&self, path: &[u8]) -> bool {
        let path = script_path(&self.0.config, path);
        path.is_file() && access(&path, AccessFlags::X_OK).is_ok()
    }
}

fn is_kind(line: &SourceLine, kind: &str) -> bool {
    line.arguments[0].eq_ignore_ascii_case(kind.as_bytes())
}

/// The lines to start from: all but those from elsewhere that the saved state has made void.
pub(super) fn lines_in_force<'a>(lines: &'a [SourceLine], log: &Log) -> Vec<&'a SourceLine> {
    let (own, others): (Vec<_>, Vec<_>) = lines.iter().partition(|line| line.layer == Layer::File);
    if others.is_empty() {
        return own;
    }
    let has_been_saved = own.iter().any(|line| is_kind(line, "myid"));
    let is_monitored = |name: &Vec<u8>| {
        lines.iter().any(|line| is_kind(line, "monitor") && line.arguments.get(1) == Some(name))
    };
    let mut in_force = Vec::new();
    for line in lines {
        if line.layer != Layer::File {
            // Of other settings the last line wins, but these may be given only once.
            let is_unique =
                ["monitor", "known-sentinel", "rename-command"].iter().any(|it| is_kind(line, it));
            if is_unique
                && own
                    .iter()
                    .any(|it| config::is_same_sentinel_setting(&it.arguments, &line.arguments))
            {
                continue;
            }
            // What is left after `SENTINEL REMOVE`.
            if let [_, name, _, ..] = &line.arguments[..]
                && has_been_saved
                && !is_monitored(name)
            {
                let (place, name) = (line.place(), name.escape_ascii());
                log.warning(format_args!("Skipping {place}: no master '{name}' is monitored."));
                continue;
            }
        }
        in_force.push(line);
    }
    in_force
}
