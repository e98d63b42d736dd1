//! Whether Kermes can load a dump. Every value is loaded as the server would, one at a time.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::Path;

use anyhow::Result;
use config::Config;
use object::Limits;
use object::number::human_bytes;
use rdb::{ErrorKind, Reader, Record};

use super::Level::{Blocker, Warning};
use super::{Report, listed};
use crate::inspect;

#[derive(Default)]
struct Contents {
    keys: u64,
    memory_bytes: u64,
    last_database: usize,
    modules: BTreeSet<String>,
    /// Those of libraries that are not written in Lua.
    engines: BTreeSet<String>,
    has_checksum: bool,
}

impl Contents {
    fn read(&mut self, source: impl Read, limits: &Limits) -> Result<(), rdb::Error> {
        let mut reader = Reader::new(source)?;
        reader.set_module_types(limits.module_types);
        while let Some(record) = reader.next_record()? {
            match record {
                Record::ModuleMetadata(name) => drop(self.modules.insert(name)),
                Record::Library(code) => {
                    let first_word = code.split(u8::is_ascii_whitespace).next().unwrap_or_default();
                    if !first_word.eq_ignore_ascii_case(b"#!lua") {
                        self.engines.insert(
                            first_word[..first_word.len().min(40)].escape_ascii().to_string(),
                        );
                    }
                }
                Record::Key(key) => {
                    self.last_database = self.last_database.max(key.database());
                    if let Some(entry) = inspect::load(key, limits)? {
                        self.keys += 1;
                        self.memory_bytes += inspect::memory_bytes(&entry);
                    }
                }
                _ => {}
            }
        }
        self.has_checksum = reader.was_verified();
        Ok(())
    }
}

pub(super) fn examine(path: &Path, limits: &Limits, report: &mut Report) -> Result<()> {
    let mut contents = Contents::default();
    let outcome = contents.read(inspect::open(path)?, limits);
    report.place = path.display().to_string();
    let (keys, memory) = (contents.keys, human_bytes(contents.memory_bytes));
    let extent = if outcome.is_ok() { "" } else { " before the first fault" };
    report
        .subjects
        .push(format!("{}: {keys} keys{extent}, which take {memory} in Kermes", report.place));
    match outcome {
        Ok(()) if contents.has_checksum => {}
        Ok(()) => {
            let problem = "The dump has no checksum, so damage inside a value would go unnoticed.";
            report.add(Warning, "no-checksum", problem, "Save it with rdbchecksum yes.");
        }
        Err(error) => {
            let (check, remedy) = match error.kind() {
                ErrorKind::Io(_) => {
                    return Err(anyhow::Error::new(error).context(report.place.clone()));
                }
                ErrorKind::Unsupported(_) => {
                    ("types", "Remove such data in the server that wrote the dump, and save again.")
                }
                ErrorKind::UnknownVersion(_) => {
                    ("version", "A later server wrote it. Look for a later Kermes.")
                }
                ErrorKind::NotADump => (
                    "damaged",
                    "Unpack it if it is compressed. An AOF is checked by redis-check-aof.",
                ),
                _ => ("damaged", "Copy it again, or take another backup."),
            };
            report.add(Blocker, check, format!("Loading stops {error}."), remedy);
        }
    }
    if !contents.engines.is_empty() {
        let problem = format!(
            "Kermes runs only Lua, and there are functions that start with {}.",
            listed(contents.engines)
        );
        report.add(Blocker, "engines", problem, "FUNCTION DELETE those libraries, and save again.");
    }
    if !contents.modules.is_empty() {
        let problem = format!(
            "Modules have stored data of their own beside the keys: {}.",
            listed(contents.modules)
        );
        report.add(
            Warning,
            "modules",
            problem,
            "Start Kermes with ignore-modules yes, which skips it.",
        );
    }
    if contents.last_database >= Config::default().databases {
        let problem = format!(
            "There are keys in database {}, which Kermes does not have by default.",
            contents.last_database
        );
        report.add(
            Warning,
            "databases",
            problem,
            format!("Start it with databases {}.", contents.last_database.saturating_add(1)),
        );
    }
    Ok(())
}
