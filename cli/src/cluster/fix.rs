//! `fix`: closes the slots that a move left open, and gives the unserved ones an owner.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};

use super::node::{Node, ranges};
use super::topology::Cluster;
use super::{check, confirm};
use crate::options::Options;
use crate::output::say;

pub(super) fn run(mut cluster: Cluster, options: &Options) -> Result<()> {
    ensure!(
        !cluster.unreachable.iter().any(|member| member.is_primary() && !member.slots.is_empty()),
        "[ERR] A primary cannot be reached, and its keys would be lost. Start it, or fail it over."
    );
    assign_unserved(&mut cluster, options)?;
    // No key can move while a node counts the cluster as down.
    cluster.wait_until_up()?;
    let open: BTreeSet<_> = cluster.nodes.iter().flat_map(|node| node.me.open_slots()).collect();
    for slot in open {
        close(&mut cluster, slot, options)?;
    }
    cluster.wait_for_agreement()?;
    check::run(&cluster)
}

/// A primary that could be given an unserved slot.
struct Candidate {
    index: usize,
    has_keys: bool,
    slot_count: usize,
}

/// A slot goes to the primary that has keys of it, or else to the one with the fewest slots.
fn assign_unserved(cluster: &mut Cluster, options: &Options) -> Result<()> {
    let (unserved, primaries) = (cluster.unserved_slots(), cluster.primaries());
    if unserved.is_empty() {
        return Ok(());
    }
    confirm(&format!("No node serves {}. Assign them?", ranges(&unserved)), options)?;
    let mut gains = vec![Vec::new(); cluster.nodes.len()];
    for slot in unserved.iter().map(u16::to_string) {
        let mut candidates = Vec::new();
        for &index in &primaries {
            let node = &mut cluster.nodes[index];
            let keys = node.total(&["CLUSTER", "COUNTKEYSINSLOT", &slot])?;
            candidates.push(Candidate {
                index,
                has_keys: keys != 0,
                slot_count: node.me.slots.len(),
            });
        }
        ensure!(
            candidates.iter().filter(|candidate| candidate.has_keys).count() < 2,
            "[ERR] Several nodes have keys of slot {slot}. Choose its owner with CLUSTER ADDSLOTS."
        );
        let best = candidates.iter().min_by_key(|it| (!it.has_keys, it.slot_count));
        gains[best.context("[ERR] There is no primary")?.index].push(slot);
    }
    for slot_list in gains.iter().filter(|slots| !slots.is_empty()) {
        // Nodes go on believing in an owner that has dropped a slot.
        for node in &mut cluster.nodes {
            let requests =
                slot_list.iter().map(|it| vec![&b"CLUSTER"[..], b"DELSLOTS", it.as_bytes()]);
            node.connection.pipeline(requests)?;
        }
    }
    for (node, slots) in cluster.nodes.iter_mut().zip(gains).filter(|(_, it)| !it.is_empty()) {
        say!(">>> Assigning {} slots to {}", slots.len(), node.me.address);
        node.cluster(&format!("ADDSLOTS {}", slots.join(" ")))?;
        node.cluster("BUMPEPOCH")?;
    }
    cluster.nodes.iter_mut().try_for_each(Node::refresh)
}

/// A move that the owner has begun is finished. Any other is undone.
fn close(cluster: &mut Cluster, slot: u16, options: &Options) -> Result<()> {
    let owns = |node: &Node| node.me.slots.contains(&slot);
    let mut owner =
        cluster.nodes.iter().position(owns).context("[ERR] An open slot has no owner")?;
    let stable = format!("SETSLOT {slot} STABLE");
    if let Some(id) = cluster.nodes[owner].me.migrating.get(&slot) {
        let destination = cluster.find_primary(id).with_context(|| {
            format!("[ERR] Slot {slot} was moving to a node that may hold some of its keys")
        })?;
        say!(">>> Finishing the move of slot {slot} to {}", cluster.nodes[destination].me.address);
        cluster.move_slot(slot, owner, destination, options)?;
        cluster.nodes.iter_mut().try_for_each(Node::refresh)?;
        owner = destination;
    }
    for index in cluster.primaries() {
        // A replica has its shard's open slots too, and closes them when its primary does.
        let id = &cluster.nodes[index].me.id;
        let members = cluster.nodes.iter().map(|node| &node.me);
        let mut shard = members.filter(|it| it.primary.as_ref().unwrap_or(&it.id) == id);
        if shard.any(|member| member.open_slots().any(|open| open == slot)) {
            say!(">>> Closing slot {slot} on {}", cluster.nodes[index].me.address);
            if index != owner {
                cluster.move_keys(slot, index, owner, options)?;
            }
            cluster.nodes[index].cluster(&stable)?;
        }
    }
    Ok(())
}
