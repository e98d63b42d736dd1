//! Choosing the `sentinel` lines of the configuration from which a sentinel starts.
//!
//! A sentinel saves its state in its configuration file. `sentinel` lines may also stand in included
//! files and on the command line. Those cannot be rewritten, so once the sentinel has saved its state
//! they may repeat or contradict the file.

use config::{Layer, SourceLine};

use crate::log::Log;

fn is_kind(line: &SourceLine, kind: &str) -> bool {
    line.arguments[0].eq_ignore_ascii_case(kind.as_bytes())
}

/// All lines of the sentinel's own file, and those from elsewhere that the saved state has not
/// replaced.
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
            // For other settings the last line wins, but these may be given only once.
            let is_unique =
                ["monitor", "known-sentinel", "rename-command"].iter().any(|it| is_kind(line, it));
            if is_unique
                && own
                    .iter()
                    .any(|it| config::is_same_sentinel_setting(&it.arguments, &line.arguments))
            {
                continue;
            }
            // `SENTINEL REMOVE` cannot delete the lines about a primary from an included file.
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
