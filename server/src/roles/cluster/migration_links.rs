//! The links of atomic slot migrations, and what is on its way through them.
//!
//! Each link is a client, so that it is listed, limited and closed like any other. What a source sends
//! does not pass through the client's output. The snapshot is read from its pipe only as fast as the
//! socket takes it, and the writes that come meanwhile wait behind it.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::task::Poll;

use cluster::{NodeId, SlotSet};
use command::CommandTable;
use config::Config;
use datatypes::Effect;
use networking::{Link, OutputLimit, Overrun, Stream};
use resp::Reply;

use super::routing::slot_of_effect;
use crate::clients::{ClientFlags, ClientId, Clients};
use crate::network::{Dialer, Links, Network};
use crate::roles::replication::Chunk;
use crate::source::Source;

/// How many chunks or writes a link gets in a turn before the clients get theirs.
const ROUNDS_A_TURN: usize = 4;
const SLICES_A_WRITE: usize = 64;

enum Socket {
    Resolving {
        host: String,
        port: u16,
    },
    Connecting(Stream, SocketAddr),
    Open(ClientId),
    /// For this reason, which the state machine has yet to hear.
    Closed(String),
}

/// How far the data of an export has come.
#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    /// Another snapshot is running.
    Waiting,
    Piping(UnixStream),
    /// The pipe has ended, and its writer has not reported yet.
    Drained,
    Streaming,
}

/// An import's wait for this node's replicas.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Confirmation {
    pub(crate) is_urgent: bool,
    /// The offset that the replicas have been asked about.
    pub(crate) asked_offset: Option<u64>,
    /// The uptime at which they first had all that they were asked about.
    pub(crate) reached_ms: Option<i64>,
}

pub(crate) struct MigrationLink {
    pub(crate) name: NodeId,
    socket: Socket,
    /// What the socket has not taken yet.
    output: Reply,
    stage: Stage,
    slots: SlotSet,
    /// The writes that wait for the end of the snapshot.
    kept: Reply,
    /// The database that those writes have selected.
    db: Option<usize>,
    overrun: Overrun,
    pub(crate) confirmation: Option<Confirmation>,
}

impl MigrationLink {
    fn new(name: NodeId, socket: Socket) -> Self {
        let (output, stage, slots, kept, overrun) = Default::default();
        Self { name, socket, output, stage, slots, kept, db: None, overrun, confirmation: None }
    }

    pub(crate) fn client(&self) -> Option<ClientId> {
        if let Socket::Open(id) = self.socket { Some(id) } else { None }
    }

    pub(crate) fn failure(&self) -> Option<&str> {
        if let Socket::Closed(reason) = &self.socket { Some(reason) } else { None }
    }

    pub(crate) fn queue(&mut self, bytes: &[u8]) {
        self.output.raw(bytes);
    }

    pub(crate) fn want_snapshot(&mut self, slots: SlotSet) {
        (self.stage, self.slots) = (Stage::Waiting, slots);
    }

    /// The slots that it wants a snapshot of.
    pub(crate) fn wanted_slots(&self) -> Option<&SlotSet> {
        matches!(self.stage, Stage::Waiting).then_some(&self.slots)
    }

    pub(crate) fn begin_piping(&mut self, pipe: UnixStream) {
        self.stage = Stage::Piping(pipe);
    }

    pub(crate) fn is_drained(&self) -> bool {
        matches!(self.stage, Stage::Drained)
    }

    /// Whether the running snapshot is this link's.
    pub(crate) fn has_snapshot(&self) -> bool {
        matches!(self.stage, Stage::Piping(_) | Stage::Drained)
    }

    pub(crate) fn begin_streaming(&mut self) {
        self.output.append(&mut self.kept);
        self.stage = Stage::Streaming;
    }

    fn takes_writes(&self) -> bool {
        !matches!(self.stage, Stage::Idle | Stage::Waiting)
    }

    /// The bytes of writes that have not left.
    pub(crate) fn unsent_len(&self) -> usize {
        if self.has_snapshot() { self.kept.len() } else { self.output.len() }
    }

    /// Whether they pass the output limit of a replica, which is at least the size of the backlog.
    pub(crate) fn is_over_limit(&mut self, config: &Config, now_ms: i64) -> bool {
        let limit = config.client_output_buffer_limit.replica;
        let raised = |bytes: u64| if bytes == 0 { 0 } else { bytes.max(config.repl_backlog_size) };
        OutputLimit::new(raised(limit.hard_bytes), raised(limit.soft_bytes), limit.soft_seconds)
            .is_exceeded(self.unsent_len(), now_ms as u64, &mut self.overrun)
    }

