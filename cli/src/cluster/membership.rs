//! `add-node` and `del-node`.

use anyhow::{Context, Result, ensure};

use super::check;
use super::node::Node;
use super::topology::Cluster;
use crate::options::Options;
use crate::output::say;
use crate::target::Target;

fn least_replicated(cluster: &Cluster) -> Option<usize> {
    let owners =
        cluster.primaries().into_iter().filter(|&it| !cluster.nodes[it].me.slots.is_empty());
    owners.min_by_key(|&index| cluster.replica_count(index))
}

pub(super) fn add(new: &Target, entry: &Target, options: &Options) -> Result<()> {
    say!(">>> Adding node {new} to cluster {entry}");
    let mut cluster = Cluster::load(entry)?;
    check::run(&cluster)?;
    let primary = match (options.has("cluster-slave"), options.text("cluster-master-id")) {
        (true, Some(id)) => Some(cluster.find_primary(id)?),
        (true, None) => least_replicated(&cluster),
        (false, id) => {
            ensure!(id.is_none(), "[ERR] --cluster-master-id needs --cluster-slave");
            None
        }
    };
    let mut node = Node::open(new)?;
    node.ensure_empty()?;
    // A replica gets the functions with its primary's data. Servers before 7.0 have none.
    if primary.is_none()
        && let Ok(dump) = cluster.nodes[0].call(&["FUNCTION", "DUMP"])
    {
        node.call(&[b"FUNCTION", &b"RESTORE"[..], dump.as_bytes().unwrap_or_default()])?;
    }
    say!(">>> Send CLUSTER MEET to node {new} to make it join the cluster.");
    node.meet(&mut cluster.nodes[0])?;
    let newcomer = cluster.nodes.len();
    cluster.nodes.push(node);
    cluster.wait_for_agreement()?;
    if let Some(primary) = primary.map(|index| cluster.nodes[index].me.clone()) {
        say!(">>> Configure node as replica of {}.", primary.address);
        cluster.nodes[newcomer].cluster(&format!("REPLICATE {}", primary.id))?;
        cluster.wait_for_agreement()?;
    }
    cluster.wait_until_up()?;
    say!("[OK] New node added correctly.");
    Ok(())
}

/// The node may be one that is gone for good.
pub(super) fn remove(mut cluster: Cluster, id: &str) -> Result<()> {
    say!(">>> Removing node {id} from cluster {}", cluster.nodes[0].me.address);
    let (member, node) = match cluster.unreachable.iter().find(|member| member.id == id) {
        Some(member) => (member.clone(), None),
        None => {
            let node = cluster.nodes.remove(cluster.find(id)?);
            (node.me.clone(), Some(node))
        }
    };
    ensure!(
        member.slots.is_empty() && member.importing.is_empty(),
        "[ERR] Node {} is not empty! Reshard data away and try again.",
        member.address
    );
    for index in 0..cluster.nodes.len() {
        if cluster.nodes[index].me.primary.as_ref() == Some(&member.id) {
            let primary =
                least_replicated(&cluster).context("[ERR] No primary for its replicas")?;
            let primary = cluster.nodes[primary].me.id.clone();
            say!(">>> {} now replicates {primary}", cluster.nodes[index].me.address);
            cluster.nodes[index].cluster(&format!("REPLICATE {primary}"))?;
            cluster.nodes[index].me.primary = Some(primary);
        }
    }
    for other in &mut cluster.nodes {
        // Nodes tell each other whom to forget, so this one may have heard.
        match other.cluster(&format!("FORGET {}", member.id)) {
            Err(error) if !error.root_cause().to_string().contains("Unknown node") => {
                return Err(error);
            }
            _ => {}
        }
    }
    if let Some(mut node) = node {
        node.cluster("RESET SOFT")?;
    }
    say!("[OK] Node removed.");
    Ok(())
}
