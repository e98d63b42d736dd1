//! Builds a value in memory from the parts that a walk finds, in the encoding that suits today's
//! limits, and refuses one that breaks its type's rules.

use std::io::Read;

use object::stream::{self, GroupBuilder};
use object::{ByType, End, Hash, Limits, List, Set, SortedSet, Stream, Value, sorted_set};

use crate::error::{Outcome, corrupt};
use crate::format::Layout;
use crate::input::Input;
use crate::module;
use crate::walk::{Part, Piece, walk};

/// A value that has been read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Loaded<'a> {
    /// A string, lent from the reader's buffer so that it can be copied straight to its place.
    String(&'a [u8]),
    /// Any other type.
    Collection(Value),
    /// A collection without elements. Old servers wrote such keys; new ones drop them.
    Empty,
}

impl Loaded<'_> {
    /// The value, no longer borrowed from the reader, unless it is empty.
    pub fn into_value(self) -> Option<Value> {
        match self {
            Self::String(text) => Some(Value::String(object::StrRef::new(text).into())),
            Self::Collection(value) => Some(value),
            Self::Empty => None,
        }
    }
}

pub(crate) fn collection<R: Read>(
    input: &mut Input<R>,
    layout: Layout,
    limits: &Limits,
) -> Outcome<Loaded<'static>> {
    let value: Value = match layout.kind().by_type() {
        ByType::String(()) => Value::String(object::StrRef::new(input.string()?).into()),
        ByType::List(()) => list(input, layout, limits)?.into(),
        ByType::Set(()) => set(input, layout, limits)?.into(),
        ByType::Hash(()) => hash(input, layout, limits)?.into(),
        ByType::SortedSet(()) => sorted_set(input, layout, limits)?.into(),
        ByType::Stream(()) => stream(input, layout, limits)?.into(),
        ByType::Module(_) if layout == Layout::Array => crate::array::load(input, limits)?,
        ByType::Module(module_type) => {
            module::load(input, module_type, layout.encoding_version(), limits)?
        }
    };
    if value.is_empty_collection() && !layout.kind().may_be_empty() {
        return Ok(Loaded::Empty);
    }
    Ok(Loaded::Collection(value))
}

fn require_new(is_new: bool) -> Outcome {
    if is_new { Ok(()) } else { Err(corrupt(object::ContentError::Duplicate)) }
}

fn list<R: Read>(input: &mut Input<R>, layout: Layout, limits: &Limits) -> Outcome<List> {
    let mut list = List::default();
    walk(input, layout, &mut |part| {
        match part {
            Part::Piece(Piece::Item(item)) => list.push(End::Back, item, limits),
            Part::Listpack(node) => list.append_listpack(node, limits),
            Part::PlainNode(item) => list.append_plain(item, limits),
            _ => {}
        }
        Ok(())
    })?;
    Ok(list)
}

fn set<R: Read>(input: &mut Input<R>, layout: Layout, limits: &Limits) -> Outcome<Set> {
    let mut set = Set::default();
    walk(input, layout, &mut |part| {
        match part {
            Part::Capacity(count) => set = Set::with_capacity(count, limits),
            Part::Piece(Piece::Item(member)) => require_new(set.insert(member, limits))?,
            Part::IntSet(members) => set = Set::from_intset(members, limits),
            Part::Listpack(members) => {
                set = Set::from_listpack(members, limits).map_err(corrupt)?
            }
            _ => {}
        }
        Ok(())
    })?;
    Ok(set)
}

fn hash<R: Read>(input: &mut Input<R>, layout: Layout, limits: &Limits) -> Outcome<Hash> {
    let mut hash = Hash::default();
    walk(input, layout, &mut |part| {
        match part {
            Part::Capacity(count) => hash = Hash::with_capacity(count, limits),
            Part::Piece(Piece::Field(field, value)) => {
                require_new(hash.insert(field, value, limits))?;
            }
            Part::Piece(Piece::FieldDeadline(field, deadline_ms)) => {
                hash.set_deadline(field, deadline_ms, limits);
            }
            Part::Listpack(pairs) => hash = Hash::from_listpack(pairs, limits).map_err(corrupt)?,
            _ => {}
        }
        Ok(())
    })?;
    Ok(hash)
}

