//! Loading the data: what a load asks of the server, and the start of the roles after it.

use std::fmt::Display;
use std::ops::{ControlFlow, RangeInclusive};

use cluster::{Cluster, NodeId};
use command::Arg;
use datatypes::Targets;
use object::Limits;
use persistence::{Duplicates, Host, Loader, Owner, Persister, ReplayFailure, ReplayFailureKind};
use resp::Reply;
use scripting::Libraries;

use super::persistence::{IMPORT_FIELD, handle_events};
use crate::clients::{ClientFlags, ClientId};
use crate::log::Log;
use crate::replayed::FailureKind;
use crate::roles::cluster::parse_ranges;
use crate::scripts::LoadingHost;
use crate::server::Server;

impl Server {
    /// Loads the AOF or the dump at the start. After an error the server must not run: it would save
    /// what little it has over the files.
    pub(crate) fn load_data(&mut self) -> anyhow::Result<()> {
        self.remove_abandoned_files();
        let loaded = load_without_effects(self, |loader| loader.start());
        if !self.shutdown.is_done() {
            self.start_replication(&loaded?);
            self.start_cluster();
        }
        Ok(())
    }

    /// `DEBUG RELOAD`: adds the keys of the dump.
    pub(crate) fn load_dump_file(&mut self, duplicates: Duplicates) -> anyhow::Result<()> {
        load(self, |loader| loader.load_dump_file(duplicates)).map(drop)
    }

    /// `DEBUG LOADAOF`: replaces the data by what the AOF's files hold now.
    pub(crate) fn reload_aof(&mut self) -> anyhow::Result<()> {
        self.with_persistence(|it| it.prepare_to_reload_aof())?;
        self.discard_data(false);
        load_without_effects(self, |loader| loader.reload_aof())
    }

    /// Whether there is anything that a snapshot would hold.
    pub(crate) fn holds_data(&self) -> bool {
        (0..self.config.databases).any(|db| self.keyspace.key_count(db) > 0)
            || self.scripts.libraries.iter().next().is_some()
    }

    /// Drops all that a snapshot holds, before another is loaded.
    pub(crate) fn discard_data(&mut self, in_background: bool) {
        super::interrupt_migrations(self, None);
        self.dataset().flush(None, in_background);
        self.scripts.libraries.flush();
    }
}

/// Runs a load, and acts on what persistence reports after it.
pub(super) fn load<T>(server: &mut Server, work: impl FnOnce(&mut Loader<'_, Load<'_>>) -> T) -> T {
    server.clock.synchronise();
    let outcome = work(&mut Loader::new(&mut Load { server, replay: None }));
    handle_events(server);
    outcome
}

/// The commands of the AOF must not go to the AOF again, nor to replicas.
fn load_without_effects<T>(
    server: &mut Server,
    work: impl FnOnce(&mut Loader<'_, Load<'_>>) -> T,
) -> T {
    let muted = server.effects.pending.mute(Targets::all());
    let outcome = load(server, work);
    server.effects.pending.mute(muted);
    outcome
}

/// Takes in a library of functions that a dump holds.
pub(super) fn load_library(server: &mut Server, code: &[u8], replaces: bool) -> anyhow::Result<()> {
    let mut host = LoadingHost::new(&server.log, &mut server.clock, false);
    let load = if replaces { Libraries::replace } else { Libraries::load };
    let outcome = load(&mut server.scripts.libraries, &mut host, code);
    outcome.map(drop).map_err(|error| library_fault(&server.log, code, error))
}

pub(super) fn library_fault(log: &Log, code: &[u8], error: impl Display) -> anyhow::Error {
    let first_line = code.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let (first_line, error) = (log.user_data(first_line.escape_ascii()), log.user_data(error));
    anyhow::anyhow!("the library '{first_line}' does not load: {error}")
}

/// The server during one load.
pub(super) struct Load<'a> {
    server: &'a mut Server,
    replay: Option<Replay>,
}

/// The running of one file's commands, for a client without a link.
struct Replay {
    client: ClientId,
    reply: Reply,
    /// Where each command of the open transaction is in the file.
    queued_offsets: Vec<u64>,
}

