//! `redis-check-aof`: verifies an AOF, and on request cuts it at its first fault or at a moment, or
//! undoes a flush.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use aof::disk::{Disk, SystemDisk, cut_keeping_copy};
use aof::{Manifest, Reader, Record, Verdict};
use object::Limits;

use super::flush::Flush;
use super::{Refusal, asks_for_help, dump, is_option, misuse};

const HELP: &str = "\
Usage: redis-check-aof [OPTION] <file.manifest|file.aof>

Checks an AOF, and names the first fault in it. Stop the server before you change its AOF.
What is removed is kept in a file beside it. The exit code is 0 for a sound or repaired AOF.

  --fix                         Cuts the last file at its first fault, after asking
  --truncate-to-timestamp TIME  Cuts off the writes after this second of Unix time
  --undo-flush                  Takes out the last FLUSHALL or FLUSHDB, and keeps the later writes
  --truncate-to-flush           Cuts off the last FLUSHALL or FLUSHDB, and all later writes
  -h, --help                    Prints this
  -v, --version                 Prints the version";

#[derive(Clone, Copy, PartialEq)]
enum Task {
    Check,
    Fix,
    TruncateTo(u64),
    UndoFlush,
    TruncateToFlush,
}

type Lock = Box<dyn std::any::Any + Send + Sync>;

struct Checker<'a> {
    task: Task,
    limits: &'a Limits,
    out: &'a mut dyn Write,
    answers: &'a mut dyn BufRead,
    /// The last one so far, if the task is about that.
    flush: Option<Flush>,
}

pub(super) fn run(
    arguments: &[OsString],
    limits: &Limits,
    out: &mut dyn Write,
    answers: &mut dyn BufRead,
) -> Result<(), Refusal> {
    let (task, path) = match arguments {
        [flag] if flag == "-v" || flag == "--version" => {
            return Ok(writeln!(out, "redis-check-aof (Kermes {})", env!("CARGO_PKG_VERSION"))?);
        }
        _ if asks_for_help(arguments) => return Ok(writeln!(out, "{HELP}")?),
        [.., path] if is_option(path) => return Err(misuse(arguments, HELP)),
        [path] => (Task::Check, path),
        [flag, path] if flag == "--undo-flush" => (Task::UndoFlush, path),
        [flag, path] if flag == "--truncate-to-flush" => (Task::TruncateToFlush, path),
        [flag, path] if flag == "--fix" => (Task::Fix, path),
        [flag, time, path] if flag == "--truncate-to-timestamp" => {
            let time = time.to_str().and_then(|time| time.parse().ok());
            (Task::TruncateTo(time.ok_or("Invalid timestamp, aborting...")?), path)
        }
        _ => return Err(misuse(arguments, HELP)),
    };
    let (mut checker, path) =
        (Checker { task, limits, out, answers, flush: None }, Path::new(path));
    if is_manifest(&beginning(path)?) {
        return checker.check_manifest(path);
    }
    writeln!(checker.out, "Start checking Old-Style AOF")?;
    let _lock = checker.lock_owner_of(path)?;
    checker.check_file("AOF", &path.display().to_string(), path, true)?;
    checker.deal_with_flush(path)
}

fn beginning(path: &Path) -> Result<Vec<u8>, Refusal> {
    let mut bytes = Vec::new();
    let read = SystemDisk.read(path, 0).and_then(|file| file.take(4096).read_to_end(&mut bytes));
    read.map_err(|error| format!("Cannot open file {}: {error}", path.display()))?;
    Ok(bytes)
}

fn is_manifest(beginning: &[u8]) -> bool {
    let first = beginning.split(|&byte| byte == b'\n').find(|line| !line.starts_with(b"#"));
    first.is_some_and(|line| line.starts_with(b"file"))
}

