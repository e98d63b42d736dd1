//! What `HRANDFIELD`, `SRANDMEMBER` and `ZRANDMEMBER` share: their count, and their reply.

use object::Item;
use resp::Reply;

use crate::Effects;
use crate::prelude::*;

const SHORTEST_ELEMENT: &str = "$0\r\n\r\n";

/// A request for random elements.
pub(super) struct Picks {
    pub(super) count: usize,
    /// The count was negative, which asks for exactly that many.
    pub(super) may_repeat: bool,
    with_values: bool,
}

impl Picks {
    /// The only one of `options` may be the word that asks for values too.
    pub(super) fn parse(count: &Arg, options: &[Arg], values_word: &str) -> Outcome<Self> {
        let count = count.integer_in(-i64::MAX..=i64::MAX)?;
        let with_values = match options {
            [] => false,
            [option] if option.is(values_word) => true,
            _ => return Err(CommandError::SYNTAX),
        };
        if with_values && count.abs() > i64::MAX / 2 {
            return Err(err!("value is out of range"));
        }
        Ok(Self { count: count.unsigned_abs() as usize, may_repeat: count < 0, with_values })
    }

    /// Replies with enough of `picked`, which come from a collection of `len` elements.
    pub(super) fn reply<'a, V>(
        &self,
        reply: &mut Reply,
        effects: &mut Effects,
        len: usize,
        picked: impl Iterator<Item = (Item<'a>, V)>,
        write_value: impl Fn(&mut Reply, V),
    ) -> Outcome {
        let count = if self.may_repeat && len > 0 { self.count } else { self.count.min(len) };
        let is_nested = self.with_values && reply.is_resp3();
        let mut repeats = Repeats::watch(reply, || self.may_repeat);
        repeats.check_len_ahead(count.saturating_mul(SHORTEST_ELEMENT.len()), reply, effects)?;
        reply.array(if self.with_values && !is_nested { 2 * count } else { count });
        for (name, value) in picked.take(count) {
            if is_nested {
                reply.array(2);
            }
            reply.item(name);
            if self.with_values {
                write_value(reply, value);
            }
            if self.may_repeat && repeats.must_stop(reply, effects)? {
                break;
            }
        }
        Ok(())
    }
}
