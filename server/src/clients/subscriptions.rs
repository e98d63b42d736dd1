//! Who listens to which channels and patterns (book chapter 18).

use std::collections::{BTreeSet, HashMap};

use bytes::Bytes;
use resp::Reply;

use super::key_index::shrink_if_sparse;
use super::{Client, ClientFlags, ClientId, Clients};
use zmalloc::Meter;

/// What can be subscribed to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub(crate) const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];

    /// The word that starts a message, as in `pmessage`.
    fn word(self, ending: &str) -> String {
        ["", "p", "s"][self as usize].to_owned() + ending
    }
}

/// One client's side of the table.
#[derive(Debug, Default)]
pub(super) struct OwnSubscriptions {
    names: [BTreeSet<Vec<u8>>; 3],
    pub(super) bytes: usize,
}

impl Client {
    pub(crate) fn subscribed(&self, topic: Topic) -> impl Iterator<Item = &[u8]> {
        self.subscriptions.iter().flat_map(move |own| &own.names[topic as usize]).map(Vec::as_slice)
    }

    pub(crate) fn subscription_count(&self, topic: Topic) -> usize {
        self.subscriptions.as_ref().map_or(0, |own| own.names[topic as usize].len())
    }

    /// Writes the message that confirms `action`, which is `subscribe` or `unsubscribe`.
    pub(crate) fn confirm(
        &self,
        reply: &mut Reply,
        topic: Topic,
        action: &str,
        name: Option<&[u8]>,
    ) {
        reply.push(3);
        reply.bulk(topic.word(action));
        match name {
            Some(name) => reply.bulk(name),
            None => reply.null(),
        }
        reply.count(match topic {
            Topic::ShardChannel => self.subscription_count(topic),
            _ => self.subscription_count(Topic::Channel) + self.subscription_count(Topic::Pattern),
        });
    }
}

#[derive(Debug, Default)]
pub(crate) struct Subscriptions {
    tables: [HashMap<Vec<u8>, BTreeSet<ClientId>>; 3],
    /// The tables, and the clients' sides of them.
    meter: Meter,
}

/// About what a subscription takes. Its name is kept on both sides.
fn cost(name: &[u8]) -> usize {
    2 * name.len() + 200
}

impl Subscriptions {
    /// Whether no channel or pattern has a subscriber.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.tables[Topic::Channel as usize].is_empty()
            && self.tables[Topic::Pattern as usize].is_empty()
    }

    #[inline]
    pub(crate) fn memory_usage(&self) -> usize {
        self.meter.bytes()
    }

    /// The names that have a subscriber.
    pub(crate) fn names(&self, topic: Topic) -> impl ExactSizeIterator<Item = &[u8]> {
        self.tables[topic as usize].keys().map(Vec::as_slice)
    }

    pub(crate) fn subscribers(&self, topic: Topic, name: &[u8]) -> impl Iterator<Item = ClientId> {
        self.tables[topic as usize].get(name).into_iter().flatten().copied()
    }

    pub(crate) fn subscribe(
        &mut self,
        id: ClientId,
        client: &mut Client,
        topic: Topic,
        name: &[u8],
    ) {
        self.meter.measure(|| {
            let own = client.subscriptions.get_or_insert_default();
            if own.names[topic as usize].insert(name.to_vec()) {
                own.bytes += cost(name);
                self.tables[topic as usize].entry(name.to_vec()).or_default().insert(id);
            }
        });
        client.flags.insert(ClientFlags::SUBSCRIBED);
    }

    pub(crate) fn unsubscribe(
        &mut self,
        id: ClientId,
        client: &mut Client,
        topic: Topic,
        name: &[u8],
    ) {
        self.meter.measure(|| {
            let Some(own) = &mut client.subscriptions else { return };
            if own.names[topic as usize].remove(name) {
                own.bytes -= cost(name);
                let table = &mut self.tables[topic as usize];
                if table
                    .get_mut(name)
                    .is_some_and(|subscribers| subscribers.remove(&id) && subscribers.is_empty())
                {
                    table.remove(name);
                    shrink_if_sparse(table);
                }
            }
            if own.bytes == 0 {
                client.subscriptions = None;
                client.flags.remove(ClientFlags::SUBSCRIBED);
            }
        });
    }

    pub(crate) fn unsubscribe_all(&mut self, id: ClientId, client: &mut Client) {
        for topic in Topic::ALL {
            let names: Vec<_> = client.subscribed(topic).map(<[u8]>::to_vec).collect();
            names.iter().for_each(|name| self.unsubscribe(id, client, topic, name));
        }
    }

    /// Sends `message` to those who listen to `channel`, and returns how many they are. Patterns
    /// do not match shard channels.
    pub(crate) fn publish(
        &self,
        clients: &mut Clients,
        topic: Topic,
        channel: &[u8],
        message: &[u8],
    ) -> usize {
        let (mut receivers, mut encoded) = (0, None);
        let mut deliver = |topic: Topic,
                           pattern: Option<&[u8]>,
                           subscribers: &BTreeSet<ClientId>| {
            // Encoded once, and shared by all if it is big.
            let message: &Bytes = encoded.get_or_insert_with(|| Bytes::copy_from_slice(message));
            let word = topic.word("message");
            for &id in subscribers {
                receivers += usize::from(!clients[id].has(ClientFlags::CLOSED));
                clients.send(id, |reply| {
                    reply.push(3 + usize::from(pattern.is_some()));
                    [word.as_bytes()]
                        .into_iter()
                        .chain(pattern)
                        .chain([channel])
                        .for_each(|part| reply.bulk(part));
                    reply.bulk_shared(message);
                });
            }
        };
        if let Some(subscribers) = self.tables[topic as usize].get(channel) {
            deliver(topic, None, subscribers);
        }
        for (pattern, subscribers) in
            self.tables[Topic::Pattern as usize].iter().filter(|_| topic == Topic::Channel)
        {
            if object::glob::matches(pattern, channel) {
                deliver(Topic::Pattern, Some(pattern), subscribers);
            }
        }
        receivers
    }
}
