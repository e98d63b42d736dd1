//! The answers of the metrics port: `/metrics` for Prometheus, and `/health` for probes.

use db::Keyspace;
use networking::Address;
use observe::metrics::http::{self, Request, Status};
use observe::metrics::{Info, Page};
use resp::Frame;

use crate::command_logs::LoggedFor;
use crate::server::Server;

const PROTECTED_MODE: &str =
    "In protected mode, this address is not answered until the default user has a password.\n";

/// The metrics port's part of a turn, also of one from inside a load or a slow script.
#[cold]
pub(crate) fn serve_metrics(server: &mut Server) {
    // However many ask, a turn makes the page once.
    let mut page = None;
    let timeout_ms = server.config.handshake_timeout;
    for question in server.metrics_port.read(&server.network.reactor, timeout_ms) {
        let response = respond(server, question.request(), question.peer(), &mut page);
        server.metrics_port.answer(question, response, &server.network.reactor, timeout_ms);
    }
}

fn respond(
    server: &mut Server,
    request: Result<Request<'_>, Status>,
    peer: &Address,
    page: &mut Option<String>,
) -> Vec<u8> {
    let (status, body) = match request.as_ref().map(|request| request.path) {
        Err(&status) => (status, ""),
        _ if server.is_protected_from(peer) => ("403 Forbidden", PROTECTED_MODE),
        Ok("/metrics") => ("200 OK", &**page.get_or_insert_with(|| metrics_page(server))),
        Ok("/health") => match trouble(server) {
            Some(trouble) => ("503 Service Unavailable", trouble),
            None => ("200 OK", "ok\n"),
        },
        Ok(_) => ("404 Not Found", "There are /metrics and /health.\n"),
    };
    http::response(status, body, request.is_ok_and(|request| request.wants_body))
}

/// Why a client could not read a key now.
fn trouble(server: &Server) -> Option<&'static str> {
    if server.persistence.is_loading() {
        Some("loading\n")
    } else if server.scripts.busy().is_some() {
        Some("busy\n")
    } else if server.replication.check_not_stale(&server.config).is_err() {
        Some("primary down\n")
    } else {
        None
    }
}

fn metrics_page(server: &mut Server) -> String {
    let cluster = server.cluster_machine().map(|machine| machine.info()).unwrap_or_default();
    let text = super::info(server, &[]) + &cluster;
    let info = Info::parse(&text);
    let (mut page, config) = (Page::of_info(&info), &server.config);
    let started = (server.clock.unix_ms() - server.clock.uptime_ms()) / 1000;
    page.gauge("start_time_seconds", "When the server started.", &[], started);
    page.gauge("config_maxclients", "The directive.", &[], config.maxclients);
    page.gauge("config_maxmemory", "The directive.", &[], config.maxmemory);
    page.gauge("config_io_threads", "The directive.", &[], config.io_threads);
    let percents = config.latency_tracking.then_some(&config.latency_tracking_info_percentiles[..]);
    page.add_commands(&server.stats, server.commands.all().iter().map(|it| it.name), percents);
    page.add_errors(&server.stats);
    if server.sentinel.is_some() {
        add_watched_primaries(server, &info, &mut page);
    } else {
        add_databases(&server.keyspace, &mut page);
        page.add_delays(&info, &server.command_logs[LoggedFor::Time], &server.latency);
        page.add_replication(&info);
    }
    page.to_string()
}

fn add_watched_primaries(server: &mut Server, info: &Info, page: &mut Page) {
    let keys = ["name", "status", "address", "slaves", "sentinels"];
    for [name, status, address, replicas, sentinels] in info.records("master", keys) {
        let [all_replicas, all_sentinels, quorum] =
            ["replicas", "sentinels", "ckquorum"].map(|it| {
                let request = [it.as_bytes(), name.as_bytes()];
                server.with_sentinel(|machine, disk| machine.command(&request, disk))
            });
        let labels = [("master_name", name), ("master_address", address)];
        page.gauge("sentinel_master_slaves", "Known replicas.", &labels, replicas);
        page.gauge("sentinel_master_sentinels", "Known sentinels.", &labels, sentinels);
        let (replicas, sentinels) = (count_up(all_replicas), 1 + count_up(all_sentinels));
        page.gauge("sentinel_master_ok_slaves", "Replicas that answer.", &labels, replicas);
        page.gauge("sentinel_master_ok_sentinels", "Sentinels that answer.", &labels, sentinels);
        let (labels, is_up) = ([labels[0], labels[1], ("master_status", status)], status == "ok");
        page.gauge("sentinel_master_status", "The primary answers.", &labels, u8::from(is_up));
        if let Some(reply @ (Frame::Simple(text) | Frame::Error(text))) = &quorum {
            let labels = [labels[0], ("message", &String::from_utf8_lossy(text))];
            let (help, value) = ("A failover can be agreed.", matches!(reply, Frame::Simple(_)));
            page.gauge("sentinel_master_ckquorum_status", help, &labels, u8::from(value));
        }
    }
}

/// How many in a sentinel's list of instances are not flagged as down.
fn count_up(instances: Option<Frame>) -> usize {
    let says_down = |(name, value): &(Frame, Frame)| {
        let mut flags = value.as_bytes().unwrap_or_default().split(|&byte| byte == b',');
        name.as_bytes() == Some(b"flags") && flags.any(|flag| flag.ends_with(b"_down"))
    };
    let is_up = |it: &&Frame| matches!(it, Frame::Map(fields) if !fields.iter().any(says_down));
    instances.iter().filter_map(Frame::as_slice).flatten().filter(is_up).count()
}

fn add_databases(keyspace: &Keyspace, page: &mut Page) {
    // There may be a million, so only the usual sixteen are shown while they are empty.
    for db in (0..keyspace.database_count()).filter(|&db| db < 16 || keyspace.key_count(db) > 0) {
        let (name, ttl) = (format!("db{db}"), keyspace.average_ttl_ms(db) as f64 / 1e3);
        let labels = [("db", &*name)];
        page.gauge("db_keys", "Keys.", &labels, keyspace.key_count(db));
        page.gauge(
            "db_keys_expiring",
            "Keys with a deadline.",
            &labels,
            keyspace.deadline_count(db),
        );
        page.gauge("db_avg_ttl_seconds", "Average time to a deadline.", &labels, ttl);
    }
}