impl Checker<'_> {
    fn check_manifest(&mut self, path: &Path) -> Result<(), Refusal> {
        writeln!(self.out, "Start checking Multi Part AOF")?;
        let manifest = Manifest::parse(&std::fs::read(path)?).map_err(|error| {
            format!("*** FATAL AOF MANIFEST FILE ERROR ***\n{}, {error}", path.display())
        })?;
        let _lock = self.lock(&path.with_extension("lock"))?;

        let last = manifest.files().last();
        if let Some(name) = manifest.base() {
            let path = path.with_file_name(name);
            let format = if rdb::starts_as_dump(&beginning(&path)?) { "RDB" } else { "RESP" };
            writeln!(self.out, "Start to check BASE AOF ({format} format).")?;
            self.check_file("BASE AOF", name, &path, last == Some(name))?;
        }
        for (index, name) in manifest.increments().enumerate() {
            if index == 0 {
                writeln!(self.out, "Start to check INCR files.")?;
            }
            self.check_file("INCR AOF", name, &path.with_file_name(name), last == Some(name))?;
        }
        writeln!(self.out, "All AOF files and manifest are valid")?;
        self.deal_with_flush(&path.with_file_name(last.unwrap_or_default()))
    }

    /// Changing a file that a server is appending to would ruin it.
    fn lock(&self, path: &Path) -> Result<Option<Lock>, Refusal> {
        if self.task == Task::Check || !path.exists() {
            return Ok(None);
        }
        let refusal =
            |error| format!("Cannot lock {}: {error}. Stop the server first.", path.display());
        Ok(Some(SystemDisk.lock(path).map_err(refusal)?))
    }

    /// A file such as `appendonly.aof.1.incr.aof` may be named in the place of its manifest.
    fn lock_owner_of(&self, path: &Path) -> Result<Option<Lock>, Refusal> {
        self.lock(&path.with_extension("").with_extension("").with_extension("lock"))
    }

    fn deal_with_flush(&mut self, last_path: &Path) -> Result<(), Refusal> {
        if !matches!(self.task, Task::UndoFlush | Task::TruncateToFlush) {
            return Ok(());
        }
        let flush = self.flush.take().ok_or(
            "The AOF has no FLUSHALL or FLUSHDB. If it was rewritten after one, the keys are no longer in it.",
        )?;
        let (name, later) = (flush.path.display().to_string(), flush.later_writes);
        writeln!(self.out, "The last flush is {flush}")?;
        if self.task == Task::UndoFlush {
            self.confirm(&format!("This will take it out, and keep the {later} writes after it"))?;
            let copy =
                flush.remove().map_err(|error| format!("Failed to rewrite AOF {name}: {error}"))?;
            writeln!(self.out, "The file as it was is kept in {}", copy.display())?;
        } else if flush.path == last_path {
            self.confirm(&format!("This will cut it off, and the {later} writes after it"))?;
            self.cut(&name, &flush.path, flush.boundary)?;
        } else {
            return Err(format!(
                "Failed to truncate AOF {name} because it is not the last file.\nTo go that far back, \
                 take the later files out of the manifest and run this again."
            )
            .into());
        }
        Ok(writeln!(self.out, "Successfully undid the flush")?)
    }

    fn confirm(&mut self, plan: &str) -> Result<(), Refusal> {
        write!(self.out, "{plan}\nContinue? [y/N]: ")?;
        self.out.flush()?;
        let mut answer = String::new();
        self.answers.read_line(&mut answer)?;
        if answer.starts_with(['y', 'Y']) { Ok(()) } else { Err("Aborting...".into()) }
    }

    fn check_file(
        &mut self,
        role: &str,
        name: &str,
        path: &Path,
        is_last: bool,
    ) -> Result<(), Refusal> {
        let (beginning, mut start) = (beginning(path)?, 0);
        if beginning.is_empty() {
            return Ok(writeln!(self.out, "{role} {name} is empty")?);
        } else if rdb::starts_as_dump(&beginning) {
            start = dump::check(path, self.limits, self.out).map_err(|error| {
                format!("{error}\nRDB preamble of AOF file is not sane, aborting.")
            })?;
            writeln!(self.out, "RDB preamble is OK, proceeding with AOF tail...")?;
        }
        let Verdict { len, sound_len, fault, .. } =
            aof::verify(&SystemDisk, path, start, aof::Checksums::Verify)?;
        if let Task::TruncateTo(time) = self.task {
            if let Some(offset) = first_timestamp_after(time, path, start..sound_len)? {
                return self.truncate_to_time(name, path, is_last, time, offset);
            }
            writeln!(self.out, "Truncate nothing in AOF {name} to timestamp {time}")?;
        }
        if matches!(self.task, Task::UndoFlush | Task::TruncateToFlush) {
            Flush::find_last(path, start..sound_len, &mut self.flush)?;
        }
        if let Some(fault) = fault {
            writeln!(self.out, "AOF {name} {fault}")?;
        }
        let (line, diff) = (line_number(path, start..sound_len)?, len - sound_len);
        writeln!(
            self.out,
            "AOF analyzed: filename={name}, size={len}, ok_up_to={sound_len}, \
             ok_up_to_line={line}, diff={diff}"
        )?;
        match fault {
            None => Ok(writeln!(self.out, "{role} {name} is valid")?),
            Some(_) if self.task != Task::Fix => {
                Err(format!("AOF {name} is not valid. Use the --fix option to try fixing it.")
                    .into())
            }
            Some(_) if !is_last => {
                Err(format!("Failed to truncate AOF {name} because it is not the last file").into())
            }
            Some(_) => self.fix(name, path, len, sound_len),
        }
    }

    fn fix(&mut self, name: &str, path: &Path, len: u64, sound_len: u64) -> Result<(), Refusal> {
        let lost = len - sound_len;
        self.confirm(&format!(
            "This will shrink the AOF {name} from {len} bytes, with {lost} bytes, to {sound_len} bytes"
        ))?;
        self.cut(name, path, sound_len)?;
        Ok(writeln!(self.out, "Successfully truncated AOF {name}")?)
    }

    fn truncate_to_time(
        &mut self,
        name: &str,
        path: &Path,
        is_last: bool,
        time: u64,
        offset: u64,
    ) -> Result<(), Refusal> {
        if offset == 0 {
            return Err(
                format!("AOF {name} has nothing before timestamp {time}, aborting...").into()
            );
        } else if !is_last {
            return Err(format!(
                "Failed to truncate AOF {name} to timestamp {time} to offset {offset} because it is \
                 not the last file.\nTo go that far back, take the later files out of the manifest \
                 and run this again."
            )
            .into());
        }
        self.cut(name, path, offset)?;
        Ok(writeln!(self.out, "Successfully truncated AOF {name} to timestamp {time}")?)
    }

    fn cut(&mut self, name: &str, path: &Path, len: u64) -> Result<(), Refusal> {
        let disk: Arc<dyn Disk> = Arc::new(SystemDisk);
        let copy = cut_keeping_copy(&disk, path, len)
            .map_err(|error| format!("Failed to truncate AOF {name}: {error}"))?;
        Ok(writeln!(self.out, "What was cut is kept in {}", copy.display())?)
    }
}

fn first_timestamp_after(
    time: u64,
    path: &Path,
    range: Range<u64>,
) -> Result<Option<u64>, Refusal> {
    let mut reader = Reader::new(SystemDisk.read(path, range.start)?, range);
    loop {
        let offset = reader.offset();
        match reader.next_record()? {
            Some(Record::Timestamp(later)) if later > time => return Ok(Some(offset)),
            Some(_) => {}
            None => return Ok(None),
        }
    }
}

/// The number of the line in which `range` ends, counted from its start.
fn line_number(path: &Path, range: Range<u64>) -> io::Result<usize> {
    let text = SystemDisk.read(path, range.start)?.take(range.end - range.start);
    BufReader::new(text).bytes().try_fold(1, |line, byte| Ok(line + usize::from(byte? == b'\n')))
}
