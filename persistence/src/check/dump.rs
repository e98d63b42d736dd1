//! `redis-check-rdb`: reads a dump as the server would, one value at a time.

use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::UNIX_EPOCH;

use object::Limits;
use rdb::{Reader, Record};

use super::{Refusal, asks_for_help, is_option, misuse};

const HELP: &str = "\
Usage: redis-check-rdb <rdb-file-name>

Reads a dump as the server would, and names the first fault in it. The file is not changed.
The exit code is 0 for a sound file, and 1 otherwise.

  -h, --help     Prints this
  -v, --version  Prints the version";

pub(super) fn run(
    arguments: &[OsString],
    limits: &Limits,
    out: &mut dyn Write,
) -> Result<(), Refusal> {
    match arguments {
        [flag] if flag == "-v" || flag == "--version" => {
            Ok(writeln!(out, "redis-check-rdb (Kermes {})", env!("CARGO_PKG_VERSION"))?)
        }
        _ if asks_for_help(arguments) => Ok(writeln!(out, "{HELP}")?),
        [path] if !is_option(path) => check(Path::new(path), limits, out).map(drop),
        _ => Err(misuse(arguments, HELP)),
    }
}

#[derive(Default)]
struct Counts {
    keys: u64,
    with_deadline: u64,
    expired: u64,
}

/// Checks the dump at the start of a file, and returns its length.
pub(super) fn check(path: &Path, limits: &Limits, out: &mut dyn Write) -> Result<u64, Refusal> {
    writeln!(out, "[offset 0] Checking RDB file {}", path.display())?;
    let file =
        File::open(path).map_err(|error| format!("Cannot open {}: {error}", path.display()))?;
    let mut counts = Counts::default();
    let outcome = read(file, &mut counts, limits, out);
    let Counts { keys, with_deadline, expired } = counts;
    let summary = format!(
        "[info] {keys} keys read\n[info] {with_deadline} expires\n[info] {expired} already expired"
    );
    let len = outcome.map_err(|error| format!("--- RDB ERROR DETECTED ---\n{error}\n{summary}"))?;
    writeln!(out, "[offset {len}] \\o/ RDB looks OK! \\o/\n{summary}")?;
    Ok(len)
}

fn read(
    file: File,
    counts: &mut Counts,
    limits: &Limits,
    out: &mut dyn Write,
) -> Result<u64, Refusal> {
    let now_ms = UNIX_EPOCH.elapsed()?.as_millis() as i64;
    let len = file.metadata()?.len();
    let mut reader = Reader::with_len(file, len).map_err(describe)?;
    reader.set_module_types(limits.module_types);
    let mut database = None;
    loop {
        let offset = reader.offset();
        match reader.next_record().map_err(describe)? {
            Some(Record::Aux(name, value)) => {
                let (name, value, offset) =
                    (name.escape_ascii(), value.escape_ascii(), reader.offset());
                writeln!(out, "[offset {offset}] AUX FIELD {name} = '{value}'")?;
            }
            Some(Record::Key(key)) => {
                if database.replace(key.database()) != Some(key.database()) {
                    writeln!(out, "[offset {offset}] Selecting DB ID {}", key.database())?;
                }
                let deadline_ms = key.metadata().deadline_ms;
                counts.keys += 1;
                key.load(limits).map_err(describe)?;
                counts.with_deadline += u64::from(deadline_ms.is_some());
                counts.expired += u64::from(deadline_ms.is_some_and(|time| time < now_ms));
            }
            Some(Record::ModuleMetadata(module)) => {
                writeln!(out, "[offset {offset}] MODULE AUX for: {module} (needs ignore-modules)")?;
            }
            Some(_) => {}
            None => break,
        }
    }
    let checksum = match reader.was_verified() {
        true => "Checksum OK",
        false => "RDB file was saved with checksum disabled: no check performed.",
    };
    writeln!(out, "[offset {}] {checksum}", reader.offset())?;
    Ok(reader.offset())
}

fn describe(error: rdb::Error) -> String {
    let key =
        error.key().map(|key| format!("\n[additional info] Reading key '{}'", key.escape_ascii()));
    format!("[offset {}] {}{}", error.offset(), error.kind(), key.unwrap_or_default())
}
