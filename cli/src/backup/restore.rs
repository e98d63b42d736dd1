//! `--restore` and `--cluster restore`: loads dumps into running servers, key by key.
//!
//! The files are read twice. The first reading checks them, and finds what the servers must be able
//! to take, so that a bad file or a wrong destination is refused before anything is written.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use object::Limits;
use object::number::human_bytes;
use rdb::{Compression, Key, Reader, Record};
use resp::Frame;

use super::loader::Loader;
use crate::info::field;
use crate::options::Options;
use crate::output::{progress_bar, quoted, say};
use crate::servers::{Layout, Server};
use crate::session::parsed;
use crate::target::Target;

/// A dump to restore.
pub(crate) struct Source {
    pub(crate) path: PathBuf,
    /// What a cluster's backup knows of it.
    pub(crate) shard: Option<Shard>,
}

pub(crate) struct Shard {
    /// In ascending order. A node may also hold leftovers of other slots, which are not restored.
    pub(crate) slots: Vec<u16>,
    pub(crate) bytes: u64,
}

impl Source {
    fn open(&self, limits: &Limits) -> Result<Reader<File>> {
        let file = File::open(&self.path)?;
        let metadata = file.metadata()?;
        ensure!(
            metadata.is_file(),
            "It is not a plain file, which can be checked before it is loaded"
        );
        if let Some(Shard { bytes, .. }) = self.shard {
            ensure!(
                metadata.len() == bytes,
                "It has {} bytes, and was saved with {bytes}",
                metadata.len()
            );
        }
        let mut reader = Reader::with_len(file, metadata.len())?;
        reader.set_module_types(limits.module_types);
        Ok(reader)
    }

    fn covers(&self, key: &[u8]) -> bool {
        self.shard.as_ref().is_none_or(|shard| shard.slots.binary_search(&db::slot_of(key)).is_ok())
    }

    fn name(&self) -> String {
        self.path.display().to_string()
    }
}

/// What the first reading finds.
#[derive(Default)]
struct Needs {
    keys: usize,
    libraries: Vec<Vec<u8>>,
    last_database: usize,
    /// The bytes of the biggest value, and its key.
    biggest: (u64, Vec<u8>),
}

