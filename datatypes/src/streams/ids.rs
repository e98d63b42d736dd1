//! The ways in which an argument can name an entry's id.

use object::stream::{NewId, StreamId};

use crate::prelude::*;

const INVALID: CommandError =
    CommandError::new("ERR Invalid stream ID specified as stream command argument");
const TEXT_LEN_MAX: usize = 127;

fn number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text.trim_ascii_start()).ok()?.parse().ok()
}

/// `ms-seq`, or `ms` alone with `default_seq`.
fn parse(text: &[u8], default_seq: u64) -> Outcome<StreamId> {
    let mut numbers = text.splitn(2, |&byte| byte == b'-').map(number);
    match (numbers.next().flatten(), numbers.next().unwrap_or(Some(default_seq))) {
        (Some(ms), Some(seq)) if text.len() <= TEXT_LEN_MAX => Ok(StreamId::new(ms, seq)),
        _ => Err(INVALID),
    }
}

/// The same, or `-` or `+` for the lowest or highest id.
pub(super) fn or_extreme(text: &[u8], default_seq: u64) -> Outcome<StreamId> {
    match text {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => parse(text, default_seq),
    }
}

pub(super) fn exact(arg: &Arg) -> Outcome<StreamId> {
    parse(arg, 0)
}

pub(super) fn all_exact(args: &[Arg]) -> Outcome<Vec<StreamId>> {
    args.iter().map(exact).collect()
}

/// The first id of a range. `(` in front leaves out the id itself.
pub(super) fn range_start(arg: &Arg) -> Outcome<StreamId> {
    let Some(excluded) = arg.strip_prefix(b"(") else { return or_extreme(arg, 0) };
    parse(excluded, 0)?.successor().ok_or_else(|| err!("invalid start ID for the interval"))
}

/// The last id of a range.
pub(super) fn range_end(arg: &Arg) -> Outcome<StreamId> {
    let Some(excluded) = arg.strip_prefix(b"(") else { return or_extreme(arg, u64::MAX) };
    parse(excluded, u64::MAX)?.predecessor().ok_or_else(|| err!("invalid end ID for the interval"))
}

/// The id for `XADD`, in which `*` stands for the whole or for the sequence number.
pub(super) fn new(arg: &Arg, now_ms: i64) -> Outcome<NewId> {
    match arg.bytes {
        b"*" => Ok(NewId::AtTime(now_ms as u64)),
        [ms @ .., b'-', b'*'] => number(ms).map(NewId::InMillisecond).ok_or(INVALID),
        _ => exact(arg).map(NewId::Exactly),
    }
}
