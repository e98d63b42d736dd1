//! `KEYS`, `SCAN`, and what the scans of collections share with it.

use command::VisibleKeys;
use db::{Database, WrongType};
use object::{Collection, Kind, glob};
use resp::Reply;

use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("keys", 2, keys)
        .flags(flags!(READONLY)).acl(categories!(KEYSPACE | DANGEROUS))
        .tips("request_policy:all_shards nondeterministic_output_order")
        .docs("1.0.0", "pattern",
              "Returns all keys that match a pattern. It walks the whole database."),
    Row::new("scan", -2, |cx, args| cx.meeting_any_keys(|cx| scan(cx, args)))
        .flags(flags!(READONLY | TOUCHES_ARBITRARY_KEYS)).acl(categories!(KEYSPACE))
        .tips("nondeterministic_output request_policy:special response_policy:special")
        .docs("2.8.0", "cursor:int [MATCH pattern] [COUNT count:int] [TYPE type]",
              "Returns some keys, and a cursor for the next ones."),
];

#[rustfmt::skip]
pub(super) const SIZES: &[Row] = &[
    Row::new("dbsize", 1, dbsize)
        .flags(flags!(READONLY | FAST)).acl(categories!(KEYSPACE))
        .tips("request_policy:all_shards response_policy:agg_sum")
        .docs("1.0.0", "", "Returns the number of keys in the selected database."),
];

/// A scan gives up after this many steps for each element asked for, in case the table is sparse.
const STEPS_AN_ELEMENT: usize = 10;

/// The options of one call of the `SCAN` family.
struct Scan<'a> {
    count: usize,
    pattern: Option<&'a [u8]>,
    type_name: Option<&'a Arg<'a>>,
    has_values: bool,
}

/// The reply that a scan is putting together.
pub(super) struct Page<'a> {
    reply: &'a mut Reply,
    pattern: Option<&'a [u8]>,
    /// There was no `NOVALUES` or `NOSCORES`.
    pub(super) has_values: bool,
    visited: usize,
    elements: usize,
}

impl Page<'_> {
    /// Adds `name` if it matches. The caller then adds what goes with it through [`value`](Self::value).
    pub(super) fn offer(&mut self, name: &[u8]) -> bool {
        self.visited += 1;
        let matches = self.pattern.is_none_or(|pattern| glob::matches(pattern, name));
        if matches {
            self.value(name);
        }
        matches
    }

    pub(super) fn value(&mut self, value: &[u8]) {
        self.elements += 1;
        self.reply.bulk(value);
    }
}

impl<'a> Scan<'a> {
    /// Redis reads it with C's `strtoull`, which skips spaces at the start.
    fn cursor(arg: &Arg) -> Outcome<u64> {
        let cursor = str::from_utf8(arg.trim_ascii_start()).ok().and_then(|text| text.parse().ok());
        cursor.ok_or_else(|| err!("invalid cursor"))
    }

    /// `words` follow the cursor. `kind` is that of the collection, or none for a scan of keys.
    fn parse(mut words: &'a [Arg<'a>], kind: Option<Kind>) -> Outcome<Self> {
        let mut scan = Self { count: 10, pattern: None, type_name: None, has_values: true };
        while let Some(name) = words.first() {
            let is_noscores = name.is("noscores") && kind == Some(Kind::SortedSet);
            let len = if is_noscores || name.is("novalues") { 1 } else { 2 };
            match words.split_off(..len).ok_or(CommandError::SYNTAX)? {
                [_] if is_noscores || kind == Some(Kind::Hash) => scan.has_values = false,
                [_] => return Err(err!("NOVALUES option can only be used in HSCAN")),
                [name, count] if name.is("count") => {
                    scan.count = count
                        .integer()?
                        .try_into()
                        .ok()
                        .filter(|&count| count > 0)
                        .ok_or(CommandError::SYNTAX)?;
                }
                [name, pattern] if name.is("match") => {
                    scan.pattern = Some(pattern.bytes).filter(|&bytes| bytes != b"*")
                }
                [name, type_name] if name.is("type") && kind.is_none() => {
                    scan.type_name = Some(type_name)
                }
                _ => return Err(CommandError::SYNTAX),
            }
        }
        Ok(scan)
    }

    /// One step through a database. Returns the next cursor.
    fn visit_keys(
        &self,
        db: &Database,
        visible: &VisibleKeys,
        cursor: u64,
        page: &mut Page,
    ) -> u64 {
        let mut visited = 0;
        let matches = |key: &[u8]| {
            visited += 1;
            self.pattern.is_none_or(|pattern| glob::matches(pattern, key))
        };
        let next = db.scan_matching(cursor, matches, |entry| {
            let has_type = self.type_name.is_none_or(|it| it.is(entry.value().kind().name()));
            if has_type && visible.contains(entry.key()) {
                page.value(entry.key());
            }
        });
        page.visited += visited;
        next
    }

    /// Calls `step` with one cursor after another until enough has been visited, and replies.
    fn reply(&self, reply: &mut Reply, cursor: u64, step: impl FnMut(u64, &mut Page) -> u64) {
        self.reply_with(reply, cursor, step, |reply, cursor| {
            reply.bulk(itoa::Buffer::new().format(cursor));
        });
    }

    fn reply_with(
        &self,
        reply: &mut Reply,
        mut cursor: u64,
        mut step: impl FnMut(u64, &mut Page) -> u64,
        write_cursor: impl FnOnce(&mut Reply, u64),
    ) {
        let mark = reply.mark();
        let Self { pattern, has_values, .. } = *self;
        let mut page = Page { reply, pattern, has_values, visited: 0, elements: 0 };
        for _ in 0..self.count.saturating_mul(STEPS_AN_ELEMENT) {
            cursor = step(cursor, &mut page);
            if cursor == 0 || page.visited >= self.count {
                break;
            }
        }
        let elements = page.elements;
        reply.insert_at(mark, |reply| {
            reply.array(2);
            write_cursor(reply, cursor);
            reply.array(elements);
        });
    }
}

