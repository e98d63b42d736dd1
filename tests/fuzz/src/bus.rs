//! A cluster's messages and its `nodes.conf`. The node is the state machine alone: it asks for
//! connections, and nobody makes them.

use std::iter;
use std::net::Ipv4Addr;

use cluster::{Action, Cluster, Failover, Settings, Time};

use crate::{Inputs, piece_len};

/// The file of one of three nodes: two primaries, and a replica of the first.
fn conf_of(node: usize) -> String {
    let [a, b, c] = ["a", "b", "c"].map(|digit| digit.repeat(40));
    let me = |number| if number == node { "myself," } else { "" };
    let transfers = if node == 0 { format!(" [5->-{c}] [300-<-{c}]") } else { String::new() };
    format!(
        "{a} 127.0.0.1:1@11,,shard-id={a} {}master - 0 0 7 connected 0-99 200{transfers}\n\
         {b} 127.0.0.1:2@12,b.example,tls-port=4,nodename=bee,shard-id={a} {}slave {a} 0 0 7 connected\n\
         {c} 127.0.0.1:3@13,,shard-id={c} {}master - 0 0 3 connected 100-199 201-16383\n\
         vars currentEpoch 9 lastVoteEpoch 8\n",
        me(0),
        me(1),
        me(2)
    )
}

fn read(conf: &str) -> Result<Cluster, cluster::ConfError> {
    let mut node = Cluster::from_conf(conf, Settings::default(), 1)?;
    node.set_time(Time { uptime_ms: 1000, unix_ms: 1_700_000_000_000 });
    Ok(node)
}

/// Lets some ticks pass, in which each connection succeeds. Returns all that the node asked for.
fn live(node: &mut Cluster) -> Vec<Action> {
    let mut actions = Vec::new();
    for now_ms in [1100, 2200, 20_000] {
        node.set_time(Time { uptime_ms: now_ms, unix_ms: 1_700_000_000_000 + now_ms });
        node.tick();
        while let Some(action) = node.poll_action() {
            if let Action::Connect { link, .. } = action {
                node.connected(link);
            }
            actions.push(action);
        }
    }
    actions
}

/// A node that could not read its own file would never start again.
fn assert_can_restart(node: &Cluster) {
    let conf = node.to_conf();
    read(&conf).unwrap_or_else(|error| panic!("{error}, in:\n{conf}"));
}

/// It does not matter where the bytes are cut, and no message spoils the node's file.
pub(crate) fn bus(input: &[u8]) -> bool {
    let conf = conf_of(input.last().map_or(0, |byte| usize::from(byte % 2)));
    let [whole, split] = [input.len().max(1), 150 * piece_len(input)].map(|len| {
        let mut node = read(&conf).unwrap();
        let link = node.accepted(Ipv4Addr::LOCALHOST.into(), Ipv4Addr::LOCALHOST.into());
        input.chunks(len).for_each(|piece| node.received(link, piece));
        let actions: Vec<_> = iter::from_fn(|| node.poll_action()).collect();
        (!actions.contains(&Action::Close(link)), actions, node)
    });
    assert_eq!((whole.1, whole.2.to_conf()), (split.1, split.2.to_conf()));
    let mut node = whole.2;
    live(&mut node);
    assert_can_restart(&node);
    whole.0
}

pub(crate) fn bus_seeds() -> Inputs {
    let mut actions = Vec::new();
    for number in 0..3 {
        let mut node = read(&conf_of(number)).unwrap();
        node.meet(Ipv4Addr::LOCALHOST.into(), 4, 14);
        actions.extend(live(&mut node));
        node.publish(b"channel", b"message");
        node.publish_to_shard(b"channel", b"message");
        let _ = node.forget(&[b'c'; 40]);
        let _ = node.start_failover(Failover::Force);
        actions.extend(live(&mut node));
    }
    let sent = |action| if let Action::Send(_, bytes) = action { Some(bytes.into()) } else { None };
    let messages: Inputs = actions.into_iter().filter_map(sent).collect();
    messages.chunks(2).map(<[_]>::concat).chain(messages.clone()).collect()
}

/// A file that was accepted is written so that it reads the same, and the node can run on it.
pub(crate) fn nodes_conf(input: &[u8]) -> bool {
    let Ok(mut node) = read(&String::from_utf8_lossy(input)) else { return false };
    let written = node.to_conf();
    assert_eq!(read(&written).map(|node| node.to_conf()), Ok(written));
    live(&mut node);
    assert_can_restart(&node);
    true
}

pub(crate) fn nodes_conf_seeds() -> Inputs {
    (0..3).map(|node| conf_of(node).into()).collect()
}
