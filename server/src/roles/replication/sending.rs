//! Sending replicas their snapshots, and then the stream.
//!
//! Neither passes through a client's reply buffer. The stream is written straight from the backlog.
//! A snapshot is read a chunk at a time, and only when the last chunk has left, so a slow replica
//! holds back the snapshot and costs no memory.
//!
//! One snapshot is made at a time: as the dump file, or into a pipe. These are its [`Stage`]s:
//!
//! ```text
//!        ┌──► Saving ───────────── the dump is in place: each replica opens it ─────────────┐
//! Idle ──┤                                                                                  ├──► Idle
//!        └──► Piping ──the pipe ends──► Drained ──its writer succeeded──► Whole ──the mark──┘
//!
//! A failure in any stage leads back to Idle, and drops the replicas that waited for the snapshot.
//! ```
//!
//! A piped snapshot has no announced length, so a *mark* of forty random bytes ends it. The pipe also
//! ends when its writer is killed. So the mark is sent only after the writer has reported success, and
//! no replica can take part of a snapshot for all of it.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSlice, Read};
use std::mem;
use std::os::unix::net::UnixStream;

use bytes::{Buf, Bytes};
use replication::{PeerId, ReplicaState, Replication};

use super::{Driver, Replicator, client_of};
use crate::clients::{ClientFlags, ClientId};
use crate::source::Source;

/// Enough to make the system calls cheap, and little enough to keep one for each replica.
pub(super) const CHUNK_LEN: usize = 256 << 10;
/// How many chunks, or writes of the stream, a replica gets in a turn before the clients get theirs.
const ROUNDS_A_TURN: usize = 4;
/// How many blocks of the backlog one system call takes.
const SLICES_A_WRITE: usize = 64;

/// The bytes that end a piped snapshot.
pub(crate) type Mark = [u8; 40];

#[derive(Default)]
pub(super) struct Sending {
    stage: Stage,
    /// A transfer can outlast its snapshot's stages, and so overlap with the next snapshot.
    transfers: Vec<Transfer>,
    /// How the pipe was found to have ended in this turn.
    pipe_end: Option<PipeEnd>,
    /// How soon there is work that no event will announce.
    pub(super) until_work_ms: Option<i64>,
}

/// How far the snapshot for replicas has come.
#[derive(Default)]
enum Stage {
    /// None is being made.
    #[default]
    Idle,
    /// A background save is writing the dump file.
    Saving,
    /// A thread or a child is writing to the other end of `pipe`.
    Piping { pipe: UnixStream, mark: Mark },
    /// The pipe has been read to its end, and its writer has not reported yet.
    Drained { mark: Mark },
    /// Only the mark is left to hand out.
    Whole { mark: Mark },
}

impl Stage {
    fn is_piped(&self) -> bool {
        !matches!(self, Self::Idle | Self::Saving)
    }
}

/// What the writer of a piped snapshot must be told.
pub(crate) enum PipeEnd {
    /// The replicas have taken all that it wrote, so its report is due.
    Drained,
    /// The pipe cannot be read, so it is to be cancelled.
    Broken,
}

/// A snapshot that is still being made, and that no replica waits for any more.
pub(crate) enum Unneeded {
    Save,
    Transfer,
}

/// A snapshot on its way to one replica.
struct Transfer {
    peer: PeerId,
    /// What the replica's socket has not taken yet.
    chunk: Bytes,
    rest: Rest,
}

/// Where the chunks after the present one come from.
enum Rest {
    File(File),
    /// All the replicas of a piped snapshot get each chunk together, so the slowest sets the pace.
    Pipe,
    Nothing,
}

impl Transfer {
    fn new(peer: PeerId, rest: Rest) -> Self {
        Self { peer, chunk: Bytes::new(), rest }
    }

    fn is_piped(&self) -> bool {
        matches!(self.rest, Rest::Pipe)
    }

    fn is_complete(&self) -> bool {
        self.chunk.is_empty() && matches!(self.rest, Rest::Nothing)
    }
}

