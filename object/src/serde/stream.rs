//! A stream for `serde`: its entries, its counters and its groups. An id is a pair of numbers.

use std::error::Error;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::stream::{Builder, Group, GroupBuilder, NewId, StreamId};
use crate::{Item, Limits, Sds, Stream};

#[derive(Serialize, Deserialize)]
#[serde(rename = "Stream")]
struct StreamParts<Text> {
    entries: Vec<EntryParts<Text>>,
    last_id: StreamId,
    max_deleted_id: StreamId,
    entries_added: u64,
    groups: Vec<GroupParts<Text>>,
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
        let parts = StreamParts {
            entries: entries.collect(),
            last_id: self.last_id(),
            max_deleted_id: self.max_deleted_id(),
            entries_added: self.entries_added(),
            groups: self.groups().map(|(name, group)| take_apart(name, group)).collect(),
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

    for GroupParts { name, last_id, entries_read, pending, consumers } in parts.groups {
        let mut group = GroupBuilder::new(last_id, entries_read);
        for PendingParts { id, delivered_at_ms, delivery_count } in pending {
            group.push_pending(id, delivered_at_ms, delivery_count)?;
        }
        for ConsumerParts { name, seen_at_ms, active_at_ms, pending_ids } in consumers {
            group.push_consumer(&name, seen_at_ms, active_at_ms, pending_ids)?;
        }
        group.finish(&name, &mut stream)?;
    }
    Ok(stream)
}
