//! `check` and `info`.

use anyhow::{Result, ensure};
use db::SLOTS;

use super::node::{Member, Node, ranges};
use super::topology::Cluster;
use crate::output::say;

pub(super) fn summarise(cluster: &mut Cluster) -> Result<()> {
    let (primaries, mut total) = (cluster.primaries(), 0);
    for &index in &primaries {
        let replicas = cluster.replica_count(index);
        let keys = cluster.nodes[index].total(&["DBSIZE"])?;
        let Member { address, id, slots, .. } = &cluster.nodes[index].me;
        say!("{address} ({id:.8}...) -> {keys} keys | {} slots | {replicas} slaves.", slots.len());
        total += keys;
    }
    say!("[OK] {total} keys in {} masters.", primaries.len());
    say!("{:.2} keys per slot on average.", total as f64 / SLOTS as f64);
    Ok(())
}

/// In the form that scripts look for.
pub(super) fn describe(member: &Member) {
    let Member { id, address, slots, .. } = member;
    match &member.primary {
        Some(primary) => {
            say!("S: {id} {address}\n   slots: (0 slots) slave\n   replicates {primary}")
        }
        None => {
            say!("M: {id} {address}\n   slots:{} ({} slots) master", ranges(slots), slots.len())
        }
    }
}

fn owners(node: &Node) -> Vec<(&str, &[u16])> {
    let all = node.known_roles().into_iter().map(|(id, role)| (id, role.slots));
    all.filter(|(_, slots)| !slots.is_empty()).collect()
}

/// Fails unless the nodes agree, no slot is on the move, and all are served.
pub(super) fn run(cluster: &Cluster) -> Result<()> {
    let entry = &cluster.nodes[0];
    say!(">>> Performing Cluster Check (using node {})", entry.me.address);
    for (index, node) in cluster.nodes.iter().enumerate() {
        describe(&node.me);
        if let count @ 1.. = cluster.replica_count(index) {
            say!("   {count} additional replica(s)");
        }
    }
    let agree = cluster.nodes.iter().all(|node| owners(node) == owners(entry));
    match agree {
        true => say!("[OK] All nodes agree about slots configuration."),
        false => say!("[ERR] Nodes don't agree about configuration!"),
    }

    say!(">>> Check for open slots...");
    let mut has_open_slots = false;
    for Node { me, .. } in &cluster.nodes {
        for (state, slots) in [("migrating", &me.migrating), ("importing", &me.importing)] {
            if !slots.is_empty() {
                let slots = Vec::from_iter(slots.keys().map(u16::to_string)).join(",");
                say!("[WARNING] Node {} has slots in {state} state {slots}.", me.address);
                has_open_slots = true;
            }
        }
    }

    say!(">>> Check slots coverage...");
    let unserved = cluster.unserved_slots();
    match unserved.is_empty() {
        true => say!("[OK] All {SLOTS} slots covered."),
        false => say!("[ERR] Not all {SLOTS} slots are covered by nodes: {}", ranges(&unserved)),
    }
    ensure!(
        !has_open_slots,
        "[ERR] Slots are on the move. If nothing is moving them, run --cluster fix."
    );
    ensure!(agree && unserved.is_empty(), "[ERR] The cluster is not in order.");
    Ok(())
}