    /// Takes the next step in opening the link. Returns whether it has just become open.
    pub(crate) fn connect(
        &mut self,
        config: &Config,
        network: &mut Network,
        clients: &mut Clients,
        links: &mut Links,
    ) -> io::Result<bool> {
        if let Socket::Resolving { host, port } = &self.socket
            && let Poll::Ready(peers) = network.resolver.resolve(host, *port)
        {
            let peer = peers?[0];
            let stream = Dialer::new(config, &network.tls.replication).dial(peer)?;
            network.reactor.register(&stream, Source::Migration.token())?;
            self.socket = Socket::Connecting(stream, peer);
        }
        let Socket::Connecting(stream, _) = &mut self.socket else { return Ok(false) };
        if !stream.finish_connecting()? {
            return Ok(false);
        }
        network.reactor.deregister(stream)?;
        if let Socket::Connecting(stream, peer) =
            std::mem::replace(&mut self.socket, Socket::Closed(String::new()))
        {
            let flags = ClientFlags::AUTHENTICATED | ClientFlags::SLOT_EXPORT;
            let link = Link::new(stream, peer.into());
            let (id, outcome) = clients.connect(link, flags, links, &network.reactor);
            outcome?;
            self.socket = Socket::Open(id);
        }
        Ok(true)
    }

    /// Sends what it can in one turn. Returns whether it could send more at once.
    pub(crate) fn send(&mut self, clients: &mut Clients, links: &mut Links) -> io::Result<bool> {
        let Socket::Open(id) = self.socket else { return Ok(false) };
        for _ in 0..ROUNDS_A_TURN {
            if let (Stage::Piping(pipe), true) = (&self.stage, self.output.is_empty()) {
                let chunk = Chunk::read(pipe)?;
                self.output.raw_shared(&chunk.bytes);
                if chunk.is_last {
                    self.stage = Stage::Drained;
                }
            }
            let parts = self.output.parts().take(SLICES_A_WRITE).map(IoSlice::new);
            let len = clients.write_after_output(id, &parts.collect::<Vec<_>>(), links)?;
            if len == 0 {
                return Ok(false);
            }
            self.output.consume(len);
        }
        Ok(true)
    }
}

#[derive(Default)]
pub(crate) struct MigrationLinks {
    all: Vec<MigrationLink>,
    /// A link has more to do, and no event will say so.
    pub(crate) has_work: bool,
}

impl MigrationLinks {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(crate) fn names(&self) -> Vec<NodeId> {
        self.all.iter().map(|link| link.name).collect()
    }

    pub(crate) fn get(&mut self, name: NodeId) -> Option<&mut MigrationLink> {
        self.all.iter_mut().find(|link| link.name == name)
    }

    /// The migration whose link is that client.
    pub(crate) fn name_of(&self, id: ClientId) -> Option<NodeId> {
        self.all.iter().find(|link| link.client() == Some(id)).map(|link| link.name)
    }

    pub(crate) fn open(&mut self, name: NodeId, host: String, port: u16) {
        self.all.push(MigrationLink::new(name, Socket::Resolving { host, port }));
        self.has_work = true;
    }

    /// Makes a client that has connected to us the link of an import.
    pub(crate) fn adopt(&mut self, name: NodeId, id: ClientId) {
        self.all.push(MigrationLink::new(name, Socket::Open(id)));
    }

    pub(crate) fn remove(&mut self, name: NodeId) -> Option<MigrationLink> {
        Some(self.all.remove(self.all.iter().position(|link| link.name == name)?))
    }

    /// A client is being freed.
    pub(crate) fn forget(&mut self, id: ClientId) {
        if let Some(link) = self.all.iter_mut().find(|link| link.client() == Some(id)) {
            let reason = "the link was closed. CLUSTER GETSLOTMIGRATIONS on that node may say why.";
            (link.socket, self.has_work) = (Socket::Closed(reason.into()), true);
        }
    }

    pub(crate) fn takes_writes(&self) -> bool {
        self.all.iter().any(MigrationLink::takes_writes)
    }

    /// Gives an effect to the export that has its slot, if one does. The target hides the slots until
    /// the end, so it needs no `MULTI` and `EXEC`.
    #[cold]
    pub(crate) fn feed(&mut self, effect: Effect<'_>, commands: &CommandTable) {
        let slot = slot_of_effect(effect, commands);
        let has_slot = |link: &&mut MigrationLink| {
            link.takes_writes() && slot.is_some_and(|slot| link.slots.contains(slot))
        };
        let Some(link) = self.all.iter_mut().find(has_slot) else { return };
        let queue = if link.has_snapshot() { &mut link.kept } else { &mut link.output };
        if let Some(db) = effect.db.filter(|&db| link.db.replace(db) != Some(db)) {
            queue.bulks(["SELECT", &db.to_string()]);
        }
        queue.raw(effect.command);
        queue.split_if_big();
        self.has_work = true;
    }

    pub(crate) fn memory_usage(&self) -> usize {
        self.all.iter().map(|link| link.output.memory_usage() + link.kept.memory_usage()).sum()
    }
}
