//! A replica's full sync: replacing its data and its files by the primary's snapshot.

use std::io::{self, Read};
use std::time::Duration;

use anyhow::Context as _;
use aof::disk::Replacement;
use config::DisklessLoad;
use persistence::LoadedDump;
use replication::{Damage, Framing, LinkState, Replication};
use scripting::Libraries;

use super::loading::{library_fault, load, load_library};
use crate::roles::replication::{Check, Download, Terms};
use crate::scripts::LoadingHost;
use crate::server::Server;

/// The primary has announced a snapshot. It is stored first, unless the settings say otherwise.
pub(super) fn begin_receiving(server: &mut Server, framing: Framing) {
    let is_direct = match server.config.repl_diskless_load {
        DisklessLoad::Disabled => false,
        DisklessLoad::OnEmptyDb => !server.holds_data(),
        DisklessLoad::SwapDb | DisklessLoad::FlushDb | DisklessLoad::FlushBeforeLoad => true,
    };
    let size = framing.announced_len().map_or("streamed RDB".into(), |len| format!("{len} bytes"));
    let place = if is_direct { "parser" } else { "disk" };
    server
        .log
        .notice(format_args!("MASTER <-> REPLICA sync: receiving {size} from master to {place}"));
    let mut download = Download { framing, file: None, check: None };
    if !is_direct && let Err(error) = prepare_file(server, &mut download) {
        let what = "Opening the temp file needed for MASTER <-> REPLICA synchronization";
        return server.with_replicator(|it| it.lose_primary_link(what, &error));
    }
    server.replication.begin_download(download);
}

fn prepare_file(server: &Server, download: &mut Download) -> io::Result<()> {
    let (file, sink) = server.persistence.create_received_dump()?;
    if server.holds_data() {
        let terms = Terms {
            limits: server.limits.clone(),
            databases: server.config.databases,
            ignores_modules: server.config.ignore_modules,
            verifies_checksum: !server.data_settings.skips_checksums,
            hides_keys: server.log.hides_user_data(),
        };
        download.check = Some(Check::start(file.read()?, terms)?);
    }
    download.file = Some((file, sink));
    Ok(())
}

/// The snapshot's check has ended. The old data is dropped only if that and its libraries pass.
pub(super) fn load_checked_snapshot(server: &mut Server, libraries: anyhow::Result<Vec<Vec<u8>>>) {
    match libraries.and_then(|libraries| check_libraries(server, &libraries)) {
        Ok(()) => load_snapshot(server),
        Err(error) => give_up_snapshot(server, "disk", &error),
    }
}

/// Loads the snapshot that has been stored, or that comes next on the link.
pub(super) fn load_snapshot(server: &mut Server) {
    let Some(Download { framing, file, .. }) = server.replication.take_download() else { return };
    suspend_persistence(server);
    let (source, loaded) = match file {
        Some((file, _)) => ("disk", load_from_file(server, file, framing.received_len())),
        None => ("socket", load_from_socket(server, framing)),
    };
    server.clock.tick();
    let dump = match loaded {
        Ok(dump) => dump,
        Err(error) => return give_up_snapshot(server, source, &error),
    };
    // Those who watch or wait for a key are told that it may have come.
    for db in 0..server.config.databases {
        server.dataset().announce_existing(db, |_| true);
    }
    server.forget_open_slots();
    server.with_replication(|machine| machine.snapshot_loaded(dump.stream_database().unwrap_or(0)));
    remove_damage_file_if_outdated(server);
}

/// Stops all work on files before the data is replaced. They stay as they are, old but whole. The AOF
/// cannot say "forget all so far", so it is written anew afterwards.
fn suspend_persistence(server: &mut Server) {
    server.with_persistence(|it| it.cancel_dump());
    server.with_persistence(|it| it.sync_aof());
    // A write that the AOF lacks is lost now, so the client that waits for it is closed.
    if server.persistence.is_aof_behind() {
        server.clients.close_held();
    }
    server.clients.release_replies(server.effects.end());
    server.with_persistence(|it| it.stop_aof());
}

/// Turns the AOF on again once the data is worth keeping: that of a primary, or in step with one.
pub(super) fn restart_aof_if_suspended(server: &mut Server) {
    let upstream = server.replication.machine().upstream();
    if upstream.is_none_or(|upstream| upstream.state() == LinkState::Up) {
        server.with_persistence(|it| it.restart_aof_if_suspended());
    }
}

