//! The link to the primary: the handshake, receiving a snapshot, and becoming a client.

use std::io::{self, Write};
use std::mem;
use std::task::Poll;
use std::time::Duration;

use aof::disk::Replacement;
use networking::Link;
use replication::{Address, Damage, Framing, Replication};
use resp::RequestBuffer;

use super::Driver;
use super::checking::Check;
use super::wire::Wire;
use crate::clients::{ClientFlags, ClientId};
use crate::network::Dialer;
use crate::persistence::FileSink;
use crate::server::Server;
use crate::source::Source;
use config::DisklessLoad;

/// How many reads of a snapshot one turn makes before the clients get theirs.
const READS_A_TURN: usize = 4;

pub(super) enum PrimaryLink {
    None,
    /// Before the stream.
    Wire(Box<Wire>, Option<Box<Download>>),
    Client(ClientId),
}

/// A snapshot that is arriving.
pub(super) struct Download {
    pub(super) framing: Framing,
    /// Where it is stored first, unless it is loaded straight from the socket.
    pub(super) file: Option<(Replacement, FileSink)>,
    /// The reading of that file, if there is data that a bad one would cost us.
    pub(super) check: Option<Check>,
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
}

impl Server {
    pub(super) fn connect_to_primary(&mut self, address: &Address) {
        self.replication.dialling = Some(address.clone());
        self.dial_primary_if_found();
    }

    fn dial_primary_if_found(&mut self) {
        let Some(address) = &self.replication.dialling else { return };
        if self.cluster.as_ref().is_some_and(|cluster| cluster.doubts_primary_address()) {
            return;
        }
        let Poll::Ready(peers) = self.network.resolver.resolve(&address.host, address.port) else {
            return;
        };
        self.replication.dialling = None;
        let dialer = Dialer::new(&self.config, &self.network.tls.replication);
        let wire = peers.and_then(|peers| {
            // Each of a name's addresses gets its turn.
            let peer = peers[self.replication.failed_connections % peers.len()];
            let wire = Wire::connect(peer, dialer)?;
            self.network.reactor.register(&wire.stream, Source::Replication.token())?;
            Ok(wire)
        });
        self.replication.failed_connections += 1;
        match wire {
            Ok(wire) => self.replication.link = PrimaryLink::Wire(Box::new(wire), None),
            Err(error) => self.lose_primary_link("Unable to connect to MASTER", &error),
        }
    }

    fn lose_primary_link(&mut self, what: &str, error: &io::Error) {
        self.log.warning(format_args!("{what}: {error}"));
        self.with_replication(Replication::closed);
    }

    pub(super) fn send_to_primary(&mut self, bytes: &[u8]) {
        match &mut self.replication.link {
            PrimaryLink::None => {}
            PrimaryLink::Wire(wire, _) => {
                wire.output.extend_from_slice(bytes);
                wire.is_ready = true;
            }
            PrimaryLink::Client(id) => self.clients.send(*id, |output| output.raw(bytes)),
        }
    }

    pub(super) fn close_primary_link(&mut self) {
        self.replication.dialling = None;
        match mem::replace(&mut self.replication.link, PrimaryLink::None) {
            PrimaryLink::None => {}
            PrimaryLink::Wire(mut wire, _) => {
                _ = self.network.reactor.deregister(&wire.stream).and(wire.stream.shutdown())
            }
            PrimaryLink::Client(id) => self.clients.close(id),
        }
    }

    pub(super) fn primary_client_closed(&mut self, id: ClientId) {
        if matches!(self.replication.link, PrimaryLink::Client(current) if current == id) {
            self.with_replication(Replication::closed);
        }
    }

    pub(super) fn serve_primary_link(&mut self) {
        self.dial_primary_if_found();
        if mem::take(&mut self.replication.is_primary_held_back)
            && let PrimaryLink::Client(id) = self.replication.link
        {
            self.clients.queue_to_serve(id);
        }
        if let PrimaryLink::Wire(wire, Some(download)) = &mut self.replication.link {
            // No event announces the end of a snapshot's check.
            wire.is_ready |= download.framing.has_ended();
        }
        for _ in 0..READS_A_TURN {
            let (what, outcome) = match &self.replication.link {
                PrimaryLink::Wire(wire, None) if wire.is_ready => {
                    ("Error condition on socket for SYNC", self.shake_hands())
                }
                PrimaryLink::Wire(wire, Some(_)) if wire.is_ready => {
                    ("I/O error trying to sync with MASTER", self.download())
                }
                _ => return,
            };
            if let Err(error) = outcome {
                self.lose_primary_link(what, &error);
            } else if matches!(self.replication.link, PrimaryLink::Client(_)) {
                // What came with the handshake is applied before a read can find the link closed.
                self.serve_clients();
            }
        }
    }

