//! Loading the AOF: each file is verified, and then the owner runs its commands.

use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context as _, bail, ensure};
use aof::{Fault, FaultKind, Record};

use crate::appending::State;
use crate::loading::LoadOptions;
use crate::position::Trail;
use crate::{Host, LoadedDump, Loader, OnReplayFailure, Owner, Persister, Settings};

const HOW_TO_FIX: &str = "make a backup, then use redis-check-aof --fix <filename.manifest>";

struct AofFile {
    path: PathBuf,
    len: u64,
    is_base: bool,
    is_last: bool,
}

/// A command of the AOF that has failed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ReplayFailure {
    /// Its name.
    pub command: String,
    /// Where it is in its file.
    pub offset: u64,
    /// How it failed.
    pub kind: ReplayFailureKind,
}

/// How a command of the AOF has failed. A text is the error that it gave.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReplayFailureKind {
    /// There is no command of that name.
    UnknownCommand,
    /// It has too many arguments or too few.
    WrongArity,
    /// It names a database that the keyspace lacks.
    MissingDatabase,
    /// It has not done the write that it did for its author.
    LostWrite(String),
    /// No write is lost: the command writes nothing, or it failed for its author in the same way.
    Harmless(String),
}

fn place(path: &Path, offset: u64) -> String {
    format!("reading the append only file {}, at byte {offset}", path.display())
}

impl<H: Host> Persister<'_, H> {
    /// The first step of `DEBUG LOADAOF`: syncs the AOF, and opens its files as they are now. Empty
    /// the keyspace next, and call [`Loader::reload_aof`].
    pub fn prepare_to_reload_aof(&mut self) -> anyhow::Result<()> {
        ensure!(self.sync_aof(), "the AOF cannot be written");
        if !self.persistence.is_rewriting() {
            self.persistence.appending.folder = None;
        }
        ensure!(!self.persistence.aof_folder()?.is_new(), "there is no append only file");
        Ok(())
    }
}

