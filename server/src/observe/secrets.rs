//! Keeping passwords out of `MONITOR` and the slow log.

use crate::command::{Arg, CommandRef};
use crate::config::Config;

/// The arguments, with those that may be secret replaced.
pub(crate) fn redacted<'a>(command: CommandRef, args: &[Arg<'a>]) -> Vec<&'a [u8]> {
    let follows = |at: usize, word: &str, distance: usize| {
        at.checked_sub(distance).is_some_and(|before| before > 1 && args[before].is(word))
    };
    let is_secret = |at: usize| match command.name {
        "auth" => at >= 1,
        "acl|setuser" | "acl|getuser" | "acl|deluser" => at >= 2,
        "hello" => follows(at, "auth", 1) || follows(at, "auth", 2),
        "migrate" => {
            at > 6 && (follows(at, "auth", 1) || follows(at, "auth2", 1) || follows(at, "auth2", 2))
        }
        "config|set" => at >= 3 && at % 2 == 1 && Config::is_sensitive(&args[at - 1]),
        "sentinel|set" | "sentinel|config" => {
            follows(at, "auth-pass", 1) || follows(at, "sentinel-pass", 1)
        }
        _ => false,
    };
    (0..args.len()).map(|at| if is_secret(at) { b"(redacted)" } else { args[at].bytes }).collect()
}
