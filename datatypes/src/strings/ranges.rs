//! Commands on part of a string.

use object::StrRef;

use crate::prelude::*;

#[rustfmt::skip]
pub(crate) const COMMANDS: &[Row] = &[
    Row::new("strlen", 2, strlen)
        .flags(flags!(READONLY | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RO))])
        .docs("2.2.0", "key", "Returns the length of a string in bytes."),
    Row::new("append", 3, append)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RW | INSERT))])
        .docs("2.0.0", "key value", "Adds bytes to the end of a string."),
    Row::new("getrange", 4, getrange)
        .flags(flags!(READONLY)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("2.4.0", "key start:int end:int", "Returns part of a string."),
    Row::new("substr", 4, getrange)
        .flags(flags!(READONLY)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("1.0.0", "key start:int end:int", "The old name of GETRANGE."),
    Row::new("setrange", 4, setrange)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("2.2.0", "key offset:int value",
              "Overwrites part of a string, padding it with zero bytes if it is too short."),
];

fn strlen(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.count(cx.db.read_string(args[1].key())?.map_or(0, StrRef::len));
    Ok(())
}

/// The length of a string that has `added` bytes at `offset`, unless that is too long.
fn checked_end(cx: &Context, offset: usize, added: usize) -> Outcome<usize> {
    let end = offset
        .checked_add(added)
        .filter(|&end| end <= cx.settings.string_len_max || cx.is_replay());
    end.ok_or_else(|| err!("string exceeds maximum allowed size (proto-max-bulk-len)"))
}

fn append(cx: &mut Context, args: &[Arg]) -> Outcome {
    const APPEND: Event = Event::new(Class::String, "append");
    let (key, tail) = (args[1].key(), &args[2]);
    let Some(old_len) = cx.db.peek_string(key)?.map(StrRef::len) else {
        cx.db.put_string(key, tail.string(), Deadline::Clear, APPEND);
        cx.reply.count(tail.len());
        return Ok(());
    };
    cx.reply.count(checked_end(cx, old_len, tail.len())?);
    let mut string = cx.db.edit_string(key)?;
    string.append(tail);
    string.changed(APPEND, 1);
    Ok(())
}

fn getrange(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (start, end) = (args[2].integer()?, args[3].integer()?);
    let text = cx.db.read_string(args[1].key())?.unwrap_or(StrRef::Fixed(b"")).text();
    // Unlike the end of a list's range, an end before the start of the string means its first byte.
    let position =
        |index: i64| if index < 0 { (text.len() as i64 + index).max(0) } else { index } as usize;
    let is_backwards = end < start && start < 0;
    let part =
        text.get(position(start)..(position(end) + 1).min(text.len())).filter(|_| !is_backwards);
    cx.reply.bulk(part.unwrap_or_default());
    Ok(())
}

fn setrange(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (key, patch) = (args[1].key(), &args[3]);
    let offset = usize::try_from(args[2].integer()?).map_err(|_| err!("offset is out of range"))?;
    let mut len = cx.db.peek_string(key)?.map_or(0, StrRef::len);
    if !patch.is_empty() {
        let end = checked_end(cx, offset, patch.len())?;
        len = len.max(end);
        let mut string = cx.db.edit_string(key)?;
        string.edit_range(offset..end, |bytes| bytes.copy_from_slice(patch));
        string.changed(Event::new(Class::String, "setrange"), 1);
    }
    cx.reply.count(len);
    Ok(())
}
