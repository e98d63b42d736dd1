//! What would lose data or stall on a server of any make.

use object::number::human_bytes;

use super::Level::{Danger, Note, Warning};
use super::facts::Facts;
use super::{Report, listed};
use crate::info::number_part;
use crate::keyspace::unit_of;
use crate::output::quoted;

/// Reading all of such a value takes about as long as a slow command does.
const BIG_ELEMENTS: u64 = 500_000;
const BIG_STRING_BYTES: u64 = 50 << 20;
const SLOW_MICROSECONDS: u64 = 100_000;
/// Below this, the ratios of memory say more about the program than about the data.
const MEMORY_BYTES_MIN: u64 = 256 << 20;

pub(super) fn examine(facts: &Facts, report: &mut Report) {
    for check in [persistence, replication, memory, stalls, clients] {
        check(facts, report);
    }
    if !facts.refused.is_empty() {
        let problem = format!(
            "Some checks were left out, because the server refused {}.",
            listed(facts.refused.clone())
        );
        report.add(Note, "refused", problem, "Run this as a user that may use those commands.");
    }
}

fn persistence(facts: &Facts, report: &mut Report) {
    let info = &facts.info;
    for (field, what) in [
        ("rdb_last_bgsave_status", "save"),
        ("aof_last_write_status", "write to the AOF"),
        ("aof_last_bgrewrite_status", "rewrite of the AOF"),
    ] {
        if info.text(field) == "err" {
            let problem = format!(
                "The last {what} failed, so the files fall behind, and writes may be refused."
            );
            report.add(
                Danger,
                "disk-failure",
                problem,
                "The server's log has the cause. Look at the room and the permissions in dir.",
            );
        }
    }
    let (has_aof, is_cache) =
        (info.number("aof_enabled") == 1, info.text("maxmemory_policy").starts_with("allkeys"));
    let turn_on = "CONFIG SET appendonly yes, and then CONFIG REWRITE.";
    match (has_aof, facts.setting("save")) {
        (false, _) if info.is_replica() && facts.setting("save") == Some("") => {
            report.add(
                Warning,
                "no-persistence",
                "This replica saves nothing, and would save nothing as a primary either.",
                turn_on,
            );
        }
        (false, Some("")) if is_cache && info.number("maxmemory") > 0 => {
            report.add(
                Note,
                "no-persistence",
                "Nothing is saved, so this cache is empty after a restart.",
                format!("If that matters: {turn_on}"),
            );
        }
        (false, Some("")) => {
            let is_copied = !info.is_kermes() && info.number("connected_slaves") > 0;
            let more = if is_copied { ", and the replicas then copy the empty server" } else { "" };
            report.add(
                Danger,
                "no-persistence",
                format!("Nothing is saved: a restart loses every key{more}."),
                turn_on,
            );
        }
        (false, Some(_)) if !info.is_replica() => {
            let problem = "There is no AOF: a crash loses the writes since the last save.";
            report.add(Warning, "no-aof", problem, turn_on);
        }
        _ => {}
    }
    if has_aof && facts.setting("appendfsync") == Some("no") {
        let problem = "The AOF is never synced: a power cut loses about half a minute of writes.";
        report.add(Warning, "no-fsync", problem, "CONFIG SET appendfsync everysec.");
    }
    if has_aof && facts.setting("auto-aof-rewrite-percentage") == Some("0") {
        let problem = "The AOF is never rewritten, so it grows until the disk is full.";
        report.add(
            Warning,
            "no-rewrite",
            problem,
            "CONFIG SET auto-aof-rewrite-percentage 100, or run BGREWRITEAOF on a schedule.",
        );
    }
    if let count @ 1.. = info.number("aof_delayed_fsync") {
        let problem = format!("The disk has been too slow for the AOF {count} times.");
        report.add(
            Warning,
            "slow-disk",
            problem,
            "Put dir on a faster disk, or on one that nothing else uses.",
        );
    }
}

