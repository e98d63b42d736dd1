//! A node's data, and a small model of the replication that copies it: histories, offsets, partial and
//! full syncs, and a replica that holds on when its primary comes back with less.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::rc::Rc;

use kermes_cluster::{Action, Cluster, Leaving, NodeId, Progress, SlotStep};
use rand::Rng;
use simulator::{Event, Io, LinkId};

use super::{Disk, Host, host_at, migration};

const PORT: u16 = 6379;
const HEARTBEAT_MS: u64 = 500;
const TIMEOUT_MS: u64 = 3000;
/// How long a primary that is stopping waits for a successor.
const SHUTDOWN_MS: u64 = 2000;

/// Each is written once.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub slot: u16,
    pub number: u32,
}

#[derive(Debug, Clone)]
pub enum Entry {
    Set(Key),
    Delete(Key),
    Step(SlotStep),
    OpenSlots(Vec<SlotStep>),
    Import(Vec<String>),
}

/// The keys, and the stream that has led to them. An offset is a number of entries.
#[derive(Debug, Clone, Default)]
pub struct Store {
    /// 0 for none.
    history: u64,
    stream: Vec<Entry>,
    pub keys: BTreeSet<Key>,
    /// The shard whose data this is. Only an onlooker knows it.
    pub shard: Option<NodeId>,
}

impl Store {
    fn append(&mut self, entry: Entry) {
        match entry {
            Entry::Set(key) => _ = self.keys.insert(key),
            Entry::Delete(key) => _ = self.keys.remove(&key),
            _ => {}
        }
        self.stream.push(entry);
    }
}

#[derive(Debug)]
pub enum Message {
    /// `is_former` if the replica's data came from this primary.
    Sync {
        node: NodeId,
        history: u64,
        offset: usize,
        is_former: bool,
        is_successor: bool,
    },
    NotNow {
        is_behind: bool,
    },
    Continue {
        history: u64,
    },
    Snapshot(Store, Vec<Entry>),
    Entries(Vec<Entry>),
    Acknowledge(usize),
}

struct Upstream {
    host: Host,
    link: Option<LinkId>,
    is_up: bool,
    is_former: bool,
    /// It has taken over the shard that our data came from.
    is_successor: bool,
    is_ahead: bool,
    may_ask: bool,
    heard_ms: u64,
}

struct Replica {
    node: NodeId,
    sent: usize,
    acknowledged: usize,
}

pub struct Data {
    store: Rc<RefCell<Store>>,
    /// It has a new history, which reaches the disk together with `nodes.conf`.
    is_store_new: bool,
    /// What may enter the stream only once the step that has caused it has saved `nodes.conf`.
    unsaved_entries: Vec<Entry>,
    former: Option<(u64, usize)>,
    /// A primary that has restarted has not begun a history of its own yet.
    is_restored: bool,
    /// Until it has written, a replica can show that it lost something.
    is_open_to_doubt: bool,
    is_behind: bool,
    upstream: Option<Upstream>,
    in_step_ms: Option<u64>,
    replicas: BTreeMap<LinkId, Replica>,
    /// The start of a message on each link.
    inputs: BTreeMap<LinkId, Vec<u8>>,
    outbox: Vec<(LinkId, Message)>,
    heartbeat_ms: u64,
    /// Until then the stream is held up, as under heavy writes. The bus is not.
    pub lags_until_ms: u64,
    /// Since when the node has been stopping, and the offset of its last write.
    stopping: Option<(u64, usize)>,
    /// It would have exited by now.
    pub has_stopped: bool,
}

impl Data {
    pub(super) fn new(store: Rc<RefCell<Store>>, cluster: &Cluster) -> Self {
        let is_primary = !cluster.myself().is_replica();
        Self {
            store,
            is_store_new: false,
            unsaved_entries: Vec::new(),
            former: None,
            is_restored: is_primary,
            is_open_to_doubt: is_primary,
            is_behind: false,
            upstream: cluster.primary().map(|it| Upstream::new(host_at(&it.address().ip), true)),
            in_step_ms: None,
            replicas: BTreeMap::new(),
            inputs: BTreeMap::new(),
            outbox: Vec::new(),
            heartbeat_ms: 0,
            lags_until_ms: 0,
            stopping: None,
            has_stopped: false,
        }
    }

