//! A small server around the state machine. Its data is one number a database, which each write
//! stirs, so that a write that is lost, repeated or out of order shows.

use std::collections::BTreeMap;

use kermes_replication::{
    Action, Address, Framing, PeerId, Position, ReplicaState, Replication, Response, Restored,
    Settings, Standing,
};
use rand::Rng;
use resp::{RequestBuffer, RequestLimits};
use simulator::{Event, Io, LinkId, Node, NodeId};

pub const TIMEOUT_MS: u64 = 3000;

pub type Data = [u64; 3];
type Words = Vec<String>;
type World<'a> = Io<'a, Disk>;

#[derive(Clone, Default)]
pub struct Disk {
    pub primary: Option<NodeId>,
    pub dump: (Data, Option<Position>),
    pub replicas: usize,
    pub is_watched: bool,
    pub set_aside: Vec<Data>,
    pub settings: Settings,
    /// The deliberate fault: a dump claims the offset that the one before it had.
    pub saves_stale_offset: bool,
}

/// What comes next from the primary.
enum Incoming {
    Handshake,
    Snapshot(Framing, Vec<u8>),
    Stream { requests: Box<RequestBuffer>, database: usize, queued: Option<Vec<Words>> },
}

pub struct Server {
    pub machine: Replication,
    pub data: Data,
    primary: Option<(LinkId, Vec<u8>, Incoming)>,
    clients: BTreeMap<LinkId, (NodeId, RequestBuffer)>,
    /// A snapshot that is being made, and its mark.
    snapshot: Option<(Vec<u8>, Option<[u8; 40]>)>,
}

fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    resp::encode_request(&mut bytes, words);
    bytes
}

fn next_request(requests: &mut RequestBuffer) -> Option<Result<Words, String>> {
    match requests.parse(&RequestLimits::default()) {
        Err(error) => return Some(Err(error.to_string())),
        Ok(is_whole) => is_whole.then_some(())?,
    }
    let words = requests.get(0)?.args().map(|word| String::from_utf8_lossy(word).into()).collect();
    requests.pop(1);
    Some(Ok(words))
}

fn run(data: &mut Data, database: &mut usize, words: &[String]) {
    match (words[0].as_str(), words.get(1).and_then(|word| word.parse::<u64>().ok())) {
        ("SELECT", Some(index)) => *database = index as usize,
        ("STIR", Some(number)) => data[*database] = data[*database].wrapping_mul(31) ^ number,
        _ => {}
    }
}

pub fn address(id: NodeId) -> Address {
    Address { host: id.0.to_string(), port: 6379 }
}

impl Node for Server {
    type Disk = Disk;

    fn start(disk: &Disk, io: &mut World<'_>) -> Self {
        let mut machine = Replication::new(disk.settings.clone(), io.rng().random());
        disk.primary.into_iter().for_each(|id| machine.follow(address(id)));
        let mut restored = Restored::default();
        (restored.position, restored.has_data) = (disk.dump.1, disk.dump.0 != Data::default());
        restored.replicas = disk.replicas;
        machine.set_watched(disk.is_watched);
        machine.start(restored);
        let mut server = Self {
            machine,
            data: disk.dump.0,
            primary: None,
            clients: BTreeMap::new(),
            snapshot: None,
        };
        server.act(io);
        server
    }

    fn handle(&mut self, event: Event, io: &mut World<'_>) {
        self.machine.set_time(io.uptime_ms());
        let primary = self.primary.as_ref().map(|(link, ..)| *link);
        match event {
            Event::Tick => self.tick(io),
            Event::Connected(_) => self.machine.connected(),
            Event::Accepted { link, from, .. } => {
                _ = self.clients.insert(link, (from, RequestBuffer::new()))
            }
            Event::Received(link, bytes) if Some(link) == primary => self.hear_primary(&bytes, io),
            Event::Received(link, bytes) => self.hear_client(link, &bytes, io),
            Event::Closed(link) if Some(link) == primary => self.machine.closed(),
            Event::Closed(link) => {
                self.clients.remove(&link);
                self.machine.peer_closed(PeerId(link.0));
            }
        }
        self.act(io);
    }
}

