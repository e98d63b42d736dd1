//! The commands for a frozen value, which is read a piece at a time.

use std::io::{self, Write};

use object::ByType;
use object::frozen::{Frozen, FrozenHash, FrozenStr, FrozenStream};
use object::number::format_double;

use super::{CommandWriter, Elements};

impl<W: Write> CommandWriter<W> {
    /// Like [`key`](Self::key), for a value that was frozen.
    ///
    /// # Errors
    /// Those of the sink, or if the value has been frozen again.
    pub fn frozen_key(
        &mut self,
        database: usize,
        key: &[u8],
        value: Frozen,
        deadline_ms: Option<i64>,
    ) -> io::Result<()> {
        self.encoder.select(database);
        match value.by_type() {
            ByType::String(string) => self.frozen_string(key, &string)?,
            ByType::List(list) => {
                let mut elements = Elements::new(b"RPUSH", key, list.item_count());
                list.try_for_each(|item| self.element(&mut elements, &[&item.text()]))?;
            }
            ByType::Set(set) => {
                let mut elements = Elements::new(b"SADD", key, set.member_count());
                set.try_for_each(|member| self.element(&mut elements, &[member]))?;
            }
            ByType::Hash(hash) => self.frozen_hash(key, hash)?,
            ByType::SortedSet(set) => {
                let mut elements = Elements::new(b"ZADD", key, set.member_count());
                set.try_for_each(|member, score| {
                    self.element(&mut elements, &[&format_double(score), member])
                })?;
            }
            ByType::Stream(stream) => self.frozen_stream(key, stream)?,
            ByType::Module(value) => value.rewrite(key, &mut |words| self.command(words))?,
        }
        self.deadline(key, deadline_ms)
    }

    fn frozen_string(&mut self, key: &[u8], string: &FrozenStr) -> io::Result<()> {
        let encoder = &mut self.encoder;
        encoder.command_header(3);
        encoder.argument(b"SET");
        encoder.argument(key);
        encoder.argument_header(string.byte_count());
        encoder.bytes.reserve(string.byte_count() + 128);
        for piece in string.pieces() {
            encoder.bytes.extend(piece?);
        }
        encoder.bytes.extend_from_slice(b"\r\n");
        self.end_command()
    }

    /// The deadlines of the fields of one command follow that command.
    fn frozen_hash(&mut self, key: &[u8], hash: FrozenHash) -> io::Result<()> {
        let mut elements = Elements::new(b"HMSET", key, hash.field_count());
        let mut deadlines = Vec::new();
        hash.try_for_each(|field, value, deadline_ms| {
            self.element(&mut elements, &[field, value])?;
            if let Some(time_ms) = deadline_ms {
                deadlines.push((field.to_vec(), time_ms));
            }
            if elements.left_in_command == 0 {
                for (field, time_ms) in deadlines.drain(..) {
                    self.field_deadline(key, &field, time_ms)?;
                }
            }
            Ok(())
        })
    }

    fn frozen_stream(&mut self, key: &[u8], mut stream: FrozenStream) -> io::Result<()> {
        stream.try_for_each(|entry| self.stream_entry(key, &entry))?;
        self.stream_counters(key, stream.counters)?;
        for mut group in stream.groups.drain(..) {
            let name = group.name.clone();
            self.group(key, &name, group.last_id, group.entries_read)?;
            group.consumers.iter().try_for_each(|it| self.consumer(key, &name, &it.name))?;
            group
                .try_for_each_pending(|id, pending| self.pending_entry(key, &name, id, pending))?;
            self.released(key, &name, &group.take_released())?;
        }
        self.producers(key, stream.window, stream.take_producers()?)
    }
}
