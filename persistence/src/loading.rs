//! Loading a dump from any source, while clients are told `LOADING` and how far it has come.

use std::fmt::Display;
use std::io::{self, Read};
use std::time::Instant;

use anyhow::{Context as _, bail, ensure};
use db::{Entry, Keyspace};
use rdb::Reader;

use crate::contents::pause_after;
use crate::decoding::{Decoded, Decoder, Step};
use crate::precedence::Choice;
use crate::{HistoryId, Host, Owner, Persistence, Position, Restored};

const TURN_GAP_MAX_NS: u64 = 100_000_000;

/// Entries go into the keyspace this many at a time, so that their cache misses overlap.
const BATCH_LEN: usize = 64;
const REPORT_INTERVAL_MS: i64 = 5000;

/// The progress of the running load, or the result of the last.
#[derive(Debug, Default)]
pub(crate) struct Loading {
    pub(crate) started_unix_seconds: i64,
    pub(crate) total_bytes: u64,
    pub(crate) loaded_bytes: u64,
    /// The memory that the dump's writer was using.
    pub(crate) announced_memory: u64,
    pub(crate) keys_loaded: u64,
    pub(crate) keys_expired: u64,
    /// The bytes of the files before the one that is being read.
    pub(crate) earlier_bytes: u64,
    reported_at_ms: i64,
    /// The uptime by which clients are to be served again.
    next_turn_ns: u64,
    /// The data that is being replaced, if it is kept until the load has succeeded.
    old_data: Option<Keyspace>,
    serves_old_data: bool,
    /// The keyspace holds part of a file.
    is_active: bool,
}

impl Persistence {
    /// Whether the keyspace holds part of a dump or an AOF, so that most commands must be refused.
    #[inline]
    pub fn is_loading(&self) -> bool {
        self.loading.is_active
    }

    /// Whether a dump is being loaded beside the data, which is served meanwhile.
    #[inline]
    pub fn is_loading_aside(&self) -> bool {
        self.loading.serves_old_data
    }
}

impl Loading {
    pub(crate) fn percentage(&self) -> f64 {
        if self.total_bytes == 0 {
            0.0
        } else {
            100.0 * self.loaded_bytes as f64 / self.total_bytes as f64
        }
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct LoadOptions {
    /// Commands that follow the dump may need a key that has expired since.
    pub(crate) keeps_expired: bool,
    /// A key that is there already is replaced, instead of being an error.
    pub(crate) replaces: bool,
}

/// What a load does with a key or a library that is there already.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Duplicates {
    /// It fails.
    Refuse,
    /// It takes the dump's.
    Replace,
}

/// A key that a load has left out, because it had expired.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ExpiredKey {
    /// Its database.
    pub db: usize,
    /// Its name.
    pub name: Vec<u8>,
}

/// What a file has told besides its keys.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct LoadedDump {
    /// Where in its source the dump ended.
    pub(crate) len: u64,
    aux: Vec<(Vec<u8>, Vec<u8>)>,
    empty_keys: u64,
    /// The libraries of a load aside, which are not installed yet.
    pub libraries: Vec<Vec<u8>>,
    /// The keys that were left out, if the dump has a place in a stream that must delete them.
    pub expired_keys: Vec<ExpiredKey>,
    /// At the start: what the dump, or the AOF that was loaded in its place, says of replication.
    pub restored: Restored,
}

impl LoadedDump {
    pub(crate) fn field(&self, name: &str) -> Option<&[u8]> {
        self.aux.iter().find(|field| field.0 == name.as_bytes()).map(|field| &field.1[..])
    }

    fn number(&self, name: &str) -> Option<u64> {
        object::number::parse_integer(self.field(name)?)?.try_into().ok()
    }

    /// The database that the replication stream had selected when the dump was made.
    pub fn stream_database(&self) -> Option<usize> {
        self.number("repl-stream-db")?.try_into().ok()
    }

