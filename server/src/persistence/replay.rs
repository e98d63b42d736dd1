//! Loading the log: each file is verified, and then its commands run for a client without a link.

use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context as _, bail, ensure};
use aof::{Fault, FaultKind, Record};
use resp::Reply;

use super::logging::State;
use super::position::Trail;
use super::{LoadOptions, LoadedDump};
use crate::clients::{ClientFlags, ClientId};
use crate::replayed::{Failure, FailureKind};
use crate::server::Server;
use command::Arg;
use config::{Config, PropagationErrorBehavior};
use datatypes::Targets;

const HOW_TO_FIX: &str = "make a backup, then use redis-check-aof --fix <filename.manifest>";

struct LogFile {
    path: PathBuf,
    len: u64,
    is_base: bool,
    is_last: bool,
}

/// The running of one file's commands.
struct Replay<'a> {
    client: ClientId,
    path: &'a Path,
    reply: Reply,
    /// Where each command of the open transaction is in the file.
    queued_offsets: Vec<u64>,
    trail: &'a mut Trail,
}

impl Replay<'_> {
    fn place(&self, offset: u64) -> String {
        format!("reading the append only file {}, at byte {offset}", self.path.display())
    }
}

impl Server {
    pub(super) fn start_from_log(&mut self) -> anyhow::Result<LoadedDump> {
        let mut dump = LoadedDump::default();
        if self.persistence.log_folder(&self.config)?.is_new() {
            // Turning the log on in the file must not lose what the dump holds.
            dump = self.start_from_dump()?;
            self.log.notice("Creating AOF base file on server start");
            self.write_base_now().context("Can't create the AOF base file")?;
        } else {
            let started = Instant::now();
            let trail = self.load_log()?;
            dump.restored = self.restored_from_aof(&trail);
            self.log.notice(format_args!(
                "DB loaded from append only file: {:.3} seconds",
                started.elapsed().as_secs_f64()
            ));
        }
        self.resume_log().map(|()| dump)
    }

    /// `DEBUG LOADAOF`: replaces the data by what the log's files hold now.
    pub(crate) fn reload_log(&mut self) -> anyhow::Result<()> {
        ensure!(self.sync_log(), "the log cannot be written");
        let is_reopened = !self.persistence.is_rewriting();
        if is_reopened {
            self.persistence.logging.folder = None;
        }
        ensure!(
            !self.persistence.log_folder(&self.config)?.is_new(),
            "there is no append only file"
        );
        self.discard_data(false);
        let loaded = self.load_log().map(drop);
        self.forget_changes();
        if is_reopened && self.persistence.logging.state == State::On {
            self.resume_log()?;
        }
        self.persistence.close_log_folder_if_unused();
        loaded
    }

    fn load_log(&mut self) -> anyhow::Result<Trail> {
        let disk = self.persistence.disk.clone();
        let folder = &*self.persistence.log_folder(&self.config)?;
        let (base, last) = (folder.manifest().base(), folder.manifest().files().last());
        let describe = |name| {
            let path = folder.path(name);
            let len = disk.size(&path).with_context(|| {
                format!("The append log file {} can't be opened", path.display())
            })?;
            Ok(LogFile { path, len, is_base: base == Some(name), is_last: last == Some(name) })
        };
        let files: Vec<_> =
            folder.manifest().files().map(describe).collect::<anyhow::Result<_>>()?;
        let (muted, mut trail) = (self.effects.pending.mute(Targets::all()), Trail::default());
        let loaded = self.while_loading(files.iter().map(|file| file.len).sum(), |server| {
            files.iter().try_for_each(|file| server.load_log_file(file, &mut trail))
        });
        self.effects.pending.mute(muted);
        loaded.map(|()| trail)
    }

