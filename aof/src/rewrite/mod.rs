//! Writes a base file as commands: for each key, the fewest that build its value again.

mod frozen;

use std::io::{self, Write};
use std::ops::ControlFlow;

use object::number::format_double;
use object::stream::{Counters, Entry, Pending, SavedProducers, StreamId, Window};
use object::{ByType, End, Hash, Item, Stream, ValueRef};

use crate::encoder::Encoder;

/// A long collection is split, so that loading it needs no huge command.
const ELEMENTS_PER_COMMAND: usize = 64;
const BATCH_LEN: usize = 128 << 10;

/// Writes keys as commands. The file is whole only after [`CommandWriter::finish`].
///
/// ```
/// use kermes_aof::{CommandWriter, object::ValueRef};
///
/// let mut writer = CommandWriter::new(Vec::new());
/// writer.set_checksum(false);
/// writer.key(0, b"k", ValueRef::String("v".into()), None)?;
/// assert!(writer.finish()?.ends_with(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n"));
/// # Ok::<(), std::io::Error>(())
/// ```
#[doc(alias("rewriteAppendOnlyFile", "REDIS_AOF_REWRITE_ITEMS_PER_CMD"))]
#[doc(alias = "AOF_REWRITE_ITEMS_PER_CMD")]
#[derive(Debug)]
pub struct CommandWriter<W> {
    sink: W,
    encoder: Encoder,
}

impl<W: Write> CommandWriter<W> {
    /// Starts a file.
    pub fn new(sink: W) -> Self {
        Self { sink, encoder: Encoder::new(0) }
    }

    /// Turns the checksum lines on or off. They are on at first.
    pub fn set_checksum(&mut self, checksums: bool) {
        self.encoder.checksums = checksums;
    }

    /// Notes when the snapshot was taken.
    pub fn timestamp(&mut self, unix_seconds: u64) {
        self.encoder.timestamp(unix_seconds);
    }

    /// Writes the source code of a library of functions.
    ///
    /// # Errors
    /// Those of the sink.
    pub fn library(&mut self, code: &[u8]) -> io::Result<()> {
        self.command(&[b"FUNCTION", b"LOAD", code])
    }

    /// Writes a key of `database`, with its value and deadline.
    ///
    /// # Errors
    /// Those of the sink.
    pub fn key(
        &mut self,
        database: usize,
        key: &[u8],
        value: ValueRef<'_>,
        deadline_ms: Option<i64>,
    ) -> io::Result<()> {
        self.encoder.select(database);
        let elements = |name, len| Elements::new(name, key, len);
        match value.by_type() {
            ByType::String(string) => self.command(&[b"SET", key, &string.text()])?,
            ByType::List(list) => {
                let mut elements = elements(b"RPUSH", list.len());
                let walked = list.try_walk(.., End::Front, |item| {
                    let added = self.element(&mut elements, &[&item.text()]);
                    added.map_or_else(ControlFlow::Break, ControlFlow::Continue)
                });
                if let ControlFlow::Break(error) = walked {
                    return Err(error);
                }
            }
            ByType::Set(set) => {
                let mut elements = elements(b"SADD", set.len());
                set.iter().try_for_each(|member| self.element(&mut elements, &[&member.text()]))?;
            }
            ByType::Hash(hash) => {
                let mut elements = elements(b"HMSET", hash.len());
                for (field, value) in hash {
                    self.element(&mut elements, &[&field.text(), &value.text()])?;
                }
                self.field_deadlines(key, hash)?;
            }
            ByType::SortedSet(set) => {
                let mut elements = elements(b"ZADD", set.len());
                for (member, score) in set {
                    self.element(&mut elements, &[&format_double(score), &member.text()])?;
                }
            }
            ByType::Stream(stream) => self.stream(key, stream)?,
            ByType::Module(value) => value.rewrite(key, &mut |words| self.command(words))?,
        }
        self.deadline(key, deadline_ms)
    }

