//! Sending replicas their snapshots and the stream.
//!
//! Neither passes through a client's reply buffer. A snapshot is read a chunk at a time, from its
//! file or from the child's pipe, and only when the last chunk has left, so a slow replica holds
//! back the snapshot and costs no memory. The stream is written straight from the backlog.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSlice, Read};
use std::os::unix::net::UnixStream;

use bytes::{Buf, Bytes};
use replication::{Filter, PeerId, ReplicaState, Replication};

use super::{Driver, client_of};
use crate::clients::{ClientFlags, ClientId};
use crate::clock::Clock;
use crate::server::Server;
use crate::source::Source;

pub(super) const CHUNK_LEN: usize = 256 << 10;
/// How many chunks, or writes of the stream, a replica gets in a turn before the clients get theirs.
const ROUNDS_A_TURN: usize = 4;
const SLICES_A_WRITE: usize = 64;

#[derive(Default)]
pub(super) struct Sending {
    making: Option<Making>,
    transfers: Vec<Transfer>,
    /// There is work that no event will announce.
    pub(super) until_work_ms: Option<i64>,
}

/// The snapshot that is being made for replicas.
enum Making {
    File,
    /// The pipe is gone once it has been read to its end.
    Direct {
        pipe: Option<UnixStream>,
        mark: [u8; 40],
    },
}

/// A snapshot on its way to one replica.
struct Transfer {
    id: ClientId,
    chunk: Bytes,
    rest: Rest,
}

enum Rest {
    File(File),
    Pipe,
    Nothing,
}

impl Transfer {
    fn is_piped(&self) -> bool {
        matches!(self.rest, Rest::Pipe)
    }
}

/// The next chunk, and whether the source has ended.
pub(super) fn read_chunk(source: impl Read) -> io::Result<(Bytes, bool)> {
    let mut chunk = Vec::with_capacity(CHUNK_LEN);
    match source.take(CHUNK_LEN as u64).read_to_end(&mut chunk) {
        Ok(len) => Ok((chunk.into(), len < CHUNK_LEN)),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok((chunk.into(), false)),
        Err(error) => Err(error),
    }
}

impl Driver {
    fn hand_out(&mut self, clock: &Clock, chunk: &Bytes) {
        let (transfers, machine) = (&mut self.sending.transfers, &mut self.machine);
        machine.set_time(clock.uptime_ms() as u64);
        for transfer in
            transfers.iter_mut().filter(|transfer| transfer.is_piped() && !chunk.is_empty())
        {
            transfer.chunk = chunk.clone();
            machine.snapshot_progressed(PeerId(transfer.id.0), chunk.len());
        }
    }
}

impl Server {
    pub(super) fn start_snapshot_for_replicas(&mut self) {
        if !self.can_take_snapshot() || self.replication.sending.making.is_some() {
            return;
        }
        let Some(plan) = self.with_replication(Replication::begin_snapshot_if_due) else { return };
        self.replication.sending.making = match plan.mark {
            None => self.save_in_background().ok().map(|()| Making::File),
            Some(mark) => self
                .start_direct_snapshot(plan.filter)
                .map(|pipe| Making::Direct { pipe: Some(pipe), mark })
                .inspect_err(|error| {
                    self.log.warning(format_args!("Can't start a snapshot for replicas: {error}"))
                })
                .ok(),
        };
        if self.replication.sending.making.is_none() {
            return self.with_replication(Replication::snapshot_failed);
        }
        let is_joining_node = |replica: &replication::Replica| {
            replica.node_id().is_some() && replica.state() != ReplicaState::Online
        };
        if self.replication.machine.replicas().iter().any(is_joining_node) {
            self.share_open_slots();
        }
    }

    fn start_direct_snapshot(&mut self, filter: Filter) -> io::Result<UnixStream> {
        let (pipe, sink) = UnixStream::pair()?;
        pipe.set_nonblocking(true)?;
        self.network.reactor.register(&pipe, Source::Replication.token())?;
        self.transfer_in_background(sink, filter)?;
        let replicas = self.replication.machine.replicas().iter();
        let ids = replicas
            .filter(|replica| replica.state() == ReplicaState::ReceivingDirectly)
            .map(|replica| client_of(replica.peer()));
        let transfers = &mut self.replication.sending.transfers;
        let fresh: Vec<_> =
            ids.filter(|&id| transfers.iter().all(|transfer| transfer.id != id)).collect();
        transfers.extend(fresh.into_iter().map(|id| Transfer {
            id,
            chunk: Bytes::new(),
            rest: Rest::Pipe,
        }));
        Ok(pipe)
    }