    fn load_log_file(&mut self, file: &LogFile, trail: &mut Trail) -> anyhow::Result<()> {
        let (disk, started, path) =
            (self.persistence.disk.clone(), Instant::now(), file.path.display());
        let start = self.load_preamble(file).with_context(|| {
            format!("Error reading the RDB base file {path}, AOF loading aborted")
        })?;
        let verdict = aof::verify(&*disk, &file.path, start, self.config.aof_checksum.into())
            .with_context(|| format!("Unrecoverable error reading the append only file {path}"))?;
        verdict.fault.map_or(Ok(()), |fault| tolerate(&self.config, fault, file))?;

        let client = self.clients.add_internal(
            ClientFlags::AUTHENTICATED | ClientFlags::REPLAYS | ClientFlags::NEVER_BLOCKS,
        );
        trail.begin_file();
        trail.is_broken |= verdict.fault.is_some();
        let replayed = self.replay(client, &file.path, start..verdict.sound_len, trail);
        self.free_client(client);
        replayed?;

        if let Some(fault) = verdict.fault {
            self.log.warning(format_args!(
                "!!! Warning: short read while loading the AOF file {path}, {fault} !!!"
            ));
            self.log.warning(format_args!(
                "!!! Truncating the AOF {path} at offset {} !!!",
                verdict.sound_len
            ));
            let copy = aof::disk::cut_keeping_copy(&disk, &file.path, verdict.sound_len)
                .with_context(|| format!("Error truncating the AOF file {path}"))?;
            self.log.warning(format_args!(
                "AOF {path} loaded anyway because aof-load-truncated is enabled. What was cut is kept in {}",
                copy.display()
            ));
        }
        self.persistence.loading.earlier_bytes += file.len;
        let (role, name) = (
            if file.is_base { "base" } else { "incr" },
            file.path.file_name().unwrap_or_default().display(),
        );
        self.log.notice(format_args!(
            "DB loaded from {role} file {name}: {:.3} seconds",
            started.elapsed().as_secs_f64()
        ));
        Ok(())
    }

    /// Loads the dump that the file starts with, if it does, and returns where commands start.
    fn load_preamble(&mut self, file: &LogFile) -> anyhow::Result<u64> {
        let (mut source, mut header) = (self.persistence.disk.read(&file.path, 0)?, Vec::new());
        source.by_ref().take(6).read_to_end(&mut header)?;
        if !rdb::starts_as_dump(&header) {
            return Ok(0);
        }
        self.log.notice("Reading RDB base file on AOF loading...");
        let mut reader = rdb::Reader::with_len(header.chain(source), file.len)?;
        Ok(self
            .load_dump_in_parallel(
                &mut reader,
                LoadOptions { keeps_expired: true, replaces: false },
            )?
            .len)
    }

    fn replay(
        &mut self,
        client: ClientId,
        path: &Path,
        range: Range<u64>,
        trail: &mut Trail,
    ) -> anyhow::Result<()> {
        let mut reader = aof::Reader::new(self.persistence.disk.read(path, range.start)?, range);
        let mut replay =
            Replay { client, path, reply: Reply::default(), queued_offsets: Vec::new(), trail };
        for count in 1.. {
            let offset = reader.offset();
            let record = reader
                .next_record()
                .with_context(|| format!("Unrecoverable error {}", replay.place(offset)))?;
            let Some(record) = record else { break };
            replay.trail.follow(&record, offset);
            if let Record::Command(command) = record {
                let args: Vec<_> = command.args().map(Arg::new).collect();
                self.replay_command(&mut replay, &args, offset)?;
            }
            self.note_progress(offset, count)?;
        }
        Ok(())
    }