    /// Writes one `MSET` for strings without deadlines. Keys and their values alternate in `words`.
    ///
    /// # Errors
    /// Those of the sink.
    pub fn strings(&mut self, database: usize, words: &[&[u8]]) -> io::Result<()> {
        self.encoder.select(database);
        self.command(&[&[&b"MSET"[..]], words].concat())
    }

    fn deadline(&mut self, key: &[u8], deadline_ms: Option<i64>) -> io::Result<()> {
        let Some(time) = deadline_ms else { return Ok(()) };
        self.command(&[b"PEXPIREAT", key, &Item::Int(time).text()])
    }

    /// Writes what is still buffered, and gives the sink back.
    ///
    /// # Errors
    /// Those of the sink.
    pub fn finish(mut self) -> io::Result<W> {
        self.write_batch()?;
        self.sink.flush()?;
        Ok(self.sink)
    }

    fn write_batch(&mut self) -> io::Result<()> {
        // A base file is synced before it is used, so no fault in it is ever a crash's work.
        self.encoder.synced_len = self.encoder.offset + self.encoder.bytes.len() as u64;
        self.encoder.end_batch();
        self.sink.write_all(&self.encoder.bytes)?;
        self.encoder.consume(self.encoder.bytes.len());
        Ok(())
    }

    fn end_command(&mut self) -> io::Result<()> {
        if self.encoder.bytes.len() >= BATCH_LEN { self.write_batch() } else { Ok(()) }
    }

    fn command(&mut self, arguments: &[&[u8]]) -> io::Result<()> {
        self.encoder.command(arguments);
        self.end_command()
    }

    fn element(&mut self, elements: &mut Elements<'_>, arguments: &[&[u8]]) -> io::Result<()> {
        if elements.left_in_command == 0 {
            elements.left_in_command = elements.remaining.min(ELEMENTS_PER_COMMAND);
            elements.remaining -= elements.left_in_command;
            self.encoder.command_header(2 + elements.left_in_command * arguments.len());
            self.encoder.argument(elements.name);
            self.encoder.argument(elements.key);
        }
        for argument in arguments {
            self.encoder.argument(argument);
        }
        elements.left_in_command -= 1;
        if elements.left_in_command == 0 { self.end_command() } else { Ok(()) }
    }

    fn field_deadlines(&mut self, key: &[u8], hash: &Hash) -> io::Result<()> {
        if hash.first_deadline_ms().is_none() {
            return Ok(());
        }
        for (field, _) in hash {
            let field = field.text();
            if let Some(time) = hash.deadline_ms(&field) {
                self.field_deadline(key, &field, time)?;
            }
        }
        Ok(())
    }

    fn field_deadline(&mut self, key: &[u8], field: &[u8], time_ms: i64) -> io::Result<()> {
        self.command(&[b"HPEXPIREAT", key, &Item::Int(time_ms).text(), b"FIELDS", b"1", field])
    }

    fn stream(&mut self, key: &[u8], stream: &Stream) -> io::Result<()> {
        stream.iter().try_for_each(|entry| self.stream_entry(key, &entry))?;
        self.stream_counters(key, stream.counters())?;
        for (name, group) in stream.groups() {
            self.group(key, name, group.last_id(), group.entries_read())?;
            group.consumers().try_for_each(|it| self.consumer(key, name, it.name()))?;
            group.pending().try_for_each(|(id, it)| self.pending_entry(key, name, id, it))?;
            self.released(key, name, &group.released())?;
        }
        self.producers(key, stream.window(), stream.saved_producers())
    }

    fn stream_entry(&mut self, key: &[u8], entry: &Entry<'_>) -> io::Result<()> {
        self.encoder.command_header(3 + 2 * entry.fields().len());
        for argument in [b"XADD", key, &entry.id().text()] {
            self.encoder.argument(argument);
        }
        for (field, value) in entry.fields() {
            self.encoder.argument(&field.text());
            self.encoder.argument(&value.text());
        }
        self.end_command()
    }

