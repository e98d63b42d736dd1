//! Replies into Lua values, Lua values into replies, and the tables that stand for errors.

use std::str::{self, FromStr};

use resp::{Protocol, Reply};

use crate::NESTING_MAX;
use crate::lua::{Fault, Index, Stack, Value, table_len};

/// Marks an error that a command gave, which the host has counted already.
const COUNTED: &str = "ignore_error_stats_update";
/// The places on the stack that one level of nesting takes, at most.
const PLACES_PER_LEVEL: i32 = 8;
const BAD_REPLY: Fault = Fault::Bare("the host's reply is not valid RESP");

/// Redis handles some texts as C strings.
pub(crate) fn before_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or(bytes)
}

fn without_line_ends(mut text: &[u8]) -> &[u8] {
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    text
}

/// Pushes `{err = text}`. A text of one word has no code, and is given `ERR`.
pub(crate) fn push_error(lua: &mut Stack, text: &[u8]) -> Index {
    let (code, message) = match text.iter().position(|&byte| byte == b' ') {
        Some(space) => (&text[..space], &text[space + 1..]),
        None => (&b"ERR"[..], text),
    };
    let table = lua.push_table(0, 2);
    lua.set_field(table, "err", |lua| {
        lua.push_string([code, without_line_ends(message)].join(&b' '))
    });
    table
}

/// An error table with the code `ERR`, to be raised.
#[cold]
pub(crate) fn raise(lua: &mut Stack, message: &str) -> Fault {
    push_error(lua, format!("ERR {message}").as_bytes());
    Fault::Pushed
}

/// The text of the error at `index`, with its code, and whether it is new to the host.
#[cold]
pub(crate) fn describe_error(lua: &mut Stack, index: Index) -> (Vec<u8>, bool) {
    let (top, mut is_new) = (lua.top(), true);
    let is_table = lua.get(index) == Value::Table;
    if is_table {
        is_new = lua.get_field(index, COUNTED) != Value::Boolean(true);
        lua.get_field(index, "err");
    } else {
        lua.push_copy(index);
    }
    lua.coerce_to_string(lua.top());
    let text = match (lua.get(lua.top()), is_table) {
        (Value::String(text), true) => before_nul(text).to_vec(),
        (Value::String(text), false) => [b"ERR ", before_nul(text)].concat(),
        (_, true) => b"ERR unknown error".to_vec(),
        (Value::Boolean(value), false) => format!("ERR {value}").into(),
        (value, false) => format!("ERR {}", value.type_name()).into(),
    };
    lua.truncate(top);
    (text, is_new)
}

#[cold]
pub(crate) fn write_error(lua: &Stack, reply: &mut Reply, text: &[u8], is_new: bool) {
    let text = without_line_ends(text);
    lua.host(|host| host.note_error(text, is_new));
    reply.error(text);
}

/// Takes a line off the front of `bytes`.
#[inline]
fn take_line<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = bytes.iter().position(|&byte| byte == b'\r')?;
    take_string(bytes, len)
}

#[inline]
fn take_string<'a>(bytes: &mut &'a [u8], len: usize) -> Option<&'a [u8]> {
    let (string, rest) = bytes.split_at_checked(len)?;
    *bytes = rest.get(2..)?;
    Some(string)
}

#[inline]
fn parse<T: FromStr>(line: &[u8]) -> Result<T, Fault> {
    str::from_utf8(line).ok().and_then(|text| text.parse().ok()).ok_or(BAD_REPLY)
}

#[inline]
fn parse_len(line: &[u8]) -> Result<usize, Fault> {
    let append = |len: usize, digit: &u8| {
        len.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)? as usize)
    };
    line.iter().try_fold(0, append).ok_or(BAD_REPLY)
}

/// Pushes a table with one field, whose value `push` pushes.
#[inline]
pub(crate) fn push_tagged<T>(lua: &mut Stack, tag: &str, push: impl FnOnce(&mut Stack) -> T) -> T {
    let table = lua.push_table(0, 1);
    lua.push_string(tag);
    let result = push(lua);
    lua.set_entry(table);
    result
}