impl<O: Owner> Loader<'_, O> {
    pub(crate) fn start_from_aof(&mut self) -> anyhow::Result<LoadedDump> {
        let (started, mut dump) = (Instant::now(), LoadedDump::default());
        let trail = self.load_aof()?;
        dump.restored = self.owner.persister().restored_from_aof(&trail);
        let seconds = started.elapsed().as_secs_f64();
        self.notice(format_args!("DB loaded from append only file: {seconds:.3} seconds"));
        Ok(dump)
    }

    /// Loads what the AOF's files hold, after [`Persister::prepare_to_reload_aof`].
    pub fn reload_aof(&mut self) -> anyhow::Result<()> {
        let was_reopened = !self.persistence().is_rewriting();
        let loaded = self.load_aof().map(drop);
        let mut persister = self.owner.persister();
        persister.forget_changes();
        if was_reopened && persister.persistence.appending.state == State::On {
            persister.resume_aof()?;
        }
        persister.persistence.close_aof_folder_if_unused();
        loaded
    }

    fn load_aof(&mut self) -> anyhow::Result<Trail> {
        let disk = self.persistence().disk.clone();
        let folder = &*self.persistence().aof_folder()?;
        let (base, last) = (folder.manifest().base(), folder.manifest().files().last());
        let describe = |name| {
            let path = folder.path(name);
            let len = disk.size(&path).with_context(|| {
                format!("The append log file {} can't be opened", path.display())
            })?;
            Ok(AofFile { path, len, is_base: base == Some(name), is_last: last == Some(name) })
        };
        let files: Vec<_> =
            folder.manifest().files().map(describe).collect::<anyhow::Result<_>>()?;
        let mut trail = Trail::default();
        self.while_loading(files.iter().map(|file| file.len).sum(), |loader| {
            files.iter().try_for_each(|file| loader.load_aof_file(file, &mut trail))
        })?;
        Ok(trail)
    }

    #[doc(alias("loadAppendOnlyFile", "loadSingleAppendOnlyFile"))]
    fn load_aof_file(&mut self, file: &AofFile, trail: &mut Trail) -> anyhow::Result<()> {
        let (disk, started, path) =
            (self.persistence().disk.clone(), Instant::now(), file.path.display());
        let start = self.load_preamble(file).with_context(|| {
            format!("Error reading the RDB base file {path}, AOF loading aborted")
        })?;
        let verdict =
            aof::verify(&*disk, &file.path, start, self.persistence().settings.aof_checksum.into())
                .with_context(|| {
                    format!("Unrecoverable error reading the append only file {path}")
                })?;
        if let Some(fault) = verdict.fault {
            tolerate(&self.persistence().settings, fault, file, verdict.sound_len)?;
        }

        self.owner.begin_replay();
        trail.begin_file();
        trail.is_broken |= verdict.fault.is_some();
        let replayed = self.replay(&file.path, start..verdict.sound_len, trail);
        self.owner.end_replay();
        replayed?;

        if let Some(fault) = verdict.fault {
            self.warning(format_args!(
                "!!! Warning: short read while loading the AOF file {path}, {fault} !!!"
            ));
            self.warning(format_args!(
                "!!! Truncating the AOF {path} at offset {} !!!",
                verdict.sound_len
            ));
            let copy = aof::disk::cut_keeping_copy(&disk, &file.path, verdict.sound_len)
                .with_context(|| format!("Error truncating the AOF file {path}"))?;
            let directive = match fault.kind.is_torn_tail() {
                true => "aof-load-truncated",
                false => "aof-load-corrupt-tail-max-size",
            };
            self.warning(format_args!(
                "AOF {path} loaded anyway because {directive} is enabled. What was cut is kept in {}",
                copy.display()
            ));
        }
        self.persistence().loading.earlier_bytes += file.len;
        let (role, name) = (
            if file.is_base { "base" } else { "incr" },
            file.path.file_name().unwrap_or_default().display(),
        );
        self.notice(format_args!(
            "DB loaded from {role} file {name}: {:.3} seconds",
            started.elapsed().as_secs_f64()
        ));
        Ok(())
    }

    /// Loads the dump that the file starts with, if it does, and returns where commands start.
    fn load_preamble(&mut self, file: &AofFile) -> anyhow::Result<u64> {
        let (mut source, mut header) = (self.persistence().disk.read(&file.path, 0)?, Vec::new());
        source.by_ref().take(6).read_to_end(&mut header)?;
        if !rdb::starts_as_dump(&header) {
            return Ok(0);
        }
        self.notice("Reading RDB base file on AOF loading...");
        let mut reader = rdb::Reader::with_len(header.chain(source), file.len)?;
        Ok(self
            .load_dump_in_parallel(
                &mut reader,
                LoadOptions { keeps_expired: true, replaces: false },
            )?
            .len)
    }

    fn replay(&mut self, path: &Path, range: Range<u64>, trail: &mut Trail) -> anyhow::Result<()> {
        let mut reader = aof::Reader::new(self.persistence().disk.read(path, range.start)?, range);
        for count in 1.. {
            let offset = reader.offset();
            let record = reader
                .next_record()
                .with_context(|| format!("Unrecoverable error {}", place(path, offset)))?;
            let Some(record) = record else { break };
            trail.follow(&record, offset);
            if let Record::Command(command) = record {
                for failure in self.owner.replay(command.args(), offset) {
                    trail.is_broken |= !matches!(failure.kind, ReplayFailureKind::Harmless(_));
                    self.judge_failure(&failure, path)?;
                }
            }
            self.note_progress(offset, count)?;
        }
        Ok(())
    }

    /// Fails unless the load may go on after `failure`.
    #[cold]
    fn judge_failure(&mut self, failure: &ReplayFailure, path: &Path) -> anyhow::Result<()> {
        let (command, place) = (&failure.command, place(path, failure.offset));
        let policy = self.persistence().settings.on_replay_failure;
        let failed =
            |error| format!("== CRITICAL == The command '{command}' failed {place}: {error}");
        let (problem, goes_on) = match &failure.kind {
            ReplayFailureKind::MissingDatabase => bail!(
                "The DB of the command '{command}' is out of range {place}: 'databases' is {}",
                self.keyspace().database_count()
            ),
            ReplayFailureKind::UnknownCommand => {
                (format!("Unknown command '{command}' {place}"), false)
            }
            ReplayFailureKind::WrongArity => {
                (format!("Wrong number of arguments for '{command}' {place}"), false)
            }
            ReplayFailureKind::LostWrite(error) => (failed(error), policy == OnReplayFailure::GoOn),
            ReplayFailureKind::Harmless(error) => (failed(error), policy != OnReplayFailure::Stop),
        };
        if !goes_on {
            return self.skip_if_allowed(command, &problem);
        }
        self.warning(problem);
        Ok(())
    }

    /// Fails with `problem` and its remedy, unless `aof-load-skip` names `command`.
    fn skip_if_allowed(&mut self, command: &str, problem: &str) -> anyhow::Result<()> {
        let skipped = self.persistence().settings.aof_load_skip.clone().unwrap_or_default();
        if skipped.split(',').any(|name| name.trim().eq_ignore_ascii_case(command)) {
            self.warning(format_args!("{problem}. It is left out, as 'aof-load-skip' allows."));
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

/// Fails, and says what to do, unless `fault` is in a tail that may be cut.
fn tolerate(
    settings: &Settings,
    fault: Fault,
    file: &AofFile,
    sound_len: u64,
) -> anyhow::Result<()> {
    let place = format!("reading the append only file {}, {fault}", file.path.display());
    let is_short = (1..=settings.aof_load_corrupt_tail_max_size).contains(&(file.len - sound_len));
    match fault.kind {
        kind if !kind.is_torn_tail() && file.is_last && is_short => Ok(()),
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
        _ if !settings.aof_load_truncated => bail!(
            "Unexpected end of file {place}. Set 'aof-load-truncated' to yes, or {HOW_TO_FIX}"
        ),
        _ => Ok(()),
    }
}
