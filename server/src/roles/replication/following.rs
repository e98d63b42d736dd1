//! The link to the primary: the handshake, receiving a snapshot, and becoming a client.

use std::io::{self, Write};
use std::mem;
use std::task::Poll;
use std::time::Duration;

use aof::disk::Replacement;
use networking::Link;
use persistence::FileSink;
use replication::{Damage, Framing, LinkState, Replication};
use resp::RequestBuffer;

use super::checking::{Check, LibraryCodes};
use super::wire::Wire;
use super::{Driver, Replicator};
use crate::clients::{ClientFlags, ClientId};
use crate::network::Dialer;
use crate::source::Source;

pub(super) enum PrimaryLink {
    None,
    /// Before the stream.
    Wire(Box<Wire>, Option<Box<Download>>),
    Client(ClientId),
}

/// A snapshot that is arriving.
pub(crate) struct Download {
    pub(crate) framing: Framing,
    /// Where it is stored first, unless it is loaded straight from the socket.
    pub(crate) file: Option<(Replacement, FileSink)>,
    /// The reading of that file, if there is data that a bad one would cost us.
    pub(crate) check: Option<Check>,
}

/// What is to be done with the snapshot after a read from the primary's link.
pub(crate) enum LinkStep {
    Nothing,
    /// It is stored and needs no check, or it comes next on the link.
    Load,
    /// It is stored, and its check has ended with this.
    LoadChecked(anyhow::Result<LibraryCodes>),
}

impl PrimaryLink {
    #[inline]
    pub(super) fn has_work(&self) -> bool {
        matches!(self, Self::Wire(wire, _) if wire.is_ready)
    }

    /// Whether a snapshot has come whole, and its check has not ended.
    #[inline]
    pub(super) fn awaits_check(&self) -> bool {
        matches!(self, Self::Wire(_, Some(download)) if download.framing.has_ended())
    }
}

impl Driver {
    /// The reactor has spoken of the primary's socket, or of the pipe of a snapshot.
    pub(crate) fn notice(&mut self) {
        if let PrimaryLink::Wire(wire, _) = &mut self.link {
            wire.is_ready = true;
        }
    }

    #[inline]
    pub(crate) fn has_link_to_serve(&self) -> bool {
        self.is_replica() || self.is_primary_held_back
    }

    pub(crate) fn wants_to_dial(&self) -> bool {
        self.dialling.is_some()
    }

    /// Whether [`Replicator::read_from_primary`] has work.
    pub(crate) fn is_wire_ready(&self) -> bool {
        self.link.has_work()
    }

    /// Whether the primary has become a client.
    pub(crate) fn is_applying(&self) -> bool {
        matches!(self.link, PrimaryLink::Client(_))
    }

    pub(crate) fn is_primary_client(&self, id: ClientId) -> bool {
        matches!(self.link, PrimaryLink::Client(current) if current == id)
    }

    pub(crate) fn begin_download(&mut self, download: Download) {
        if let PrimaryLink::Wire(wire, place) = &mut self.link {
            (wire.is_ready, *place) = (true, Some(Box::new(download)));
        }
    }

    /// Takes the snapshot, to load it.
    pub(crate) fn take_download(&mut self) -> Option<Download> {
        let PrimaryLink::Wire(_, download) = &mut self.link else { return None };
        download.take().map(|download| *download)
    }

    /// Gives the connection to a load that reads from it, until [`Self::return_wire`].
    pub(crate) fn lend_wire(&mut self) -> Option<Box<Wire>> {
        match mem::replace(&mut self.link, PrimaryLink::None) {
            PrimaryLink::Wire(wire, _) => Some(wire),
            _ => None,
        }
    }

    pub(crate) fn return_wire(&mut self, wire: Box<Wire>) {
        self.link = PrimaryLink::Wire(wire, None);
    }

    /// Called now and then during any load.
    pub(crate) fn keep_primary_link_alive(&mut self) {
        if let PrimaryLink::Wire(wire, None) = &mut self.link
            && self.machine.upstream().is_some_and(|it| it.state() == LinkState::Syncing)
        {
            wire.keep_alive();
        }
    }
}

