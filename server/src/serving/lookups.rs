//! Who waits for a host name. The resolver's threads look it up, and the data thread goes on.

use std::time::Duration;

use networking::Resolver;

use crate::clients::ClientId;
use crate::server::Server;
use command::{Arg, CommandRef, Flags};
use config::Config;

/// How long a command that cannot be postponed, as in a script, waits for a name that is new to us.
/// That is enough for `/etc/hosts` and a name server nearby.
pub(crate) const LOOKUP_PATIENCE: Duration = Duration::from_millis(20);

/// The host in an entry of `bind`, unless it stands for all addresses.
pub(crate) fn bind_host(entry: &str) -> Option<&str> {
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
        let mut hosts = match &self.clients[id].transaction {
            None => command.hosts(args),
            Some(transaction) if command.has(Flags::RUNS_QUEUED) => {
                let queued = transaction.commands.iter().filter(|it| it.0.may_name_hosts());
                queued.flat_map(|(command, args)| command.hosts(&args.args())).collect()
            }
            Some(_) => Vec::new(),
        };
        let targets = &self.persistence.migration_targets;
        hosts.retain(|host| !host.port.is_some_and(|port| targets.has(&host.name, port)));
        // Of several names, the first answer need not be fresh any more when the last comes.
        let mut is_pending = false;
        for host in &hosts {
            let is_answered = hosts.len() > 1 && self.resolver.is_known(&host.name);
            is_pending |= !is_answered && self.resolver.resolve(&host.name, 0).is_pending();
        }
        is_pending
    }
}
