//! `XNACK`, with which a consumer gives pending entries back to its group.

use object::Stream;

use super::{BOOKKEEPING, ids, no_key_or_group};
use crate::prelude::*;

/// What becomes of an entry's count of deliveries.
#[derive(Clone, Copy)]
enum Count {
    Lower,
    Keep,
    Set(u64),
}

const MODES: &[(&str, Count)] =
    &[("silent", Count::Lower), ("fail", Count::Keep), ("fatal", Count::Set(i64::MAX as u64))];

struct Request<'a> {
    count: Count,
    listed: &'a [Arg<'a>],
    force: bool,
}

impl<'a> Request<'a> {
    fn parse(mode: &Arg, mut words: &'a [Arg<'a>]) -> Outcome<Self> {
        let count =
            mode.one_of(MODES).ok_or_else(|| err!("mode must be SILENT, FAIL, or FATAL"))?;
        let mut request = Self { count, listed: &[], force: false };
        while let Some(word) = words.split_off_first() {
            let unknown = || {
                CommandError::from_parts(&[b"ERR Unrecognized XNACK option '", word.bytes, b"'"])
            };
            let mut value = || words.split_off_first().ok_or_else(unknown);
            if word.is("force") {
                request.force = true;
            } else if word.is("ids") {
                let count = value()?.to_integer().filter(|it| (1..=i32::MAX.into()).contains(it));
                let count = count.ok_or_else(|| err!("numids must be a positive integer"))?;
                let listed = words.split_off(..count as usize);
                request.listed =
                    listed.ok_or_else(|| err!("number of IDs doesn't match numids"))?;
            } else if word.is("retrycount") {
                let count = value()?.integer()?.try_into();
                let count = count.map_err(|_| err!("Invalid RETRYCOUNT value, must be >= 0"))?;
                request.count = Count::Set(count);
            } else {
                return Err(unknown());
            }
        }
        if request.listed.is_empty() {
            return Err(err!("syntax error, expected IDS keyword"));
        }
        Ok(request)
    }
}

pub(super) fn xnack(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (is_replay, missing) = (cx.is_replay(), || no_key_or_group(&args[1], &args[2], ""));
    let mut stream = cx.db.edit::<Stream>(args[1].key())?.ok_or_else(missing)?;
    let mut group = stream.group_mut(&args[2]).ok_or_else(missing)?;
    let Request { count, listed, force } = Request::parse(&args[3], &args[4..])?;
    // A command is only propagated if it has released something. So a single id that is replayed
    // must be released, and in a rewritten AOF it may be that of a deleted entry.
    let takes_deleted = is_replay && listed.len() == 1;
    let mut released = 0;
    for id in ids::all_exact(listed)? {
        let old_count = match group.pending_entry(id) {
            Some(pending) => pending.delivery_count(),
            None if force && (takes_deleted || group.entry(id).is_some()) => 0,
            None => continue,
        };
        let new_count = match count {
            Count::Lower => old_count.saturating_sub(1),
            Count::Keep => old_count,
            Count::Set(count) => count,
        };
        group.release(id, new_count);
        released += 1;
    }
    if released > 0 {
        stream.changed(BOOKKEEPING, released);
    }
    cx.reply.count(released);
    Ok(())
}