    fn stream_counters(&mut self, key: &[u8], counters: Counters) -> io::Result<()> {
        if counters.len == 0 {
            // No command makes an empty stream, so add an entry that is trimmed at once.
            let id = StreamId::new(0, 1).text();
            self.command(&[b"XADD", key, b"MAXLEN", b"0", &id, b"x", b"y"])?;
        }
        let (last, deleted) = (counters.last_id.text(), counters.max_deleted_id.text());
        let added = count(counters.entries_added).text();
        self.command(&[b"XSETID", key, &last, b"ENTRIESADDED", &added, b"MAXDELETEDID", &deleted])
    }

    fn group(
        &mut self,
        key: &[u8],
        name: &[u8],
        last_id: StreamId,
        entries_read: Option<u64>,
    ) -> io::Result<()> {
        let (last, read) = (last_id.text(), entries_read.map_or(Item::Int(-1), count));
        self.command(&[b"XGROUP", b"CREATE", key, name, &last, b"ENTRIESREAD", &read.text()])
    }

    fn consumer(&mut self, key: &[u8], group: &[u8], name: &[u8]) -> io::Result<()> {
        self.command(&[b"XGROUP", b"CREATECONSUMER", key, group, name])
    }

    /// A released entry is left to [`released`](Self::released), which keeps their order.
    fn pending_entry(
        &mut self,
        key: &[u8],
        group: &[u8],
        id: StreamId,
        pending: &Pending,
    ) -> io::Result<()> {
        if pending.is_released() {
            return Ok(());
        }
        let time = Item::Int(pending.delivered_at_ms()).text();
        let deliveries = count(pending.delivery_count()).text();
        let claim: [&[u8]; _] = [b"XCLAIM", key, group, pending.consumer(), b"0", &id.text()];
        let terms: [&[u8]; _] = [b"TIME", &time, b"RETRYCOUNT", &deliveries, b"JUSTID", b"FORCE"];
        self.command(&[claim, terms].concat())
    }

    fn released(
        &mut self,
        key: &[u8],
        group: &[u8],
        released: &[(StreamId, Pending)],
    ) -> io::Result<()> {
        released.iter().try_for_each(|(id, pending)| {
            let release: [&[u8]; _] = [b"XNACK", key, group, b"FAIL", b"IDS", b"1", &id.text()];
            let terms: [&[u8]; _] =
                [b"RETRYCOUNT", &count(pending.delivery_count()).text(), b"FORCE"];
            self.command(&[&release[..], &terms].concat())
        })
    }

    fn producers(
        &mut self,
        key: &[u8],
        window: Window,
        producers: Option<SavedProducers>,
    ) -> io::Result<()> {
        let Some(SavedProducers { counters, receipts, .. }) = producers else { return Ok(()) };
        let [duration, size] =
            [window.duration_seconds(), window.size()].map(|it| count(it).text());
        self.command(&[b"XCFGSET", key, b"IDMP-DURATION", &duration, b"IDMP-MAXSIZE", &size])?;
        for receipt in &receipts {
            let id = receipt.id().text();
            self.command(&[b"XIDMPRECORD", key, receipt.producer(), receipt.iid(), &id])?;
        }
        if counters.added == receipts.len() as u64 && counters.duplicates == 0 {
            return Ok(());
        }
        // Redis has no command for these. It logs an error for our options, and goes on.
        let [added, duplicates] = [counters.added, counters.duplicates].map(|it| count(it).text());
        self.command(&[b"XCFGSET", key, b"IIDS-ADDED", &added, b"IIDS-DUPLICATES", &duplicates])
    }
}

/// Commands take counts as signed numbers.
fn count(count: u64) -> Item<'static> {
    Item::Int(count.try_into().unwrap_or(i64::MAX))
}

/// How far the commands for one collection have come.
struct Elements<'a> {
    name: &'a [u8],
    key: &'a [u8],
    remaining: usize,
    left_in_command: usize,
}