fn replication(facts: &Facts, report: &mut Report) {
    let info = &facts.info;
    if let damage @ ("missed-write" | "inconsistent") = info.text("replica_damage") {
        let problem =
            format!("This replica could not apply a write ({damage}), and will not be promoted.");
        report.add(
            Danger,
            "replica-damaged",
            problem,
            "Its log names the command. A full sync mends it.",
        );
    }
    if info.is_replica() && info.text("master_link_status") != "up" {
        let primary = format!("{}:{}", info.text("master_host"), info.text("master_port"));
        match info.number("master_sync_in_progress") {
            1 => report.add(
                Warning,
                "replica-syncing",
                format!("This replica is copying {primary}, and cannot take over yet."),
                "Wait for the sync to end.",
            ),
            _ => report.add(
                Danger,
                "link-down",
                format!(
                    "The link to the primary {primary} is down, so this replica's data is stale."
                ),
                "Its log has the cause. Look at the primary, the network and masterauth.",
            ),
        }
    }
    if info.is_replica() && facts.setting("replica-read-only") == Some("no") {
        let problem = "This replica takes writes, which its next full sync discards.";
        report.add(Warning, "writable-replica", problem, "CONFIG SET replica-read-only yes.");
    }
    let is_idle_node = info.is_cluster_node() && info.keys() == 0;
    if !info.is_replica() && info.number("connected_slaves") == 0 && !is_idle_node {
        let problem = "There is no replica: if the machine or its disk is lost, so is all that no backup holds.";
        report.add(
            Warning,
            "no-replica",
            problem,
            "Add a replica on another machine, and take backups with --rdb or --cluster backup.",
        );
    }
    if matches!(info.text("master_standing"), "awaiting_replicas" | "behind") {
        let problem =
            "This primary has restarted and holds writes back, since a replica may have more data.";
        report.add(Danger, "holding-writes", problem, "Start its replicas. If it has loaded a backup on purpose, CONFIG SET restored-data-wins yes.");
    }
    let wanted =
        facts.setting("min-replicas-to-write").and_then(|count| count.parse().ok()).unwrap_or(0);
    let good =
        info.text("min_slaves_good_slaves").parse::<u64>().ok().filter(|_| !info.is_replica());
    if let Some(good) = good.filter(|&good| good < wanted) {
        let problem = format!(
            "Writes are refused: min-replicas-to-write is {wanted}, and {good} replicas keep up."
        );
        report.add(
            Danger,
            "too-few-replicas",
            problem,
            "Bring the replicas back, or lower that setting.",
        );
    }
    for (_, line) in info.numbered("slave").filter(|(_, line)| number_part(line, "lag") > 10) {
        let (ip, port) = (crate::info::part(line, "ip").unwrap_or("?"), number_part(line, "port"));
        let problem = format!(
            "The replica {ip}:{port} has confirmed nothing for {} seconds.",
            number_part(line, "lag")
        );
        report.add(
            Warning,
            "replica-lag",
            problem,
            "A failover to it would lose the writes since. Look at its load and its network.",
        );
    }
    // Each new replica asks in vain once.
    if info.number("sync_partial_err") > info.number("connected_slaves").max(1) {
        let (count, size) =
            (info.number("sync_partial_err"), human_bytes(info.number("repl_backlog_size")));
        let problem = format!(
            "Replicas could not resume {count} times, and took a full sync. The backlog is {size}."
        );
        report.add(
            Warning,
            "full-syncs",
            problem,
            "Raise repl-backlog-size to hold a minute of writes.",
        );
    }
    if facts.cluster.text("cluster_state") == "fail" {
        let problem =
            "The cluster is down: some slots are not served, or most primaries cannot be reached.";
        report.add(
            Danger,
            "cluster-down",
            problem,
            "--cluster check says which. Start the nodes that are missing, or run --cluster fix.",
        );
    }
}

