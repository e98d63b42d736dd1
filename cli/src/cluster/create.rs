//! `--cluster create`: chooses the roles of empty nodes, divides the slots, and introduces the nodes.

use anyhow::{Result, ensure};
use db::SLOTS;

use super::node::Node;
use super::topology::Cluster;
use super::{check, confirm};
use crate::options::Options;
use crate::output::say;
use crate::target::Target;

const PRIMARIES_MIN: usize = 3;

/// For each node its primary, or `None` if it is one. Primaries are spread over the hosts, and a
/// replica is kept off its primary's host where a swap with another can do that.
fn choose_roles(hosts: &[&str], primary_count: usize) -> Vec<Option<usize>> {
    let rank_on_host = |node: usize| hosts[..node].iter().filter(|&&it| it == hosts[node]).count();
    let mut order: Vec<_> = (0..hosts.len()).collect();
    order.sort_by_key(|&node| rank_on_host(node));
    let (primaries, replicas) = order.split_at(primary_count);
    let mut roles = vec![None; hosts.len()];
    for (&replica, &primary) in replicas.iter().zip(primaries.iter().cycle()) {
        roles[replica] = Some(primary);
    }
    let is_apart =
        |node: usize, role: Option<usize>| role.is_some_and(|it| hosts[it] != hosts[node]);
    for &replica in replicas {
        let suits =
            |&&other: &&usize| is_apart(replica, roles[other]) && is_apart(other, roles[replica]);
        if !is_apart(replica, roles[replica])
            && let Some(&other) = replicas.iter().find(suits)
        {
            roles.swap(replica, other);
        }
    }
    roles
}

pub(super) fn run(targets: &[Target], options: &Options) -> Result<()> {
    let replicas = options.number("cluster-replicas").unwrap_or(0);
    let primary_count = targets.len() / (replicas + 1);
    ensure!(
        (PRIMARIES_MIN..=SLOTS).contains(&primary_count),
        "[ERR] A cluster needs {PRIMARIES_MIN} primaries. With {replicas} replicas each, that is {} nodes, and {} were given.",
        PRIMARIES_MIN * (replicas + 1),
        targets.len()
    );
    let mut nodes: Vec<Node> = Vec::new();
    for target in targets {
        let mut node = Node::open(target)?;
        node.ensure_empty()?;
        ensure!(
            nodes.iter().all(|it| it.me.id != node.me.id),
            "[ERR] Node {target} is given twice"
        );
        nodes.push(node);
    }

    say!(">>> Performing hash slots allocation on {} nodes...", nodes.len());
    let hosts: Vec<_> = targets.iter().map(|target| &*target.address.host).collect();
    let roles = choose_roles(&hosts, primary_count);
    let boundary = |primary: usize| ((primary * SLOTS + primary_count / 2) / primary_count) as u16;
    let mut slot_ranges =
        (0..primary_count).map(|primary| boundary(primary)..boundary(primary + 1));
    for (index, role) in roles.iter().enumerate() {
        match *role {
            Some(primary) => nodes[index].me.primary = Some(nodes[primary].me.id.clone()),
            None => nodes[index].me.slots.extend(slot_ranges.next().unwrap_or_default()),
        }
        check::describe(&nodes[index].me);
    }
    if roles.iter().zip(&hosts).any(|(role, &host)| role.is_some_and(|it| hosts[it] == host)) {
        say!("[WARNING] Some replicas are on the same host as their primary");
    }
    confirm("Can I set the above configuration?", options)?;

    say!(">>> Assigning slots and epochs, and introducing the nodes");
    let primaries: Vec<_> = nodes.iter().map(|node| node.me.primary.clone()).collect();
    for (epoch, node) in (1..).zip(&mut nodes) {
        if let (Some(first), Some(last)) = (node.me.slots.first(), node.me.slots.last()) {
            node.cluster(&format!("ADDSLOTSRANGE {first} {last}"))?;
        }
        // A node that was in a cluster before refuses. Nodes settle equal epochs by themselves.
        let _ = node.cluster(&format!("SET-CONFIG-EPOCH {epoch}"));
    }
    let (first, others) = nodes.split_at_mut(1);
    for node in others {
        node.meet(&mut first[0])?;
    }
    let mut cluster = Cluster { nodes, unreachable: Vec::new() };
    cluster.wait_for_agreement()?;
    for (node, primary) in cluster.nodes.iter_mut().zip(primaries) {
        if let Some(id) = primary {
            node.cluster(&format!("REPLICATE {id}"))?;
        }
    }
    cluster.wait_for_agreement()?;
    cluster.wait_until_up()?;
    check::run(&cluster)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_host_holds_two_primaries_or_a_whole_shard() {
        for hosts in ["aabbcc", "abcabc", "aaabbbccc", "aabbccdd", "abcdef", "aaabbcc"] {
            let hosts: Vec<_> = hosts.split("").filter(|host| !host.is_empty()).collect();
            let roles = choose_roles(&hosts, 3);
            let primaries = (0..hosts.len()).filter(|&node| roles[node].is_none());
            assert_eq!(primaries.map(|node| hosts[node]).collect::<String>(), "abc");
            for (node, primary) in roles.iter().enumerate() {
                assert!(primary.is_none_or(|it| hosts[it] != hosts[node]), "{hosts:?}: {roles:?}");
            }
        }
    }
}