    fn shake_hands(&mut self) -> io::Result<()> {
        let PrimaryLink::Wire(wire, _) = &mut self.replication.link else { return Ok(()) };
        let machine = &mut self.replication.machine;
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
            self.replication.failed_connections -= 1;
            machine.connected();
        } else {
            wire.is_ready = false;
        }
        self.with_replication(|_| {});
        Ok(())
    }

    pub(super) fn begin_receiving(&mut self, framing: Framing) {
        let is_direct = match self.config.repl_diskless_load {
            DisklessLoad::Disabled => false,
            DisklessLoad::OnEmptyDb => !self.holds_data(),
            DisklessLoad::SwapDb | DisklessLoad::FlushDb | DisklessLoad::FlushBeforeLoad => true,
        };
        let size =
            framing.announced_len().map_or("streamed RDB".into(), |len| format!("{len} bytes"));
        let place = if is_direct { "parser" } else { "disk" };
        self.log.notice(format_args!(
            "MASTER <-> REPLICA sync: receiving {size} from master to {place}"
        ));
        let mut download = Download { framing, file: None, check: None };
        if !is_direct && let Err(error) = self.prepare_file(&mut download) {
            return self.lose_primary_link(
                "Opening the temp file needed for MASTER <-> REPLICA synchronization",
                &error,
            );
        }
        if let PrimaryLink::Wire(wire, place) = &mut self.replication.link {
            (wire.is_ready, *place) = (true, Some(Box::new(download)));
        }
    }

    fn prepare_file(&self, download: &mut Download) -> io::Result<()> {
        let (file, sink) = self.create_received_dump()?;
        if self.holds_data() {
            download.check = Some(self.start_check(file.read()?)?);
        }
        download.file = Some((file, sink));
        Ok(())
    }

    /// Stores what has come, reads once more, and loads the snapshot when it is all there.
    fn download(&mut self) -> io::Result<()> {
        let PrimaryLink::Wire(wire, Some(download)) = &mut self.replication.link else {
            return Ok(());
        };
        let Some((_, sink)) = &mut download.file else {
            self.load_snapshot();
            return Ok(());
        };
        sink.write_all(wire.take_snapshot_bytes(&mut download.framing))?;
        if let Some(check) = &mut download.check {
            check.file_has_grown(download.framing.has_ended());
        }
        if download.framing.has_ended() {
            wire.is_ready = false;
            self.load_snapshot_if_checked();
            return Ok(());
        }
        let len = wire.fill()?;
        self.stats.replication_input_bytes += len as u64;
        if len > 0 {
            self.with_replication(Replication::heard_from_primary);
        }
        Ok(())
    }

    /// From here on the primary is a client, whose commands are obeyed and never answered.
    pub(super) fn begin_applying(&mut self, database: usize) {
        let PrimaryLink::Wire(wire, _) =
            mem::replace(&mut self.replication.link, PrimaryLink::None)
        else {
            return;
        };
        if database >= self.config.databases {
            let reason = format!(
                "its stream is in DB {database}, but 'databases' is {}",
                self.config.databases
            );
            return self.stop_applying(Damage::MissedWrite, &reason);
        }
        self.persistence.forget_durability_beyond(self.replication.machine.offset());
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
        let (id, registered) =
            self.clients.connect(link, flags, &mut self.links, &self.network.reactor);
        self.replication.link = PrimaryLink::Client(id);
        self.clients[id].db = database;
        self.clients.queue_to_serve(id);
        if let Err(error) = deregistered.and(registered) {
            return self.lose_primary_link("Cannot watch the link to the MASTER", &error);
        }
        self.restart_log_if_suspended();
        self.note_new_history();
    }
}
