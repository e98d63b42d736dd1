//! Subscribing, publishing, and keyspace notifications (book chapter 18).

use config::KeyspaceEvents;
use db::Change;
use pubsub::{Confirmation, Subscriptions, Topic};

use super::Messaging;
use crate::clients::{ClientFlags, ClientId, Clients};

impl Messaging {
    #[inline]
    pub(crate) fn subscriptions(&self) -> &Subscriptions<ClientId> {
        &self.subscriptions
    }

    pub(crate) fn subscribe<'a>(
        &mut self,
        clients: &mut Clients,
        id: ClientId,
        topic: Topic,
        name: &'a [u8],
    ) -> Confirmation<'a> {
        let confirmation = self.subscriptions.change(|table| table.subscribe(id, topic, name));
        self.update_client(clients, id);
        confirmation
    }

    pub(crate) fn unsubscribe<'a>(
        &mut self,
        clients: &mut Clients,
        id: ClientId,
        topic: Topic,
        name: Option<&'a [u8]>,
    ) -> Confirmation<'a> {
        let confirmation = self.subscriptions.change(|table| table.unsubscribe(id, topic, name));
        self.update_client(clients, id);
        confirmation
    }

    pub(super) fn unsubscribe_all(&mut self, clients: &mut Clients, id: ClientId) {
        self.subscriptions.change(|table| table.unsubscribe_all(id));
        self.update_client(clients, id);
    }

    /// Ends the subscriptions to the shard channels that `is_meant` picks, and tells the subscribers.
    pub(crate) fn close_shard_channels(
        &mut self,
        clients: &mut Clients,
        is_meant: impl Fn(&[u8]) -> bool,
    ) {
        const TOPIC: Topic = Topic::ShardChannel;
        let names = self.subscriptions.names(TOPIC).filter(|name| is_meant(name));
        for name in names.map(<[u8]>::to_vec).collect::<Vec<_>>() {
            for id in self.subscriptions.subscribers(TOPIC, &name).collect::<Vec<_>>() {
                let confirmation = self.unsubscribe(clients, id, TOPIC, Some(&name));
                clients.send(id, |output| confirmation.write(output));
            }
        }
    }

    /// A client keeps the figures that its limits and `CLIENT LIST` need.
    fn update_client(&self, clients: &mut Clients, id: ClientId) {
        let client = &mut clients[id];
        client.subscription_counts = Topic::ALL.map(|topic| self.subscriptions.count_of(id, topic));
        client.subscription_bytes = self.subscriptions.bytes_of(id);
        client.flags.set(ClientFlags::SUBSCRIBED, client.subscription_bytes > 0);
    }

    /// Sends `payload` to the subscribers of `channel`, and returns how many they are.
    pub(crate) fn publish(
        &self,
        clients: &mut Clients,
        topic: Topic,
        channel: &[u8],
        payload: &[u8],
    ) -> usize {
        let mut receivers = 0;
        self.subscriptions.publish(topic, channel, payload, |id, message| {
            receivers += usize::from(!clients[id].has(ClientFlags::CLOSED));
            clients.send(id, |reply| message.write(reply));
        });
        receivers
    }

    /// Sends a notification from `db` to those subscribers of `channel` who may use that database.
    fn publish_event(&self, clients: &mut Clients, db: usize, channel: &[u8], payload: &[u8]) {
        self.subscriptions.publish(Topic::Channel, channel, payload, |id, message| {
            if clients[id].user.as_ref().is_none_or(|user| user.hears_events(db, channel)) {
                clients.send(id, |reply| message.write(reply));
            }
        });
    }

    /// Publishes an event of a key, on those of its two channels that `setting` turns on.
    #[doc(alias("notifyKeyspaceEvent", "notify_keyspace_events"))]
    pub(crate) fn notify(
        &self,
        clients: &mut Clients,
        setting: KeyspaceEvents,
        db: usize,
        key: &[u8],
        event: &str,
    ) {
        if !self.subscriptions.has_audience() {
            return;
        }
        if setting.contains(KeyspaceEvents::KEYSPACE) {
            let channel = [format!("__keyspace@{db}__:").as_bytes(), key].concat();
            self.publish_event(clients, db, &channel, event.as_bytes());
        }
        if setting.contains(KeyspaceEvents::KEYEVENT) {
            let channel = format!("__keyevent@{db}__:{event}");
            self.publish_event(clients, db, channel.as_bytes(), key);
        }
    }

    /// Publishes an event of a hash's fields, on those of its four kinds of channel that `setting`
    /// turns on. Where a separator alone would be ambiguous, a name has its length before it.
    #[doc(alias = "notifyKeyspaceEventWithSubkeys")]
    pub(crate) fn notify_of_fields(
        &self,
        clients: &mut Clients,
        setting: KeyspaceEvents,
        change: Change<'_>,
    ) {
        if !self.subscriptions.has_audience() {
            return;
        }
        let (Change { db, key, fields, .. }, event) = (change, change.event.name().as_bytes());
        let with_len = |name: &[u8]| [format!("{}:", name.len()).as_bytes(), name].concat();
        let list = fields.iter().map(|field| with_len(field)).collect::<Vec<_>>().join(&b',');
        let mut publish = |family: &str, name: &[&[u8]], payload: &[&[u8]]| {
            let channel = [format!("__{family}@{db}__:").into_bytes(), name.concat()].concat();
            self.publish_event(clients, db, &channel, &payload.concat());
        };
        if setting.contains(KeyspaceEvents::SUBKEYSPACE) {
            publish("subkeyspace", &[key], &[event, b"|", &list]);
        }
        if setting.contains(KeyspaceEvents::SUBKEYEVENT) {
            publish("subkeyevent", &[event], &[&with_len(key), b"|", &list]);
        }
        // A key with a line break could pass for a field of another key.
        if setting.contains(KeyspaceEvents::SUBKEYSPACE_ITEM) && !key.contains(&b'\n') {
            for field in fields {
                publish("subkeyspaceitem", &[key, b"\n", field], &[event]);
            }
        }
        if setting.contains(KeyspaceEvents::SUBKEYSPACE_EVENT) {
            publish("subkeyspaceevent", &[event, b"|", key], &[&list]);
        }
    }
}