    fn replay_command(
        &mut self,
        replay: &mut Replay<'_>,
        args: &[Arg<'_>],
        offset: u64,
    ) -> anyhow::Result<()> {
        let Some(command) = self.commands.find_replayed(args) else {
            let name = format!("{:.128}", args[0]);
            let problem = format!("Unknown command '{name}' {}", replay.place(offset));
            replay.trail.is_broken = true;
            return self.skip_if_allowed(&name, &problem);
        };
        if !command.accepts_count(args.len()) {
            let place = replay.place(offset);
            let problem = format!("Wrong number of arguments for '{}' {place}", command.name);
            replay.trail.is_broken = true;
            return self.skip_if_allowed(command.name, &problem);
        }
        let (first_call, was_queueing) =
            (self.replayed.calls(), self.clients[replay.client].transaction.is_some());
        replay.reply.clear();
        self.queue_or_call(replay.client, command, args, &mut replay.reply);
        for failure in self.replayed.take_failures() {
            replay.trail.is_broken |= failure.kind != FailureKind::Harmless;
            // `EXEC` is the first call, and the commands that it runs follow.
            let queued_index = (failure.call - first_call).checked_sub(1);
            let queued_offset = queued_index.and_then(|at| replay.queued_offsets.get(at as usize));
            self.judge_failure(&failure, &replay.place(*queued_offset.unwrap_or(&offset)))?;
        }
        if self.clients[replay.client].transaction.is_none() {
            replay.queued_offsets.clear();
        } else if was_queueing && self.replayed.calls() == first_call {
            replay.queued_offsets.push(offset);
        }
        Ok(())
    }

    /// Fails unless the load may go on after `failure`.
    fn judge_failure(&self, failure: &Failure, place: &str) -> anyhow::Result<()> {
        let Failure { command, error, kind, .. } = failure;
        let problem = format!("== CRITICAL == The command '{command}' failed {place}: {error}");
        match (kind, self.config.propagation_error_behavior) {
            (FailureKind::MissingDatabase, _) => bail!(
                "The DB of the command '{command}' is out of range {place}: 'databases' is {}",
                self.config.databases
            ),
            (FailureKind::Harmless, PropagationErrorBehavior::Panic) => {
                self.skip_if_allowed(command, &problem)
            }
            (FailureKind::Harmless, _) | (_, PropagationErrorBehavior::Ignore) => {
                self.log.warning(problem);
                Ok(())
            }
            _ => self.skip_if_allowed(command, &problem),
        }
    }

    /// Fails with `problem` and its remedy, unless `aof-load-skip` names `command`.
    fn skip_if_allowed(&self, command: &str, problem: &str) -> anyhow::Result<()> {
        let skipped = self.config.aof_load_skip.as_deref().unwrap_or_default();
        if skipped.split(',').any(|name| name.trim().eq_ignore_ascii_case(command)) {
            self.log.warning(format_args!("{problem}. It is left out, as 'aof-load-skip' allows."));
            return Ok(());
        }
        let names =
            if skipped.is_empty() { command.into() } else { format!("{skipped},{command}") };
        let is_plain =
            names.bytes().all(|byte| byte.is_ascii_alphanumeric() || b",._-".contains(&byte));
        let quote = if is_plain { "" } else { "\"" };
        bail!(
            "{problem}. The data would lack this write. To keep it, load the AOF with the server that \
             wrote it, and move the data as a dump. To go on without each such command that fails, \
             start once with '--aof-load-skip {quote}{names}{quote}' and run BGREWRITEAOF"
        )
    }
}

/// Fails, and says what to do, unless `fault` is a torn tail that may be cut.
fn tolerate(config: &Config, fault: Fault, file: &LogFile) -> anyhow::Result<()> {
    let place = format!("reading the append only file {}, {fault}", file.path.display());
    match fault.kind {
        FaultKind::BadChecksum => bail!(
            "Bad checksum {place}. If you edited the file on purpose, start once with \
                 '--aof-checksum no' and run BGREWRITEAOF. If not, it is damaged: restore it, or to \
                 give up all writes from there on, {HOW_TO_FIX}"
        ),
        kind if !kind.is_torn_tail() => {
            bail!("Bad file format {place}. Restore it, or {HOW_TO_FIX}")
        }
        _ if !file.is_last => bail!(
            "Unexpected end of file {place}. Fatal error: the truncated file is not the last file. Restore it from a backup"
        ),
        _ if !config.aof_load_truncated => bail!(
            "Unexpected end of file {place}. Set 'aof-load-truncated' to yes, or {HOW_TO_FIX}"
        ),
        _ => Ok(()),
    }
}