fn sorted_set<R: Read>(
    input: &mut Input<R>,
    layout: Layout,
    limits: &Limits,
) -> Outcome<SortedSet> {
    let (mut packed, mut builder) = (SortedSet::new(), None);
    walk(input, layout, &mut |part| {
        match (part, &mut builder) {
            (Part::Capacity(count), _) => {
                builder = Some(sorted_set::Builder::with_capacity(count, limits));
            }
            (Part::Piece(Piece::Scored(member, score)), Some(builder)) => {
                builder.insert(member, score).map_err(corrupt)?;
            }
            (Part::Listpack(pairs), _) => {
                packed = SortedSet::from_listpack(pairs, limits).map_err(corrupt)?;
            }
            _ => {}
        }
        Ok(())
    })?;
    Ok(builder.map_or(packed, sorted_set::Builder::finish))
}

fn stream<R: Read>(input: &mut Input<R>, layout: Layout, limits: &Limits) -> Outcome<Stream> {
    let mut parts = StreamParts::default();
    walk(input, layout, &mut |part| parts.add(part, layout, limits).map_err(corrupt))?;
    parts.finish_group().map_err(corrupt)?;
    Ok(parts.stream)
}

#[derive(Default)]
struct StreamParts {
    blocks: stream::Builder,
    stream: Stream,
    group: Option<(Vec<u8>, GroupBuilder)>,
}

impl StreamParts {
    fn add(
        &mut self,
        part: Part<'_>,
        layout: Layout,
        limits: &Limits,
    ) -> Result<(), stream::InvalidStream> {
        let is_before_redis_7 = layout == Layout::Stream1;
        match (part, &mut self.group) {
            (Part::StreamBlock(master, listpack), _) => self.blocks.push_block(master, listpack)?,
            (Part::Piece(Piece::StreamCounters { len, last_id, history }), _) => {
                // There are old dumps with a wrong length, and Redis 7.2 loads them.
                let len = if is_before_redis_7 { self.blocks.entry_count() } else { len };
                self.stream = std::mem::take(&mut self.blocks).finish(len, last_id, history)?;
                self.stream.inherit_window(limits);
            }
            (Part::Piece(Piece::Group { name, last_id, mut entries_read }), _) => {
                self.finish_group()?;
                if is_before_redis_7 {
                    entries_read = self.stream.entries_added_through(last_id);
                }
                self.group = Some((name.to_vec(), GroupBuilder::new(last_id, entries_read)));
            }
            (
                Part::Piece(Piece::Pending { id, delivered_at_ms, delivery_count }),
                Some((_, group)),
            ) => {
                group.push_pending(id, delivered_at_ms, delivery_count)?;
            }
            (
                Part::Piece(Piece::Consumer { name, seen_at_ms, active_at_ms, ids }),
                Some((_, group)),
            ) => {
                group.push_consumer(name, seen_at_ms, active_at_ms, ids.iter().copied())?;
            }
            (Part::Piece(Piece::Released(id)), Some((_, group))) => group.push_released(id)?,
            // Redis 8 writes a window for every stream. One that the stream would inherit anyway must
            // not keep it from going back to Redis 7.2.
            (Part::Piece(Piece::ProducerWindow(window)), _) if window != limits.stream_window => {
                self.stream.set_window(window);
            }
            (Part::Piece(Piece::Receipt { producer, iid, id }), _) => {
                self.stream.push_receipt(producer, iid, id)?;
            }
            (Part::Piece(Piece::ProducerTotals { added, duplicates }), _) => {
                self.stream.set_producer_totals(added, duplicates);
            }
            _ => {}
        }
        Ok(())
    }

    fn finish_group(&mut self) -> Result<(), stream::InvalidStream> {
        let Some((name, group)) = self.group.take() else { return Ok(()) };
        group.finish(&name, &mut self.stream)
    }
}
