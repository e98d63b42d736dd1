//! The driver of atomic migrations. Its links carry the real messages, and each key as a command.

use std::collections::BTreeMap;

use kermes_cluster::resp::{self, Frame, FrameBuffer};
use kermes_cluster::{Action, Cluster, MigrationStep, NodeId, SlotSet};
use simulator::{Event, Io, LinkId};

use super::data::{Data, Entry, Key};
use super::{Disk, host_at};

const PORT: u16 = 6380;

#[derive(Default)]
struct Link {
    /// A link that was accepted has none until its first message.
    name: Option<NodeId>,
    is_import: bool,
    input: FrameBuffer,
    output: Vec<u8>,
    slots: SlotSet,
    wants_snapshot: bool,
    /// How much of the stream an export has sent.
    sent: Option<usize>,
    /// The offset that an import waits for its replicas to reach.
    awaited: Option<usize>,
}

#[derive(Default)]
pub struct Migrations {
    links: BTreeMap<LinkId, Link>,
    /// The steps that need the network, which is used only after the save.
    steps: Vec<(NodeId, MigrationStep)>,
    pub held: SlotSet,
}

fn words_of(frame: &Frame) -> Vec<String> {
    let words = frame.as_slice().unwrap().iter().map(|word| word.as_bytes().unwrap());
    words.map(|word| String::from_utf8(word.to_vec()).unwrap()).collect()
}

fn slots_in(ends: &[String]) -> SlotSet {
    ends.chunks(2).flat_map(|ends| ends[0].parse().unwrap()..=ends[1].parse().unwrap()).collect()
}

/// Tells a replica, or a node that has restarted, of a command from [`Action::ShareImport`].
pub fn follow(cluster: &mut Cluster, words: &[String]) {
    let name = NodeId::parse(words[6].as_bytes()).unwrap();
    match &*words[2] {
        "ESTABLISH" => cluster.follow_import(name, slots_in(&words[8..])),
        _ => cluster.follow_end_of_import(name, words.get(8).map(String::as_str)),
    }
}

fn encode_key(output: &mut Vec<u8>, key: Key) {
    resp::encode_request(output, &["SET", &key.slot.to_string(), &key.number.to_string()]);
}

impl Migrations {
    pub(super) fn obey(&mut self, action: &Action, data: &Data) {
        match action {
            Action::HoldSlots(slots) => self.held = slots.clone(),
            Action::Migration(name, step) => {
                let link = self.links.values_mut().find(|link| link.name == Some(*name));
                match (step, link) {
                    (MigrationStep::Connect { .. } | MigrationStep::Close, _) => {
                        self.steps.push((*name, step.clone()));
                    }
                    (MigrationStep::Send(bytes), Some(link)) => link.output.extend(bytes),
                    (MigrationStep::Snapshot(slots), Some(link)) => {
                        (link.slots, link.wants_snapshot) = (slots.clone(), true);
                    }
                    (MigrationStep::Confirm { .. }, Some(link)) => {
                        link.awaited = Some(data.offset())
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }

    /// Returns whether the event concerns a migration alone.
    pub(super) fn handle(&mut self, event: &Event, cluster: &mut Cluster) -> bool {
        match event {
            Event::Accepted { link, port: PORT, .. } => {
                self.links.insert(*link, Link { is_import: true, ..Link::default() });
            }
            Event::Connected(link) if self.links.contains_key(link) => {
                cluster.migration_connected(self.links[link].name.unwrap(), &[]);
            }
            Event::Closed(link) if self.links.contains_key(link) => {
                let name = self.links.remove(link).unwrap().name;
                name.inspect(|&name| cluster.migration_closed(name, "closed"));
            }
            Event::Received(link, bytes) if self.links.contains_key(link) => {
                match self.links.get_mut(link).unwrap() {
                    Link { is_import: true, input, .. } => input.extend_from_slice(bytes),
                    Link { name, .. } => cluster.migration_received(name.unwrap(), bytes),
                }
            }
            _ => return false,
        }
        true
    }

    /// Takes one step, and returns whether there was one. The machine's actions are due after each.
    pub(super) fn advance(
        &mut self,
        cluster: &mut Cluster,
        data: &mut Data,
        is_paused: bool,
    ) -> bool {
        self.links.values_mut().any(|link| match link.is_import {
            true => !is_paused && link.import(cluster, data),
            false => link.export(cluster, data),
        })
    }

    pub(super) fn flush(&mut self, io: &mut Io<'_, Disk>) {
        for (name, step) in self.steps.drain(..) {
            if let MigrationStep::Connect { host, .. } = step {
                let link = Link { name: Some(name), ..Link::default() };
                self.links.insert(io.connect(host_at(&host), PORT), link);
            } else {
                let closed = self.links.extract_if(.., |_, link| link.name == Some(name));
                closed.for_each(|(id, _)| io.close(id));
            }
        }
        for (&id, link) in self.links.iter_mut().filter(|(_, link)| !link.output.is_empty()) {
            io.send(id, std::mem::take(&mut link.output));
        }
    }
}

impl Link {
    fn export(&mut self, cluster: &mut Cluster, data: &Data) -> bool {
        let name = self.name.unwrap();
        if std::mem::take(&mut self.wants_snapshot) {
            cluster.snapshot_begun(name);
            let keys = data.keys().into_iter().filter(|key| self.slots.contains(key.slot));
            keys.for_each(|key| encode_key(&mut self.output, key));
            self.sent = Some(data.offset());
            cluster.snapshot_sent(name, Ok(0));
            return true;
        }
        let Some(sent) = &mut self.sent else { return false };
        for entry in data.entries_from(std::mem::replace(sent, data.offset())) {
            match entry {
                Entry::Set(key) if self.slots.contains(key.slot) => {
                    encode_key(&mut self.output, key)
                }
                _ => {}
            }
        }
        cluster.note_unsent(name, 0);
        false
    }

    fn import(&mut self, cluster: &mut Cluster, data: &mut Data) -> bool {
        if let Some((name, offset)) = self.name.zip(self.awaited) {
            let awaited = cluster.replicas_to_await(|node| data.acknowledged(node.id()).is_some());
            if awaited.iter().all(|&node| data.acknowledged(node) >= Some(offset)) {
                self.awaited = None;
                cluster.confirm_import(name);
                return true;
            }
        }
        let Some(frame) = self.input.next_frame().unwrap() else { return false };
        let words = words_of(&frame);
        let Some(name) = self.name else {
            let (name, slots) =
                (NodeId::parse(words[6].as_bytes()).unwrap(), slots_in(&words[8..]));
            let key_count = data.keys().iter().filter(|key| slots.contains(key.slot)).count();
            let answer = cluster.accept_import(name, words[4].as_bytes(), slots, key_count);
            self.name = answer.is_ok().then_some(name);
            let reply = answer.map_or_else(|refusal| format!("-{refusal}"), |()| "+OK".into());
            self.output.extend(format!("{reply}\r\n").bytes());
            return true;
        };
        match (cluster.hear_source(name), &*words[0]) {
            (None, _) => {}
            (_, "SET") => {
                data.set(Key {
                    slot: words[1].parse().unwrap(),
                    number: words[2].parse().unwrap(),
                });
            }
            _ => cluster.import_message(name, words[2].as_bytes()),
        }
        true
    }
}
