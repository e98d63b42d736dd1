//! Our commands, directives and `INFO` fields, beside the real 7.2's. A command that it lacks is
//! held against Redis 8.8, or else Valkey 9.1.

use std::collections::{BTreeMap, BTreeSet};

use kermes_tests::{Connection, Frame, REAL_SERVERS, Server, show};

fn text(frame: &Frame) -> String {
    String::from_utf8_lossy(frame.as_bytes().unwrap()).into_owned()
}

fn both() -> [Server; 2] {
    [Server::start(&[]), Server::start_real(&[])]
}

/// Each command and subcommand with all that `COMMAND` says of it, but for notes in prose.
fn commands(mut client: Connection) -> BTreeMap<String, String> {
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

fn differences(ours: &BTreeMap<String, String>, real: &BTreeMap<String, String>) -> Vec<String> {
    let names: BTreeSet<_> = ours.keys().chain(real.keys()).collect();
    let differing = names.into_iter().filter(|&name| ours.get(name) != real.get(name));
    differing
        .map(|name| format!("{name}:\n  ours {:?}\n  real {:?}", ours.get(name), real.get(name)))
        .collect()
}

#[test]
#[ignore = "needs the real servers"]
fn commands_have_the_same_arity_flags_categories_tips_and_keys() {
    let [mut ours, mut real] = both().map(|server| commands(server.connect()));
    // It is Kermes's own.
    ours.retain(|name, _| !name.starts_with("explain"));
    for newer in &REAL_SERVERS[1..] {
        let mut added = commands(Server::prepare_real(newer, &[]).started().connect());
        added.retain(|name, _| ours.contains_key(name) && !real.contains_key(name));
        real.extend(added);
    }
    let differences = differences(&ours, &real);
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn directives_have_the_same_names_and_defaults() {
    let [mut ours, real] = both().map(|server| {
        let reply = server.connect().call_args(&["CONFIG", "GET", "*"]);
        let pairs =
            reply.as_slice().unwrap().chunks(2).map(|pair| (text(&pair[0]), text(&pair[1])));
        let differing = [
            "dir",
            "port",
            "propagation-error-behavior",
            "maxmemory-clients",
            "disable-thp",
            "activedefrag",
            "active-defrag-ignore-bytes",
            "active-defrag-threshold-lower",
            "active-defrag-threshold-upper",
        ];
        pairs.filter(|(name, _)| !differing.contains(&&**name)).collect::<BTreeMap<_, _>>()
    });
    // Kermes has directives of its own, and the real server may have been built without TLS.
    ours.retain(|name, _| real.contains_key(name));
    let differences = differences(&ours, &real);
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn info_has_every_field() {
    let [ours, real] = both().map(|server| {
        let info = text(&server.connect().call_args(&["INFO"]));
        info.lines().map(|line| line.split(':').next().unwrap().to_owned()).collect::<BTreeSet<_>>()
    });
    assert_eq!(real.difference(&ours).collect::<Vec<_>>(), [""; 0]);
}