    /// A background save or transfer has ended or was cancelled, whether or not it was for replicas.
    pub(crate) fn end_snapshot_for_replicas(&mut self, is_whole: bool) {
        let is_dump = !matches!(self.replication.sending.making, Some(Making::Direct { .. }));
        if is_whole && is_dump && self.replication.machine.damage().is_none() {
            self.note_dump_replaced();
        }
        match &mut self.replication.sending.making {
            None => {}
            Some(Making::File) if is_whole => self.send_dump_file(),
            // The pipe may still hold the last of it.
            Some(Making::Direct { .. }) if is_whole => {
                self.replication.sending.until_work_ms = Some(0)
            }
            Some(_) => self.abandon_snapshot(),
        }
    }

    fn abandon_snapshot(&mut self) {
        let sending = &mut self.replication.sending;
        sending.making = None;
        sending.transfers.retain(|transfer| !transfer.is_piped());
        self.with_replication(Replication::snapshot_failed);
    }

    fn send_dump_file(&mut self) {
        let path = self.config.path(&self.config.dbfilename);
        let Ok(metadata) = fs::metadata(&path) else { return self.abandon_snapshot() };
        self.replication.sending.making = None;
        for id in self
            .with_replication(|machine| machine.snapshot_stored(metadata.len()))
            .into_iter()
            .map(client_of)
        {
            match File::open(&path) {
                Ok(file) => self.replication.sending.transfers.push(Transfer {
                    id,
                    chunk: Bytes::new(),
                    rest: Rest::File(file),
                }),
                Err(error) => self.lose_replica(id, &error),
            }
        }
        if self.config.deletes_sync_files() && fs::remove_file(&path).is_ok() {
            self.log.notice(
                "Removing the RDB file used to feed replicas in a persistence-less instance",
            );
        }
    }

    /// A replica is being freed. A snapshot that nobody else needs is cancelled.
    pub(super) fn stop_sending_to(&mut self, id: ClientId) {
        self.replication.spills.remove(&PeerId(id.0));
        let (sending, replicas) =
            (&mut self.replication.sending, self.replication.machine.replicas());
        sending.transfers.retain(|transfer| transfer.id != id);
        match sending.making {
            Some(Making::Direct { .. }) if !sending.transfers.iter().any(Transfer::is_piped) => {
                let step = if self.persistence.has_child() {
                    "killing fork child"
                } else {
                    "cancelling it"
                };
                self.log
                    .notice(format_args!("Diskless rdb transfer, last replica dropped, {step}."));
                self.cancel_transfer();
                self.replication.sending.making = None;
            }
            Some(Making::File)
                if self.config.save.is_empty()
                    && replicas
                        .iter()
                        .all(|replica| replica.state() != ReplicaState::AwaitingFile) =>
            {
                self.cancel_save();
            }
            _ => {}
        }
    }

    pub(super) fn lose_replica(&mut self, id: ClientId, error: &io::Error) {
        self.log.warning(format_args!(
            "Error sending to replica id={}: {error}",
            self.clients[id].number
        ));
        self.clients.close(id);
    }

    /// The part of a turn after the replies.
    #[inline]
    pub(crate) fn send_to_replicas(&mut self) {
        self.replication.sending.until_work_ms = None;
        if self.replication.machine.backlog().is_none() {
            return;
        }
        if !self.replication.machine.replicas().is_empty() {
            let is_idle = (0..ROUNDS_A_TURN).any(|_| !(self.send_snapshots() | self.send_stream()));
            if !is_idle {
                self.replication.sending.until_work_ms = Some(0);
            }
            self.spill_streams();
        }
        self.with_replication(Replication::trim_backlog);
    }

    /// Returns whether there may be more to do at once.
    fn send_snapshots(&mut self) -> bool {
        let mut has_more = self.read_pipe();
        let mut transfers = std::mem::take(&mut self.replication.sending.transfers);
        transfers.retain_mut(|transfer| match self.advance_transfer(transfer) {
            Ok(_) if transfer.chunk.is_empty() && matches!(transfer.rest, Rest::Nothing) => {
                self.with_replication(|machine| machine.snapshot_sent(PeerId(transfer.id.0)));
                has_more = true;
                false
            }
            Ok(has_moved) => {
                has_more |= has_moved;
                true
            }
            Err(error) => {
                self.lose_replica(transfer.id, &error);
                true
            }
        });
        self.replication.sending.transfers = transfers;
        has_more
    }

