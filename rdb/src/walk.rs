//! Walks a value of any layout from start to end, and hands each part to a visitor.
//!
//! This is the only place that knows how values are stored. Loading a value, taking it in pieces
//! and skipping it are three visitors.

use std::io::Read;

use intset::IntSet;
use object::stream::{self, StreamId};
use object::{Item, Kind, number};
use ziplist::{Listpack, Ziplist};

use crate::error::{Outcome, corrupt};
use crate::format::{Layout, NODE_PACKED, NODE_PLAIN};
use crate::input::Input;
use crate::module::{self, ModuleItem};
use crate::zipmap;

/// A small piece of a value. A stream gives its entries, its counters, and then each group
/// followed by its pending entries, its consumers and its released entries. Since Redis 8.6 it ends
/// with the window, the receipts and the totals of its idempotent producers.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Piece<'a> {
    /// A whole string, an item of a list, or a member of a set.
    Item(&'a [u8]),
    /// A field of a hash, and its value.
    Field(&'a [u8], &'a [u8]),
    /// The field that has just been given, and its deadline in Unix milliseconds.
    FieldDeadline(&'a [u8], i64),
    /// A member of a sorted set, and its score.
    Scored(&'a [u8], f64),
    /// An entry of a stream.
    StreamEntry(&'a stream::Entry<'a>),
    /// The counters of a stream.
    #[non_exhaustive]
    StreamCounters {
        /// The number of its entries.
        len: u64,
        /// The id that a new entry must be above.
        last_id: StreamId,
        /// Since Redis 7, the highest deleted id and the number of entries ever added.
        history: Option<(StreamId, u64)>,
    },
    /// A consumer group.
    #[non_exhaustive]
    Group {
        /// Its name.
        name: &'a [u8],
        /// The id of the last entry delivered to it.
        last_id: StreamId,
        /// How many entries it has read, if that is known.
        entries_read: Option<u64>,
    },
    /// An entry that the latest group was given and has not acknowledged.
    #[non_exhaustive]
    Pending {
        /// The entry's id.
        id: StreamId,
        /// When it was last delivered.
        delivered_at_ms: i64,
        /// How often it has been delivered.
        delivery_count: u64,
    },
    /// A consumer of the latest group.
    #[non_exhaustive]
    Consumer {
        /// Its name.
        name: &'a [u8],
        /// When it last tried to read or claim.
        seen_at_ms: i64,
        /// When it was last given an entry.
        active_at_ms: Option<i64>,
        /// The ids of the pending entries that it owns.
        ids: &'a [StreamId],
    },
    /// A pending entry of the latest group that no consumer has. They come in the order in which
    /// they were released.
    Released(StreamId),
    /// The window of a stream's idempotent producers.
    ProducerWindow(stream::Window),
    /// A message of an idempotent producer that the stream remembers.
    #[non_exhaustive]
    Receipt {
        /// The producer's name.
        producer: &'a [u8],
        /// The idempotent id that it gave the message.
        iid: &'a [u8],
        /// The id of the entry that the message became.
        id: StreamId,
    },
    /// The lifetime counters of a stream's idempotent producers.
    #[non_exhaustive]
    ProducerTotals {
        /// How many receipts have ever been added.
        added: u64,
        /// How many repeated messages have ever been noticed.
        duplicates: u64,
    },
    /// An item of a module's value.
    ModuleItem(ModuleItem<'a>),
    /// The index of an array's element, and the element.
    Element(u64, &'a [u8]),
    /// Where the array whose elements have just been given inserts its next one.
    NextIndex(u64),
}

/// A piece, or many of them in a form that can be kept in memory as it is.
pub(crate) enum Part<'a> {
    Piece(Piece<'a>),
    /// About this many pieces follow.
    Capacity(usize),
    Listpack(Listpack),
    IntSet(IntSet),
    PlainNode(&'a [u8]),
    StreamBlock(StreamId, Listpack),
}

pub(crate) fn walk<R: Read>(
    input: &mut Input<R>,
    layout: Layout,
    visit: &mut impl FnMut(Part<'_>) -> Outcome,
) -> Outcome {
    use Layout::*;
    match layout {
        String => visit(Part::Piece(Piece::Item(input.string()?))),
        ListItems | SetMembers | HashFields | SortedSetTextScores | SortedSetMembers => {
            walk_elements(input, layout, visit)
        }
        HashZipmap => zipmap::for_each(input.string()?, |field, value| {
            visit(Part::Piece(Piece::Field(field, value)))
        }),
        // One ziplist may be far longer than a node should be, so its items go one by one.
        ListZiplist => ziplist(input)?
            .iter()
            .try_for_each(|item| visit(Part::Piece(Piece::Item(&item.text())))),
        SetIntset => visit(Part::IntSet(IntSet::from_bytes(input.string()?).map_err(corrupt)?)),
        SortedSetZiplist | HashZiplist => visit(Part::Listpack(converted_ziplist(input)?)),
        HashListpack | SortedSetListpack | SetListpack => visit(Part::Listpack(listpack(input)?)),
        ListOfZiplists => {
            (0..input.length()?).try_for_each(|_| visit(Part::Listpack(converted_ziplist(input)?)))
        }
        ListOfNodes => (0..input.length()?).try_for_each(|_| match input.length()? {
            NODE_PLAIN => visit(Part::PlainNode(input.string()?)),
            NODE_PACKED => visit(Part::Listpack(listpack(input)?)),
            _ => Err(corrupt("unknown kind of list node")),
        }),
        TimedHashFields | TimedHashFieldsOld | TimedHashOfValkey => {
            walk_timed_fields(input, layout, visit)
        }
        TimedHashListpack | TimedHashListpackOld => walk_timed_listpack(input, layout, visit),
        Stream1 | Stream2 | Stream3 | Stream4 | Stream5 => walk_stream(input, layout, visit),
        Array => crate::array::walk(input, visit),
        Module { .. } => {
            while let Some(item) = module::read_item(input)? {
                visit(Part::Piece(Piece::ModuleItem(item)))?;
            }
            Ok(())
        }
    }
}

fn listpack<R: Read>(input: &mut Input<R>) -> Outcome<Listpack> {
    Listpack::from_bytes(input.string()?).map_err(|error| corrupt(format!("bad listpack: {error}")))
}

fn ziplist<R: Read>(input: &mut Input<R>) -> Outcome<Ziplist> {
    Ziplist::from_bytes(input.string()?).map_err(|error| corrupt(format!("bad ziplist: {error}")))
}

#[doc(alias = "ziplistPairsConvertAndValidateIntegrity")]
fn converted_ziplist<R: Read>(input: &mut Input<R>) -> Outcome<Listpack> {
    let ziplist = ziplist(input)?;
    // A listpack's entries can be longer than a ziplist's, and its length has to fit in 32 bits.
    if ziplist.as_bytes().len() > 1 << 30 {
        return Err(corrupt("a ziplist is over 1 GB"));
    }
    Ok(ziplist.iter().collect())
}

fn walk_elements<R: Read>(
    input: &mut Input<R>,
    layout: Layout,
    visit: &mut impl FnMut(Part<'_>) -> Outcome,
) -> Outcome {
    let count = input.length()?;
    visit(Part::Capacity(input.plausible(count, 2)))?;
    let mut first = Vec::new();
    for _ in 0..count {
        let piece = match layout.kind() {
            Kind::Hash => {
                input.string_into(&mut first)?;
                Piece::Field(&first, input.string()?)
            }
            Kind::SortedSet => {
                input.string_into(&mut first)?;
                Piece::Scored(&first, score(input, layout)?)
            }
            _ => Piece::Item(input.string()?),
        };
        visit(Part::Piece(piece))?;
    }
    Ok(())
}

fn visit_field(
    [field, value]: [&[u8]; 2],
    deadline_ms: Option<i64>,
    visit: &mut impl FnMut(Part<'_>) -> Outcome,
) -> Outcome {
    visit(Part::Piece(Piece::Field(field, value)))?;
    match deadline_ms {
        Some(..0) => Err(corrupt("a field's deadline is out of range")),
        Some(deadline_ms) => visit(Part::Piece(Piece::FieldDeadline(field, deadline_ms))),
        None => Ok(()),
    }
}

/// Redis puts a deadline before its field, as a length, with 0 for none; since 7.4.0 it counts from
/// the hash's first deadline, which is 1. Valkey puts it after the value, with -1 for none.
fn walk_timed_fields<R: Read>(
    input: &mut Input<R>,
    layout: Layout,
    visit: &mut impl FnMut(Part<'_>) -> Outcome,
) -> Outcome {
    let first_ms = if layout == Layout::TimedHashFields { input.time_ms()? } else { 1 };
    let count = input.length()?;
    visit(Part::Capacity(input.plausible(count, 3)))?;
    let (mut field, mut value) = (Vec::new(), Vec::new());
    for _ in 0..count {
        let is_valkeys = layout == Layout::TimedHashOfValkey;
        let offset_ms = if is_valkeys { None } else { input.length()?.checked_sub(1) };
        input.string_into(&mut field)?;
        input.string_into(&mut value)?;
        let deadline_ms = if is_valkeys {
            Some(input.time_ms()?).filter(|&time| time != -1)
        } else {
            offset_ms.map(|offset| first_ms.checked_add_unsigned(offset).unwrap_or(-1))
        };
        visit_field([&field, &value], deadline_ms, visit)?;
    }
    Ok(())
}

/// Each field is followed by its value and its deadline, with 0 for none.
fn walk_timed_listpack<R: Read>(
    input: &mut Input<R>,
    layout: Layout,
    visit: &mut impl FnMut(Part<'_>) -> Outcome,
) -> Outcome {
    if layout == Layout::TimedHashListpack {
        let _first_ms = input.time_ms()?;
    }
    let listpack = listpack(input)?;
    let mut items = listpack.iter();
    while let Some(field) = items.next() {
        let rest = items.next().zip(items.next().and_then(Item::to_int));
        let (value, time) = rest.ok_or_else(|| corrupt("a field lacks its value or deadline"))?;
        visit_field([&field.text(), &value.text()], (time != 0).then_some(time), visit)?;
    }
    Ok(())
}

fn score<R: Read>(input: &mut Input<R>, layout: Layout) -> Outcome<f64> {
    if layout == Layout::SortedSetMembers {
        return checked_score(Some(f64::from_le_bytes(input.array()?)));
    }
    checked_score(match input.byte()? {
        253 => None,
        254 => Some(f64::INFINITY),
        255 => Some(f64::NEG_INFINITY),
        len => number::parse_double_leniently(input.bytes(len.into())?),
    })
}

fn checked_score(score: Option<f64>) -> Outcome<f64> {
    score.filter(|score| !score.is_nan()).ok_or_else(|| corrupt("a score is not a number"))
}

fn stream_id<R: Read>(input: &mut Input<R>) -> Outcome<StreamId> {
    Ok(StreamId::new(input.length()?, input.length()?))
}

fn walk_stream<R: Read>(
    input: &mut Input<R>,
    layout: Layout,
    visit: &mut impl FnMut(Part<'_>) -> Outcome,
) -> Outcome {
    for _ in 0..input.length()? {
        let master = input.string()?.try_into().map_err(|_| corrupt("bad id of a stream block"))?;
        visit(Part::StreamBlock(StreamId::from_be_bytes(master), listpack(input)?))?;
    }
    let (len, last_id, mut history) = (input.length()?, stream_id(input)?, None);
    if layout.is_at_least(Layout::Stream2) {
        let _first_id = stream_id(input)?;
        history = Some((stream_id(input)?, input.length()?));
    }
    visit(Part::Piece(Piece::StreamCounters { len, last_id, history }))?;
    for _ in 0..input.length()? {
        walk_group(input, layout, visit)?;
    }
    if layout.is_at_least(Layout::Stream4) {
        walk_producers(input, visit)?;
    }
    Ok(())
}

fn walk_producers<R: Read>(
    input: &mut Input<R>,
    visit: &mut impl FnMut(Part<'_>) -> Outcome,
) -> Outcome {
    let window = stream::Window::new(input.length()?, input.length()?);
    let window = window.ok_or_else(|| corrupt(stream::InvalidStream::BadWindow))?;
    visit(Part::Piece(Piece::ProducerWindow(window)))?;
    let (mut producer, mut iid) = (Vec::new(), Vec::new());
    for _ in 0..input.length()? {
        input.string_into(&mut producer)?;
        for _ in 0..input.length()? {
            input.string_into(&mut iid)?;
            let id = stream_id(input)?;
            visit(Part::Piece(Piece::Receipt { producer: &producer, iid: &iid, id }))?;
        }
    }
    let (added, duplicates) = (input.length()?, input.length()?);
    visit(Part::Piece(Piece::ProducerTotals { added, duplicates }))
}

fn walk_group<R: Read>(
    input: &mut Input<R>,
    layout: Layout,
    visit: &mut impl FnMut(Part<'_>) -> Outcome,
) -> Outcome {
    let (name, last_id) = (&input.string()?.to_vec(), stream_id(input)?);
    let entries_read =
        if layout.is_at_least(Layout::Stream2) { Some(input.length()?) } else { None };
    let entries_read = entries_read.filter(|&count| count <= i64::MAX as u64);
    visit(Part::Piece(Piece::Group { name, last_id, entries_read }))?;
    for _ in 0..input.length()? {
        let id = StreamId::from_be_bytes(input.array()?);
        let (delivered_at_ms, delivery_count) = (input.time_ms()?, input.length()?);
        visit(Part::Piece(Piece::Pending { id, delivered_at_ms, delivery_count }))?;
    }
    for _ in 0..input.length()? {
        let (name, seen_at_ms) = (&input.string()?.to_vec(), input.time_ms()?);
        let active_at_ms =
            if layout.is_at_least(Layout::Stream3) { input.time_ms()? } else { seen_at_ms };
        let active_at_ms = Some(active_at_ms).filter(|&time| time != -1);
        let ids = (0..input.length()?).map(|_| input.array().map(StreamId::from_be_bytes));
        let ids = &ids.collect::<Outcome<Vec<_>>>()?;
        visit(Part::Piece(Piece::Consumer { name, seen_at_ms, active_at_ms, ids }))?;
    }
    if layout.is_at_least(Layout::Stream5) {
        for _ in 0..input.length()? {
            visit(Part::Piece(Piece::Released(StreamId::from_be_bytes(input.array()?))))?;
        }
    }
    Ok(())
}

/// Hands the pieces of `part`, which belongs to a value of this `kind`, to `visit`.
pub(crate) fn unpack(part: Part<'_>, kind: Kind, visit: &mut impl FnMut(Piece<'_>)) -> Outcome {
    match part {
        Part::Piece(piece) => visit(piece),
        Part::Capacity(_) => {}
        Part::PlainNode(item) => visit(Piece::Item(item)),
        Part::IntSet(set) => set.iter().for_each(|int| visit(Piece::Item(&Item::Int(int).text()))),
        Part::Listpack(items) if matches!(kind, Kind::List | Kind::Set) => {
            items.iter().for_each(|item| visit(Piece::Item(&item.text())));
        }
        Part::Listpack(items) if !items.len().is_multiple_of(2) => {
            return Err(corrupt("a listpack of pairs has an odd length"));
        }
        Part::Listpack(items) => {
            for (first, second) in items.pairs() {
                let (first, second) = (&*first.text(), &*second.text());
                visit(match kind {
                    Kind::Hash => Piece::Field(first, second),
                    _ => {
                        Piece::Scored(first, checked_score(number::parse_double_leniently(second))?)
                    }
                });
            }
        }
        Part::StreamBlock(master, listpack) => {
            let mut builder = stream::Builder::new();
            builder.push_block(master, listpack).map_err(corrupt)?;
            let len = builder.entry_count();
            let block = builder.finish(len, StreamId::MAX, None).map_err(corrupt)?;
            block.iter().for_each(|entry| visit(Piece::StreamEntry(&entry)));
        }
    }
    Ok(())
}