/// `SSCAN` or `ZSCAN`.
pub(super) fn scan_collection<T: Collection>(
    cx: &mut Context,
    args: &[Arg],
    step: impl Fn(&T, u64, &mut Page) -> u64,
) -> Outcome {
    scan_found(cx.reply, args, T::KIND, || cx.db.read::<T>(args[1].key()), step)
}

/// Scans the collection that `read` finds. As in Redis, a missing key hides bad options.
pub(super) fn scan_found<T: Copy>(
    reply: &mut Reply,
    args: &[Arg],
    kind: Kind,
    read: impl FnOnce() -> Result<Option<T>, WrongType>,
    step: impl Fn(T, u64, &mut Page) -> u64,
) -> Outcome {
    let (cursor, collection) = (Scan::cursor(&args[2])?, read()?);
    let options = if collection.is_some() { &args[3..] } else { &[] };
    Scan::parse(options, Some(kind))?.reply(reply, cursor, |cursor, page| {
        collection.map_or(0, |collection| step(collection, cursor, page))
    });
    Ok(())
}

fn scan(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (cursor, scan) = (Scan::cursor(&args[1])?, Scan::parse(&args[2..], None)?);
    let visible = VisibleKeys::to(cx.caller.permissions, cx.db.index());
    scan.reply(cx.reply, cursor, |cursor, page| scan.visit_keys(&cx.db, &visible, cursor, page));
    Ok(())
}

/// Checks the options of `SCAN`, which follow its cursor.
///
/// # Errors
/// Those that `SCAN` gives.
pub fn check_scan_options(options: &[Arg]) -> Outcome {
    Scan::parse(options, None).map(drop)
}

/// Replies as `SCAN` does, for the part of a database whose cursors `is_in_part` picks. `name_cursor`
/// gives the text of the next cursor, and is given `None` at the end of that part.
///
/// # Errors
/// If an option is bad.
pub fn scan_part(
    cx: &mut Context,
    options: &[Arg],
    cursor: u64,
    is_in_part: impl Fn(u64) -> bool,
    name_cursor: impl FnOnce(Option<u64>) -> String,
) -> Outcome {
    let (scan, visible) =
        (Scan::parse(options, None)?, VisibleKeys::to(cx.caller.permissions, cx.db.index()));
    let step = |cursor, page: &mut Page| {
        Some(scan.visit_keys(&cx.db, &visible, cursor, page))
            .filter(|&it| is_in_part(it))
            .unwrap_or(0)
    };
    scan.reply_with(cx.reply, cursor, step, |reply, cursor| {
        reply.bulk(name_cursor((cursor != 0).then_some(cursor)));
    });
    Ok(())
}

fn keys(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (pattern, mark) = (args[1].bytes, cx.reply.mark());
    let visible = VisibleKeys::to(cx.caller.permissions, cx.db.index());
    let is_wanted = |key| (pattern == b"*" || glob::matches(pattern, key)) && visible.contains(key);
    let matching = cx.db.iter().filter(|entry| is_wanted(entry.key()));
    let count = matching.inspect(|entry| cx.reply.bulk(entry.key())).count();
    cx.reply.insert_at(mark, |reply| reply.array(count));
    Ok(())
}

fn dbsize(cx: &mut Context, _: &[Arg]) -> Outcome {
    cx.reply.count(cx.db.len());
    Ok(())
}
