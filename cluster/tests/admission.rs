//! Who is let in on the bus, and what the others get.

mod net;

use std::collections::BTreeSet;

use kermes_cluster::{Cluster, NodeId, Settings};
use net::{End, HEADER_LEN, Net, TIMEOUT_MS, ip};
use proptest::prelude::*;
use rand::Rng;
use rand::seq::SliceRandom;

const OLD: Option<&str> = Some("old password");
const NEW: Option<&str> = Some("new password");

/// A well-formed message of that kind, whose sender claims all slots under a great epoch.
fn forged(kind: u16, sender: NodeId, subject: NodeId) -> Vec<u8> {
    let mut bytes = vec![0; HEADER_LEN];
    bytes[..4].copy_from_slice(b"RCmb");
    for (at, number) in
        [(8, 1), (10, 6379), (12, kind), (22, 99), (30, 99), (2248, 16379), (2250, 1)]
    {
        bytes[at..at + 2].copy_from_slice(&u16::to_be_bytes(number));
    }
    bytes[40..80].copy_from_slice(sender.as_ref());
    bytes[80..2128].fill(0xff);
    match kind {
        3 => bytes.extend(subject.as_ref()),
        4 | 10 => bytes.extend(b"\0\0\0\x01\0\0\0\x01ab"),
        7 => bytes.extend([&99u64.to_be_bytes(), subject.as_ref(), &[0xff; 2048]].concat()),
        _ => {}
    }
    let len = bytes.len() as u32;
    bytes[4..8].copy_from_slice(&len.to_be_bytes());
    bytes
}

/// Whether it is a ping, pong or meet that tells of no other node.
fn is_bare(message: &[u8]) -> bool {
    matches!(message[12..16], [0, 0..=2, 0, 0])
}

/// The challenge in a message, and how many proofs follow it.
fn offer(message: &[u8]) -> Option<(&[u8], u8)> {
    let at = message[HEADER_LEN..].windows(4).rposition(|it| it == b"KP\0\0")? + HEADER_LEN + 4;
    Some((&message[at + 2..at + 34], message[at + 1]))
}

/// What a node believes, without the times.
fn beliefs(cluster: &Cluster) -> String {
    let nodes = cluster.nodes().map(|node| {
        let (id, address, epoch) = (node.id(), node.address(), node.config_epoch());
        format!("{id} {address:?} {epoch} {} {}\n", node.slots().len(), node.has_failed())
    });
    let count = cluster.info().lines().find(|line| line.contains("known")).unwrap().to_owned();
    format!("{} {count} {}", cluster.current_epoch(), String::from_iter(nodes))
}

/// The messages that `from` has sent on a link that it dialled and proved itself on, for each link.
fn recordings(net: &Net, from: usize) -> Vec<Vec<Vec<u8>>> {
    let sent = net.sent.iter().filter(|(end, _)| end.0 == from).map(|(_, sent)| sent.clone());
    sent.filter(|sent| sent[0][13] != 1 && sent.len() > 2).collect()
}

/// Stops host 2, takes its address, and returns the link that host 0 dials to it.
fn take_the_address_of_2(net: &mut Net) -> End {
    net.stop(2);
    net.trap = Some((ip(2), Vec::new()));
    net.run_for(1000);
    *net.trap.as_ref().unwrap().1.iter().find(|end| end.0 == 0).unwrap()
}

#[test]
fn a_node_with_the_password_joins_by_its_own_meet_and_no_other_does() {
    for (password, joins) in [(OLD, true), (NEW, false), (None, false)] {
        let mut net = Net::form(1, &[OLD; 3]);
        let (newcomer, before) = (net.add(password), beliefs(&net.hosts[0].cluster));
        net.meet(newcomer, 0);
        net.run_for(3 * TIMEOUT_MS);
        assert_eq!(net.audience_of(1).contains(&newcomer), joins);
        assert_eq!(net.hosts[newcomer].cluster.nodes().count(), if joins { 4 } else { 1 });
        assert_eq!(beliefs(&net.hosts[0].cluster) == before, !joins);
        let step = "send CLUSTER MEET 10.0.0.4 6379 16379";
        assert_eq!(net.hosts[0].log.matches(step).count(), usize::from(!joins));
        assert_eq!(net.hosts[newcomer].log.contains("does not admit this node"), password == NEW);

        net.meet(0, newcomer);
        net.meet(newcomer, 0);
        net.wait_until_whole();
        assert_eq!(net.audience_of(1), [0, 2, 3]);
    }
}