impl Replicator<'_> {
    /// Starts to connect, if the primary's name has been looked up.
    pub(crate) fn dial_primary_if_found(&mut self) {
        let Some(address) = &self.driver.dialling else { return };
        let Poll::Ready(peers) = self.network.resolver.resolve(&address.host, address.port) else {
            return;
        };
        self.driver.dialling = None;
        let dialer = Dialer::new(self.config, &self.network.tls.replication);
        let wire = peers.and_then(|peers| {
            // Each of a name's addresses gets its turn.
            let peer = peers[self.driver.failed_connections % peers.len()];
            let wire = Wire::connect(peer, dialer)?;
            self.network.reactor.register(&wire.stream, Source::Replication.token())?;
            Ok(wire)
        });
        self.driver.failed_connections += 1;
        match wire {
            Ok(wire) => self.driver.link = PrimaryLink::Wire(Box::new(wire), None),
            Err(error) => self.lose_primary_link("Unable to connect to MASTER", &error),
        }
    }

    pub(crate) fn lose_primary_link(&mut self, what: &str, error: &io::Error) {
        self.log.warning(format_args!("{what}: {error}"));
        self.tell(Replication::closed);
    }

    pub(super) fn send_to_primary(&mut self, bytes: &[u8]) {
        match &mut self.driver.link {
            PrimaryLink::None => {}
            PrimaryLink::Wire(wire, _) => {
                wire.output.extend_from_slice(bytes);
                wire.is_ready = true;
            }
            PrimaryLink::Client(id) => self.clients.send(*id, |output| output.raw(bytes)),
        }
    }

    pub(super) fn close_primary_link(&mut self) {
        self.driver.dialling = None;
        match mem::replace(&mut self.driver.link, PrimaryLink::None) {
            PrimaryLink::None => {}
            PrimaryLink::Wire(mut wire, _) => {
                _ = self.network.reactor.deregister(&wire.stream).and(wire.stream.shutdown())
            }
            PrimaryLink::Client(id) => self.clients.close(id),
        }
    }

    /// Takes up the work on the link that no event will announce.
    pub(crate) fn resume_primary_link(&mut self) {
        if mem::take(&mut self.driver.is_primary_held_back)
            && let PrimaryLink::Client(id) = self.driver.link
        {
            self.clients.queue_to_serve(id);
        }
        if let PrimaryLink::Wire(wire, Some(download)) = &mut self.driver.link {
            // No event announces the end of a snapshot's check.
            wire.is_ready |= download.framing.has_ended();
        }
    }

    /// Takes one step of the handshake or of the download.
    pub(crate) fn read_from_primary(&mut self) -> LinkStep {
        let (what, outcome) = match self.driver.link {
            PrimaryLink::Wire(_, Some(_)) => {
                ("I/O error trying to sync with MASTER", self.download())
            }
            _ => (
                "Error condition on socket for SYNC",
                self.shake_hands().map(|()| LinkStep::Nothing),
            ),
        };
        outcome.unwrap_or_else(|error| {
            self.lose_primary_link(what, &error);
            LinkStep::Nothing
        })
    }

    fn shake_hands(&mut self) -> io::Result<()> {
        let PrimaryLink::Wire(wire, _) = &mut self.driver.link else { return Ok(()) };
        let machine = &mut self.driver.machine;
        machine.set_time(self.clock.uptime_ms() as u64);
        if wire.is_connected {
            wire.flush()?;
            let len = wire.fill()?;
            self.stats.replication_input_bytes += len as u64;
            if len > 0 {
                wire.consume(machine.received(wire.unread()));
            }
        } else if wire.stream.finish_connecting()? {
            wire.is_connected = true;
            self.driver.failed_connections -= 1;
            machine.connected();
        } else {
            wire.is_ready = false;
        }
        self.carry_out_actions();
        Ok(())
    }

    /// Stores what has come, and reads once more.
    fn download(&mut self) -> io::Result<LinkStep> {
        let PrimaryLink::Wire(wire, Some(download)) = &mut self.driver.link else {
            return Ok(LinkStep::Nothing);
        };
        let Some((_, sink)) = &mut download.file else { return Ok(LinkStep::Load) };
        sink.write_all(wire.take_snapshot_bytes(&mut download.framing))?;
        if let Some(check) = &mut download.check {
            check.file_has_grown(download.framing.has_ended());
        }
        if download.framing.has_ended() {
            wire.is_ready = false;
            let Some(check) = &mut download.check else { return Ok(LinkStep::Load) };
            if let Some(outcome) = check.poll() {
                return Ok(LinkStep::LoadChecked(outcome));
            }
            // The primary is waiting for us, so its silence means nothing.
            wire.keep_alive();
            self.tell(Replication::heard_from_primary);
            return Ok(LinkStep::Nothing);
        }
        let len = wire.fill()?;
        self.stats.replication_input_bytes += len as u64;
        if len > 0 {
            self.tell(Replication::heard_from_primary);
        }
        Ok(LinkStep::Nothing)
    }

    /// From here on the primary is a client, whose commands are obeyed and never answered.
    /// Returns whether the stream has begun.
    pub(crate) fn begin_applying(&mut self, database: usize) -> bool {
        let Some(wire) = self.driver.lend_wire() else { return false };
        if database >= self.config.databases {
            let reason = format!(
                "its stream is in DB {database}, but 'databases' is {}",
                self.config.databases
            );
            self.stop_applying(Damage::MissedWrite, &reason);
            return false;
        }
        let mut input = Box::new(RequestBuffer::new());
        input.extend_from_slice(wire.unread());
        let Wire { stream, peer, output, .. } = *wire;
        if self.config.tcp_keepalive > 0 {
            let _ = stream.set_keepalive(Duration::from_secs(self.config.tcp_keepalive.into()));
        }
        let deregistered = self.network.reactor.deregister(&stream);
        let mut link = Link::new(stream, networking::Address::Tcp(peer));
        link.restore_input(input, &mut networking::BufferPool::new());
        link.output_mut().raw(&output);

        let flags = ClientFlags::PRIMARY | ClientFlags::REPLAYS | ClientFlags::NEVER_BLOCKS;
        let flags = flags | ClientFlags::AUTHENTICATED;
        let (id, registered) = self.clients.connect(link, flags, self.links, &self.network.reactor);
        self.driver.link = PrimaryLink::Client(id);
        self.clients[id].db = database;
        self.clients.queue_to_serve(id);
        if let Err(error) = deregistered.and(registered) {
            self.lose_primary_link("Cannot watch the link to the MASTER", &error);
            return false;
        }
        true
    }
}