impl Server {
    /// Runs an operator's or a client's command.
    pub fn command(&mut self, io: &mut World<'_>, command: impl FnOnce(&mut Self, &mut World<'_>)) {
        self.machine.set_time(io.uptime_ms());
        command(self, io);
        self.act(io);
    }

    /// One write or a transaction, sometimes long enough to push others out of the backlog.
    pub fn write(&mut self, io: &mut World<'_>) {
        if self.machine.upstream().is_some()
            || self.machine.failover_state().is_some()
            || self.machine.standing() != Standing::Settled
        {
            return;
        }
        let count = io.rng().random_range(1..=3);
        (count > 1).then(|| self.machine.feed(None, &encode(&["MULTI"])));
        for _ in 0..count {
            let (mut database, number) = (io.rng().random_range(0..3), io.rng().random::<u64>());
            let padding = "x".repeat(if io.rng().random_ratio(1, 10) { 9000 } else { 3 });
            let words = ["STIR".to_owned(), number.to_string(), padding];
            run(&mut self.data, &mut database, &words);
            self.machine.feed(Some(database), &encode(&words));
        }
        (count > 1).then(|| self.machine.feed(None, &encode(&["EXEC"])));
    }

    pub fn save(&mut self, io: &mut World<'_>) {
        let mut position = self.machine.position();
        if let (Some(new), Some(old), true) =
            (&mut position, io.disk().dump.1, io.disk().saves_stale_offset)
        {
            new.offset = if old.id == new.id { old.offset } else { new.offset };
        }
        let replicas = self.machine.replicas_to_await();
        io.save(Disk { dump: (self.data, position), replicas, ..io.disk().clone() });
    }

    fn tick(&mut self, io: &mut World<'_>) {
        self.machine.tick();
        if self.machine.must_set_aside() {
            let mut disk = io.disk().clone();
            disk.set_aside.push(self.data);
            io.save(disk);
            self.machine.release();
        }
        if let Some((bytes, mark)) = self.snapshot.take_if(|_| io.rng().random_ratio(1, 2)) {
            self.finish_snapshot(&bytes, mark, io);
        } else if self.snapshot.is_none()
            && let Some(plan) = self.machine.begin_snapshot_if_due()
        {
            let database = self.machine.position().unwrap().database as u64;
            let numbers = self.data.into_iter().chain([database]);
            self.snapshot = Some((numbers.flat_map(u64::to_le_bytes).collect(), plan.mark));
        }
    }

    fn finish_snapshot(&mut self, bytes: &[u8], mark: Option<[u8; 40]>, io: &mut World<'_>) {
        if io.rng().random_ratio(1, 10) {
            return self.machine.snapshot_failed();
        }
        let mut peers = self.machine.snapshot_stored(bytes.len() as u64);
        let direct = self
            .machine
            .replicas()
            .iter()
            .filter(|replica| replica.state() == ReplicaState::ReceivingDirectly);
        peers.extend(direct.map(|replica| replica.peer()));
        self.act(io);
        for peer in peers {
            io.send(LinkId(peer.0), [bytes, mark.as_ref().map_or(&[][..], |mark| mark)].concat());
            self.machine.snapshot_sent(peer);
        }
    }

    fn hear_client(&mut self, link: LinkId, bytes: &[u8], io: &mut World<'_>) {
        let Some((from, requests)) = self.clients.get_mut(&link) else { return };
        requests.extend_from_slice(bytes);
        while let Some(words) = next_request(requests) {
            let (words, peer) = (words.unwrap(), PeerId(link.0));
            let answer = match words[0].as_str() {
                "REPLCONF" => self.machine.replconf(peer, &words[1..]),
                "PSYNC" => self
                    .machine
                    .psync(peer, &from.0.to_string(), &words[1..])
                    .map(|()| Response::Silence),
                _ => Ok(Response::Ok),
            };
            match answer {
                Ok(response) => {
                    io.send(link, if response == Response::Ok { "+OK\r\n" } else { "" })
                }
                Err(refusal) => io.send(link, format!("-{refusal}\r\n")),
            }
        }
    }

    fn hear_primary(&mut self, bytes: &[u8], io: &mut World<'_>) {
        self.machine.heard_from_primary();
        self.primary.iter_mut().for_each(|(_, input, _)| input.extend(bytes));
        while self.take_input() {
            self.act(io);
        }
    }

    /// Returns whether it got any further.
    fn take_input(&mut self) -> bool {
        let Some((_, input, incoming)) = &mut self.primary else { return false };
        match incoming {
            Incoming::Handshake => input.drain(..self.machine.received(input)).len() > 0,
            Incoming::Snapshot(framing, bytes) => {
                let unframed = framing.unframe(input);
                bytes.extend(input.drain(..unframed.consumed_len).take(unframed.snapshot_len));
                if framing.has_ended() {
                    let numbers: Vec<_> = bytes
                        .as_chunks()
                        .0
                        .iter()
                        .map(|bytes| u64::from_le_bytes(*bytes))
                        .collect();
                    self.data = numbers[..3].try_into().unwrap();
                    self.machine.snapshot_loaded(numbers[3] as usize);
                }
                framing.has_ended()
            }
            Incoming::Stream { requests, database, queued } => {
                requests.extend_from_slice(&std::mem::take(input));
                let words = match next_request(requests) {
                    None => return false,
                    Some(Ok(words)) => words,
                    Some(Err(reason)) => panic!("the stream is garbled: {reason}"),
                };
                match (words[0].as_str(), &mut *queued) {
                    ("MULTI", _) => *queued = Some(Vec::new()),
                    ("EXEC", _) => queued
                        .take()
                        .iter()
                        .flatten()
                        .for_each(|words| run(&mut self.data, database, words)),
                    ("REPLCONF", _) => self.machine.answer_getack(),
                    (_, Some(queued)) => queued.push(words.clone()),
                    (_, None) => run(&mut self.data, database, &words),
                }
                match queued {
                    Some(_) => self.machine.queued(&encode(&words)),
                    None => self.machine.applied(&encode(&words), *database),
                }
                true
            }
        }
    }

    fn act(&mut self, io: &mut World<'_>) {
        while let Some(action) = self.machine.poll_action() {
            self.carry_out(action, io);
        }
        for replica in 0..self.machine.replicas().len() {
            let replica = &self.machine.replicas()[replica];
            let (peer, bytes) =
                (replica.peer(), self.machine.unsent(replica).collect::<Vec<_>>().concat());
            self.machine.sent(peer, bytes.len());
            io.send(LinkId(peer.0), bytes);
        }
    }

    fn carry_out(&mut self, action: Action, io: &mut World<'_>) {
        match (action, &mut self.primary) {
            (Action::Connect(to), primary) => {
                *primary = Some((
                    io.connect(NodeId(to.host.parse().unwrap()), to.port),
                    Vec::new(),
                    Incoming::Handshake,
                ));
            }
            (Action::Send(bytes), Some((link, ..))) => io.send(*link, bytes),
            (Action::Close, primary) => io.close(primary.take().unwrap().0),
            (Action::ReceiveSnapshot(framing), Some((.., incoming))) => {
                *incoming = Incoming::Snapshot(framing, Vec::new())
            }
            (Action::ApplyStream { database, .. }, Some((.., incoming))) => {
                *incoming = Incoming::Stream { requests: Box::default(), database, queued: None };
            }
            (Action::SendToReplica(peer, bytes), _) => io.send(LinkId(peer.0), bytes),
            (Action::DropReplica(peer), _) => {
                self.clients.remove(&LinkId(peer.0));
                io.close(LinkId(peer.0));
            }
            (Action::RoleChanged, _) => {
                let primary = self
                    .machine
                    .upstream()
                    .map(|upstream| NodeId(upstream.address().host.parse().unwrap()));
                io.save(Disk { primary, ..io.disk().clone() });
            }
            _ => {}
        }
    }
}
