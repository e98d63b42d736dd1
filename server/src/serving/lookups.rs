//! Who waits for a host name. The resolver's threads look it up, and the data thread goes on.

use command::{Arg, CommandRef, Flags};

use crate::clients::ClientId;
use crate::server::Server;

/// Tells each part of the answers that have come.
#[inline]
pub(super) fn collect(server: &mut Server) {
    let hosts = server.network.resolver.collect();
    if !hosts.is_empty() {
        for host in &hosts {
            server.resolve_for_cluster(host);
            if let Some(sentinel) = &mut server.sentinel {
                sentinel.look_up(host, &mut server.network.resolver, &server.clock);
            }
        }
        server.clients.resume_postponed();
    }
}

/// Whether a `SENTINEL` request has to be postponed until a name has been looked up.
#[cold]
pub(super) fn sentinel_awaits_name(server: &mut Server, args: &[Arg<'_>]) -> bool {
    let args: Vec<_> = args[1..].iter().map(|arg| arg.bytes).collect();
    server.with_sentinel(|machine, _| machine.must_wait(&args)) == Some(true)
}

/// Whether a request has to be postponed until a name has been looked up. A transaction waits at
/// `EXEC` for all its names.
pub(super) fn awaits_names(
    server: &mut Server,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
) -> bool {
    let mut hosts = match &server.clients[id].transaction {
        None => command.hosts(args),
        Some(transaction) if command.has(Flags::RUNS_QUEUED) => {
            let queued = transaction.commands().iter().filter(|it| it.command.may_name_hosts());
            queued.flat_map(|it| it.command.hosts(&it.args.args())).collect()
        }
        Some(_) => Vec::new(),
    };
    let targets = &server.network.migration_targets;
    hosts.retain(|host| !host.port.is_some_and(|port| targets.has(&host.name, port)));
    // Of several names, the first answer need not be fresh any more when the last comes.
    let (resolver, mut is_pending) = (&mut server.network.resolver, false);
    for host in &hosts {
        let is_answered = hosts.len() > 1 && resolver.is_known(&host.name);
        is_pending |= !is_answered && resolver.resolve(&host.name, 0).is_pending();
    }
    is_pending
}