    pub fn keys(&self) -> Vec<Key> {
        self.store.borrow().keys.iter().copied().collect()
    }

    pub fn has(&self, key: Key) -> bool {
        self.store.borrow().keys.contains(&key)
    }

    pub fn is_linked(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.is_up)
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.is_some()
    }

    pub fn set(&mut self, key: Key) {
        self.is_open_to_doubt = false;
        self.store.borrow_mut().append(Entry::Set(key));
    }

    pub fn delete(&mut self, key: Key) {
        self.store.borrow_mut().append(Entry::Delete(key));
    }

    /// As `SIGTERM` does.
    pub fn stop(&mut self, now_ms: u64) {
        self.stopping = Some((now_ms, self.offset()));
    }

    pub(super) fn entries_from(&self, offset: usize) -> Vec<Entry> {
        self.store.borrow().stream.get(offset..).unwrap_or_default().to_vec()
    }

    /// The offset that a replica has acknowledged, if it is linked.
    pub(super) fn acknowledged(&self, node: NodeId) -> Option<usize> {
        self.replicas.values().filter(|it| it.node == node).map(|it| it.acknowledged).max()
    }

    /// Tells the machine of the imports that data which has just been loaded is in the middle of.
    pub(super) fn load_imports(&self, cluster: &mut Cluster) {
        cluster.forget_imports();
        for entry in &self.store.borrow().stream {
            if let Entry::Import(words) = entry {
                migration::follow(cluster, words);
            }
        }
    }

    pub(super) fn offset(&self) -> usize {
        self.store.borrow().stream.len()
    }

    fn history(&self) -> u64 {
        self.store.borrow().history
    }

    fn replace(&mut self, store: Store) {
        (self.store, self.is_store_new) = (Rc::new(RefCell::new(store)), true);
    }

    fn branch(&mut self, history: u64) {
        self.former = Some((self.history(), self.offset()));
        let store = Store { history, ..self.store.borrow().clone() };
        self.replace(store);
    }

    fn includes(&self, history: u64, offset: usize) -> bool {
        let ends = [Some((self.history(), self.offset())), self.former];
        history != 0 && ends.into_iter().flatten().any(|end| end.0 == history && offset <= end.1)
    }

    pub(super) fn take_new_store(&mut self) -> Option<Rc<RefCell<Store>>> {
        mem::take(&mut self.is_store_new).then(|| self.store.clone())
    }

    pub(super) fn describe(&self, progress: &mut Progress, io: &Io<'_, Disk>) {
        (progress.history, progress.offset) = (self.history(), self.offset() as u64);
        progress.silence_ms = self.in_step_ms.map(|then_ms| io.uptime_ms() - then_ms);
        progress.is_cut_off = !self.is_linked();
        progress.is_ahead = self.upstream.as_ref().is_some_and(|upstream| upstream.is_ahead);
        progress.is_behind = self.is_behind;
    }

    pub(super) fn advance(&mut self, cluster: &mut Cluster, io: &mut Io<'_, Disk>) {
        let is_settled =
            !cluster.myself().is_replica() && !cluster.is_in_doubt() && !self.is_behind;
        if self.is_restored && io.uptime_ms() > 0 && is_settled {
            self.is_restored = false;
            self.begin_history(cluster, io);
        }
        if let Some((since_ms, offset)) = self.stopping.filter(|_| !self.has_stopped) {
            let done = self.replicas.values().filter(|replica| replica.acknowledged >= offset);
            let done: Vec<_> = done.map(|replica| replica.node).collect();
            let leaving = cluster.leave(|node| done.contains(&node.id()), true);
            self.has_stopped = matches!(leaving, Leaving::HandedOver | Leaving::NoSuccessor)
                || io.uptime_ms() - since_ms > SHUTDOWN_MS;
        }
    }

    /// The node has survived its last step, and so has saved.
    pub(super) fn begin_step(&mut self) {
        self.unsaved_entries.drain(..).for_each(|entry| self.store.borrow_mut().append(entry));
    }

    fn begin_history(&mut self, cluster: &Cluster, io: &mut Io<'_, Disk>) {
        self.branch(io.rng().random_range(1..u64::MAX));
        self.store.borrow_mut().shard = Some(cluster.myself().shard());
    }

    pub(super) fn obey(&mut self, action: &Action, cluster: &Cluster, io: &mut Io<'_, Disk>) {
        match action {
            Action::Follow { host, .. } => {
                let host = host_at(host);
                if self.upstream.as_ref().is_none_or(|upstream| upstream.host != host) {
                    self.close_all(io);
                    (self.is_restored, self.is_open_to_doubt, self.is_behind) = Default::default();
                    let is_successor = cluster.holds_shard_data();
                    self.upstream = Some(Upstream { is_successor, ..Upstream::new(host, false) });
                    self.keep_link(cluster, io);
                }
            }
            Action::Promote => {
                self.close_all(io);
                (self.upstream, self.in_step_ms) = (None, None);
                self.begin_history(cluster, io);
            }
            Action::ReplicaIsAhead => self.is_behind = self.is_open_to_doubt,
            Action::Settle => (self.is_open_to_doubt, self.is_behind) = (false, false),
            Action::ShareStep(step) => self.store.borrow_mut().append(Entry::Step(*step)),
            Action::ShareImport(words) if words[4] == "SUCCESS" => {
                self.unsaved_entries.push(Entry::Import(words.clone()));
            }
            Action::ShareImport(words) => {
                self.store.borrow_mut().append(Entry::Import(words.clone()))
            }
            Action::DropKeys(slots) => {
                let keys = self.keys().into_iter().filter(|key| slots.contains(key.slot));
                keys.for_each(|key| self.delete(key));
            }
            _ => {}
        }
    }

    fn close_all(&mut self, io: &mut Io<'_, Disk>) {
        mem::take(&mut self.inputs).into_keys().for_each(|link| io.close(link));
        self.replicas.clear();
        self.outbox.clear();
        self.upstream.iter_mut().for_each(|it| (it.link, it.is_up) = (None, false));
    }

    /// Returns whether the event concerns replication alone.
    pub(super) fn handle(
        &mut self,
        event: &Event,
        cluster: &mut Cluster,
        io: &mut Io<'_, Disk>,
    ) -> bool {
        match event {
            Event::Tick => {
                self.keep_link(cluster, io);
                return false;
            }
            Event::Accepted { link, port: PORT, .. } => _ = self.inputs.insert(*link, Vec::new()),
            Event::Connected(link) if self.inputs.contains_key(link) => {}
            Event::Closed(link) if self.inputs.remove(link).is_some() => {
                self.replicas.remove(link);
                let upstream = self.upstream.iter_mut().filter(|it| it.link == Some(*link));
                upstream.for_each(|it| (it.link, it.is_up) = (None, false));
            }
            Event::Received(link, bytes) if self.inputs.contains_key(link) => {
                let input = self.inputs.get_mut(link).unwrap();
                input.extend(bytes);
                let whole: Vec<u8> = input.drain(..input.len() / 4 * 4).collect();
                for &place in whole.as_chunks().0 {
                    let record = io.disk().record.clone();
                    let message =
                        record.borrow_mut().mail[u32::from_be_bytes(place) as usize].take();
                    self.receive(*link, message.unwrap(), cluster, io);
                }
            }
            _ => return false,
        }
        true
    }

    fn keep_link(&mut self, cluster: &Cluster, io: &mut Io<'_, Disk>) {
        let (now_ms, history, offset) = (io.uptime_ms(), self.history(), self.offset());
        if self.upstream.as_ref().is_some_and(|it| now_ms - it.heard_ms > TIMEOUT_MS) {
            self.close_all(io);
        }
        let Some(upstream) = &mut self.upstream else { return };
        let link = *upstream.link.get_or_insert_with(|| {
            (upstream.heard_ms, upstream.may_ask) = (now_ms, true);
            io.connect(upstream.host, PORT)
        });
        self.inputs.entry(link).or_default();
        if mem::take(&mut upstream.may_ask) {
            let Upstream { is_former, is_successor, .. } = *upstream;
            let node = cluster.myself().id();
            self.outbox
                .push((link, Message::Sync { node, history, offset, is_former, is_successor }));
        }
    }

    fn receive(
        &mut self,
        link: LinkId,
        message: Message,
        cluster: &mut Cluster,
        io: &Io<'_, Disk>,
    ) {
        let entries = match message {
            Message::Sync { node, history, offset, is_former, is_successor } => {
                let is_comparable =
                    is_former || (is_successor && [0, history].contains(&self.restored().0));
                let is_ahead =
                    is_comparable && self.is_open_to_doubt && self.lacks(history, offset);
                let answer = self.answer(link, node, (history, offset), is_ahead, cluster);
                return self.outbox.push((link, answer));
            }
            Message::Acknowledge(offset) => {
                return self
                    .replicas
                    .get_mut(&link)
                    .into_iter()
                    .for_each(|it| it.acknowledged = offset);
            }
            Message::NotNow { is_behind } => {
                let upstream = self.upstream.as_mut().unwrap();
                (upstream.is_ahead, upstream.may_ask) = (is_behind, true);
                return upstream.heard_ms = io.uptime_ms();
            }
            Message::Continue { history } => {
                self.branch(history);
                Vec::new()
            }
            Message::Snapshot(store, entries) => {
                self.replace(store);
                self.former = None;
                self.load_imports(cluster);
                entries
            }
            Message::Entries(entries) => entries,
        };
        let upstream = self.upstream.as_mut().unwrap();
        (upstream.is_up, upstream.is_former, upstream.is_ahead) = (true, true, false);
        (upstream.heard_ms, self.in_step_ms) = (io.uptime_ms(), Some(io.uptime_ms()));
        self.store.borrow_mut().shard = Some(cluster.myself().shard());
        for entry in entries {
            match &entry {
                Entry::Step(step) => {
                    let count = self.keys().iter().filter(|key| key.slot == step.slot()).count();
                    cluster.follow_step(*step, count);
                }
                Entry::OpenSlots(steps) => cluster.follow_open_slots(steps.iter().copied()),
                Entry::Import(words) => migration::follow(cluster, words),
                _ => {}
            }
            self.store.borrow_mut().append(entry);
        }
        self.outbox.push((link, Message::Acknowledge(self.offset())));
    }

    /// Judged by offsets, as replication does.
    fn lacks(&self, history: u64, offset: usize) -> bool {
        history != 0 && !self.includes(history, offset) && offset > self.restored().1
    }

    /// The history and the offset that a primary has started from.
    fn restored(&self) -> (u64, usize) {
        self.former.filter(|_| !self.is_restored).unwrap_or((self.history(), self.offset()))
    }

    fn answer(
        &mut self,
        link: LinkId,
        node: NodeId,
        (history, offset): (u64, usize),
        is_ahead: bool,
        cluster: &Cluster,
    ) -> Message {
        self.is_behind |= is_ahead;
        if self.upstream.is_some() || self.is_restored || self.is_behind || cluster.is_in_doubt() {
            return Message::NotNow { is_behind: is_ahead };
        }
        let (is_partial, snapshot) = (self.includes(history, offset), self.store.borrow().clone());
        self.store.borrow_mut().append(Entry::OpenSlots(cluster.open_slots().collect()));
        let sent = if is_partial { offset } else { self.offset() };
        self.replicas.insert(link, Replica { node, sent, acknowledged: 0 });
        match is_partial {
            true => Message::Continue { history: snapshot.history },
            false => Message::Snapshot(snapshot, self.store.borrow().stream[sent - 1..].to_vec()),
        }
    }

    /// Sends what is due, after the step's save.
    pub(super) fn flush(&mut self, io: &mut Io<'_, Disk>) {
        let is_due = io.uptime_ms() - self.heartbeat_ms >= HEARTBEAT_MS;
        if is_due {
            self.heartbeat_ms = io.uptime_ms();
        }
        let stream = &self.store.borrow().stream;
        for (&link, replica) in &mut self.replicas {
            let end = if io.uptime_ms() < self.lags_until_ms { replica.sent } else { stream.len() };
            let entries = &stream[mem::replace(&mut replica.sent, end)..end];
            if is_due || !entries.is_empty() {
                self.outbox.push((link, Message::Entries(entries.to_vec())));
            }
        }
        for (link, message) in self.outbox.drain(..) {
            let record = io.disk().record.clone();
            let mail = &mut record.borrow_mut().mail;
            io.send(link, (mail.len() as u32).to_be_bytes());
            mail.push(Some(message));
        }
    }
}

impl Upstream {
    fn new(host: Host, is_former: bool) -> Self {
        Self {
            host,
            link: None,
            is_up: false,
            is_former,
            is_successor: false,
            is_ahead: false,
            may_ask: false,
            heard_ms: 0,
        }
    }
}
