//! `CONFIG`.

use command::Host;
use config::SetAccess;
use observe::Stats;

use super::prelude::*;
use crate::network::bind_host;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::container("config", CONFIG).docs("2.0.0", "", "Reads and changes settings."),
];

#[rustfmt::skip]
const CONFIG: &[Row] = &[
    Row::new("config|get", -3, config_get)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE))
        .docs("2.0.0", "parameter...",
              "Returns the settings whose names match any of the patterns."),
    Row::new("config|set", -4, config_set)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE))
        .tips("request_policy:all_nodes response_policy:all_succeeded")
        .secrets(is_sensitive_value).hosts(hosts_to_bind)
        .docs("2.0.0", "<parameter value>...", "Changes settings: all of them, or none."),
    Row::new("config|resetstat", 2, config_resetstat)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE))
        .tips("request_policy:all_nodes response_policy:all_succeeded")
        .docs("2.0.0", "", "Sets the counters of INFO to zero."),
    Row::new("config|rewrite", 2, config_rewrite)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE))
        .tips("request_policy:all_nodes response_policy:all_succeeded")
        .docs("2.8.0", "",
              "Writes the settings and users into the configuration file, and keeps its comments."),
    Row::help("config|help", "5.0.0"),
];

fn config_get(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let config = server.replication.with_role(&server.config);
    let settings = config.get(args[2..].iter().map(|pattern| pattern.bytes));
    call.reply.map(settings.len());
    for (name, value) in settings {
        call.reply.bulk(name);
        call.reply.bulk(value);
    }
    Ok(())
}

fn config_set(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let (pairs, []) = args[2..].as_chunks() else { return Err(CommandError::SYNTAX) };
    let protected =
        server.config.enable_protected_configs.admits(server.clients[call.client].is_local());
    let access = SetAccess {
        protected,
        loading: server.persistence.is_loading() || server.persistence.is_loading_aside(),
    };
    let changed =
        server.config.set_many(pairs.iter().map(|[name, value]| (name.bytes, value.bytes)), access);
    let is_about_tls = |name: &&[u8]| name.to_ascii_lowercase().starts_with(b"tls-");
    changed
        .and_then(|config| match pairs.iter().map(|[name, _]| name.bytes).find(is_about_tls) {
            Some(name) => server.reconfigure_tls(config, name),
            None => server.reconfigure(config),
        })
        .map_err(CommandError::from_display)?;
    call.reply.ok();
    Ok(())
}

fn config_rewrite(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    if server.config.origin.file.is_none() {
        return Err(err!("The server is running without a config file"));
    }
    server.rewrite_config(false, []).map_err(|error| {
        server.log.warning(format_args!("CONFIG REWRITE failed: {error}"));
        err!("Rewriting config file: {error}")
    })?;
    server.log.notice("CONFIG REWRITE executed with success.");
    call.reply.ok();
    Ok(())
}

fn config_resetstat(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    server.stats = Stats::new(server.commands.all().len());
    server.keyspace.reset_counters();
    server.defragmentation.reset_counters();
    server.persistence.reset_counters();
    if let Some(cluster) = &mut server.cluster {
        cluster.reset_counters();
    }
    server.with_replication(replication::Replication::reset_counters);
    call.reply.ok();
    Ok(())
}

fn is_sensitive_value(args: &[Arg], at: usize) -> bool {
    at >= 3 && at % 2 == 1 && config::Config::is_sensitive(&args[at - 1])
}

fn hosts_to_bind(args: &[Arg]) -> Vec<Host> {
    let binds = args[2..].as_chunks().0.iter().filter(|[name, _]| name.is("bind"));
    let values: Vec<_> = binds.map(|[_, value]| value.to_string()).collect();
    let entries = values.iter().flat_map(|value| value.split_whitespace());
    entries.filter_map(bind_host).map(|name| Host { name: name.into(), port: None }).collect()
}
