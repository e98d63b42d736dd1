//! Prints each range of a dump's bytes beside its meaning. Give it a file, or it writes a small dump.
//!
//! The ranges are those that the reader itself consumes.

use std::cell::Cell;
use std::error::Error;
use std::io::{self, Read};

use kermes_rdb::object::{Hash, Item, Limits, List, Set, SortedSet, ValueRef};
use kermes_rdb::{Key, Metadata, Piece, Reader, Record, Writer};

const ROW_LEN: usize = 12;
const ROWS_MAX: usize = 4;

fn small_dump() -> io::Result<Vec<u8>> {
    let (plain, mut expiring) = (Metadata::default(), Metadata::default());
    expiring.deadline_ms = Some(1_900_000_000_000);
    let (mut board, mut limits) = (SortedSet::new(), Limits::default());
    limits.zset_max_listpack_entries = 0;
    board.insert(b"ada", 1.5, &limits);
    board.insert(b"bob", 2.0, &limits);

    let mut writer = Writer::new(Vec::new());
    writer.aux(b"redis-ver", b"7.2.4")?;
    writer.size_hint(0, 7, 1);
    writer.key(0, b"greeting", ValueRef::String("hello".into()), expiring)?;
    writer.key(0, b"number", ValueRef::String("10086".into()), plain)?;
    writer.key(0, b"compressed", ValueRef::String("abcabcabcabcabcabcabcabc".into()), plain)?;
    writer.key(0, b"primes", ValueRef::Set(&Set::from_iter(["2", "3", "5"])), plain)?;
    writer.key(0, b"user", ValueRef::Hash(&Hash::from_iter([("born", "1815")])), plain)?;
    writer.key(0, b"jobs", ValueRef::List(&List::from_iter(["wash", "dry"])), plain)?;
    writer.key(0, b"board", ValueRef::SortedSet(&board), plain)?;
    writer.finish()
}

/// A source that gives one byte at a time, so that the reader is never ahead of what it has
/// consumed. That tells where a piece ends, even while the reader is busy with its value.
struct Trickle<'a> {
    dump: &'a [u8],
    given: &'a Cell<usize>,
}

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (&self.dump[self.given.get()..]).take(1).read(buffer)?;
        self.given.update(|given| given + len);
        Ok(len)
    }
}

struct Page<'a> {
    dump: &'a [u8],
    shown: usize,
}

impl Page<'_> {
    /// Prints the bytes from the last call's `end` to this one's.
    fn show(&mut self, end: usize, mut meaning: &str) {
        let bytes = &self.dump[self.shown..end];
        if bytes.is_empty() {
            println!("{:58}| {meaning}", "");
        }
        for (offset, row) in
            (self.shown..).step_by(ROW_LEN).zip(bytes.chunks(ROW_LEN)).take(ROWS_MAX)
        {
            let hex = String::from_iter(row.iter().map(|byte| format!("{byte:02x} ")));
            let letter = |&byte: &u8| if byte.is_ascii_graphic() { char::from(byte) } else { '.' };
            let text = String::from_iter(row.iter().map(letter));
            println!("{}", format!("{offset:6}  {hex:36} {text:12} | {meaning}").trim_end());
            meaning = "";
        }
        if bytes.len() > ROWS_MAX * ROW_LEN {
            println!("{:58}|", format!("{:8}and {} more", "", bytes.len() - ROWS_MAX * ROW_LEN));
        }
        self.shown = end;
    }
}

fn quoted(text: &[u8]) -> String {
    let more = if text.len() > 40 { "..." } else { "" };
    format!("{:?}{more}", Item::new(&text[..text.len().min(40)]))
}

fn describe(piece: Piece<'_>) -> String {
    match piece {
        Piece::Item(item) => quoted(item),
        Piece::Field(field, value) => format!("{} => {}", quoted(field), quoted(value)),
        Piece::Scored(member, score) => format!("{} scores {score}", quoted(member)),
        other => format!("{other:?}"),
    }
}

fn show_key(page: &mut Page, key: Key<Trickle>, given: &Cell<usize>) -> Result<(), Box<dyn Error>> {
    let (start, Metadata { deadline_ms, idle_seconds, frequency, .. }) =
        (key.offset() as usize, key.metadata());
    println!("{:58}|", "");
    if page.shown < start {
        let facts = [
            Some(format!("in database {}", key.database())),
            deadline_ms.map(|time| format!("fc: expires at {time} ms")),
            idle_seconds.map(|seconds| format!("f8: idle for {seconds} s")),
            frequency.map(|count| format!("f9: frequency {count}")),
        ];
        page.show(start, &Vec::from_iter(facts.into_iter().flatten()).join(", "));
    }
    page.show(start + 1, &format!("type {}, a {}", page.dump[start], key.kind()));
    page.show(key.value_offset() as usize, &format!("key {}", quoted(key.name())));
    key.for_each_piece(|piece| page.show(given.get(), &format!("  {}", describe(piece))))?;
    if page.shown < given.get() {
        page.show(given.get(), "  the end of the value");
    }
    Ok(())
}

fn annotate(dump: &[u8]) -> Result<(), Box<dyn Error>> {
    let (given, mut page) = (&Cell::new(0), Page { dump, shown: 0 });
    let mut reader = Reader::new(Trickle { dump, given })?;
    page.show(given.get(), &format!("a dump of version {}", reader.version()));
    while let Some(record) = reader.next_record()? {
        let meaning = match record {
            Record::Key(key) => {
                show_key(&mut page, key, given)?;
                continue;
            }
            Record::Aux(name, value) => format!("fa: {} is {}", quoted(&name), quoted(&value)),
            Record::Library(code) => format!("f5: the library {}", quoted(&code)),
            Record::SizeHint { database, keys, .. } => {
                format!("fe: database {database}, fb: it has {keys} keys")
            }
            Record::ModuleMetadata(module) => format!("f7: something of the module {module}"),
            _ => "a record of another kind".into(),
        };
        page.show(given.get(), &meaning);
    }
    let checksum = if reader.was_verified() { "a CRC-64 that matches" } else { "no checksum" };
    println!("{:58}|", "");
    page.show(given.get(), &format!("ff: the end, and {checksum}"));
    Ok(())
}

fn main() -> Result<(), String> {
    let dump = std::env::args_os().nth(1).map_or_else(small_dump, std::fs::read);
    annotate(&dump.map_err(|error| error.to_string())?).map_err(|error| error.to_string())
}
