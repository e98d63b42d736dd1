//! Who waits for a host name. The resolver's threads look it up, and the data thread goes on.

use std::time::Duration;

use networking::Resolver;

use crate::clients::ClientId;
use crate::command::{Arg, CommandRef, Flags};
use crate::config::Config;
use crate::server::Server;

/// How long a command that cannot be postponed, as in a script, waits for a name that is new to us.
/// That is enough for `/etc/hosts` and a name server nearby.
pub(crate) const LOOKUP_PATIENCE: Duration = Duration::from_millis(20);

/// The host in an entry of `bind`, unless it stands for all addresses.
fn bind_host(entry: &str) -> Option<&str> {
    Some(entry.strip_prefix('-').unwrap_or(entry)).filter(|host| !matches!(*host, "*" | "::*"))
}

/// Notes in `config` what the names in `bind` stand for.
pub(crate) fn resolve_bind(config: &mut Config, resolver: &mut Resolver, patience: Duration) {
    let hosts = config.bind.iter().filter_map(|entry| bind_host(entry));
    let mut resolve = |host| resolver.resolve_now(host, 0, patience).map_err(|it| it.to_string());
    config.origin.bind_addresses = hosts.map(|host| (host.into(), resolve(host))).collect();
}

impl Server {
    /// Tells each part of the answers that have come.
    #[inline]
    pub(crate) fn collect_lookups(&mut self) {
        let hosts = self.resolver.collect();
        if !hosts.is_empty() {
            for host in &hosts {
                self.resolve_for_cluster(host);
                self.resolve_for_sentinel(host);
            }
            self.resume_postponed();
        }
    }

    /// Whether a request has to be postponed until a name has been looked up. A transaction waits
    /// at `EXEC` for all its names.
    pub(super) fn awaits_names(
        &mut self,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
    ) -> bool {
        let hosts = match &self.clients[id].transaction {
            None => self.hosts_in(command, args),
            Some(transaction)
                if command.name == "exec" && transaction.any_has.contains(Flags::NAMES_HOSTS) =>
            {
                let queued = transaction.commands.iter();
                queued.flat_map(|(command, args)| self.hosts_in(*command, &args.args())).collect()
            }
            Some(_) => Vec::new(),
        };
        // Of several names, the first answer need not be fresh any more when the last comes.
        let mut is_pending = false;
        for host in &hosts {
            let is_answered = hosts.len() > 1 && self.resolver.is_known(host);
            is_pending |= !is_answered && self.resolver.resolve(host, 0).is_pending();
        }
        is_pending
    }

    fn hosts_in(&self, command: CommandRef, args: &[Arg<'_>]) -> Vec<String> {
        if !command.has(Flags::NAMES_HOSTS) || command.name == "exec" {
            return Vec::new();
        } else if command.name == "migrate" {
            let (host, port) = (args[1].to_string(), args[2].to_integer().unwrap_or(0));
            let is_connected = self.persistence.migration_targets.has(&host, port);
            return if is_connected { Vec::new() } else { vec![host] };
        }
        let binds = args[2..].as_chunks().0.iter().filter(|[name, _]| name.is("bind"));
        let values: Vec<_> = binds.map(|[_, value]| value.to_string()).collect();
        let entries = values.iter().flat_map(|value| value.split_whitespace());
        entries.filter_map(bind_host).map(String::from).collect()
    }
}
