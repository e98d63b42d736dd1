//! A small server for the tests, and its model.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use aof::disk::{Disk, SystemDisk};
use db::{Class, Deadline, Keyspace, Seed};
use kermes_persistence::{
    History, Host, Loader, Owner, Persistence, Persister, ReplayFailure, ReplayFailureKind,
    Settings, SystemHost,
};
use proptest::prelude::*;

const DATABASES: usize = 2;
const KEYS: u8 = 24;
const VALUES: u16 = 100;
const SET: db::Event = db::Event::new(Class::String, "set");

/// The value of each database and key.
pub type Model = BTreeMap<(usize, u8), u16>;

/// Its offset is the number of commands so far.
#[derive(Clone, Copy, Default)]
struct CountingHost {
    clock: SystemHost,
    offset: u64,
}

impl Host for CountingHost {
    fn tick(&mut self) -> u64 {
        self.clock.tick()
    }

    fn uptime_ms(&self) -> i64 {
        self.clock.uptime_ms()
    }

    fn unix_ms(&self) -> i64 {
        self.clock.unix_ms()
    }

    fn history(&self) -> History {
        let mut history = History::default();
        history.offset = self.offset;
        history
    }
}

/// A server that knows `SELECT`, `SET` and `DEL`. Dropping it is a crash.
pub struct Store {
    keyspace: Keyspace,
    pub persistence: Persistence,
    host: CountingHost,
    replayed_db: usize,
}

impl Owner for Store {
    fn persister(&mut self) -> Persister<'_, impl Host> {
        self.persistence.with(&mut self.keyspace, self.host)
    }

    fn begin_replay(&mut self) {
        self.replayed_db = 0;
    }

    fn replay<'a>(
        &mut self,
        args: impl Iterator<Item = &'a [u8]>,
        offset: u64,
    ) -> Vec<ReplayFailure> {
        let args: Vec<_> = args.map(|arg| str::from_utf8(arg).unwrap()).collect();
        match args[..] {
            ["SELECT", db] => self.replayed_db = db.parse().unwrap(),
            ["SET" | "DEL", ..] => self.run(self.replayed_db, &args),
            _ => {
                let kind = ReplayFailureKind::UnknownCommand;
                return vec![ReplayFailure { command: args[0].into(), offset, kind }];
            }
        }
        Vec::new()
    }
}

impl Store {
    pub fn start(settings: &Settings) -> anyhow::Result<Self> {
        Self::start_on(settings, Arc::new(SystemDisk))
    }

    pub fn start_on(settings: &Settings, disk: Arc<dyn Disk>) -> anyhow::Result<Self> {
        let mut store = Self {
            keyspace: Keyspace::new(DATABASES, Seed::default()),
            persistence: Persistence::on_disk(settings.clone(), disk),
            host: CountingHost::default(),
            replayed_db: 0,
        };
        Loader::new(&mut store).start()?;
        Ok(store)
    }

    pub fn run(&mut self, db: usize, args: &[&str]) {
        let mut db = self.keyspace.select(db);
        match *args {
            ["SET", key, value] => db.put_string(key.into(), value.into(), Deadline::Clear, SET),
            ["DEL", key] => _ = db.remove(key.into(), db::Event::DEL),
            _ => {}
        }
        self.keyspace.settle();
    }

    pub fn command(&mut self, db: usize, args: &[&str]) {
        self.run(db, args);
        let mut encoded = Vec::new();
        resp::encode_request(&mut encoded, args);
        self.host.offset += 1;
        self.persistence.feed_aof(Some(db), &encoded);
        self.persister().flush_aof();
    }

    pub fn write(&mut self, change: Change, model: &mut Model) {
        let Change { db, key, value } = change;
        if let Some(value) = value {
            self.command(db, &["SET", &key.to_string(), &value.to_string()]);
            model.insert((db, key), value);
        } else {
            self.command(db, &["DEL", &key.to_string()]);
            model.remove(&(db, key));
        }
    }

    pub fn finish_snapshot(&mut self) {
        while self.persistence.is_taking_snapshot() {
            self.persister().work_on_snapshot();
            std::thread::yield_now();
        }
    }

    pub fn contents(&mut self) -> Model {
        let mut found = Model::new();
        for db in 0..DATABASES {
            for key in 0..KEYS {
                let database = self.keyspace.select(db);
                if let Some(text) = database.read_string(key.to_string().as_str().into()).unwrap() {
                    let is_it = |value: &u16| text == value.to_string().as_str().into();
                    found.insert((db, key), (0..VALUES).find(is_it).unwrap());
                }
            }
        }
        found
    }
}

/// A `SET`, or without a value a `DEL`.
#[derive(Debug, Clone, Copy)]
pub struct Change {
    pub db: usize,
    pub key: u8,
    pub value: Option<u16>,
}

pub fn change() -> impl Strategy<Value = Change> {
    let parts = (0..DATABASES, 0..KEYS, proptest::option::weighted(0.8, 0..VALUES));
    parts.prop_map(|(db, key, value)| Change { db, key, value })
}

pub fn settings(folder: &Path, appendonly: bool) -> Settings {
    let mut settings = Settings::new(folder);
    settings.appendonly = appendonly;
    settings
}