/// Takes one reply off the front of `bytes`, and pushes it.
pub(crate) fn push_reply(lua: &mut Stack, bytes: &mut &[u8], depth: usize) -> Result<(), Fault> {
    if depth > NESTING_MAX || !lua.reserve(PLACES_PER_LEVEL) {
        return Err(Fault::Bare("reached lua stack limit"));
    }
    lua.need_memory(0)?;
    let (&kind, line) = take_line(bytes).and_then(<[u8]>::split_first).ok_or(BAD_REPLY)?;
    match kind {
        b'$' | b'*' if line == b"-1" => lua.push_boolean(false),
        b'$' => lua.push_string(take_string(bytes, parse_len(line)?).ok_or(BAD_REPLY)?),
        b':' => lua.push_number(parse::<i64>(line)? as f64),
        b'+' => push_tagged(lua, "ok", |lua| lua.push_string(line)),
        b'-' => {
            let table = push_error(lua, line);
            lua.set_field(table, COUNTED, |lua| lua.push_boolean(true));
        }
        b'*' | b'>' => {
            let len = table_len(parse_len(line)?)?;
            let table = lua.push_table(len, 0);
            for position in 1..=len {
                push_reply(lua, bytes, depth + 1)?;
                lua.set_item(table, position as i32);
            }
        }
        _ => push_resp3_reply(lua, kind, line, bytes, depth)?,
    }
    Ok(())
}

fn push_resp3_reply(
    lua: &mut Stack,
    kind: u8,
    line: &[u8],
    bytes: &mut &[u8],
    depth: usize,
) -> Result<(), Fault> {
    match kind {
        b'_' => lua.push_nil(),
        b'#' => lua.push_boolean(line == b"t"),
        b',' => parse::<f64>(line)
            .map(|number| push_tagged(lua, "double", |lua| lua.push_number(number)))?,
        b'(' => push_tagged(lua, "big_number", |lua| lua.push_string(line)),
        b'=' => {
            let text = take_string(bytes, parse_len(line)?)
                .filter(|text| text.len() >= 4)
                .ok_or(BAD_REPLY)?;
            push_tagged(lua, "verbatim_string", |lua| {
                let table = lua.push_table(0, 0);
                lua.set_field(table, "string", |lua| lua.push_string(&text[4..]));
                lua.set_field(table, "format", |lua| lua.push_string(&text[..3]));
            });
        }
        b'%' | b'~' | b'|' => {
            let outer = lua.push_table(0, 1);
            lua.push_string(if kind == b'~' { "set" } else { "map" });
            let table = lua.push_table(0, 0);
            for _ in 0..table_len(parse_len(line)?)? {
                push_reply(lua, bytes, depth + 1)?;
                if kind == b'~' {
                    lua.push_boolean(true)
                } else {
                    push_reply(lua, bytes, depth + 1)?
                }
                lua.set_entry(table);
            }
            lua.set_entry(outer);
            // A script sees no attributes, only the reply after them.
            if kind == b'|' {
                lua.pop();
                push_reply(lua, bytes, depth + 1)?;
            }
        }
        _ => return Err(BAD_REPLY),
    }
    Ok(())
}

/// A reply has exceeded its limit. Tables can refer to the same table many times, so a small value
/// can make an endless reply.
pub(crate) struct TooLong;

/// Writes Lua values as replies. It reads tables raw, so no script runs meanwhile.
pub(crate) struct ReplyWriter<'a> {
    reply: &'a mut Reply,
    start_len: usize,
}

impl<'a> ReplyWriter<'a> {
    #[inline]
    pub(crate) fn new(reply: &'a mut Reply) -> Self {
        Self { start_len: reply.len(), reply }
    }

