//! The arguments that `LMPOP`, `ZMPOP` and their blocking forms share.

use object::End;

use crate::prelude::*;

/// `numkeys key... end [COUNT count]`.
pub(super) struct MultiPop<'a> {
    pub(super) keys: &'a [Arg<'a>],
    pub(super) end: End,
    pub(super) count: usize,
}

impl<'a> MultiPop<'a> {
    /// `ends` are the words for the two ends of the collection.
    pub(super) fn parse(args: &'a [Arg<'a>], ends: &[(&str, End)]) -> Outcome<Self> {
        let key_count = args[0].at_least(1, "numkeys should be greater than 0")?;
        let Some((keys, [end, options @ ..])) = args[1..].split_at_checked(key_count) else {
            return Err(CommandError::SYNTAX);
        };
        let end = end.one_of(ends).ok_or(CommandError::SYNTAX)?;
        let (count, rest) = match options {
            [name, count, rest @ ..] if name.is("count") => {
                (count.at_least(1, "count should be greater than 0")?, rest)
            }
            rest => (1, rest),
        };
        if !rest.is_empty() {
            return Err(CommandError::SYNTAX);
        }
        Ok(Self { keys, end, count })
    }
}
