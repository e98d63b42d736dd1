//! What a start finds, against a plain model, and which file it loads.

mod store;

use std::fs;
use std::io::Write;
use std::path::Path;

use kermes_persistence::Owner;
use proptest::collection::vec;
use proptest::prelude::*;

use self::store::{Change, Model, Store, change, settings};

impl Store {
    fn set_appendonly(&mut self, is_on: bool) {
        let mut settings = self.persistence.settings().clone();
        settings.appendonly = is_on;
        self.persister().reconfigure(settings).unwrap();
    }
}

#[derive(Debug, Clone, Copy)]
enum Step {
    Write(Change),
    Save,
    Rewrite,
    Work,
    FinishSnapshot,
    TurnAofOffAndOn,
    Crash,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        12 => change().prop_map(Step::Write),
        1 => Just(Step::Save),
        2 => Just(Step::Rewrite),
        2 => Just(Step::Work),
        1 => Just(Step::FinishSnapshot),
        1 => Just(Step::TurnAofOffAndOn),
        1 => Just(Step::Crash),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn a_start_from_the_aof_has_every_flushed_write(steps in vec(step(), 0..80), base_is_dump: bool) {
        let (folder, mut model) = (tempfile::tempdir().unwrap(), Model::new());
        let mut settings = settings(folder.path(), true);
        settings.aof_use_rdb_preamble = base_is_dump;
        let mut store = Store::start(&settings).unwrap();
        for step in steps.into_iter().chain([Step::Crash]) {
            let is_free = store.persister().can_take_snapshot();
            match step {
                Step::Write(change) => store.write(change, &mut model),
                Step::Save => prop_assert_eq!(store.persister().save_in_background().is_ok(), is_free),
                Step::Rewrite => prop_assert_eq!(store.persister().rewrite_in_background(), is_free),
                Step::Work => store.persister().work_on_snapshot(),
                Step::FinishSnapshot => store.finish_snapshot(),
                Step::TurnAofOffAndOn => {
                    store.set_appendonly(false);
                    store.write(Change { db: 0, key: 0, value: Some(0) }, &mut model);
                    store.set_appendonly(true);
                    while store.persistence.is_aof_outdated() {
                        store.finish_snapshot();
                        store.persister().start_what_is_due();
                    }
                }
                Step::Crash => {
                    drop(store);
                    store = Store::start(&settings).unwrap();
                    prop_assert_eq!(&store.contents(), &model);
                }
            }
            prop_assert!(!store.persistence.is_aof_behind());
        }
    }
}

/// The keys that exist in database 0.
fn keys(mut store: Store) -> Vec<u8> {
    store.contents().into_keys().map(|(_, key)| key).collect()
}

fn append_to_aof(folder: &Path, args: &[&str]) {
    let files = fs::read_dir(folder.join("appendonlydir")).unwrap().map(|it| it.unwrap().path());
    let path = files.filter(|path| path.to_string_lossy().ends_with("incr.aof")).max().unwrap();
    let mut encoded = Vec::new();
    resp::encode_request(&mut encoded, args);
    fs::OpenOptions::new().append(true).open(path).unwrap().write_all(&encoded).unwrap();
}

/// A running store whose AOF holds key 1.
fn store_with_aof(folder: &Path) -> Store {
    let mut store = Store::start(&settings(folder, true)).unwrap();
    store.command(0, &["SET", "1", "0"]);
    store
}

/// Sets key 2, and saves a dump.
fn save_second_key(mut store: Store) {
    store.command(0, &["SET", "2", "0"]);
    store.persister().save().unwrap();
}

#[test]
fn without_an_aof_the_dump_is_loaded_and_becomes_its_base() {
    let folder = tempfile::tempdir().unwrap();
    save_second_key(Store::start(&settings(folder.path(), false)).unwrap());
    assert_eq!(keys(Store::start(&settings(folder.path(), true)).unwrap()), [2]);
    fs::remove_file(folder.path().join("dump.rdb")).unwrap();
    assert_eq!(keys(Store::start(&settings(folder.path(), true)).unwrap()), [2]);
}

#[test]
fn an_aof_that_was_kept_to_the_end_wins_over_a_newer_dump() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = store_with_aof(folder.path());
    store.run(0, &["SET", "2", "0"]);
    store.persister().save().unwrap();
    drop(store);
    assert_eq!(keys(Store::start(&settings(folder.path(), true)).unwrap()), [1]);
}

#[test]
fn a_stopped_aof_wins_if_no_dump_was_saved_since() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::start(&settings(folder.path(), true)).unwrap();
    store.persister().save().unwrap();
    store.command(0, &["SET", "1", "0"]);
    store.set_appendonly(false);
    drop(store);
    assert_eq!(keys(Store::start(&settings(folder.path(), true)).unwrap()), [1]);
}

#[test]
fn a_dump_that_was_saved_after_the_aof_stopped_wins() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = store_with_aof(folder.path());
    store.set_appendonly(false);
    save_second_key(store);
    assert_eq!(keys(Store::start(&settings(folder.path(), true)).unwrap()), [1, 2]);
    assert!(folder.path().join("appendonlydir/appendonly.aof.replaced").is_dir());
}

#[test]
fn an_aof_that_has_changed_since_it_stopped_wins_and_the_dump_is_kept() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = store_with_aof(folder.path());
    store.set_appendonly(false);
    save_second_key(store);
    append_to_aof(folder.path(), &["SET", "3", "0"]);
    assert_eq!(keys(Store::start(&settings(folder.path(), true)).unwrap()), [1, 3]);
    assert!(folder.path().join("dump.rdb.stray").is_file());
}

#[test]
fn neither_wins_if_each_has_writes_of_its_own() {
    let folder = tempfile::tempdir().unwrap();
    drop(store_with_aof(folder.path()));
    save_second_key(Store::start(&settings(folder.path(), false)).unwrap());
    let error = Store::start(&settings(folder.path(), true)).err().unwrap();
    assert!(error.to_string().contains("each may hold data that the other lacks"), "{error}");
}

#[test]
fn another_servers_dump_loses_and_is_kept_before_the_first_save() {
    let folder = tempfile::tempdir().unwrap();
    drop(store_with_aof(folder.path()));
    let foreign = rdb::Writer::new(Vec::new()).finish().unwrap();
    fs::write(folder.path().join("dump.rdb"), &foreign).unwrap();
    let mut store = Store::start(&settings(folder.path(), true)).unwrap();
    store.persister().save().unwrap();
    assert_eq!(keys(store), [1]);
    assert_eq!(fs::read(folder.path().join("dump.rdb.stray")).unwrap(), foreign);
}

#[test]
fn an_unknown_command_stops_the_start_unless_it_is_named() {
    let folder = tempfile::tempdir().unwrap();
    drop(store_with_aof(folder.path()));
    append_to_aof(folder.path(), &["FROB", "1"]);
    let mut settings = settings(folder.path(), true);
    let error = Store::start(&settings).err().unwrap();
    assert!(error.to_string().starts_with("Unknown command 'FROB'"), "{error}");
    settings.aof_load_skip = Some("frob".into());
    assert_eq!(keys(Store::start(&settings).unwrap()), [1]);
}