    pub(crate) fn write(
        &mut self,
        lua: &mut Stack,
        index: Index,
        depth: usize,
    ) -> Result<(), TooLong> {
        match lua.get(index) {
            Value::String(bytes) => self.reply.bulk(bytes),
            Value::Number(number) => self.reply.integer(truncate(number)),
            Value::Boolean(value) if lua.run().protocol.get() == Protocol::Resp3 => {
                self.reply.boolean(value)
            }
            Value::Boolean(true) => self.reply.integer(1),
            Value::Table => {
                let top = lua.top();
                self.write_table(lua, index, depth + 1)?;
                lua.truncate(top);
            }
            _ => self.reply.null(),
        }
        let fits = depth == 0 || lua.has_memory_for(self.reply.len() - self.start_len);
        fits.then_some(()).ok_or(TooLong)
    }

    fn write_table(&mut self, lua: &mut Stack, table: Index, depth: usize) -> Result<(), TooLong> {
        if depth > NESTING_MAX || !lua.reserve(PLACES_PER_LEVEL) {
            write_error(lua, self.reply, b"ERR reached lua stack limit", true);
            return Ok(());
        }
        if self.write_scalar(lua, table) {
            return Ok(());
        }
        for (tag, is_map) in [("map", true), ("set", false)] {
            if lua.get_field(table, tag) == Value::Table {
                return self.write_entries(lua, is_map, depth);
            }
            lua.pop();
        }
        // An array ends at its first nil, which `#` need not find.
        let mut len = 0;
        while lua.get_item(table, len + 1) != Value::Nil {
            lua.pop();
            len += 1;
        }
        lua.pop();
        self.reply.array(len as usize);
        for position in 1..=len {
            lua.get_item(table, position);
            self.write(lua, lua.top(), depth)?;
            lua.pop();
        }
        Ok(())
    }

    /// Writes the table on top as a map, or its keys as a set.
    fn write_entries(
        &mut self,
        lua: &mut Stack,
        is_map: bool,
        depth: usize,
    ) -> Result<(), TooLong> {
        // They are counted as they are written, since the collector may empty a weak table meanwhile.
        let (start, mut len) = (self.reply.mark(), 0);
        lua.for_each_entry(lua.top(), |lua, key, value| {
            len += 1;
            self.write(lua, key, depth)?;
            if is_map { self.write(lua, value, depth) } else { Ok(()) }
        })?;
        self.reply.insert_at(start, |reply| if is_map { reply.map(len) } else { reply.set(len) });
        Ok(())
    }

    /// Writes a table that stands for one value, such as `{ok = "OK"}`, if this is one.
    #[inline(never)]
    fn write_scalar(&mut self, lua: &mut Stack, table: Index) -> bool {
        let top = lua.top();
        if let Value::String(_) = lua.get_field(table, "err") {
            let (text, is_new) = describe_error(lua, table);
            write_error(lua, self.reply, &text, is_new);
        } else if let Value::String(status) = lua.get_field(table, "ok") {
            self.reply.simple(before_nul(status));
        } else if let Value::Number(number) = lua.get_field(table, "double") {
            let mut text = Vec::new();
            lua.host(|host| host.print_double(number, &mut text));
            self.reply.double_text(&text);
        } else if let Value::String(digits) = lua.get_field(table, "big_number") {
            let one_line =
                digits.iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte });
            self.reply.big_number(&one_line.collect::<Vec<_>>());
        } else if lua.get_field(table, "verbatim_string") != Value::Table
            || !self.write_verbatim(lua)
        {
            lua.truncate(top);
            return false;
        }
        true
    }

    fn write_verbatim(&mut self, lua: &mut Stack) -> bool {
        let table = lua.top();
        let Value::String(name) = lua.get_field(table, "format") else { return false };
        let format = [0, 1, 2].map(|index| before_nul(name).get(index).copied().unwrap_or(b' '));
        let Value::String(text) = lua.get_field(table, "string") else { return false };
        self.reply.verbatim(format, text);
        true
    }
}

/// Converts as C's cast does on x86-64, which Redis's users rely on: a number that does not fit
/// becomes the least integer.
#[inline]
pub(crate) fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}
