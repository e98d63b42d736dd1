//! Saves a keyspace while it is being written to, then keeps and rewrites an AOF, and starts again
//! from each.

use std::fmt::Display;

use db::{Class, Deadline, Keyspace, Seed};
use kermes_persistence::{
    Host, Loader, Owner, Persistence, Persister, ReplayFailure, ReplayFailureKind, Settings,
    SystemHost,
};

const KEYS: usize = 10_000;

/// The system's clocks, and a log on stdout.
#[derive(Clone, Copy, Default)]
struct Console(SystemHost);

impl Host for Console {
    fn tick(&mut self) -> u64 {
        self.0.tick()
    }

    fn uptime_ms(&self) -> i64 {
        self.0.uptime_ms()
    }

    fn unix_ms(&self) -> i64 {
        self.0.unix_ms()
    }

    fn notice(&self, line: impl Display) {
        println!("    log: {line}");
    }
}

/// A server with one database and one command, `SET`.
struct Store {
    keyspace: Keyspace,
    persistence: Persistence,
    host: Console,
}

impl Owner for Store {
    fn persister(&mut self) -> Persister<'_, impl Host> {
        self.persistence.with(&mut self.keyspace, self.host)
    }

    fn replay<'a>(
        &mut self,
        args: impl Iterator<Item = &'a [u8]>,
        offset: u64,
    ) -> Vec<ReplayFailure> {
        let args: Vec<_> = args.collect();
        match args[..] {
            [b"SELECT", b"0"] => {}
            [b"SET", key, value] => self.put(key, value),
            _ => {
                let command = args[0].escape_ascii().to_string();
                return vec![ReplayFailure {
                    command,
                    offset,
                    kind: ReplayFailureKind::UnknownCommand,
                }];
            }
        }
        Vec::new()
    }
}

impl Store {
    fn start(settings: &Settings) -> anyhow::Result<Self> {
        let (keyspace, persistence) =
            (Keyspace::new(1, Seed::default()), Persistence::new(settings.clone()));
        let mut store = Self { keyspace, persistence, host: Console::default() };
        Loader::new(&mut store).start()?;
        Ok(store)
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        let event = db::Event::new(Class::String, "set");
        self.keyspace.select(0).put_string(key.into(), value.into(), Deadline::Clear, event);
        self.keyspace.settle();
    }

    /// Sets every key, and lets a running snapshot work in between.
    fn set_all(&mut self, value: &str) {
        for number in 0..KEYS {
            let (key, mut command) = (format!("key:{number}"), Vec::new());
            self.put(key.as_bytes(), value.as_bytes());
            resp::encode_request(&mut command, &["SET", &key, value]);
            self.persistence.feed_aof(Some(0), &command);
            if number % 1000 == 999 {
                self.persister().flush_aof();
                self.persister().work_on_snapshot();
            }
        }
        while self.persistence.is_taking_snapshot() {
            self.persister().work_on_snapshot();
        }
    }

    fn show_count_of(&mut self, value: &str) {
        let db = self.keyspace.select(0);
        let has_value = |number: &usize| {
            db.read_string(format!("key:{number}").as_str().into()) == Ok(Some(value.into()))
        };
        println!("{} of {KEYS} keys are '{value}'.\n", (0..KEYS).filter(has_value).count());
    }
}

fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let mut settings = Settings::new(folder.path());

    println!("1. All keys are 'red' when a save begins, and become 'green' while it runs.");
    let mut store = Store::start(&settings)?;
    store.set_all("red");
    store.persister().save_in_background()?;
    store.set_all("green");
    drop(store);

    println!("2. A start with the AOF turned on finds only the dump, and makes it the AOF's base.");
    settings.appendonly = true;
    let mut store = Store::start(&settings)?;
    store.show_count_of("red");

    println!("3. The keys become 'blue' while the AOF is being rewritten.");
    anyhow::ensure!(store.persister().rewrite_in_background(), "the rewrite did not start");
    store.set_all("blue");
    drop(store);

    println!("4. The next start loads the new base, and replays the writes that followed it.");
    Store::start(&settings)?.show_count_of("blue");
    Ok(())
}
