//! The zipmap, in which Redis up to 2.4 kept small hashes.
//!
//! ```text
//! <count> ( <length> field <length> <spare> value <spare bytes> )* 255
//! ```
//!
//! A length is one byte, or 254 and four more. A count of 254 stands for "too many to say".

use crate::error::{Outcome, corrupt};

const BIG: u8 = 254;
const END: u8 = 255;

pub(crate) fn for_each(bytes: &[u8], mut visit: impl FnMut(&[u8], &[u8]) -> Outcome) -> Outcome {
    let malformed = || corrupt("bad zipmap");
    let [announced, rest @ .., END] = bytes else { return Err(malformed()) };
    let (mut rest, mut count) = (rest, 0);
    while !rest.is_empty() {
        let (field, value) = take_pair(&mut rest).ok_or_else(malformed)?;
        visit(field, value)?;
        count += 1;
    }
    let is_counted = *announced == BIG || usize::from(*announced) == count;
    if count > 0 && is_counted { Ok(()) } else { Err(malformed()) }
}

fn take_pair<'a>(rest: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let field_len = take_length(rest)?;
    let field = rest.split_off(..field_len)?;
    let (value_len, spare_len) = (take_length(rest)?, *rest.split_off_first()?);
    let value = rest.split_off(..value_len)?;
    rest.split_off(..usize::from(spare_len))?;
    Some((field, value))
}

fn take_length(rest: &mut &[u8]) -> Option<usize> {
    match *rest.split_off_first()? {
        END => None,
        BIG => Some(u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?) as usize),
        len => Some(len.into()),
    }
}