#[test]
fn no_message_of_an_outsider_counts_under_any_id() {
    // Host 3 is a member that cannot prove anything, as a real server is.
    let mut net = Net::form(2, &[OLD, OLD, OLD, None]);
    net.stop(2);
    let before = beliefs(&net.hosts[0].cluster);
    let unknown = NodeId::parse(&[b'7'; 40]).unwrap();
    for sender in [unknown, net.id(0), net.id(1), net.id(2), net.id(3)] {
        for kind in 0..12 {
            let (end, message) = (net.dial(0), forged(kind, sender, net.id(1)));
            assert!(net.inject(end, &message.repeat(3)).is_empty(), "{sender} {kind}");
            assert_eq!(beliefs(&net.hosts[0].cluster), before, "{sender} {kind}");
        }
    }
    assert!(net.hosts[0].delivered.is_empty());
    assert_eq!(net.audience_of(0), [1, 3]);

    // The same messages do count where there is no password.
    let mut net = Net::form(2, &[None; 2]);
    let (end, message) = (net.dial(0), forged(4, net.id(1), unknown));
    net.inject(end, &message);
    assert_eq!((net.hosts[0].delivered.len(), net.hosts[0].cluster.current_epoch()), (1, 99));
}

#[test]
fn who_takes_a_members_address_is_told_nothing() {
    let mut net = Net::form(3, &[OLD; 3]);
    let end = take_the_address_of_2(&mut net);
    let (before, pong) = (beliefs(&net.hosts[0].cluster), forged(1, net.id(2), net.id(2)));
    net.audience_of(0);
    net.inject(end, &pong);
    net.audience_of(0);
    assert_eq!(beliefs(&net.hosts[0].cluster), before);
    let ends = &net.trap.as_ref().unwrap().1;
    assert!(ends.iter().flat_map(|end| &net.sent[end]).all(|message| is_bare(message)));
}

#[test]
fn a_recorded_exchange_opens_no_link_also_after_a_restart() {
    let mut net = Net::form(4, &[OLD; 2]);
    let recorded = recordings(&net, 1);
    assert!(recorded.iter().any(|sent| offer(&sent[1]).unwrap().1 > 0));
    net.stop(1);
    // Links are numbered as before, and so meet the recording of their own number.
    net.restart(0, OLD);
    for sent in recorded.iter().cycle().take(50) {
        let end = net.dial(0);
        let answers = net.inject(end, &sent.concat());
        assert!(answers.iter().all(|it| is_bare(it) && offer(it).unwrap().1 == 0));
    }
    assert!(!net.hosts[0].cluster.info().contains("ping_received"));
}

#[test]
fn a_proof_cannot_be_sent_back_or_passed_on() {
    // The stranger has node 0 prove itself, in answer to the challenge of node 0 or of node 1.
    for (victim, claimed) in [(0, 2), (0, 0), (1, 1)] {
        let mut net = Net::form(5, &[OLD; 3]);
        let dialled = take_the_address_of_2(&mut net);
        let renamed =
            |message: &[u8], id: NodeId| [&message[..40], id.as_ref(), &message[80..]].concat();
        let name = net.id(if victim == 0 { claimed } else { 0 });
        let (accepted, hello) = (net.dial(victim), renamed(&net.sent[&dialled][0], name));
        let challenge = renamed(&net.inject(accepted, &hello)[0], net.id(claimed));
        let answer = net.inject(dialled, &challenge).pop().unwrap();
        assert_eq!(offer(&answer).unwrap().1 > 0, claimed == 2);
        let replies = net.inject(accepted, &renamed(&answer, name));
        assert!(replies.iter().all(|it| is_bare(it) && offer(it).unwrap().1 == 0));

        let mut echo = renamed(&answer, net.id(claimed));
        echo[13] = 1;
        net.audience_of(0);
        assert!(net.inject(dialled, &echo).iter().all(|it| is_bare(it)));
    }
}

