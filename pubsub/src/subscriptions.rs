//! Who subscribes to which channels and patterns.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use dict::Dict;

use crate::{Confirmation, Message};

/// What can be subscribed to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    /// A channel.
    Channel,
    /// All channels that match a pattern. It matches no shard channel.
    Pattern,
    /// A channel that belongs to a slot of a cluster.
    ShardChannel,
}

impl Topic {
    /// The three of them.
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

/// One client's side of the table.
#[derive(Debug, Default)]
struct Subscriber {
    /// By topic.
    names: [BTreeSet<Vec<u8>>; 3],
    bytes: usize,
}

/// About what a subscription takes. Its name is kept on both sides.
fn cost(name: &[u8]) -> usize {
    2 * name.len() + 200
}

/// All subscriptions, by name and by client. `Id` stands for a client.
#[doc(alias("pubsub_channels", "pubsub_patterns", "pubsubPattern", "pubsubshard_channels"))]
#[derive(Debug)]
pub struct Subscriptions<Id> {
    /// By topic.
    by_name: [Dict<Vec<u8>, BTreeSet<Id>>; 3],
    by_client: BTreeMap<Id, Subscriber>,
}

impl<Id> Default for Subscriptions<Id> {
    fn default() -> Self {
        Self { by_name: Default::default(), by_client: BTreeMap::new() }
    }
}

impl<Id: Copy + Ord> Subscriptions<Id> {
    /// Whether any channel or pattern has a subscriber. Shard channels do not count.
    #[inline]
    pub fn has_audience(&self) -> bool {
        !self.by_name[Topic::Channel as usize].is_empty()
            || !self.by_name[Topic::Pattern as usize].is_empty()
    }

    /// The names that have a subscriber.
    pub fn names(&self, topic: Topic) -> impl ExactSizeIterator<Item = &[u8]> {
        self.by_name[topic as usize].iter().map(|(name, _)| name.as_slice())
    }

    /// The subscribers of one name, in the order of their ids.
    pub fn subscribers(&self, topic: Topic, name: &[u8]) -> impl Iterator<Item = Id> + use<'_, Id> {
        self.by_name[topic as usize].get(name).into_iter().flatten().copied()
    }

    /// The names that one client subscribes to, in order.
    pub fn names_of(&self, id: Id, topic: Topic) -> impl Iterator<Item = &[u8]> {
        let subscriber = self.by_client.get(&id).into_iter();
        subscriber.flat_map(move |own| &own.names[topic as usize]).map(Vec::as_slice)
    }

    /// How many those are.
    pub fn count_of(&self, id: Id, topic: Topic) -> usize {
        self.by_client.get(&id).map_or(0, |own| own.names[topic as usize].len())
    }

    /// About how many bytes a client's subscriptions take. It is 0 only if it has none.
    pub fn bytes_of(&self, id: Id) -> usize {
        self.by_client.get(&id).map_or(0, |own| own.bytes)
    }

    /// Adds a subscription, unless the client has it.
    #[doc(alias("pubsubSubscribeChannel", "pubsubSubscribePattern"))]
    pub fn subscribe<'a>(&mut self, id: Id, topic: Topic, name: &'a [u8]) -> Confirmation<'a> {
        let (own, table) =
            (self.by_client.entry(id).or_default(), &mut self.by_name[topic as usize]);
        if own.names[topic as usize].insert(name.to_vec()) {
            own.bytes += cost(name);
            match table.get_mut(name) {
                Some(subscribers) => _ = subscribers.insert(id),
                None => _ = table.insert(name.to_vec(), BTreeSet::from([id])),
            }
        }
        Confirmation {
            topic,
            is_subscription: true,
            name: Some(name),
            count: self.total(id, topic),
        }
    }

    /// Ends a subscription, if the client has it. With no `name` it only confirms, as `UNSUBSCRIBE`
    /// does for a client that has nothing to end.
    #[doc(alias = "pubsubUnsubscribeChannel")]
    pub fn unsubscribe<'a>(
        &mut self,
        id: Id,
        topic: Topic,
        name: Option<&'a [u8]>,
    ) -> Confirmation<'a> {
        if let Some(name) = name
            && let Some(own) = self.by_client.get_mut(&id)
            && own.names[topic as usize].remove(name)
        {
            own.bytes -= cost(name);
            if own.bytes == 0 {
                self.by_client.remove(&id);
            }
            self.remove_subscriber(id, topic, name);
        }
        Confirmation { topic, is_subscription: false, name, count: self.total(id, topic) }
    }

    /// Ends all subscriptions of a client that is leaving.
    pub fn unsubscribe_all(&mut self, id: Id) {
        let Some(own) = self.by_client.remove(&id) else { return };
        for topic in Topic::ALL {
            for name in &own.names[topic as usize] {
                self.remove_subscriber(id, topic, name);
            }
        }
    }

    fn remove_subscriber(&mut self, id: Id, topic: Topic, name: &[u8]) {
        let table = &mut self.by_name[topic as usize];
        let Some(subscribers) = table.get_mut(name) else { return };
        subscribers.remove(&id);
        if subscribers.is_empty() {
            table.remove(name);
        }
    }

    /// The number that a confirmation gives. Channels and patterns are counted together.
    fn total(&self, id: Id, topic: Topic) -> usize {
        match topic {
            Topic::ShardChannel => self.count_of(id, topic),
            _ => self.count_of(id, Topic::Channel) + self.count_of(id, Topic::Pattern),
        }
    }

    /// Calls `deliver` once for each subscription that a message on `channel` is for. `topic` says
    /// whether that is a channel or a shard channel.
    #[doc(alias = "pubsubPublishMessage")]
    pub fn publish(
        &self,
        topic: Topic,
        channel: &[u8],
        payload: &[u8],
        mut deliver: impl FnMut(Id, Message<'_>),
    ) {
        let mut copy = None;
        let mut deliver_to = |subscribers: &BTreeSet<Id>, topic, pattern: Option<&[u8]>| {
            let payload = copy.get_or_insert_with(|| Bytes::copy_from_slice(payload));
            for &id in subscribers {
                deliver(id, Message { topic, pattern, channel, payload });
            }
        };
        if let Some(subscribers) = self.by_name[topic as usize].get(channel) {
            deliver_to(subscribers, topic, None);
        }
        if topic == Topic::Channel {
            for (pattern, subscribers) in &self.by_name[Topic::Pattern as usize] {
                if object::glob::matches(pattern, channel) {
                    deliver_to(subscribers, Topic::Pattern, Some(pattern));
                }
            }
        }
    }
}
