//! Loading the log: each file is verified, and then its commands run for a client without a link.

use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context as _, anyhow, bail, ensure};
use aof::{Fault, FaultKind, Record};
use resp::Reply;

use super::logging::State;
use super::{LoadOptions, LoadedDump};
use crate::clients::{ClientFlags, ClientId};
use crate::command::{Arg, Replies};
use crate::config::{Config, PropagationErrorBehavior};
use crate::propagation::Targets;
use crate::server::Server;

const HOW_TO_FIX: &str = "make a backup, then use redis-check-aof --fix <filename.manifest>";

struct LogFile {
    path: PathBuf,
    len: u64,
    is_base: bool,
    is_last: bool,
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
            self.load_log()?;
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
        let loaded = self.load_log();
        self.forget_changes();
        if is_reopened && self.persistence.logging.state == State::On {
            self.resume_log()?;
        }
        self.persistence.close_log_folder_if_unused();
        loaded
    }

    fn load_log(&mut self) -> anyhow::Result<()> {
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
        let muted = self.propagation.mute(Targets::all());
        let loaded = self.while_loading(files.iter().map(|file| file.len).sum(), |server| {
            files.iter().try_for_each(|file| server.load_log_file(file))
        });
        self.propagation.mute(muted);
        loaded
    }

    fn load_log_file(&mut self, file: &LogFile) -> anyhow::Result<()> {
        let (disk, started, path) =
            (self.persistence.disk.clone(), Instant::now(), file.path.display());
        let start = self.load_preamble(file).with_context(|| {
            format!("Error reading the RDB base file {path}, AOF loading aborted")
        })?;
        let verdict = aof::verify(&*disk, &file.path, start, self.config.aof_checksum.into())
            .with_context(|| format!("Unrecoverable error reading the append only file {path}"))?;
        verdict.fault.map_or(Ok(()), |fault| tolerate(&self.config, fault, file))?;

        let client = self.clients.add(
            None,
            ClientFlags::AUTHENTICATED | ClientFlags::REPLAYS | ClientFlags::NEVER_BLOCKS,
        );
        let replayed = self.replay(client, &file.path, start..verdict.sound_len);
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

    fn replay(&mut self, client: ClientId, path: &Path, range: Range<u64>) -> anyhow::Result<()> {
        let mut reader = aof::Reader::new(self.persistence.disk.read(path, range.start)?, range);
        let mut reply = Reply::default();
        for count in 1.. {
            let offset = reader.offset();
            let place =
                || format!("reading the append only file {}, at byte {offset}", path.display());
            match reader
                .next_record()
                .with_context(|| format!("Unrecoverable error {}", place()))?
            {
                Some(Record::Command(command)) => {
                    let args: Vec<_> = command.args().map(Arg::new).collect();
                    self.replay_command(client, &args, &mut reply, &place)?;
                }
                Some(_) => {}
                None => break,
            }
            self.note_progress(offset, count)?;
        }
        Ok(())
    }

    fn replay_command(
        &mut self,
        client: ClientId,
        args: &[Arg<'_>],
        reply: &mut Reply,
        place: &dyn Fn() -> String,
    ) -> anyhow::Result<()> {
        let unknown = || anyhow!("Unknown command '{:.128}' {}", args[0], place());
        let command = self.commands.find_logged(args).ok_or_else(unknown)?;
        ensure!(
            command.accepts_count(args.len()),
            "Wrong number of arguments for '{}' {}",
            command.name,
            place()
        );
        if command.name == "select" {
            // Were it to fail, the commands after it would change the wrong database.
            let (db, count) = (
                args[1].to_integer().and_then(|db| usize::try_from(db).ok()),
                self.config.databases,
            );
            ensure!(
                db.is_some_and(|db| db < count),
                "DB {} is out of range {}: 'databases' is {count}",
                args[1],
                place()
            );
        }
        let errors = self.stats.error_replies;
        reply.clear();
        self.queue_or_call(client, command, args, reply);
        // The count also grows when clients are told `LOADING` from inside a slow script.
        if self.stats.error_replies > errors
            && let Some(error) = reply.first_error()
        {
            let message = format!(
                "== CRITICAL == The command '{}' failed {}: {error}",
                command.name,
                place()
            );
            ensure!(
                self.config.propagation_error_behavior != PropagationErrorBehavior::Panic,
                message
            );
            self.log.warning(message);
        }
        Ok(())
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