impl Owner for Load<'_> {
    #[inline]
    fn persister(&mut self) -> Persister<'_, impl Host> {
        self.server.persister()
    }

    fn limits(&self) -> Limits {
        self.server.limits.clone()
    }

    fn skips_checksums(&self) -> bool {
        self.server.data_settings.skips_checksums
    }

    fn serve(&mut self) -> ControlFlow<()> {
        self.server.replication.keep_primary_link_alive();
        self.server.inner_turn();
        if self.server.shutdown.is_done() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }

    fn load_library(&mut self, code: &[u8], replaces: bool) -> anyhow::Result<()> {
        load_library(self.server, code, replaces)
    }

    fn begin_replay(&mut self) {
        let flags = ClientFlags::AUTHENTICATED | ClientFlags::REPLAYS | ClientFlags::NEVER_BLOCKS;
        let client = self.server.clients.add_internal(flags);
        self.replay = Some(Replay { client, reply: Reply::default(), queued_offsets: Vec::new() });
    }

    fn replay<'a>(
        &mut self,
        args: impl Iterator<Item = &'a [u8]>,
        offset: u64,
    ) -> Vec<ReplayFailure> {
        let args: Vec<_> = args.map(Arg::new).collect();
        self.replay.as_mut().expect("a replay has begun").run(self.server, &args, offset)
    }

    fn end_replay(&mut self) {
        if let Some(replay) = self.replay.take() {
            self.server.free_client(replay.client);
        }
    }

    fn begin_dump(&mut self) {
        if let Some(moves) = self.server.slot_moves() {
            moves.clear();
        }
        _ = self.server.cluster_machine().map(Cluster::forget_imports);
    }

    fn note_field(&mut self, name: &[u8], value: &str) {
        if name == b"cluster-asm-task"
            && let Some(moves) = self.server.slot_moves()
        {
            moves.note_task(value);
        } else if name == IMPORT_FIELD.as_bytes()
            && let Some((name, ranges)) = value.split_once(' ')
        {
            self.note_slot_import(name.as_bytes(), &Vec::from_iter(parse_ranges(ranges).ranges()));
        }
    }

    fn note_slot_import(&mut self, name: &[u8], slots: &[RangeInclusive<u16>]) -> bool {
        let (Ok(machine), Some(name)) = (self.server.cluster_machine(), NodeId::parse(name)) else {
            return false;
        };
        machine.follow_import(name, slots.iter().cloned().flatten().collect());
        true
    }

    fn note_decoder_ended(&mut self) {
        zmalloc::inherit();
    }
}

impl Replay {
    fn run(&mut self, server: &mut Server, args: &[Arg<'_>], offset: u64) -> Vec<ReplayFailure> {
        let refusal = |command, kind| vec![ReplayFailure { command, offset, kind }];
        let Some(command) = server.commands.find_replayed(args) else {
            return refusal(format!("{:.128}", args[0]), ReplayFailureKind::UnknownCommand);
        };
        if !command.accepts_count(args.len()) {
            return refusal(command.name.into(), ReplayFailureKind::WrongArity);
        }
        let first_call = server.replayed.calls();
        let was_queueing = server.clients[self.client].transaction.is_some();
        self.reply.clear();
        server.queue_or_call(self.client, command, args, &mut self.reply);

        let mut failures = Vec::new();
        for failure in server.replayed.take_failures() {
            // `EXEC` is the first call, and the commands that it runs follow.
            let queued_index = (failure.call - first_call).checked_sub(1);
            let queued_offset = queued_index.and_then(|at| self.queued_offsets.get(at as usize));
            let error = server.log.user_data(failure.error);
            let kind = match failure.kind {
                FailureKind::Harmless => ReplayFailureKind::Harmless(error),
                FailureKind::Conflict | FailureKind::Unsupported => {
                    ReplayFailureKind::LostWrite(error)
                }
                FailureKind::MissingDatabase => ReplayFailureKind::MissingDatabase,
            };
            let offset = queued_offset.copied().unwrap_or(offset);
            failures.push(ReplayFailure { command: failure.command, offset, kind });
        }
        if server.clients[self.client].transaction.is_none() {
            self.queued_offsets.clear();
        } else if was_queueing && server.replayed.calls() == first_call {
            self.queued_offsets.push(offset);
        }
        failures
    }
}
