//! Writing a string only if it is, or is not, what the client last saw.

use command::Access;
use object::StrRef;

use crate::prelude::*;

#[rustfmt::skip]
pub(crate) const COMMANDS: &[Row] = &[
    Row::new("delex", -2, delex)
        .flags(flags!(WRITE | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RW | DELETE | VARIABLE_FLAGS))]).find_keys(keys_of_delex)
        .docs("8.4.0", "key [IFEQ value|IFNE value|IFDEQ digest|IFDNE digest]",
              "Deletes a key, if its string or that string's digest is, or is not, a given one."),
    Row::new("delifeq", 3, delifeq)
        .flags(flags!(WRITE | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RM | DELETE))])
        .docs("9.0.0", "key value", "Deletes a key if it holds a given string."),
    Row::new("digest", 2, digest)
        .flags(flags!(READONLY | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("8.4.0", "key", "Returns the XXH3 hash of a string, for IFDEQ and IFDNE."),
];

const DIGEST_LEN: usize = 16;

/// How a stored string is compared with an argument.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Comparison {
    by_digest: bool,
    wants_equal: bool,
}

impl Comparison {
    const EQUAL: Self = Self { by_digest: false, wants_equal: true };

    pub(super) fn named(word: &Arg) -> Option<Self> {
        word.one_of(&[
            ("ifeq", Self::EQUAL),
            ("ifne", Self { by_digest: false, wants_equal: false }),
            ("ifdeq", Self { by_digest: true, wants_equal: true }),
            ("ifdne", Self { by_digest: true, wants_equal: false }),
        ])
    }

    /// A missing key is equal to nothing.
    pub(super) fn holds(self, stored: Option<StrRef<'_>>, given: &[u8]) -> Outcome<bool> {
        let is_equal = match stored {
            None => false,
            Some(stored) if !self.by_digest => *stored.text() == *given,
            Some(_) if given.len() != DIGEST_LEN => {
                return Err(err!("must be exactly {DIGEST_LEN} hexadecimal characters"));
            }
            Some(stored) => digest_of(stored).as_bytes().eq_ignore_ascii_case(given),
        };
        Ok(is_equal == self.wants_equal)
    }
}

fn digest_of(string: StrRef<'_>) -> String {
    format!("{:0DIGEST_LEN$x}", xxhash_rust::xxh3::xxh3_64(&string.text()))
}

fn digest(cx: &mut Context, args: &[Arg]) -> Outcome {
    match cx.db.read_string(args[1].key())? {
        Some(string) => cx.reply.bulk(digest_of(string)),
        None => cx.reply.null(),
    }
    Ok(())
}

fn delete_if(cx: &mut Context, key: &Arg, goes_ahead: bool) -> Outcome {
    let is_deleted = goes_ahead && cx.db.remove(key.key(), Event::DEL);
    if is_deleted {
        cx.effects.propagate(&[b"DEL", key.bytes]);
    }
    cx.reply.integer(is_deleted.into());
    Ok(())
}

fn delifeq(cx: &mut Context, args: &[Arg]) -> Outcome {
    let goes_ahead = Comparison::EQUAL.holds(cx.db.peek_string(args[1].key())?, &args[2])?;
    delete_if(cx, &args[1], goes_ahead)
}

/// As in Redis, a missing key hides a bad condition.
fn delex(cx: &mut Context, args: &[Arg]) -> Outcome {
    let goes_ahead = match (&args[2..], cx.db.peek_string(args[1].key())) {
        ([], _) | ([_, _], Ok(None)) => true,
        ([word, given], Ok(stored)) => Comparison::named(word)
            .ok_or_else(|| err!("Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE"))?
            .holds(stored, given)?,
        ([_, _], Err(_)) => {
            return Err(err!("Key should be of string type if conditions are specified"));
        }
        _ => return Err(CommandError::wrong_arity(cx.command.name)),
    };
    delete_if(cx, &args[1], goes_ahead)
}

fn keys_of_delex(args: &[Arg]) -> Vec<(usize, Access)> {
    vec![(1, if args.len() > 2 { access!(RW | DELETE) } else { access!(RM | DELETE) })]
}