impl Needs {
    fn add(&mut self, source: &Source, limits: &Limits, bar: &ProgressBar) -> Result<()> {
        let (mut reader, mut name) = (source.open(limits)?, Vec::new());
        while let Some(record) = reader.next_record()? {
            match record {
                Record::Library(code) if !self.libraries.contains(&code) => {
                    self.libraries.push(code)
                }
                Record::Key(key) if source.covers(key.name()) => {
                    let start = key.value_offset();
                    self.keys += 1;
                    self.last_database = self.last_database.max(key.database());
                    key.load(limits)?.0.clone_into(&mut name);
                    if reader.offset() - start > self.biggest.0 {
                        self.biggest = (reader.offset() - start, name.clone());
                    }
                    bar.inc(1);
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn check(&self, loader: &mut Loader, replace_flag: Option<&str>) -> Result<()> {
        let (biggest_bytes, biggest_key) = &self.biggest;
        for server in loader.servers() {
            let info = server.info("default")?;
            let Server { connection, target } = server;
            ensure!(!info.is_replica(), "{target} is a replica. Restore into its primary.");
            if let (Some(flag), keys @ 1.., 1..) = (replace_flag, info.keys(), self.keys) {
                bail!(
                    "{target} has {keys} keys. Empty it, or give {flag} to overwrite those of the same names."
                );
            }
            for setting in ["proto-max-bulk-len", "client-query-buffer-limit"] {
                // A user need not be allowed to ask.
                let reply = connection.call(&["CONFIG", "GET", setting]).unwrap_or(Frame::Null);
                let limit =
                    field(&reply, setting).and_then(|value| parsed::<u64>(value.as_bytes()?));
                ensure!(
                    limit.is_none_or(|limit| *biggest_bytes < limit),
                    "The key {} takes {}. Raise {setting} on {target} above that.",
                    quoted(biggest_key),
                    human_bytes(*biggest_bytes)
                );
            }
        }
        loader.ensure_database(self.last_database)
    }
}

/// `--restore FILE`.
pub(crate) fn run(target: Target, path: &Path, options: &Options, limits: &Limits) -> Result<()> {
    ensure!(
        !path.is_dir(),
        "{} is a folder. --cluster restore loads a cluster's backup.",
        path.display()
    );
    let mut entry = Server::open(target)?;
    let layout = Layout::if_wanted(&mut entry, options)?;
    ensure!(
        layout.is_some() || !entry.info("cluster")?.is_cluster_node(),
        "{} is one node of a cluster. -c sends each key to its own node.",
        entry.target
    );
    let sources = [Source { path: path.into(), shard: None }];
    load(Loader::new(entry, layout.as_ref())?, &sources, "replace", options, limits)
}

/// `replace` names the option that allows overwriting.
pub(crate) fn load(
    mut loader: Loader,
    sources: &[Source],
    replace: &str,
    options: &Options,
    limits: &Limits,
) -> Result<()> {
    const UNTOUCHED: &str = "Nothing was restored";
    let (replaces, flag) = (options.has(replace), format!("--{replace}"));
    let (mut needs, counter) = (Needs::default(), crate::output::counter("keys checked"));
    for source in sources {
        needs.add(source, limits, &counter).with_context(|| source.name()).context(UNTOUCHED)?;
    }
    counter.finish_and_clear();
    needs.check(&mut loader, (!replaces).then_some(&flag)).context(UNTOUCHED)?;
    let stopped =
        || format!("The restore stopped part of the way. When you run it again, give {flag}");
    loader.load_libraries(&needs.libraries, replaces).with_context(stopped)?;

    let (bar, evicted_before) = (progress_bar(needs.keys, "keys"), loader.evicted_keys()?);
    let (mut restored, mut expired) = (0, 0);
    let mut send_all = || -> Result<()> {
        for source in sources {
            let mut reader = source.open(limits).with_context(|| source.name())?;
            while let Some(key) = reader.next_key().with_context(|| source.name())? {
                if source.covers(key.name()) {
                    let is_alive = send(key, &mut loader, replaces, limits)?;
                    *(if is_alive { &mut restored } else { &mut expired }) += 1;
                    bar.inc(1);
                }
            }
        }
        loader.finish()
    };
    send_all().with_context(stopped)?;
    bar.finish_and_clear();
    let evicted = loader.evicted_keys()?.saturating_sub(evicted_before);
    ensure!(
        evicted == 0,
        "{evicted} keys were evicted meanwhile. Raise maxmemory, and run this again with {flag}."
    );
    let libraries = needs.libraries.len();
    say!(
        "[OK] Restored {restored} keys and {libraries} function libraries. {expired} keys had expired."
    );
    Ok(())
}

/// Returns whether the key is still alive by our clock. It is the server's clock that decides.
fn send(key: Key<'_, File>, loader: &mut Loader, replaces: bool, limits: &Limits) -> Result<bool> {
    let (database, metadata) = (key.database(), key.metadata());
    let (name, loaded) = key.load(limits)?;
    let Some(value) = loaded.into_value() else { return Ok(false) };
    let payload = rdb::payload::dump(value.view(), Compression::Lzf);
    // To `RESTORE`, 0 means that there is no deadline.
    let deadline = metadata.deadline_ms.map_or(0, |time| time.max(1)).to_string();
    let mut request = vec![&b"RESTORE"[..], name, deadline.as_bytes(), &payload, b"ABSTTL"];
    let usage = match (metadata.idle_seconds, metadata.frequency) {
        (Some(seconds), _) => Some(("IDLETIME", seconds.to_string())),
        (None, frequency) => frequency.map(|count| ("FREQ", count.to_string())),
    };
    if let Some((word, number)) = &usage {
        request.extend([word.as_bytes(), number.as_bytes()]);
    }
    if replaces {
        request.push(b"REPLACE");
    }
    loader.write(database, name, &request)?;
    let now_ms = UNIX_EPOCH.elapsed()?.as_millis() as i64;
    Ok(metadata.deadline_ms.is_none_or(|time| time > now_ms))
}
