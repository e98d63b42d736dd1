//! `backup` and `restore`. A backup is a folder with a dump of each primary, and a list of those.
//!
//! The list is replaced last, in one rename, and each backup's dumps have names of their own. So the
//! folder holds the whole of the old backup or the whole of the new one, whenever the program ends.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::thread;
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, bail, ensure};
use db::SLOTS;
use object::Limits;
use serde_json::{Value, json};

use super::node::{Member, Node};
use crate::backup::loader::Loader;
use crate::backup::restore::{self, Shard, Source};
use crate::backup::{Contents, Receipt, Staged, download};
use crate::connection::catch_signals;
use crate::info::Info;
use crate::options::Options;
use crate::output::{complain, progress_bar, say};
use crate::servers::{Layout, Server};
use crate::target::Target;

const LIST_NAME: &str = "backup.json";
const FORMAT: u64 = 1;

/// The primaries, each as it describes itself. Fails unless each slot rests with exactly one.
fn settled_owners(entry: &Target) -> Result<Vec<Node>> {
    let layout = Layout::read(&mut Server::open(entry.clone())?)?;
    let layout =
        layout.with_context(|| format!("{entry} is not a cluster node. --rdb saves it."))?;
    let nodes = layout.owners().map(|member| Node::open(&layout.target_of(member)));
    let nodes = nodes.collect::<Result<Vec<_>>>()?;
    for Node { me, .. } in &nodes {
        ensure!(me.is_primary(), "Node {} is no longer a primary", me.address);
        if let Some(slot) = me.open_slots().next() {
            bail!("Slot {slot} is on the move. Wait for that to end, or run --cluster fix.");
        }
    }
    ensure_each_slot_once(nodes.iter().map(|node| &node.me.slots[..]))?;
    Ok(nodes)
}

fn ensure_each_slot_once<'a>(shards: impl Iterator<Item = &'a [u16]>) -> Result<()> {
    let mut claims = vec![0u32; SLOTS];
    shards.flatten().for_each(|&slot| claims[usize::from(slot)] += 1);
    match claims.iter().position(|&count| count != 1) {
        Some(slot) => bail!("Slot {slot} has {} owners", claims[slot]),
        None => Ok(()),
    }
}

pub(super) fn save(entry: &Target, folder: &Path, limits: &Limits) -> Result<()> {
    let kept =
        || format!("[ERR] The backup failed, and any earlier one in {} is whole", folder.display());
    fs::create_dir_all(folder).with_context(|| format!("Cannot create {}", folder.display()))?;
    // Two backups at once would each leave the other's dumps behind. Not every file system has locks.
    let lock = File::open(folder)?;
    let is_taken = matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock));
    ensure!(!is_taken, "[ERR] Another backup is being written to {}", folder.display());
    let outdated = match folder.join(LIST_NAME).exists() {
        true => read_list(folder).with_context(kept)?,
        false => Vec::new(),
    };
    catch_signals()?;
    let (keys, shards) = write_dumps(entry, folder, limits).with_context(kept)?;
    for Source { path, .. } in outdated {
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                complain!("[WARNING] Cannot delete the outdated {}: {error}", path.display());
            }
            _ => {}
        }
    }
    say!("[OK] Saved {keys} keys of {shards} primaries in {}", folder.display());
    Ok(())
}

