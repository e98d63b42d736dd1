//! Loading a dump from any source, while clients are told `LOADING` and how far it has come.

use std::io::{self, Read};
use std::time::Instant;

use anyhow::{Context as _, bail, ensure};
use db::{Entry, Keyspace};
use rdb::Reader;
use replication::{Position, ReplicationId, Restored};
use scripting::Libraries;

use super::contents::pause_after;
use super::decoding::{Decoded, Decoder, Step};
use crate::scripts::LoadingHost;
use crate::server::Server;

const TURN_GAP_MAX_NS: u64 = 100_000_000;

/// Entries go into the keyspace this many at a time, so that their cache misses overlap.
const BATCH_LEN: usize = 64;
const LOG_INTERVAL_MS: i64 = 5000;

/// The progress of the running load, or the result of the last.
#[derive(Debug, Default)]
pub(super) struct Loading {
    pub(super) started_unix_seconds: i64,
    pub(super) total_bytes: u64,
    pub(super) loaded_bytes: u64,
    /// The memory that the dump's writer was using.
    pub(super) announced_memory: u64,
    pub(super) keys_loaded: u64,
    pub(super) keys_expired: u64,
    /// The bytes of the files before the one that is being read.
    pub(super) earlier_bytes: u64,
    logged_at_ms: i64,
    /// The uptime by which clients are to be served again.
    next_turn_ns: u64,
    /// The data that is being replaced, if it is kept until the load has succeeded.
    old_data: Option<Keyspace>,
    pub(super) serves_old_data: bool,
}