/// What one read of a file or a pipe has given.
pub(crate) struct Chunk {
    pub(crate) bytes: Bytes,
    pub(crate) is_last: bool,
}

impl Chunk {
    /// Reads up to [`CHUNK_LEN`] bytes, or as many as a pipe has now.
    pub(crate) fn read(source: impl Read) -> io::Result<Self> {
        let mut bytes = Vec::with_capacity(CHUNK_LEN);
        let is_last = match source.take(CHUNK_LEN as u64).read_to_end(&mut bytes) {
            Ok(len) => len < CHUNK_LEN,
            Err(error) if error.kind() == ErrorKind::WouldBlock => false,
            Err(error) => return Err(error),
        };
        Ok(Self { bytes: bytes.into(), is_last })
    }
}

impl Driver {
    pub(crate) fn is_making_snapshot(&self) -> bool {
        !matches!(self.sending.stage, Stage::Idle)
    }

    /// A background save has started for the replicas.
    pub(crate) fn await_dump_file(&mut self) {
        self.sending.stage = Stage::Saving;
    }

    /// A snapshot is being written to the other end of `pipe`.
    pub(crate) fn begin_piping(&mut self, pipe: UnixStream, mark: Mark) {
        let transfers = &mut self.sending.transfers;
        for replica in self.machine.replicas() {
            // One that has a transfer already is taking the end of an earlier snapshot.
            let is_new = transfers.iter().all(|transfer| transfer.peer != replica.peer());
            if replica.state() == ReplicaState::ReceivingDirectly && is_new {
                transfers.push(Transfer::new(replica.peer(), Rest::Pipe));
            }
        }
        self.sending.stage = Stage::Piping { pipe, mark };
    }

    /// A replica is being freed. Returns the snapshot that only it was waiting for, if any.
    pub(crate) fn stop_sending_to(&mut self, id: ClientId) -> Option<Unneeded> {
        let (peer, Sending { stage, transfers, .. }) = (PeerId(id.0), &mut self.sending);
        self.spills.remove(&peer);
        transfers.retain(|transfer| transfer.peer != peer);
        let is_file_awaited =
            self.machine.replicas().iter().any(|it| it.state() == ReplicaState::AwaitingFile);
        if stage.is_piped() && !transfers.iter().any(Transfer::is_piped) {
            Some(Unneeded::Transfer)
        } else if matches!(stage, Stage::Saving) && !is_file_awaited {
            Some(Unneeded::Save)
        } else {
            None
        }
    }

    /// The [`Unneeded::Transfer`] has been cancelled.
    pub(crate) fn forget_snapshot(&mut self) {
        self.sending.stage = Stage::Idle;
    }

    /// Returns whether this turn needs [`Replicator::send`].
    #[inline]
    pub(crate) fn begin_sending(&mut self) -> bool {
        self.sending.until_work_ms = None;
        self.machine.backlog().is_some()
    }
}