/// After a full sync the file goes, once a restart would no longer load the damaged data.
pub(super) fn remove_damage_file_if_outdated(server: &mut Server) {
    if !server.replication.is_damage_mended() {
        return;
    }
    if server.replication.may_dump_be_damaged()
        && server.persistence.settings().dump_path().exists()
    {
        if !server.persistence.is_taking_snapshot() {
            server.persistence.schedule_save();
        }
    } else if !server.persistence.is_aof_outdated() {
        server.replicator().remove_damage_file();
    }
}

fn give_up_snapshot(server: &mut Server, source: &str, error: &anyhow::Error) {
    server.log.warning(format_args!(
        "Failed trying to load the MASTER synchronization DB from {source}. Internal error in RDB reading: {error:#}"
    ));
    server.with_replication(Replication::closed);
}

/// The file replaces our dump only once it has proved that it loads.
fn load_from_file(server: &mut Server, file: Replacement, len: u64) -> anyhow::Result<LoadedDump> {
    let dump = load_in_place(server, file.read()?, Some(len))?;
    if !server.config.deletes_sync_files() {
        match file.commit(&server.persistence.settings().dump_path()) {
            Ok(()) => server.replication.note_dump_replaced(),
            Err(error) => server.log.warning(format_args!(
                "Failed trying to keep the snapshot from the MASTER as our dump: {error}"
            )),
        }
    }
    Ok(dump)
}

fn load_from_socket(server: &mut Server, mut framing: Framing) -> anyhow::Result<LoadedDump> {
    let mut wire = server.replication.lend_wire().context("the link is gone")?;
    let (len, timeout) = (framing.announced_len(), Duration::from_secs(server.config.repl_timeout));
    let source = wire.snapshot_source(&mut framing, timeout);
    let loaded = match server.config.repl_diskless_load {
        DisklessLoad::SwapDb => load_aside(server, source, len),
        _ => load_in_place(server, source, len),
    };
    server.stats.replication_input_bytes += framing.received_len();
    server.replication.return_wire(wire);
    loaded
}

fn load_in_place(
    server: &mut Server,
    source: impl Read,
    len: Option<u64>,
) -> anyhow::Result<LoadedDump> {
    let had_data = server.holds_data();
    server.with_replication(Replication::forget_history);
    server.log.notice("MASTER <-> REPLICA sync: Flushing old data");
    server.discard_data(server.config.replica_lazy_flush);
    server.log.notice("MASTER <-> REPLICA sync: Loading DB in memory");
    let loaded = load(server, |loader| loader.load_from(source, len));
    if loaded.is_err() {
        // Half a data set is never served, and what is left of it is no reason to save.
        server.discard_data(server.config.replica_lazy_flush);
        server.persister().forget_changes();
        if had_data {
            server.with_replication(|machine| machine.mark_damaged(Damage::Inconsistent));
        }
    }
    loaded
}

/// `swapdb`: the old data stays until the new is whole.
fn load_aside(
    server: &mut Server,
    source: impl Read,
    len: Option<u64>,
) -> anyhow::Result<LoadedDump> {
    let serves_old = server.replication.machine().snapshot_continues_history();
    server.log.notice("MASTER <-> REPLICA sync: Loading DB in memory");
    let (mut new, loaded) = load(server, |loader| loader.load_aside_from(source, len, serves_old));
    let dump = match loaded.and_then(|dump| check_libraries(server, &dump.libraries).map(|()| dump))
    {
        Ok(dump) => dump,
        Err(error) => {
            server.log.notice("MASTER <-> REPLICA sync: Discarding temporary DB in background");
            server.keyspace.disposal_mut().hand_over(new, 0, 0);
            return Err(error);
        }
    };
    server.log.notice("MASTER <-> REPLICA sync: Swapping active DB with loaded DB");
    server.with_replication(Replication::forget_history);
    server.discard_data(true);
    for code in &dump.libraries {
        load_library(server, code, false)?;
    }
    server.keyspace.swap_contents(&mut new);
    Ok(dump)
}

/// Fails if one of a snapshot's libraries would not load. Ours stay as they are.
fn check_libraries(server: &mut Server, codes: &[Vec<u8>]) -> anyhow::Result<()> {
    let mut trial = Libraries::default();
    for code in codes {
        let mut host = LoadingHost::new(&server.log, &mut server.clock, false);
        trial.load(&mut host, code).map_err(|error| library_fault(&server.log, code, error))?;
    }
    Ok(())
}