impl Loading {
    pub(super) fn percentage(&self) -> f64 {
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

/// What a dump has told besides its keys.
#[derive(Debug, Default)]
pub(crate) struct LoadedDump {
    /// Where in its source the dump ended.
    pub(crate) len: u64,
    aux: Vec<(Vec<u8>, Vec<u8>)>,
    empty_keys: u64,
    /// The libraries of a load aside, which are not installed yet.
    pub(crate) libraries: Vec<Vec<u8>>,
    /// The keys that were left out, if the dump has a place in a stream that must delete them.
    pub(crate) expired_keys: Vec<(usize, Vec<u8>)>,
    /// At start: what this, or the AOF that was loaded in its place, says of replication.
    pub(crate) restored: Restored,
}

impl LoadedDump {
    pub(super) fn field(&self, name: &str) -> Option<&[u8]> {
        self.aux.iter().find(|field| field.0 == name.as_bytes()).map(|field| &field.1[..])
    }

    fn number(&self, name: &str) -> Option<u64> {
        object::number::parse_integer(self.field(name)?)?.try_into().ok()
    }

    pub(crate) fn stream_database(&self) -> Option<usize> {
        self.number("repl-stream-db")?.try_into().ok()
    }

    pub(super) fn position(&self) -> Option<Position> {
        let id = ReplicationId::parse(self.field("repl-id")?)?;
        Some(Position {
            id,
            offset: self.number("repl-offset")?,
            database: self.stream_database()?,
        })
    }
}

/// Entries on their way into one database.
struct Batch {
    db: usize,
    entries: Vec<Entry>,
    replaces: bool,
}

impl Batch {
    fn store(&mut self, keyspace: &mut Keyspace) -> anyhow::Result<()> {
        match keyspace.select(self.db).load(&mut self.entries) {
            Some(key) if !self.replaces => {
                bail!("it has the key '{}' twice in DB {}", key.escape_ascii(), self.db)
            }
            _ => Ok(()),
        }
    }

    #[inline]
    fn select(&mut self, db: usize, keyspace: &mut Keyspace) -> anyhow::Result<()> {
        if db != self.db || self.entries.len() >= BATCH_LEN {
            self.store(keyspace)?;
            let count = keyspace.database_count();
            ensure!(db < count, "it uses DB {db}, but 'databases' is {count}; raise that");
            self.db = db;
        }
        Ok(())
    }
}

impl Server {
    /// Runs `load`, which reads about `total_bytes`, with the server in its loading state.
    pub(crate) fn while_loading<T>(
        &mut self,
        total_bytes: u64,
        load: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.clock.synchronise();
        self.keyspace.set_now_ms(self.clock.unix_ms());
        let (started_unix_seconds, logged_at_ms) =
            (self.clock.unix_seconds(), self.clock.uptime_ms());
        self.persistence.loading =
            Loading { started_unix_seconds, total_bytes, logged_at_ms, ..Loading::default() };
        self.persistence.loading.next_turn_ns = self.clock.uptime_ns() + TURN_GAP_MAX_NS;
        self.is_loading = true;
        let outcome = load(self);
        self.is_loading = false;
        outcome
    }

    /// Runs `load` on an empty keyspace, which it returns. Clients see the old one meanwhile, and
    /// if it `serves_old_data`, can read it.
    pub(crate) fn while_loading_aside<T>(
        &mut self,
        total_bytes: u64,
        serves_old_data: bool,
        load: impl FnOnce(&mut Self) -> T,
    ) -> (Keyspace, T) {
        self.while_loading(total_bytes, |server| {
            server.persistence.loading.old_data = Some(server.keyspace.empty_like());
            server.persistence.loading.serves_old_data = serves_old_data;
            server.swap_old_data();
            let outcome = load(server);
            server.swap_old_data();
            server.persistence.loading.serves_old_data = false;
            (server.persistence.loading.old_data.take().expect("it was set above"), outcome)
        })
    }

    fn swap_old_data(&mut self) {
        if let Some(other) = &mut self.persistence.loading.old_data {
            self.keyspace.swap_contents(other);
        }
    }

    /// Notes that the load is at `offset` of its file, and now and then serves the clients.
    #[inline]
    pub(super) fn note_progress(&mut self, offset: u64, items_done: u64) -> anyhow::Result<()> {
        pause_after(items_done, || self.config.key_load_delay);
        let loading = &self.persistence.loading;
        let loaded_bytes = loading.earlier_bytes + offset;
        // From a slow primary those bytes can take so long that a cluster gives the node up.
        let is_late = items_done.is_multiple_of(64) && self.clock.tick() >= loading.next_turn_ns;
        let next_turn_bytes =
            loading.loaded_bytes + self.config.loading_process_events_interval_bytes;
        if loaded_bytes < next_turn_bytes && !is_late {
            return Ok(());
        }
        self.persistence.loading.next_turn_ns = self.clock.tick() + TURN_GAP_MAX_NS;
        self.serve_while_loading(loaded_bytes)
    }

    #[cold]
    fn serve_while_loading(&mut self, loaded_bytes: u64) -> anyhow::Result<()> {
        let (loading, now_ms) = (&mut self.persistence.loading, self.clock.uptime_ms());
        loading.loaded_bytes = loaded_bytes;
        if now_ms - loading.logged_at_ms >= LOG_INTERVAL_MS {
            loading.logged_at_ms = now_ms;
            let (percentage, total_bytes) = (loading.percentage(), loading.total_bytes);
            self.log.notice(format_args!(
                "Loading: {loaded_bytes} of {total_bytes} bytes ({percentage:.0}%)"
            ));
        }
        self.replication.keep_primary_link_alive();
        self.swap_old_data();
        if self.persistence.is_loading_aside() {
            self.keyspace.set_now_ms(self.clock.unix_ms());
            self.is_loading = false;
        }
        self.inner_turn();
        self.is_loading = true;
        self.swap_old_data();
        ensure!(!self.shutdown.is_done(), "the server was shut down meanwhile");
        Ok(())
    }

    pub(super) fn start_from_dump(&mut self) -> anyhow::Result<LoadedDump> {
        let started = Instant::now();
        match self.load_dump_file(LoadOptions::default()) {
            Ok(dump) => {
                let seconds = started.elapsed().as_secs_f64();
                self.log.notice(format_args!("DB loaded from disk: {seconds:.3} seconds"));
                Ok(LoadedDump { restored: self.restored_from_dump(&dump), ..dump })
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
    pub(crate) fn load_dump_file(&mut self, options: LoadOptions) -> anyhow::Result<LoadedDump> {
        let (path, disk) =
            (self.config.path(&self.config.dbfilename), self.persistence.disk.clone());
        let mut load = || {
            let (len, source) = (disk.size(&path)?, disk.read(&path, 0)?);
            self.while_loading(len, |server| {
                server.load_dump_in_parallel(&mut Reader::with_len(source, len)?, options)
            })
        };
        load().with_context(|| path.display().to_string())
    }

    /// Adds the keys of a dump. Call it inside [`Self::while_loading`].
    pub(crate) fn load_dump<R: Read>(
        &mut self,
        reader: &mut Reader<R>,
        options: LoadOptions,
    ) -> anyhow::Result<LoadedDump> {
        let (mut decoder, mut dump) = (self.decoder(reader, options), LoadedDump::default());
        self.store_dump(&mut decoder, options, &mut dump)?;
        Ok(self.finish_dump(dump, reader))
    }

    /// The same with the help of a second thread, for a source that can go to one.
    pub(super) fn load_dump_in_parallel<R: Read + Send>(
        &mut self,
        reader: &mut Reader<R>,
        options: LoadOptions,
    ) -> anyhow::Result<LoadedDump> {
        let (decoder, mut dump) = (self.decoder(reader, options), LoadedDump::default());
        decoder.run_ahead_of(|steps| self.store_dump(steps, options, &mut dump))?;
        Ok(self.finish_dump(dump, reader))
    }

    fn decoder<'a, R: Read>(
        &self,
        reader: &'a mut Reader<R>,
        options: LoadOptions,
    ) -> Decoder<'a, R> {
        reader.set_checksum(self.config.rdbchecksum && !self.persistence.skips_checksums);
        reader.set_module_types(self.limits.module_types);
        Decoder {
            reader,
            limits: self.limits.clone(),
            measure: self.keyspace.usage_measure(),
            now_ms: self.keyspace.now_ms(),
            // A replica leaves expiry to its primary.
            keeps_expired: options.keeps_expired || self.config.replicaof.is_some(),
        }
    }

    fn store_dump(
        &mut self,
        steps: &mut dyn Iterator<Item = Step>,
        options: LoadOptions,
        dump: &mut LoadedDump,
    ) -> anyhow::Result<()> {
        let mut batch =
            Batch { db: 0, entries: Vec::with_capacity(BATCH_LEN), replaces: options.replaces };
        self.slot_moves().into_iter().for_each(|moves| moves.clear());
        for (step, records) in steps.zip(1..) {
            let (decoded, offset) = step?;
            match decoded {
                Decoded::Key(db, entry) => {
                    batch.select(db, &mut self.keyspace)?;
                    batch.entries.push(entry);
                    self.persistence.loading.keys_loaded += 1;
                }
                Decoded::Expired(db, name) => {
                    self.persistence.loading.keys_expired += 1;
                    if dump.field("repl-id").is_some() {
                        dump.expired_keys.push((db, name.into()));
                    }
                }
                Decoded::Empty(name) => {
                    dump.empty_keys += 1;
                    if dump.empty_keys <= 10 {
                        let name = name.escape_ascii();
                        self.log.notice(format_args!("rdbLoadObject skipping empty key: {name}"));
                    }
                }
                Decoded::SizeHint(db, keys) => {
                    batch.select(db, &mut self.keyspace)?;
                    self.keyspace.select(db).reserve(keys);
                }
                Decoded::Aux(field) => {
                    self.note_aux(&field.0, &String::from_utf8_lossy(&field.1));
                    dump.aux.push(*field);
                }
                Decoded::SlotImport(import) => match self.slot_moves() {
                    Some(moves) => moves.begin(&import.0, &import.1),
                    None => self.log.warning(
                        "The dump was saved while slots were being imported, and may hold only some of their keys.",
                    ),
                },
                Decoded::ModuleMetadata(module) => self.skip_module_metadata(&module)?,
                Decoded::Library(code) if self.persistence.loading.old_data.is_some() => {
                    dump.libraries.push(code.into())
                }
                Decoded::Library(code) => self.load_library(&code, options.replaces)?,
            }
            self.note_progress(offset, records)?;
        }
        batch.store(&mut self.keyspace)
    }

    fn note_aux(&mut self, name: &[u8], value: &str) {
        match (name, value.parse::<u64>()) {
            (b"redis-ver" | b"valkey-ver", _) => {
                self.log.notice(format_args!("Loading RDB produced by version {value}"))
            }
            (b"ctime", Ok(created)) => {
                let age = (self.clock.unix_seconds() as u64).saturating_sub(created);
                self.log.notice(format_args!("RDB age {age} seconds"));
            }
            (b"used-mem", Ok(bytes)) => {
                self.persistence.loading.announced_memory = bytes;
                self.log.notice(format_args!(
                    "RDB memory usage when created {:.2} Mb",
                    bytes as f64 / (1 << 20) as f64
                ));
            }
            (b"cluster-asm-task", _) => {
                self.slot_moves().into_iter().for_each(|moves| moves.note_task(value))
            }
            (b"aof-base", Ok(1)) => self.log.notice("RDB is base AOF"),
            _ => {}
        }
    }

    fn finish_dump<R: Read>(&self, dump: LoadedDump, reader: &Reader<R>) -> LoadedDump {
        if !reader.was_verified() && self.config.rdbchecksum {
            self.log.notice("RDB file was saved with checksum disabled: no check performed.");
        }
        let Loading { keys_loaded, keys_expired, .. } = self.persistence.loading;
        let skipped = match dump.empty_keys {
            0 => String::new(),
            count => format!(", empty keys skipped: {count}"),
        };
        self.log.notice(format_args!(
            "Done loading RDB, keys loaded: {keys_loaded}, keys expired: {keys_expired}{skipped}."
        ));
        LoadedDump { len: reader.offset(), ..dump }
    }

    /// Drops all that a snapshot holds, before another is loaded.
    pub(crate) fn discard_data(&mut self, in_background: bool) {
        {
            let in_background = in_background;
            self.dataset().flush(None, in_background)
        };
        self.scripts.libraries.flush();
    }

    /// Passes over what a module has stored in a dump besides keys, if the settings allow that.
    fn skip_module_metadata(&self, module: &str) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.config.ignore_modules,
            "it holds metadata of the module '{module}', which Kermes cannot load. Set \
             'ignore-modules yes' if no client needs the module"
        );
        self.log.warning(format_args!(
            "Skipping the metadata of the module '{module}', because ignore-modules is set."
        ));
        Ok(())
    }

    /// Takes in a library of functions that a dump holds.
    pub(crate) fn load_library(&mut self, code: &[u8], replaces: bool) -> anyhow::Result<()> {
        let mut host = LoadingHost::new(&self.log, &mut self.clock, false);
        let load = if replaces { Libraries::replace } else { Libraries::load };
        load(&mut self.scripts.libraries, &mut host, code).map(drop).map_err(|error| {
            let first_line = code.split(|&byte| byte == b'\n').next().unwrap_or_default();
            anyhow::anyhow!("the library '{}' does not load: {error}", first_line.escape_ascii())
        })
    }
}