/// Returns the numbers of keys and of dumps.
fn write_dumps(entry: &Target, folder: &Path, limits: &Limits) -> Result<(u64, usize)> {
    let (mut nodes, time_ms) = (settled_owners(entry)?, UNIX_EPOCH.elapsed()?.as_millis() as u64);
    let sizes = nodes.iter_mut().map(|node| Info::read(&mut node.connection, "keyspace"));
    let bar = progress_bar(sizes.flatten().map(|info| info.keys() as usize).sum(), "keys");
    let name_of = |index: usize| format!("shard-{}-{time_ms}.rdb", index + 1);
    // All at once, so that the snapshots are as close in time as they can be.
    let outcomes: Vec<Result<(Staged, Receipt)>> = thread::scope(|scope| {
        let threads = nodes.iter().enumerate().map(|(index, node)| {
            let (target, path, bar) = (node.target.clone(), folder.join(name_of(index)), &bar);
            scope.spawn(move || {
                let mut staged = Staged::new(&path)?;
                let receipt =
                    download(Server::open(target)?, Contents::All, limits, staged.file(), bar)?;
                Ok((staged, receipt))
            })
        });
        Vec::from_iter(threads)
            .into_iter()
            .map(|it| it.join().expect("it does not panic"))
            .collect()
    });
    bar.finish_and_clear();
    let dumps = outcomes.into_iter().collect::<Result<Vec<_>>>()?;
    // A key that moved between two snapshots could be in neither.
    let claims = |nodes: &[Node]| {
        Vec::from_iter(nodes.iter().map(|it| (it.me.id.clone(), it.me.slots.clone())))
    };
    ensure!(
        claims(&settled_owners(entry)?) == claims(&nodes),
        "Slots changed their owners meanwhile"
    );

    let (mut shards, mut keys) = (Vec::new(), 0);
    for (index, (staged, receipt)) in dumps.into_iter().enumerate() {
        let Member { id, address, slots, .. } = &nodes[index].me;
        staged.commit()?;
        say!("{address} -> {}: {receipt}", name_of(index));
        let runs = slots.chunk_by(|slot, next| slot + 1 == *next);
        shards.push(json!({
            "file": name_of(index),
            "bytes": receipt.bytes,
            "node": id,
            "address": address.to_string(),
            "slots": Value::from_iter(runs.map(|run| json!([run.first(), run.last()]))),
        }));
        keys += receipt.keys;
    }
    let mut list = Staged::new(&folder.join(LIST_NAME))?;
    let text = format!("{:#}\n", json!({"format": FORMAT, "time_ms": time_ms, "shards": shards}));
    list.file().write_all(text.as_bytes())?;
    list.commit()?;
    Ok((keys, nodes.len()))
}

fn read_list(folder: &Path) -> Result<Vec<Source>> {
    let path = folder.join(LIST_NAME);
    let read = || -> Result<Vec<Source>> {
        let list: Value = serde_json::from_slice(&fs::read(&path)?)?;
        ensure!(list["format"] == FORMAT, "Its format is not {FORMAT}");
        let shards = list["shards"].as_array().context("It lists no shards")?;
        let sources =
            shards.iter().map(|shard| parse_shard(shard, folder).context("A shard is malformed"));
        let sources = sources.collect::<Result<Vec<_>>>()?;
        ensure_each_slot_once(sources.iter().filter_map(|it| Some(&it.shard.as_ref()?.slots[..])))?;
        Ok(sources)
    };
    read().with_context(|| format!("Cannot read {}", path.display()))
}

fn parse_shard(shard: &Value, folder: &Path) -> Option<Source> {
    // The name leads to no other folder, since an outdated dump is deleted.
    let name =
        shard["file"].as_str().filter(|name| name.ends_with(".rdb") && !name.contains('/'))?;
    let slot = |value: &Value| value.as_u64().filter(|&it| it < SLOTS as u64).map(|it| it as u16);
    let mut slots = Vec::new();
    for range in shard["slots"].as_array()? {
        slots.extend(slot(&range[0])?..=slot(&range[1])?);
    }
    slots.sort_unstable();
    Some(Source {
        path: folder.join(name),
        shard: Some(Shard { slots, bytes: shard["bytes"].as_u64()? }),
    })
}

/// Each of `paths` is a backup's folder or a dump. The destination may also be a single server.
pub(super) fn load(
    entry: Target,
    paths: &[&Path],
    options: &Options,
    limits: &Limits,
) -> Result<()> {
    let mut sources = Vec::new();
    for &path in paths {
        match path.is_dir() {
            true => sources.extend(read_list(path)?),
            false => sources.push(Source { path: path.into(), shard: None }),
        }
    }
    let mut entry = Server::open(entry)?;
    let layout = Layout::read(&mut entry)?;
    restore::load(
        Loader::new(entry, layout.as_ref())?,
        &sources,
        "cluster-replace",
        options,
        limits,
    )
}