    /// Returns whether anything was sent.
    fn advance_transfer(&mut self, transfer: &mut Transfer) -> io::Result<bool> {
        let peer = PeerId(transfer.id.0);
        if transfer.chunk.is_empty()
            && let Rest::File(file) = &transfer.rest
        {
            let (chunk, has_ended) = read_chunk(file)?;
            transfer.chunk = chunk;
            if has_ended {
                transfer.rest = Rest::Nothing;
            }
            self.with_replication(|machine| {
                machine.snapshot_progressed(peer, transfer.chunk.len())
            });
        }
        if transfer.chunk.is_empty() {
            return Ok(false);
        }
        let len = self.clients.write_after_output(
            transfer.id,
            &[IoSlice::new(&transfer.chunk)],
            &mut self.links,
        )?;
        if len > 0 {
            transfer.chunk.advance(len);
            self.stats.replication_output_bytes += len as u64;
            self.with_replication(|machine| {
                machine.snapshot_progressed(peer, transfer.chunk.len())
            });
        }
        Ok(len > 0)
    }

    /// Hands the replicas the pipe's next chunk, once all have taken the last. Returns whether it did.
    fn read_pipe(&mut self) -> bool {
        let sending = &mut self.replication.sending;
        let Some(Making::Direct { pipe, mark }) = &mut sending.making else { return false };
        if sending
            .transfers
            .iter()
            .any(|transfer| transfer.is_piped() && !transfer.chunk.is_empty())
        {
            return false;
        }
        let mark = *mark;
        match pipe.as_ref().map(read_chunk) {
            Some(Ok((chunk, has_ended))) => {
                pipe.take_if(|_| has_ended);
                self.replication.hand_out(&self.clock, &chunk);
                has_ended || !chunk.is_empty()
            }
            Some(Err(error)) => {
                self.log.warning(format_args!("Diskless rdb transfer, read error: {error}"));
                self.cancel_transfer();
                self.abandon_snapshot();
                false
            }
            None => self.finish_direct_snapshot(mark),
        }
    }

    /// The pipe also ends when the child is killed, so the mark waits for the child's own word.
    fn finish_direct_snapshot(&mut self, mark: [u8; 40]) -> bool {
        self.collect_transfer();
        if self.persistence.is_transferring() {
            self.replication.sending.until_work_ms = Some(1);
            return false;
        } else if self.replication.sending.making.take().is_none() {
            return false;
        }
        self.replication.hand_out(&self.clock, &Bytes::copy_from_slice(&mark));
        let piped =
            self.replication.sending.transfers.iter_mut().filter(|transfer| transfer.is_piped());
        let count = piped.map(|transfer| transfer.rest = Rest::Nothing).count();
        self.log.notice(format_args!(
            "Diskless rdb transfer, done reading from pipe, {count} replicas still up."
        ));
        true
    }

    /// Writes once to each replica that is behind. Returns whether one of them could take more.
    fn send_stream(&mut self) -> bool {
        let mut has_more = false;
        for index in 0..self.replication.machine.replicas().len() {
            let machine = &mut self.replication.machine;
            let replica = &machine.replicas()[index];
            let (peer, behind) = (replica.peer(), machine.backlog_len_for(replica));
            if self.replication.spills.get(&peer).is_some_and(|spill| spill.len() > 0) {
                has_more |= replica.takes_stream() && self.send_spilled(peer);
                continue;
            }
            let mut slices = [IoSlice::new(&[]); SLICES_A_WRITE];
            let count = slices
                .iter_mut()
                .zip(machine.unsent(replica))
                .map(|(slot, bytes)| *slot = IoSlice::new(bytes))
                .count();
            if count == 0 || self.clients[client_of(peer)].has(ClientFlags::CLOSED) {
                continue;
            }
            match self.clients.write_after_output(
                client_of(peer),
                &slices[..count],
                &mut self.links,
            ) {
                Ok(len) => {
                    machine.sent(peer, len);
                    self.stats.replication_output_bytes += len as u64;
                    has_more |= len > 0 && (len as u64) < behind;
                }
                Err(error) => self.lose_replica(client_of(peer), &error),
            }
        }
        has_more
    }
}