    pub(crate) fn position(&self) -> Option<Position> {
        let id = HistoryId::parse(self.field("repl-id")?)?;
        Some(Position {
            id,
            offset: self.number("repl-offset")?,
            database: self.stream_database()?,
        })
    }
}

fn name_for_log(key: &[u8], hides_keys: bool) -> String {
    if hides_keys { "*redacted*".into() } else { key.escape_ascii().to_string() }
}

/// Entries on their way into one database.
struct Batch {
    db: usize,
    entries: Vec<Entry>,
    replaces: bool,
    hides_keys: bool,
}

impl Batch {
    fn store(&mut self, keyspace: &mut Keyspace) -> anyhow::Result<()> {
        match keyspace.select(self.db).load(&mut self.entries) {
            Some(key) if !self.replaces => {
                bail!(
                    "it has the key '{}' twice in DB {}",
                    name_for_log(&key, self.hides_keys),
                    self.db
                )
            }
            _ => Ok(()),
        }
    }

    #[inline]
    fn select(&mut self, db: usize, keyspace: &mut Keyspace) -> anyhow::Result<()> {
        if db != self.db || self.entries.len() >= BATCH_LEN {
            self.store(keyspace)?;
            let count = keyspace.database_count();
            ensure!(
                db < count,
                "it uses DB {db}, but 'databases' is {count}; raise that, or in a cluster 'cluster-databases'"
            );
            self.db = db;
        }
        Ok(())
    }
}

/// Fails if the source of a dump that has ended has more.
pub fn ensure_ended(reader: Reader<impl Read>) -> anyhow::Result<()> {
    let (source, unread) = reader.into_parts();
    ensure!(
        unread.is_empty() && io::copy(&mut source.take(1), &mut io::sink())? == 0,
        "the snapshot goes on after its end"
    );
    Ok(())
}

/// Loads dumps and the AOF into the keyspace of an [`Owner`]. After an error the keyspace may hold
/// part of the data.
pub struct Loader<'a, O> {
    pub(crate) owner: &'a mut O,
}

impl<'a, O: Owner> Loader<'a, O> {
    /// A loader for `owner`'s keyspace.
    pub fn new(owner: &'a mut O) -> Self {
        Self { owner }
    }

    /// Loads the AOF or the dump, whichever has the newest data, and opens the AOF if it is to be
    /// kept. After an error the program must not go on: it would save what little it has over the
    /// files.
    #[doc(alias = "loadDataFromDisk")]
    pub fn start(&mut self) -> anyhow::Result<LoadedDump> {
        let dirty = self.keyspace().dirty();
        self.owner.persister().mark_saved(dirty);
        self.owner.persister().recover_dump()?;
        let loaded = self.start_from_newest_copy();
        self.owner.persister().forget_changes();
        loaded
    }

    fn start_from_newest_copy(&mut self) -> anyhow::Result<LoadedDump> {
        if !self.persistence().settings.appendonly {
            let dump = self.start_from_dump()?;
            self.owner.persister().compare_with_unused_aof(&dump);
            return Ok(dump);
        }
        let choice = self.owner.persister().choose_file()?;
        let has_aof = !self.persistence().aof_folder()?.is_new();
        let dump = match choice {
            Choice::Aof if has_aof => self.start_from_aof()?,
            // With no AOF, turning it on in the settings must not lose what the dump holds.
            Choice::Aof | Choice::Dump => {
                let dump = self.start_from_dump()?;
                if !has_aof {
                    self.notice("Creating AOF base file on server start");
                }
                let written = self.owner.persister().write_base_now();
                written.context("Can't create the AOF base file")?;
                dump
            }
        };
        self.owner.persister().resume_aof()?;
        Ok(dump)
    }

