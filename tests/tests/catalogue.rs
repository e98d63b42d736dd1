//! Our commands, directives and the fields of our reports, beside those of Redis 8.8 and Valkey 9.1.

use std::collections::{BTreeMap, BTreeSet};

use kermes_tests::{Connection, Frame, REAL_SERVERS, Server, show};

fn text(frame: &Frame) -> String {
    String::from_utf8_lossy(frame.as_bytes().unwrap()).into_owned()
}

/// What `ask` finds on our server, and on the real ones. Where those differ, it is Redis's.
fn ours_and_real(ask: fn(Connection) -> Facts) -> [Facts; 2] {
    let of_real = |variable| ask(Server::prepare_real(variable, &[]).started().connect());
    let (mut real, mut redis) = (of_real(REAL_SERVERS[2]), of_real(REAL_SERVERS[1]));
    // It also takes Valkey's `NO ONE`.
    redis.remove("cluster|replicate");
    real.extend(redis);
    [ask(Server::start(&[]).connect()), real]
}

type Facts = BTreeMap<String, String>;

/// Each command and subcommand with all that `COMMAND` says of it, but for notes in prose.
fn commands(mut client: Connection) -> Facts {
    let mut pending = client.call_args(&["COMMAND"]).as_slice().unwrap().to_vec();
    let mut found = BTreeMap::new();
    while let Some(command) = pending.pop() {
        let [name, facts @ .., specs, children] = command.as_slice().unwrap() else { panic!() };
        pending.extend_from_slice(children.as_slice().unwrap());
        let fields =
            specs.as_slice().unwrap().iter().flat_map(|spec| spec.as_slice().unwrap().chunks(2));
        let specs = fields.filter(|field| text(&field[0]) != "notes").flatten();
        found.insert(text(name), facts.iter().chain(specs).map(show).collect::<Vec<_>>().join(" "));
    }
    found
}

fn differences(ours: &Facts, real: &Facts) -> Vec<String> {
    let names: BTreeSet<_> = ours.keys().chain(real.keys()).collect();
    let differing = names.into_iter().filter(|&name| ours.get(name) != real.get(name));
    differing
        .map(|name| format!("{name}:\n  ours {:?}\n  real {:?}", ours.get(name), real.get(name)))
        .collect()
}

/// Whether the name has to do with modules, the cluster, TLS or ACL, which have tests of their own.
fn is_tested_elsewhere(name: &str) -> bool {
    let topics = "module vset- Cluster cluster slot availability tls TLS acl hide-user-data";
    topics.split(' ').any(|topic| name.contains(topic))
}

fn assert_same(ours: &Facts, real: &Facts) {
    let differences = differences(ours, real);
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
#[ignore = "needs the real servers"]
fn commands_have_the_same_arity_flags_categories_tips_and_keys() {
    let [mut ours, mut real] = ours_and_real(commands);
    // It is Kermes's own.
    ours.retain(|name, _| !name.starts_with("explain"));
    real.retain(|name, _| {
        ours.contains_key(name) || !(name.starts_with('V') || is_tested_elsewhere(name))
    });
    // Subscriptions do not count towards `maxmemory`, and a sentinel needs one on a full server too.
    for (_, facts) in real.iter_mut().filter(|it| it.0.ends_with("subscribe")) {
        *facts = facts.replace("denyoom, ", "");
    }
    assert_same(&ours, &real);
}

#[test]
#[ignore = "needs the real servers"]
fn directives_have_the_same_names_and_defaults() {
    const OTHER_DEFAULTS: &str = "dir port propagation-error-behavior maxmemory-clients disable-thp \
        activedefrag active-defrag-ignore-bytes active-defrag-threshold-lower \
        active-defrag-threshold-upper max-new-connections-per-cycle max-new-tls-connections-per-cycle";
    let [mut ours, mut real] = ours_and_real(|mut client| {
        let reply = client.call_args(&["CONFIG", "GET", "*"]);
        let pairs =
            reply.as_slice().unwrap().chunks(2).map(|pair| (text(&pair[0]), text(&pair[1])));
        pairs.filter(|(name, _)| OTHER_DEFAULTS.split(' ').all(|other| other != name)).collect()
    });
    ours.retain(|name, _| real.contains_key(name));
    real.retain(|name, _| ours.contains_key(name) || !is_tested_elsewhere(name));
    assert_same(&ours, &real);
}

#[test]
#[ignore = "needs the real servers"]
fn reports_have_every_field() {
    let [ours, real] = ours_and_real(|mut client| {
        let mut names = Vec::new();
        for (request, between, after_name) in
            [("INFO everything", '\n', ':'), ("CLIENT INFO", ' ', '=')]
        {
            let report = text(&client.try_call(request).unwrap());
            let fields = report.split(between).map(|field| field.split(after_name).next().unwrap());
            names.extend(fields.map(|name| name.trim().to_owned()));
        }
        for request in ["MEMORY STATS", "HELLO"] {
            let report = client.try_call(request).unwrap();
            names.extend(report.as_slice().unwrap().iter().step_by(2).map(text));
        }
        names.into_iter().map(|name| (name, String::new())).collect()
    });
    // Clients would take Kermes for Valkey by the first two. The rest depend on what has been done.
    let may_lack =
        ["server_name", "valkey_", "cmdstat_", "latency_percentiles_", "errorstat_", "db.0"];
    let missing = real.keys().filter(|name| {
        !ours.contains_key(*name)
            && !is_tested_elsewhere(name)
            && !may_lack.iter().any(|start| name.starts_with(start))
    });
    assert_eq!(missing.collect::<Vec<_>>(), [""; 0]);
}