impl<'a> Elements<'a> {
    fn new(name: &'a [u8], key: &'a [u8], len: usize) -> Self {
        Self { name, key, remaining: len, left_in_command: 0 }
    }
}

#[cfg(test)]
mod tests {
    use object::{Kind, List, Set, SortedSet, Str, Value};

    use super::*;
    use crate::{Reader, Record};

    /// The first four words of each command for `value`, and how many it has.
    fn commands_of(value: ValueRef<'_>, deadline_ms: Option<i64>) -> String {
        let mut writer = CommandWriter::new(Vec::new());
        writer.key(3, b"k", value, deadline_ms).unwrap();
        let bytes = writer.finish().unwrap();

        let (mut reader, mut commands) =
            (Reader::new(&bytes[..], 0..bytes.len() as u64), Vec::new());
        while let Some(Record::Command(command)) = reader.next_record().unwrap() {
            let start = command.args().take(4).collect::<Vec<_>>().join(&b' ');
            commands.push(format!("{} ({})", start.escape_ascii(), command.args().len()));
        }
        commands.join(", ")
    }

    #[test]
    fn a_long_collection_is_split_into_commands_of_64_elements() {
        let set: SortedSet = (0..130).map(|n| (n.to_string(), n as f64 / 2.0)).collect();
        assert_eq!(
            commands_of(ValueRef::SortedSet(&set), Some(77)),
            "SELECT 3 (2), ZADD k 0 0 (130), ZADD k 32 64 (130), ZADD k 64 128 (6), PEXPIREAT k 77 (3)"
        );
    }

    #[test]
    fn a_frozen_value_becomes_the_commands_of_the_whole_one() {
        use object::stream::{Group, NewId};
        let (item, limits) = ("x".repeat(20_000), object::Limits::default());
        let mut timed = Hash::from_iter([("f", &item)]);
        timed.set_deadline(b"f", 5, &limits);
        let mut stream = Stream::new();
        stream.add(NewId::AtTime(1), [(&b"f"[..], item.as_bytes())], &limits).unwrap();
        stream.insert_group(b"g", Group::new(StreamId::MIN, None));
        assert_eq!(stream.group_mut(b"g").unwrap().deliver_new(Some(b"c"), 2).count(), 1);
        let values: [Value; _] = [
            Str::from(item.repeat(5).as_bytes()).into(),
            List::from_iter(vec![&item; 70]).into(),
            Set::from_iter([&item]).into(),
            timed.into(),
            SortedSet::from_iter([(&item, 1.5)]).into(),
            stream.into(),
        ];
        assert_eq!(values.each_ref().map(Value::kind), Kind::ALL);
        for mut value in values {
            let [mut whole, mut in_pieces] = [(); 2].map(|()| CommandWriter::new(Vec::new()));
            whole.key(3, b"k", value.view(), Some(9)).unwrap();
            let frozen = value.freeze(&Default::default()).unwrap();
            in_pieces.frozen_key(3, b"k", frozen, Some(9)).unwrap();
            assert!(whole.finish().unwrap() == in_pieces.finish().unwrap(), "{}", value.kind());
        }
    }

    #[test]
    fn every_type_becomes_its_commands() {
        let values: [(Value, &str); _] = [
            (Str::from(&b"v"[..]).into(), "SET k v (3)"),
            (List::from_iter(["a", "b"]).into(), "RPUSH k a b (4)"),
            (Set::from_iter(["a"]).into(), "SADD k a (3)"),
            (Hash::from_iter([("f", "v")]).into(), "HMSET k f v (4)"),
            (SortedSet::from_iter([("a", 1.5)]).into(), "ZADD k 1.5 a (4)"),
            (Stream::new().into(), "XADD k MAXLEN 0 (7), XSETID k 0-0 ENTRIESADDED (7)"),
        ];
        assert_eq!(values.each_ref().map(|(value, _)| value.kind()), Kind::ALL);
        for (value, commands) in values {
            assert_eq!(commands_of(value.view(), None), format!("SELECT 3 (2), {commands}"));
        }
    }
}
