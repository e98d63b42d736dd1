//! Nodes that restart at other addresses.

mod net;

use kermes_cluster::Transport;
use net::{Net, TIMEOUT_MS, ip};
use proptest::prelude::*;
use rand::seq::SliceRandom;

fn restart_all_at(net: &mut Net, places: &[usize], password: Option<&str>) {
    (0..places.len()).for_each(|number| net.stop(number));
    for (number, &place) in places.iter().enumerate() {
        net.hosts[number].ip = ip(place);
    }
    (0..places.len()).for_each(|number| net.restart(number, password));
}

fn announce_names(net: &mut Net) {
    for (number, host) in net.hosts.iter_mut().enumerate() {
        let mut settings = host.cluster.settings().clone();
        settings.hostname = format!("node-{number}");
        host.cluster.configure(settings);
    }
    net.run_for(2 * TIMEOUT_MS);
}

fn password() -> impl Strategy<Value = Option<&'static str>> {
    prop::sample::select(vec![None, Some("hush")])
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn at_each_others_addresses_they_heal_unaided(seed: u64, count in 2..7usize, password in password()) {
        let mut net = Net::form(seed, &vec![password; count]);
        let mut places = Vec::from_iter(0..count);
        places.shuffle(&mut net.rng);
        restart_all_at(&mut net, &places, password);
        net.wait_until_whole();
    }

    #[test]
    fn at_any_addresses_they_heal_once_one_has_met_the_rest(seed: u64, password in password()) {
        let mut net = Net::form(seed, &[password; 6]);
        let mut places = Vec::from_iter(0..16);
        places.shuffle(&mut net.rng);
        restart_all_at(&mut net, &places[..6], password);
        net.run_for(seed % (3 * TIMEOUT_MS));
        (1..6).for_each(|number| net.meet(0, number));
        net.wait_until_whole();
    }

    #[test]
    fn they_heal_through_the_one_that_stayed(seed: u64, password in password()) {
        let mut net = Net::form(seed, &[password; 5]);
        restart_all_at(&mut net, &[0, 11, 12, 13, 14], password);
        net.wait_until_whole();
    }

    #[test]
    fn at_new_addresses_they_heal_from_their_names_before_any_is_suspected(seed: u64, password in password()) {
        let mut net = Net::form(seed, &[password; 4]);
        announce_names(&mut net);
        restart_all_at(&mut net, &[10, 11, 12, 13], password);
        net.names.extend((0..4).map(|number| (format!("node-{number}"), ip(10 + number))));
        prop_assert!(net.wait_until_whole() < TIMEOUT_MS);
    }
}

#[test]
fn a_name_that_leads_to_another_cluster_changes_neither() {
    let mut net = Net::form(1, &[None; 3]);
    announce_names(&mut net);
    let other = net.add(None);
    net.names.insert("node-2".into(), ip(other));
    net.stop(2);
    net.run_for(3 * TIMEOUT_MS);
    assert!(net.hosts[other].cluster.info().contains("ping_received"));
    assert!(net.hosts[other].cluster.info().contains("cluster_known_nodes:1\r"));
    let view = net.hosts[0].cluster.describe_nodes(Transport::Plain);
    assert!(view.lines().count() == 3 && view.contains("10.0.0.3:"), "{view}");
}

#[test]
fn two_that_lost_each_others_address_find_each_other_when_both_are_back() {
    let mut net = Net::form(2, &[None; 2]);
    let other = net.add(None);
    for number in [0, 1] {
        (net.hosts[other].ip, net.hosts[number].ip) = (ip(number), ip(100));
        net.hosts[number].is_up = false;
        net.cut(number);
        net.run_for(1000);
        assert!(net.hosts[1 - number].cluster.describe_nodes(Transport::Plain).contains("noaddr"));
        net.hosts[number].ip = ip(number);
        net.hosts[1 - number].is_up = false;
        net.hosts[number].is_up = true;
    }
    net.stop(other);
    net.hosts[0].is_up = true;
    net.wait_until_whole();
}
