//! Which thread waits for the disk during a rewrite, and what counts as durable meanwhile.

#[allow(dead_code, reason = "the other tests use the rest")]
mod store;

use std::any::Any;
use std::fs;
use std::io::{self, Read};
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex};
use std::thread::{self, ThreadId};
use std::time::Duration;

use aof::Fsync;
use aof::disk::{Disk, DiskFile, SystemDisk};
use kermes_persistence::{Owner, Settings};
use tempfile::TempDir;

use self::store::{Store, settings};

#[derive(Default)]
struct State {
    /// The syncs, renames and deletions of data, each with its thread.
    steps: Vec<(ThreadId, &'static str)>,
    /// A step of this kind waits on any thread but the test's.
    stalled: Option<&'static str>,
    broken: Option<&'static str>,
}

#[derive(Clone)]
struct WatchedDisk {
    state: Arc<(Mutex<State>, Condvar)>,
    data_thread: ThreadId,
}

impl WatchedDisk {
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let value = change(&mut self.state.0.lock().unwrap());
        self.state.1.notify_all();
        value
    }

    fn step(&self, kind: &'static str) -> io::Result<()> {
        let (mut state, thread) = (self.state.0.lock().unwrap(), thread::current().id());
        state.steps.push((thread, kind));
        let is_stalled = |it: &mut State| it.stalled == Some(kind) && thread != self.data_thread;
        // The limit only keeps a test that has failed from hanging.
        let waited = self.state.1.wait_timeout_while(state, Duration::from_secs(60), is_stalled);
        if waited.unwrap().0.broken == Some(kind) {
            Err(io::Error::other("broken"))
        } else {
            Ok(())
        }
    }

    #[track_caller]
    fn assert_only_helpers_have_waited(&self) {
        let steps = self.change(|it| std::mem::take(&mut it.steps));
        assert!(steps.iter().any(|step| step.1 == "sync folder"));
        let own: Vec<_> = steps.iter().filter(|step| step.0 == self.data_thread).collect();
        assert!(own.is_empty(), "{own:?}");
    }
}

impl Disk for WatchedDisk {
    fn append(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(WatchedFile(self.clone(), SystemDisk.append(path)?)))
    }

    fn read(&self, path: &Path, offset: u64) -> io::Result<Box<dyn Read + Send>> {
        SystemDisk.read(path, offset)
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        SystemDisk.size(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.step("rename").and_then(|()| SystemDisk.rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let is_data = path.extension().is_some_and(|it| it == "aof" || it == "rdb");
        if is_data && path.exists() {
            self.step("delete")?;
        }
        SystemDisk.remove(path)
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        SystemDisk.create_folder(path)
    }

    fn sync_folder(&self, _: &Path) -> io::Result<()> {
        self.step("sync folder")
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        SystemDisk.lock(path)
    }
}

struct WatchedFile(WatchedDisk, Arc<dyn DiskFile>);

impl DiskFile for WatchedFile {
    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        self.1.write(bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.step("sync")
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.1.truncate(len)
    }
}

/// A store that has had one write.
fn start(appendonly: bool, policy: Fsync) -> (TempDir, WatchedDisk, Store) {
    let folder = tempfile::tempdir().unwrap();
    let disk = WatchedDisk { state: Arc::default(), data_thread: thread::current().id() };
    let mut settings = settings(folder.path(), appendonly);
    settings.appendfsync = policy;
    let mut store = Store::start_on(&settings, Arc::new(disk.clone())).unwrap();
    store.command(0, &["SET", "1", "1"]);
    disk.change(|it| it.steps.clear());
    (folder, disk, store)
}

fn reconfigure(store: &mut Store, change: impl FnOnce(&mut Settings)) {
    let mut settings = store.persistence.settings().clone();
    change(&mut settings);
    store.persister().reconfigure(settings).unwrap();
}

/// How many keys a start would find if the process were killed now. No helper may be changing names.
fn keys_after_kill(folder: &TempDir) -> usize {
    let copy = tempfile::tempdir().unwrap();
    let files = copy.path().join("appendonlydir");
    fs::create_dir(&files).unwrap();
    for entry in fs::read_dir(folder.path().join("appendonlydir")).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), files.join(entry.file_name())).unwrap();
    }
    Store::start(&settings(copy.path(), true)).unwrap().contents().len()
}