fn memory(facts: &Facts, report: &mut Report) {
    let info = &facts.info;
    let [used, limit, machine, resident] =
        ["used_memory", "maxmemory", "total_system_memory", "used_memory_rss"]
            .map(|it| info.number(it));
    let policy = info.text("maxmemory_policy");
    if limit == 0 {
        let level = if machine > 0 && used > machine / 10 * 8 { Danger } else { Warning };
        let problem = "There is no maxmemory: when memory runs out, the kernel may kill the server with all that is not saved.";
        report.add(
            level,
            "no-maxmemory",
            problem,
            "Set maxmemory to about three quarters of the memory that the server may use.",
        );
    } else if machine > 0 && limit > machine {
        let problem = format!(
            "maxmemory is {}, and the machine has only {}.",
            human_bytes(limit),
            human_bytes(machine)
        );
        report.add(
            Warning,
            "maxmemory-too-high",
            problem,
            "Set maxmemory to about three quarters of the machine's memory.",
        );
    }
    let can_evict = policy.starts_with("allkeys")
        || policy.starts_with("volatile")
            && info.numbered("db").any(|(_, line)| number_part(line, "expires") > 0);
    let counted = used.saturating_sub(info.number("mem_not_counted_for_evict"));
    if limit > 0 && counted > limit / 10 * 9 && !can_evict {
        let percent = counted.saturating_mul(100) / limit;
        let problem = format!(
            "{percent}% of maxmemory is in use, and {policy} finds nothing to evict. At 100% writes are refused."
        );
        report.add(
            Danger,
            "memory-full",
            problem,
            "Raise maxmemory, or delete keys. --keystats shows where the memory is.",
        );
    }
    if let count @ 1.. = info.number("evicted_keys") {
        let problem = format!("{count} keys have been evicted under {policy}.");
        report.add(
            Note,
            "evictions",
            problem,
            "If this is not a cache, raise maxmemory and set maxmemory-policy noeviction.",
        );
    }
    if used > MEMORY_BYTES_MIN && resident > 0 && resident < used / 10 * 7 {
        let problem = format!(
            "Only {} of {} is in RAM. If the rest is swapped out, requests wait for the disk.",
            human_bytes(resident),
            human_bytes(used)
        );
        report.add(
            Warning,
            "swapping",
            problem,
            "Give the machine more memory, or lower maxmemory.",
        );
    }
    if resident > used.saturating_add(MEMORY_BYTES_MIN.max(used / 2))
        && facts.setting("activedefrag") == Some("no")
    {
        let problem = format!(
            "The process takes {} for {} of data.",
            human_bytes(resident),
            human_bytes(used)
        );
        report.add(Warning, "fragmentation", problem, "CONFIG SET activedefrag yes.");
    }
    let forks = !info.is_kermes() || facts.setting("snapshot-method") == Some("fork");
    let remedy = "Kermes saves without a fork, with snapshot-method forkless. Or else keep less data in each server.";
    if forks && machine > 0 && used > machine / 2 {
        let problem = format!(
            "A save forks, and under heavy writes needs up to {} more, which the machine does not have.",
            human_bytes(used)
        );
        report.add(Warning, "fork-memory", problem, remedy);
    }
    if forks && info.number("latest_fork_usec") >= SLOW_MICROSECONDS {
        let problem = format!(
            "The last fork held up all clients for {} ms.",
            info.number("latest_fork_usec") / 1000
        );
        report.add(Warning, "slow-fork", problem, remedy);
    }
}