impl Replicator<'_> {
    /// A pipe for a snapshot: the end that we read, and the end for its writer.
    pub(crate) fn open_pipe(&mut self) -> io::Result<(UnixStream, UnixStream)> {
        let (pipe, sink) = UnixStream::pair()?;
        pipe.set_nonblocking(true)?;
        self.network.reactor.register(&pipe, Source::Replication.token())?;
        Ok((pipe, sink))
    }

    /// A background save or transfer has ended or was cancelled, whether or not it was for replicas.
    pub(crate) fn end_snapshot(&mut self, is_whole: bool) {
        let driver = &mut *self.driver;
        if is_whole && !driver.sending.stage.is_piped() && driver.machine.damage().is_none() {
            driver.note_dump_replaced();
        }
        match driver.sending.stage {
            Stage::Idle => {}
            _ if !is_whole => self.abandon_snapshot(),
            Stage::Saving => self.send_dump_file(),
            Stage::Drained { mark } => {
                driver.sending.stage = Stage::Whole { mark };
                driver.sending.until_work_ms = Some(0);
            }
            // A transfer cannot succeed before it is drained, nor twice, so this was another save.
            Stage::Piping { .. } | Stage::Whole { .. } => {}
        }
    }

    fn abandon_snapshot(&mut self) {
        self.driver.sending.stage = Stage::Idle;
        self.driver.sending.transfers.retain(|transfer| !transfer.is_piped());
        self.tell(Replication::snapshot_failed);
    }

    /// Each replica opens the file for itself, so it reads at its own pace, and a later save that
    /// replaces the dump does not disturb it.
    fn send_dump_file(&mut self) {
        let path = self.config.path(&self.config.dbfilename);
        let Ok(metadata) = fs::metadata(&path) else { return self.abandon_snapshot() };
        self.driver.sending.stage = Stage::Idle;
        for peer in self.tell(|machine| machine.snapshot_stored(metadata.len())) {
            match File::open(&path) {
                Ok(file) => {
                    self.driver.sending.transfers.push(Transfer::new(peer, Rest::File(file)))
                }
                Err(error) => self.lose_replica(peer, &error),
            }
        }
        if self.config.deletes_sync_files() && fs::remove_file(&path).is_ok() {
            self.log.notice(
                "Removing the RDB file used to feed replicas in a persistence-less instance",
            );
        }
    }

    pub(super) fn lose_replica(&mut self, peer: PeerId, error: &io::Error) {
        let number = self.clients[client_of(peer)].number;
        self.log.warning(format_args!("Error sending to replica id={number}: {error}"));
        self.clients.close(client_of(peer));
    }

    /// One turn's sending. Afterwards the backlog drops what no replica needs any more.
    pub(crate) fn send(&mut self) -> Option<PipeEnd> {
        if !self.driver.machine.replicas().is_empty() {
            self.send_rounds();
            self.spill_streams();
        }
        self.tell(Replication::trim_backlog);
        self.driver.sending.pipe_end.take()
    }

    fn send_rounds(&mut self) {
        for _ in 0..ROUNDS_A_TURN {
            let has_read = self.refill_from_pipe();
            let has_sent = self.advance_transfers();
            let has_more_stream = self.send_stream();
            if !has_read && !has_sent && !has_more_stream {
                return;
            }
        }
        self.driver.sending.until_work_ms = Some(0);
    }

    /// Takes the next step with a piped snapshot, once all its replicas have taken the last chunk.
    /// Returns whether it got further.
    fn refill_from_pipe(&mut self) -> bool {
        let sending = &mut self.driver.sending;
        if sending.transfers.iter().any(|it| it.is_piped() && !it.chunk.is_empty()) {
            return false;
        }
        match sending.stage {
            Stage::Idle | Stage::Saving => false,
            Stage::Piping { ref pipe, mark } => match Chunk::read(pipe) {
                Ok(chunk) => {
                    if chunk.is_last {
                        sending.stage = Stage::Drained { mark };
                    }
                    self.hand_out(&chunk.bytes);
                    chunk.is_last || !chunk.bytes.is_empty()
                }
                Err(error) => {
                    self.log.warning(format_args!("Diskless rdb transfer, read error: {error}"));
                    sending.pipe_end = Some(PipeEnd::Broken);
                    self.abandon_snapshot();
                    false
                }
            },
            Stage::Drained { .. } => {
                sending.pipe_end = Some(PipeEnd::Drained);
                sending.until_work_ms = Some(1);
                false
            }
            Stage::Whole { mark } => {
                self.hand_out_mark(mark);
                true
            }
        }
    }

    /// Gives `bytes` to each replica of the piped snapshot. They share one copy.
    fn hand_out(&mut self, bytes: &Bytes) {
        let Driver { machine, sending, .. } = &mut *self.driver;
        machine.set_time(self.clock.uptime_ms() as u64);
        for transfer in &mut sending.transfers {
            if transfer.is_piped() && !bytes.is_empty() {
                transfer.chunk = bytes.clone();
                machine.snapshot_progressed(transfer.peer, bytes.len());
            }
        }
    }

    fn hand_out_mark(&mut self, mark: Mark) {
        self.hand_out(&Bytes::copy_from_slice(&mark));
        self.driver.sending.stage = Stage::Idle;
        let mut count = 0;
        for transfer in &mut self.driver.sending.transfers {
            if transfer.is_piped() {
                transfer.rest = Rest::Nothing;
                count += 1;
            }
        }
        self.log.notice(format_args!(
            "Diskless rdb transfer, done reading from pipe, {count} replicas still up."
        ));
    }

    /// Writes once to each replica that is taking a snapshot. Returns whether any got further.
    fn advance_transfers(&mut self) -> bool {
        let mut has_advanced = false;
        for mut transfer in mem::take(&mut self.driver.sending.transfers) {
            match self.advance_transfer(&mut transfer) {
                Ok(_) if transfer.is_complete() => {
                    self.tell(|machine| machine.snapshot_sent(transfer.peer));
                    has_advanced = true;
                    continue;
                }
                Ok(sent_len) => has_advanced |= sent_len > 0,
                // Its transfer goes when its client is freed.
                Err(error) => self.lose_replica(transfer.peer, &error),
            }
            self.driver.sending.transfers.push(transfer);
        }
        has_advanced
    }

    /// Returns how many bytes the replica's socket took.
    fn advance_transfer(&mut self, transfer: &mut Transfer) -> io::Result<usize> {
        if transfer.chunk.is_empty()
            && let Rest::File(file) = &transfer.rest
        {
            let chunk = Chunk::read(file)?;
            transfer.chunk = chunk.bytes;
            if chunk.is_last {
                transfer.rest = Rest::Nothing;
            }
            self.tell(|machine| machine.snapshot_progressed(transfer.peer, transfer.chunk.len()));
        }
        if transfer.chunk.is_empty() {
            return Ok(0);
        }
        let slices = [IoSlice::new(&transfer.chunk)];
        let len = self.clients.write_after_output(client_of(transfer.peer), &slices, self.links)?;
        if len > 0 {
            transfer.chunk.advance(len);
            self.stats.replication_output_bytes += len as u64;
            self.tell(|machine| machine.snapshot_progressed(transfer.peer, transfer.chunk.len()));
        }
        Ok(len)
    }

    /// Writes once to each replica that is behind. Returns whether one of them could take more.
    fn send_stream(&mut self) -> bool {
        let mut has_more = false;
        for index in 0..self.driver.machine.replicas().len() {
            let replica = &self.driver.machine.replicas()[index];
            let peer = replica.peer();
            // What was spilled to the disk is older than what is in the backlog.
            let has_spilled = self.driver.spills.get(&peer).is_some_and(|spill| spill.len() > 0);
            if !has_spilled {
                has_more |= self.send_from_backlog(index);
            } else if replica.takes_stream() {
                has_more |= self.send_spilled(peer);
            }
        }
        has_more
    }

    /// Writes once to the replica at `index`. Returns whether it could take more.
    fn send_from_backlog(&mut self, index: usize) -> bool {
        let machine = &mut self.driver.machine;
        let replica = &machine.replicas()[index];
        let (peer, unsent_len) = (replica.peer(), machine.backlog_len_for(replica));
        let (mut slices, mut count) = ([IoSlice::new(&[]); SLICES_A_WRITE], 0);
        for bytes in machine.unsent(replica).take(SLICES_A_WRITE) {
            slices[count] = IoSlice::new(bytes);
            count += 1;
        }
        if count == 0 || self.clients[client_of(peer)].has(ClientFlags::CLOSED) {
            return false;
        }
        match self.clients.write_after_output(client_of(peer), &slices[..count], self.links) {
            Ok(len) => {
                machine.sent(peer, len);
                self.stats.replication_output_bytes += len as u64;
                len > 0 && (len as u64) < unsent_len
            }
            Err(error) => {
                self.lose_replica(peer, &error);
                false
            }
        }
    }
}