    fn start_from_dump(&mut self) -> anyhow::Result<LoadedDump> {
        let started = Instant::now();
        match self.load_dump_file(Duplicates::Refuse) {
            Ok(dump) => {
                let seconds = started.elapsed().as_secs_f64();
                self.notice(format_args!("DB loaded from disk: {seconds:.3} seconds"));
                let restored = self.owner.persister().restored_from_dump(&dump);
                Ok(LoadedDump { restored, ..dump })
            }
            Err(error)
                if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::NotFound) =>
            {
                Ok(LoadedDump::default())
            }
            Err(error) => bail!(
                "Fatal error loading the DB: {error:#}. The file is left as it is: restore it from a \
                 backup, or move it away to start empty. redis-check-rdb tells more."
            ),
        }
    }

    /// Adds the keys of the file that `dbfilename` names.
    #[doc(alias = "rdbLoad")]
    pub fn load_dump_file(&mut self, duplicates: Duplicates) -> anyhow::Result<LoadedDump> {
        let options =
            LoadOptions { keeps_expired: false, replaces: duplicates == Duplicates::Replace };
        let (path, disk) =
            (self.persistence().settings.dump_path(), self.persistence().disk.clone());
        let mut load = || {
            let (len, source) = (disk.size(&path)?, disk.read(&path, 0)?);
            self.while_loading(len, |loader| {
                loader.load_dump_in_parallel(&mut Reader::with_len(source, len)?, options)
            })
        };
        load().with_context(|| path.display().to_string())
    }

    /// Adds the keys of the dump that is all of `source`, whose `len` may be known.
    pub fn load_from(&mut self, source: impl Read, len: Option<u64>) -> anyhow::Result<LoadedDump> {
        self.while_loading(len.unwrap_or(0), |loader| loader.load_whole(source, len))
    }

    /// The same into a new keyspace, which it returns even after an error, since freeing it can take
    /// long. The owner sees its own data meanwhile, and if it `serves_old_data`, is not
    /// [loading](Persistence::is_loading).
    pub fn load_aside_from(
        &mut self,
        source: impl Read,
        len: Option<u64>,
        serves_old_data: bool,
    ) -> (Keyspace, anyhow::Result<LoadedDump>) {
        self.while_loading(len.unwrap_or(0), |loader| {
            loader.persistence().loading.old_data = Some(loader.keyspace().empty_like());
            loader.persistence().loading.serves_old_data = serves_old_data;
            loader.swap_old_data();
            let outcome = loader.load_whole(source, len);
            loader.swap_old_data();
            let loading = &mut loader.persistence().loading;
            loading.serves_old_data = false;
            (loading.old_data.take().expect("it was set above"), outcome)
        })
    }

    #[inline]
    pub(crate) fn persistence(&mut self) -> &mut Persistence {
        self.owner.persister().persistence
    }

    #[inline]
    pub(crate) fn keyspace(&mut self) -> &mut Keyspace {
        self.owner.persister().keyspace
    }

    #[inline]
    fn host(&mut self) -> impl Host {
        self.owner.persister().host
    }

    pub(crate) fn notice(&mut self, line: impl Display) {
        self.host().notice(line);
    }

    pub(crate) fn warning(&mut self, line: impl Display) {
        self.host().warning(line);
    }

    /// Runs `load`, which reads about `total_bytes`, in the loading state.
    pub(crate) fn while_loading<T>(
        &mut self,
        total_bytes: u64,
        load: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let next_turn_ns = self.host().tick() + TURN_GAP_MAX_NS;
        let unix_ms = self.host().unix_ms();
        let reported_at_ms = self.host().uptime_ms();
        self.keyspace().set_now_ms(unix_ms);
        self.persistence().loading = Loading {
            started_unix_seconds: unix_ms / 1000,
            total_bytes,
            reported_at_ms,
            next_turn_ns,
            is_active: true,
            ..Loading::default()
        };
        let outcome = load(self);
        self.persistence().loading.is_active = false;
        outcome
    }

    fn swap_old_data(&mut self) {
        let persister = self.owner.persister();
        if let Some(other) = &mut persister.persistence.loading.old_data {
            persister.keyspace.swap_contents(other);
        }
    }

    /// Notes that the load is at `offset` of its file, and now and then lets the owner serve.
    #[inline]
    pub(crate) fn note_progress(&mut self, offset: u64, items_done: u64) -> anyhow::Result<()> {
        let mut persister = self.owner.persister();
        let Persistence { settings, loading, .. } = &mut *persister.persistence;
        pause_after(items_done, || settings.key_load_delay);
        let loaded_bytes = loading.earlier_bytes + offset;
        // From a slow primary those bytes can take so long that a cluster gives the node up.
        let is_late =
            items_done.is_multiple_of(64) && persister.host.tick() >= loading.next_turn_ns;
        let next_turn_bytes = loading.loaded_bytes + settings.loading_process_events_interval_bytes;
        if loaded_bytes < next_turn_bytes && !is_late {
            return Ok(());
        }
        loading.next_turn_ns = persister.host.tick() + TURN_GAP_MAX_NS;
        drop(persister);
        self.serve_while_loading(loaded_bytes)
    }

    #[cold]
    fn serve_while_loading(&mut self, loaded_bytes: u64) -> anyhow::Result<()> {
        let now_ms = self.host().uptime_ms();
        let loading = &mut self.persistence().loading;
        loading.loaded_bytes = loaded_bytes;
        if now_ms - loading.reported_at_ms >= REPORT_INTERVAL_MS {
            loading.reported_at_ms = now_ms;
            let (percentage, total_bytes) = (loading.percentage(), loading.total_bytes);
            self.notice(format_args!(
                "Loading: {loaded_bytes} of {total_bytes} bytes ({percentage:.0}%)"
            ));
        }
        self.swap_old_data();
        if self.persistence().is_loading_aside() {
            let unix_ms = self.host().unix_ms();
            self.keyspace().set_now_ms(unix_ms);
            self.persistence().loading.is_active = false;
        }
        let verdict = self.owner.serve();
        self.persistence().loading.is_active = true;
        self.swap_old_data();
        ensure!(verdict.is_continue(), "the server was shut down meanwhile");
        Ok(())
    }

    fn load_whole(&mut self, source: impl Read, len: Option<u64>) -> anyhow::Result<LoadedDump> {
        let mut reader = match len {
            Some(len) => Reader::with_len(source, len)?,
            None => Reader::new(source)?,
        };
        let (options, mut dump) = (LoadOptions::default(), LoadedDump::default());
        let mut decoder = self.decoder(&mut reader, options);
        self.store_dump(&mut decoder, options, &mut dump)?;
        let dump = self.finish_dump(dump, &reader);
        ensure_ended(reader)?;
        Ok(dump)
    }

    /// Adds the keys of a dump with the help of a second thread. Call it inside `while_loading`.
    pub(crate) fn load_dump_in_parallel<R: Read + Send>(
        &mut self,
        reader: &mut Reader<R>,
        options: LoadOptions,
    ) -> anyhow::Result<LoadedDump> {
        let (decoder, mut dump) = (self.decoder(reader, options), LoadedDump::default());
        let stored = decoder.run_ahead_of(|steps| self.store_dump(steps, options, &mut dump));
        self.owner.note_decoder_ended();
        stored?;
        Ok(self.finish_dump(dump, reader))
    }

    fn decoder<'r, R: Read>(
        &mut self,
        reader: &'r mut Reader<R>,
        options: LoadOptions,
    ) -> Decoder<'r, R> {
        let limits = self.owner.limits();
        reader
            .set_checksum(self.persistence().settings.rdbchecksum && !self.owner.skips_checksums());
        reader.set_hides_keys(self.persistence().settings.hide_user_data_from_log);
        reader.set_module_types(limits.module_types);
        // A replica leaves expiry to its primary.
        let keeps_expired = options.keeps_expired || self.host().is_replica();
        let keyspace = self.keyspace();
        Decoder {
            reader,
            limits,
            measure: keyspace.usage_measure(),
            now_ms: keyspace.now_ms(),
            keeps_expired,
        }
    }

    fn store_dump(
        &mut self,
        steps: &mut dyn Iterator<Item = Step>,
        options: LoadOptions,
        dump: &mut LoadedDump,
    ) -> anyhow::Result<()> {
        let hides_keys = self.persistence().settings.hide_user_data_from_log;
        let entries = Vec::with_capacity(BATCH_LEN);
        let mut batch = Batch { db: 0, entries, replaces: options.replaces, hides_keys };
        self.owner.begin_dump();
        for (step, records) in steps.zip(1..) {
            let (decoded, offset) = step?;
            match decoded {
                Decoded::Key(db, entry) => {
                    batch.select(db, self.keyspace())?;
                    batch.entries.push(entry);
                    self.persistence().loading.keys_loaded += 1;
                }
                Decoded::Expired(db, name) => {
                    self.persistence().loading.keys_expired += 1;
                    if dump.field("repl-id").is_some() {
                        dump.expired_keys.push(ExpiredKey { db, name: name.into() });
                    }
                }
                Decoded::Empty(name) => {
                    dump.empty_keys += 1;
                    if dump.empty_keys <= 10 {
                        let name = name_for_log(&name, hides_keys);
                        self.notice(format_args!("rdbLoadObject skipping empty key: {name}"));
                    }
                }
                Decoded::SizeHint(db, keys) => {
                    batch.select(db, self.keyspace())?;
                    self.keyspace().select(db).reserve(keys);
                }
                Decoded::Aux(field) => {
                    self.note_aux(&field.0, &String::from_utf8_lossy(&field.1));
                    dump.aux.push(*field);
                }
                Decoded::SlotImport(import) => {
                    let (name, slots) = *import;
                    if !self.owner.note_slot_import(&name, &slots) {
                        self.warning(
                            "The dump was saved while slots were being imported, and may hold only some of their keys.",
                        );
                    }
                }
                Decoded::ModuleMetadata(module) => self.skip_module_metadata(&module)?,
                Decoded::Library(code) => match self.persistence().loading.old_data {
                    Some(_) => dump.libraries.push(code.into()),
                    None => self.owner.load_library(&code, options.replaces)?,
                },
            }
            self.note_progress(offset, records)?;
        }
        batch.store(self.keyspace())
    }

    fn note_aux(&mut self, name: &[u8], value: &str) {
        match (name, value.parse::<u64>()) {
            (b"redis-ver" | b"valkey-ver", _) => {
                self.notice(format_args!("Loading RDB produced by version {value}"))
            }
            (b"ctime", Ok(created)) => {
                let age = (self.host().unix_seconds() as u64).saturating_sub(created);
                self.notice(format_args!("RDB age {age} seconds"));
            }
            (b"used-mem", Ok(bytes)) => {
                self.persistence().loading.announced_memory = bytes;
                self.notice(format_args!(
                    "RDB memory usage when created {:.2} Mb",
                    bytes as f64 / (1 << 20) as f64
                ));
            }
            (b"aof-base", Ok(1)) => self.notice("RDB is base AOF"),
            _ => {}
        }
        self.owner.note_field(name, value);
    }

    fn finish_dump<R: Read>(&mut self, dump: LoadedDump, reader: &Reader<R>) -> LoadedDump {
        if !reader.was_verified() && self.persistence().settings.rdbchecksum {
            self.notice("RDB file was saved with checksum disabled: no check performed.");
        }
        let Loading { keys_loaded, keys_expired, .. } = self.persistence().loading;
        let skipped = match dump.empty_keys {
            0 => String::new(),
            count => format!(", empty keys skipped: {count}"),
        };
        self.notice(format_args!(
            "Done loading RDB, keys loaded: {keys_loaded}, keys expired: {keys_expired}{skipped}."
        ));
        LoadedDump { len: reader.offset(), ..dump }
    }

    /// Passes over what a module has stored in a dump besides keys, if the settings allow that.
    fn skip_module_metadata(&mut self, module: &str) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.persistence().settings.ignore_modules,
            "it holds metadata of the module '{module}', which Kermes cannot load. Set \
             'ignore-modules yes' if no client needs the module"
        );
        self.warning(format_args!(
            "Skipping the metadata of the module '{module}', because ignore-modules is set."
        ));
        Ok(())
    }
}
