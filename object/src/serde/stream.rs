//! A stream for `serde`: its entries, its counters, its groups and its producers.
//! An id is a pair of numbers.

use std::error::Error;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::stream::{
    Builder, Group, GroupBuilder, InvalidStream, NewId, SavedProducers, StreamId, Window,
};
use crate::{Item, Limits, Sds, Stream};

#[derive(Serialize, Deserialize)]
#[serde(rename = "Stream")]
struct StreamParts<Text> {
    entries: Vec<EntryParts<Text>>,
    last_id: StreamId,
    max_deleted_id: StreamId,
    entries_added: u64,
    groups: Vec<GroupParts<Text>>,
    producers: Option<ProducerParts<Text>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Producers")]
struct ProducerParts<Text> {
    window_seconds: u64,
    window_size: u64,
    receipts: Vec<ReceiptParts<Text>>,
    added: u64,
    duplicates: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Receipt")]
struct ReceiptParts<Text> {
    producer: Text,
    iid: Text,
    id: StreamId,
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Entry")]
struct EntryParts<Text> {
    id: StreamId,
    fields: Vec<(Text, Text)>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Group")]
struct GroupParts<Text> {
    name: Text,
    last_id: StreamId,
    entries_read: Option<u64>,
    pending: Vec<PendingParts>,
    consumers: Vec<ConsumerParts<Text>>,
    #[serde(default)]
    released_ids: Vec<StreamId>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Pending")]
struct PendingParts {
    id: StreamId,
    delivered_at_ms: i64,
    delivery_count: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Consumer")]
struct ConsumerParts<Text> {
    name: Text,
    seen_at_ms: i64,
    active_at_ms: Option<i64>,
    pending_ids: Vec<StreamId>,
}

impl Serialize for StreamId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.ms, self.seq).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for StreamId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Deserialize::deserialize(deserializer).map(|(ms, seq)| Self::new(ms, seq))
    }
}

impl Serialize for Stream {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let entries = self
            .iter()
            .map(|entry| EntryParts { id: entry.id(), fields: entry.fields().collect() });
        let producers = self.saved_producers();
        let parts = StreamParts {
            entries: entries.collect(),
            last_id: self.last_id(),
            max_deleted_id: self.max_deleted_id(),
            entries_added: self.entries_added(),
            groups: self.groups().map(|(name, group)| take_apart(name, group)).collect(),
            producers: producers.as_ref().map(|it| take_producers_apart(self.window(), it)),
        };
        parts.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Stream {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        assemble(StreamParts::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

fn take_apart<'a>(name: &'a [u8], group: &'a Group) -> GroupParts<Item<'a>> {
    let pending = group.pending().map(|(id, pending)| PendingParts {
        id,
        delivered_at_ms: pending.delivered_at_ms(),
        delivery_count: pending.delivery_count(),
    });
    let consumers = group.consumers().map(|consumer| ConsumerParts {
        name: Item::Bytes(consumer.name()),
        seen_at_ms: consumer.seen_at_ms(),
        active_at_ms: consumer.active_at_ms(),
        pending_ids: consumer.pending_ids().collect(),
    });
    GroupParts {
        name: Item::Bytes(name),
        last_id: group.last_id(),
        entries_read: group.entries_read(),
        pending: pending.collect(),
        consumers: consumers.collect(),
        released_ids: group.released().into_iter().map(|(id, _)| id).collect(),
    }
}

fn take_producers_apart(window: Window, producers: &SavedProducers) -> ProducerParts<Item<'_>> {
    let receipts = producers.receipts.iter().map(|receipt| ReceiptParts {
        producer: Item::Bytes(receipt.producer()),
        iid: Item::Bytes(receipt.iid()),
        id: receipt.id(),
    });
    ProducerParts {
        window_seconds: window.duration_seconds(),
        window_size: window.size(),
        receipts: receipts.collect(),
        added: producers.counters.added,
        duplicates: producers.counters.duplicates,
    }
}

/// The parts go through the builders that a dump's do, and so get the same checks.
fn assemble(parts: StreamParts<Sds>) -> Result<Stream, Box<dyn Error>> {
    let (mut entries, mut builder, limits) = (Stream::new(), Builder::new(), Limits::default());
    for EntryParts { id, fields } in parts.entries {
        let fields = fields.iter().map(|(field, value)| (&field[..], &value[..]));
        entries.add(NewId::Exactly(id), fields, &limits)?;
    }
    for (master, block) in entries.blocks() {
        builder.push_block(master, block.clone())?;
    }
    let history = Some((parts.max_deleted_id, parts.entries_added));
    let mut stream = builder.finish(entries.len() as u64, parts.last_id, history)?;

    for GroupParts { name, last_id, entries_read, pending, consumers, released_ids } in parts.groups
    {
        let mut group = GroupBuilder::new(last_id, entries_read);
        for PendingParts { id, delivered_at_ms, delivery_count } in pending {
            group.push_pending(id, delivered_at_ms, delivery_count)?;
        }
        for ConsumerParts { name, seen_at_ms, active_at_ms, pending_ids } in consumers {
            group.push_consumer(&name, seen_at_ms, active_at_ms, pending_ids)?;
        }
        released_ids.into_iter().try_for_each(|id| group.push_released(id))?;
        group.finish(&name, &mut stream)?;
    }
    if let Some(producers) = parts.producers {
        let window = Window::new(producers.window_seconds, producers.window_size);
        stream.set_window(window.ok_or(InvalidStream::BadWindow)?);
        for ReceiptParts { producer, iid, id } in producers.receipts {
            stream.push_receipt(&producer, &iid, id)?;
        }
        stream.set_producer_totals(producers.added, producers.duplicates);
    }
    Ok(stream)
}