#[test]
fn challenges_depend_on_the_entropy_and_never_repeat() {
    let hello = recordings(&Net::form(6, &[OLD; 2]), 1)[0][0].clone();
    let mut challenges = BTreeSet::new();
    for entropy in 0..10 {
        let mut net = Net::new(0);
        net.add(None);
        net.hosts[0].cluster.set_password(Some(b"same"), [entropy; 32]);
        for _ in 0..10 {
            let end = net.dial(0);
            assert!(challenges.insert(offer(&net.inject(end, &hello)[0]).unwrap().0.to_vec()));
        }
    }
}

#[test]
fn a_peer_that_skips_the_extension_is_sent_it_once_a_link() {
    let net = Net::form(7, &[OLD, None]);
    let counts = net.sent.values().map(|sent| sent.iter().filter(|it| offer(it).is_some()).count());
    assert_eq!(counts.max(), Some(1));
}

#[test]
fn once_proved_always_until_one_meet() {
    let mut net = Net::form(8, &[OLD; 4]);
    (0..3).for_each(|number| net.restart(number, OLD));
    net.restart(3, None);
    net.run_for(2 * TIMEOUT_MS);
    assert_eq!((net.audience_of(0), net.audience_of(3)), (vec![1, 2], vec![]));
    assert!(net.hosts[1].log.contains("has proved before"));

    net.meet(0, 3);
    net.wait_until_whole();
    (0..3).for_each(|number| net.restart(number, OLD));
    net.wait_until_whole();

    net.restart(3, OLD);
    net.wait_until_whole();
    net.restart(3, None);
    net.run_for(TIMEOUT_MS);
    assert_eq!(net.audience_of(1), [0, 2]);
}

#[test]
fn a_meet_with_a_node_that_proves_it_waives_nothing() {
    let mut net = Net::form(9, &[OLD; 3]);
    net.meet(0, 2);
    net.run_for(1000);
    net.restart(2, None);
    net.run_for(1000);
    assert_eq!(net.audience_of(0), [1]);
}

#[test]
fn a_restricted_bus_keeps_its_members_wherever_they_go_and_takes_others_by_meet() {
    let mut net = Net::form(10, &[None; 3]);
    let newcomer = net.add(None);
    net.hosts.iter_mut().for_each(|host| host.is_protected = true);
    net.hosts[1].ip = ip(50);
    (0..3).for_each(|number| net.restart(number, None));
    net.meet(newcomer, 0);
    net.run_for(3 * TIMEOUT_MS);
    assert_eq!(net.audience_of(0), [1, 2]);
    assert!(net.hosts[0].log.contains("protected mode"));
    net.meet(newcomer, 0);
    net.meet(0, newcomer);
    net.wait_until_whole();
}

#[test]
fn a_damaged_key_in_the_file_is_named_and_not_shown() {
    let conf = Net::form(11, &[OLD; 2]).hosts.remove(0).conf;
    let read = |text: &str| Cluster::from_conf(text, Settings::default(), 0);
    let line = conf.lines().find(|line| line.starts_with("vars proved:")).unwrap();
    assert!(read(&conf).unwrap().to_conf().contains(line));
    let error = read(&conf.replace(line, &line[..line.len() - 1])).unwrap_err().to_string();
    assert_eq!(
        error,
        format!("line 3: the key of node {} is not 64 hexadecimal digits", &line[12..52])
    );
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    /// From none to the first is also how an upgrade looks.
    #[test]
    fn passwords_change_node_by_node_without_a_split_and_the_old_one_is_void(seed: u64) {
        let (mut net, mut passwords) = (Net::form(seed, &[None; 4]), [None; 4]);
        let mut stale_conf = String::new();
        for password in [Some("first"), OLD, NEW] {
            stale_conf = net.hosts[3].conf.clone();
            let mut order = [0, 1, 2, 3];
            order.shuffle(&mut net.rng);
            for number in order {
                passwords[number] = password;
                match net.rng.random() {
                    true => net.restart(number, password),
                    false => net.set_password(number, password),
                }
                net.wait_until_whole();
                let other = net.rng.random_range(0..4);
                match net.rng.random() {
                    true => net.restart(other, passwords[other]),
                    false => net.cut(other),
                }
                net.wait_until_whole();
                prop_assert_eq!(net.audience_of(other).len(), 3);
            }
        }
        prop_assert!(net.hosts.iter().all(|host| !host.log.contains("Refusing")));
        net.stop(3);
        net.hosts[3].conf = stale_conf;
        net.restart(3, OLD);
        net.run_for(1000);
        prop_assert_eq!(net.audience_of(0), [1, 2]);
    }
}
