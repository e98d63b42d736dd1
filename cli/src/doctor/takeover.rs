//! What keeps Kermes from taking the place of a Redis or Valkey server.

use std::collections::BTreeMap;

use command::Manual;
use config::Directive;
use object::Limits;

use super::Level::{Blocker, Note, Warning};
use super::facts::Facts;
use super::{Report, listed};
use crate::info::number_part;
use crate::keyspace::length_of;
use crate::output::quoted;

/// The latest Valkey whose commands and formats Kermes has.
const VALKEY_VERSION: &str = "9.1";

pub(super) fn examine(facts: &Facts, manual: &Manual, limits: &Limits, report: &mut Report) {
    version(facts, manual, report);
    commands(facts, manual, report);
    types(facts, limits, report);
    modules(facts, report);
    settings(facts, report);
}

fn version(facts: &Facts, manual: &Manual, report: &mut Report) {
    let release = |text: &str| {
        Vec::from_iter(text.split('.').take(2).map(|part| part.parse().unwrap_or(0u32)))
    };
    let (product, own) = facts.info.product();
    let latest = if product == "Valkey" { VALKEY_VERSION } else { manual.redis_version() };
    if release(own) > release(latest) || release(own) < release("7.2") {
        let problem =
            format!("Kermes is tested with {product} 7.2 to {latest}, and this is {own}.");
        report.add(
            Warning,
            "version",
            problem,
            "Attach Kermes as a replica for a while before you switch.",
        );
    }
}

fn commands(facts: &Facts, manual: &Manual, report: &mut Report) {
    let is_lacking = |name: &str| manual.find(&Vec::from_iter(name.split('|'))).is_none();
    let used =
        facts.info.with_prefix("cmdstat_").filter(|(_, line)| number_part(line, "calls") > 0);
    let lacking: Vec<_> = used
        .filter(|(name, _)| is_lacking(name))
        .map(|(name, _)| name.to_uppercase().replace('|', " "))
        .collect();
    if !lacking.is_empty() {
        let problem = format!("Clients have used commands that Kermes lacks: {}.", listed(lacking));
        report.add(
            Blocker,
            "commands",
            problem,
            "Change those clients. After CONFIG RESETSTAT, this shows whether they still do.",
        );
    }
}

fn types(facts: &Facts, limits: &Limits, report: &mut Report) {
    let is_known = |kind: &str| {
        length_of(kind).is_some() || limits.module_types.iter().any(|it| it.name() == kind)
    };
    let foreign = facts.sample.iter().filter(|key| !is_known(&key.kind));
    let examples: BTreeMap<_, _> = foreign.map(|key| (&key.kind, quoted(&key.name))).collect();
    for (kind, key) in examples {
        let problem = format!("Kermes cannot hold keys of the type {kind}, such as {key}.");
        report.add(
            Blocker,
            "types",
            problem,
            format!("Delete them, or keep them in another server. SCAN 0 TYPE {kind} finds them."),
        );
    }
    let (seen, all) = (facts.sample.len(), facts.info.keys());
    if seen > 0 && (seen as u64) < all {
        let remedy = "To check every key: kermes-cli --rdb - | kermes-cli doctor -";
        report.add(
            Note,
            "sample",
            format!("The types of {seen} of {all} keys were looked at."),
            remedy,
        );
    }
}

fn modules(facts: &Facts, report: &mut Report) {
    // Valkey's Lua and Redis's vector sets are built in, and store nothing unless they are used.
    let loaded: Vec<_> =
        facts.modules.iter().filter(|name| !matches!(&***name, "lua" | "vectorset")).collect();
    if !loaded.is_empty() {
        let problem = format!("Kermes has no modules, and this server loads {}.", listed(loaded));
        report.add(
            Warning,
            "modules",
            problem,
            "If no client uses them, start Kermes with ignore-modules yes.",
        );
    }
}

fn settings(facts: &Facts, report: &mut Report) {
    let (mut unknown, mut idle) = (Vec::new(), Vec::new());
    for (name, value) in &facts.settings {
        let Some(directive) = Directive::find(name.as_bytes()) else {
            unknown.push(name);
            continue;
        };
        if value.is_empty() {
            continue;
        }
        if let Err(reason) = directive.check(value.as_bytes()) {
            let problem = format!("Kermes refuses this server's value of {name}: {reason}.");
            report.add(
                Blocker,
                "settings",
                problem,
                "Change that line in the configuration that Kermes gets.",
            );
        } else if directive.name() == name && directive.is_set_in_vain(value.as_bytes()) {
            idle.push(name);
        }
    }
    if !unknown.is_empty() {
        let problem = format!("Kermes does not know these settings: {}.", listed(unknown));
        report.add(Warning, "unknown-settings", problem, "Take them out of its configuration if they are there. ignore-modules yes skips those of modules.");
    }
    if !idle.is_empty() {
        let problem = format!(
            "These settings are accepted by Kermes, and have no effect there: {}.",
            listed(idle)
        );
        report.add(Note, "idle-settings", problem, "Nothing, unless you rely on one of them.");
    }
}
