//! The short spellings of `EXPLAIN`: `explain KEY` and `explain --run COMMAND...`.

use crate::session::is_command;

/// The command that `words` would have explained, if they ask for that.
pub(crate) fn inner_command(words: &[Vec<u8>]) -> Option<&[Vec<u8>]> {
    is_command(words, "explain --run").then(|| &words[2..])
}

/// The request that `words` stand for, if they are one of the short spellings.
pub(crate) fn expand(words: &[Vec<u8>]) -> Option<Vec<Vec<u8>>> {
    let (subcommand, arguments) = match words {
        _ if !is_command(words, "explain") => return None,
        _ if is_command(words, "explain --run") => ("RUN", &words[2..]),
        [_] => ("HELP", &[][..]),
        [_, word] if word == b"--help" || word.eq_ignore_ascii_case(b"help") => ("HELP", &[][..]),
        [_, _] => ("KEY", &words[1..]),
        _ => return None,
    };
    Some([&["EXPLAIN".into(), subcommand.into()], arguments].concat())
}