fn stalls(facts: &Facts, report: &mut Report) {
    let info = &facts.info;
    if info.number("loading") == 1 {
        report.add(
            Warning,
            "loading",
            "The server is loading its data, and refuses most commands.",
            "Run this again when it is done.",
        );
    }
    if let actions @ ("write" | "all") = info.text("paused_actions") {
        let problem =
            format!("Clients are paused ({actions}), because of {}.", info.text("paused_reason"));
        report.add(Warning, "paused", problem, "If no failover is under way, CLIENT UNPAUSE.");
    }
    let slow = || facts.slow_commands.iter().filter(|entry| entry.0 >= SLOW_MICROSECONDS);
    if let Some((time, name)) = slow().max() {
        let (count, least) = (slow().count(), SLOW_MICROSECONDS / 1000);
        let problem = format!(
            "The slow log has {count} commands of over {least} ms. The slowest, {name}, held up all clients for {} ms.",
            time / 1000
        );
        report.add(
            Warning,
            "slow-commands",
            problem,
            "SLOWLOG GET shows their keys and clients. Split that work into smaller commands.",
        );
    }
    let calls = number_part(info.text("cmdstat_keys"), "calls");
    if calls > 0 && info.keys() >= 100_000 {
        let problem = format!(
            "KEYS has been called {calls} times, and holds up all clients while it walks every key."
        );
        report.add(
            Warning,
            "keys-command",
            problem,
            "Use SCAN, and take the command away with ACL SETUSER NAME -keys.",
        );
    }
    let mut big: Vec<_> = (facts.sample.iter())
        .filter(|key| {
            key.len >= Some(if key.kind == "string" { BIG_STRING_BYTES } else { BIG_ELEMENTS })
        })
        .collect();
    big.sort_by_key(|key| std::cmp::Reverse(key.len));
    if !big.is_empty() {
        let names = big.iter().map(|key| {
            format!("{} ({} {})", quoted(&key.name), key.len.unwrap_or(0), unit_of(&key.kind))
        });
        let problem = format!("Reading all of a big key holds up all clients: {}.", listed(names));
        report.add(
            Warning,
            "big-keys",
            problem,
            "Read such keys in ranges or with a cursor, or split them. --bigkeys finds the others.",
        );
    }
}