fn last_rewrite_status(store: &Store) -> String {
    let (keyspace, mut status) = (db::Keyspace::new(1, db::Seed::default()), String::new());
    store.persistence.report(&keyspace, 0, &mut |name, value| {
        if name == "aof_last_bgrewrite_status" {
            status = value.to_string();
        }
    });
    status
}

#[test]
fn the_data_thread_does_not_sync_rename_or_delete_for_a_rewrite() {
    for (appendonly, policy) in
        [(true, Fsync::EverySecond), (true, Fsync::Never), (false, Fsync::EverySecond)]
    {
        let (folder, disk, mut store) = start(appendonly, policy);
        for key in ["2", "3"] {
            assert!(store.persister().rewrite_in_background());
            store.command(0, &["SET", key, "1"]);
            store.finish_snapshot();
            assert_eq!(last_rewrite_status(&store), "ok");
            disk.assert_only_helpers_have_waited();
        }
        if !appendonly {
            reconfigure(&mut store, |it| it.appendonly = true);
            store.finish_snapshot();
            disk.assert_only_helpers_have_waited();
        }
        assert_eq!(keys_after_kill(&folder), 3);
    }
}

#[test]
fn a_write_outlives_a_kill_but_is_not_durable_until_the_manifest_lists_its_file() {
    let (folder, disk, mut store) = start(true, Fsync::Never);
    disk.change(|it| it.stalled = Some("rename"));
    assert!(store.persister().rewrite_in_background());
    store.persister().flush_aof();
    assert!(store.persistence.durable_offset() < Some(1));
    assert!(store.persistence.has_unsynced_writes_before(1));

    reconfigure(&mut store, |it| it.appendfsync = Fsync::EverySecond);
    store.command(0, &["SET", "2", "1"]);
    assert!(!store.persistence.is_aof_behind());
    assert_eq!(keys_after_kill(&folder), 2);
    store.persister().flush_aof();
    assert!(store.persistence.durable_offset() < Some(1));

    disk.change(|it| it.stalled = None);
    reconfigure(&mut store, |it| it.appendfsync = Fsync::Always);
    store.persister().flush_aof();
    assert_eq!(store.persistence.durable_offset(), Some(2));
}

#[test]
fn an_aof_that_is_turned_on_is_durable_only_as_far_as_it_was_synced() {
    let (folder, disk, mut store) = start(false, Fsync::Never);
    disk.change(|it| it.stalled = Some("rename"));
    reconfigure(&mut store, |it| it.appendonly = true);
    store.command(0, &["SET", "2", "1"]);
    while !disk.change(|it| it.steps.iter().any(|step| step.1 == "rename")) {
        assert!(store.persistence.is_rewriting());
        store.persister().work_on_snapshot();
        thread::yield_now();
    }
    store.command(0, &["SET", "3", "1"]);
    assert_eq!(store.persistence.durable_offset(), None);
    disk.change(|it| it.stalled = None);
    store.finish_snapshot();
    store.persister().flush_aof();
    assert_eq!(store.persistence.durable_offset(), Some(2));
    assert_eq!(keys_after_kill(&folder), 3);
}

#[test]
fn a_manifest_that_cannot_be_replaced_fails_the_rewrite_and_no_write() {
    let (folder, disk, mut store) = start(true, Fsync::Never);
    disk.change(|it| it.broken = Some("rename"));
    assert!(store.persister().rewrite_in_background());
    store.finish_snapshot();
    assert_eq!(last_rewrite_status(&store), "err");
    assert!(!store.persister().rewrite_in_background());
    store.command(0, &["SET", "2", "1"]);
    assert!(!store.persistence.refuses_writes());
    assert_eq!(keys_after_kill(&folder), 2);

    disk.change(|it| it.broken = None);
    assert!(store.persister().rewrite_in_background());
    store.finish_snapshot();
    assert_eq!((&*last_rewrite_status(&store), keys_after_kill(&folder)), ("ok", 2));
}

#[test]
fn a_failed_sync_of_the_old_increment_refuses_writes_until_the_aof_is_new() {
    let (folder, disk, mut store) = start(true, Fsync::Never);
    disk.change(|it| it.broken = Some("sync"));
    assert!(store.persister().rewrite_in_background());
    store.finish_snapshot();
    assert!(store.persistence.refuses_writes());
    assert!(store.persistence.durable_offset() < Some(1));

    disk.change(|it| it.broken = None);
    store.persister().start_what_is_due();
    store.finish_snapshot();
    assert!(!store.persistence.refuses_writes());
    assert_eq!(keys_after_kill(&folder), 1);
}