fn clients(facts: &Facts, report: &mut Report) {
    let info = &facts.info;
    let (count, most) = (info.number("connected_clients"), info.number("maxclients"));
    let remedy = "Raise maxclients and the limit of open files, or find who leaks connections with CLIENT LIST.";
    if most > 0 && count.saturating_mul(10) >= most.saturating_mul(9) {
        report.add(
            Danger,
            "maxclients",
            format!("{count} of {most} connections are in use."),
            remedy,
        );
    } else if let rejected @ 1.. = info.number("rejected_connections") {
        report.add(
            Warning,
            "maxclients",
            format!("{rejected} connections have been turned away."),
            remedy,
        );
    }
    if let closed @ 1.. = info
        .number("client_output_buffer_limit_disconnections")
        .saturating_add(info.number("evicted_clients"))
    {
        let problem = format!(
            "{closed} clients or replicas were closed for the memory that they held, and lost what they had not read."
        );
        report.add(Warning, "clients-closed", problem, "The log names them. Have them read faster, or raise client-output-buffer-limit and maxmemory-clients.");
    }
    let is_local = |address: &str| {
        ["127.", "::1", "localhost"]
            .iter()
            .any(|it| address.trim_start_matches('-').starts_with(it))
    };
    let is_reachable = facts.setting("bind").is_some_and(|bind| !bind.split(' ').all(is_local));
    let level = match facts.setting("protected-mode") {
        Some("no") => Some(Danger),
        Some("private") => Some(Warning),
        _ => None,
    };
    if let Some(level) = level.filter(|_| facts.is_open && is_reachable) {
        let problem =
            "There is no password, so a client on another machine can read or delete everything.";
        report.add(
            level,
            "no-password",
            problem,
            "Set requirepass, or give each service an ACL user and turn the default one off.",
        );
    }
    for (name, what) in [("server", "server's"), ("client", "client"), ("ca", "authority's")] {
        let seconds = info.text(&format!("tls_{name}_cert_expires_in_seconds")).parse::<i64>();
        let is_in_use = !matches!(info.text(&format!("tls_{name}_cert_serial")), "" | "none");
        if let (true, Ok(days @ ..14)) = (is_in_use, seconds.map(|seconds| seconds.max(0) / 86_400))
        {
            let problem = format!(
                "The {what} TLS certificate has less than {} days left. No connection can be made after that.",
                days + 1
            );
            report.add(
                if days < 2 { Danger } else { Warning },
                "certificate",
                problem,
                "Renew it, and CONFIG SET its file again.",
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::info::Info;

    /// Changes a sound server by fields of `INFO` (`name:value`) and by settings (`name=value`).
    fn findings(changes: &str) -> String {
        let sound = "kermes_version:1 role:master connected_slaves:1 aof_enabled:1 used_memory:1000000000 \
            used_memory_rss:1100000000 maxmemory:2000000000 total_system_memory:4000000000 maxclients:100 \
            maxmemory_policy:noeviction db0:keys=200000,expires=0 save= bind=* protected-mode=yes";
        let words = || sound.split_whitespace().chain(changes.split(' '));
        let settings =
            words().filter(|word| !word.contains(':')).filter_map(|word| word.split_once('='));
        let facts = Facts {
            info: Info::parse(Vec::from_iter(words()).join("\n").as_bytes()),
            settings: settings.map(|(name, value)| (name.into(), value.into())).collect(),
            is_open: true,
            ..Facts::default()
        };
        let mut report = Report::default();
        examine(&facts, &mut report);
        listed(report.findings.iter().map(|it| format!("{} {}", it.level.name(), it.check)))
    }

    #[test]
    fn each_fault_gives_its_own_finding_and_no_other() {
        for (changes, expected) in [
            ("", ""),
            ("aof_enabled:0", "danger no-persistence"),
            ("aof_enabled:0 maxmemory_policy:allkeys-lru", "note no-persistence"),
            ("aof_enabled:0 save=60", "warning no-aof"),
            ("aof_last_write_status:err", "danger disk-failure"),
            ("appendfsync=no", "warning no-fsync"),
            ("auto-aof-rewrite-percentage=0", "warning no-rewrite"),
            ("aof_delayed_fsync:3", "warning slow-disk"),
            ("role:slave master_link_status:up", ""),
            ("role:slave master_link_status:down", "danger link-down"),
            ("role:slave master_sync_in_progress:1", "warning replica-syncing"),
            ("role:slave master_link_status:up replica-read-only=no", "warning writable-replica"),
            ("replica_damage:missed-write", "danger replica-damaged"),
            ("connected_slaves:0", "warning no-replica"),
            ("master_standing:behind", "danger holding-writes"),
            ("min-replicas-to-write=1 min_slaves_good_slaves:1", ""),
            ("min-replicas-to-write=2 min_slaves_good_slaves:1", "danger too-few-replicas"),
            ("slave0:ip=a,port=1,lag=30", "warning replica-lag"),
            ("sync_partial_err:1", ""),
            ("sync_partial_err:5", "warning full-syncs"),
            ("maxmemory:0", "warning no-maxmemory"),
            ("maxmemory:0 total_system_memory:1100000000", "danger no-maxmemory"),
            ("maxmemory:5000000000", "warning maxmemory-too-high"),
            ("maxmemory:1050000000", "danger memory-full"),
            ("maxmemory:1050000000 maxmemory_policy:volatile-lru", "danger memory-full"),
            ("maxmemory:1050000000 maxmemory_policy:volatile-lru db1:keys=1,expires=1", ""),
            ("evicted_keys:1", "note evictions"),
            ("used_memory_rss:500000000", "warning swapping"),
            ("used_memory_rss:1600000000 activedefrag=no", "warning fragmentation"),
            ("total_system_memory:1900000000 maxmemory:1500000000", ""),
            (
                "total_system_memory:1900000000 maxmemory:1500000000 kermes_version:",
                "warning fork-memory",
            ),
            ("snapshot-method=fork latest_fork_usec:300000", "warning slow-fork"),
            ("paused_actions:write", "warning paused"),
            ("cmdstat_keys:calls=2", "warning keys-command"),
            ("connected_clients:95", "danger maxclients"),
            ("rejected_connections:1", "warning maxclients"),
            ("evicted_clients:1", "warning clients-closed"),
            ("protected-mode=no", "danger no-password"),
            ("protected-mode=no bind=127.0.0.1", ""),
            ("tls_ca_cert_serial:none tls_ca_cert_expires_in_seconds:0", ""),
            ("tls_ca_cert_serial:1 tls_ca_cert_expires_in_seconds:900000", "warning certificate"),
            (
                "tls_server_cert_serial:1 tls_server_cert_expires_in_seconds:-5",
                "danger certificate",
            ),
        ] {
            assert_eq!(findings(changes), expected, "{changes}");
        }
    }
}
