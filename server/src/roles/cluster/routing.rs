//! Finding a request's slot, and asking the state machine whether it is served here.

use cluster::{Cluster, Presence, Redirect, Request, Subject, Transport};
use db::slot_of;

use crate::clients::{ClientFlags, ClientId};
use crate::server::Server;
use command::{Access, Arg, Begin, CommandError, CommandRef, Find, Flags, KeySpec, Outcome, err};

/// A key that was prefetched has its slot in its hash.
#[inline]
pub(super) fn slot_of_arg(key: &Arg<'_>) -> u16 {
    if key.hash.is_known() { key.hash.slot() } else { slot_of(key) }
}

/// The slot of a command that has one run of keys, if they share one. It allocates nothing.
#[inline]
pub(super) fn plain_slot(command: CommandRef, args: &[Arg<'_>]) -> Option<u16> {
    match command.key_specs {
        [KeySpec { begin: Begin::Index(index), find: Find::Range { last: 0, .. }, .. }] => {
            args.get(*index).map(slot_of_arg)
        }
        [spec] => {
            let positions = spec.positions(args.len(), |index| args[index].bytes)?;
            let mut slots = positions.map(|position| slot_of_arg(&args[position]));
            slots.next().filter(|&first| slots.all(|slot| slot == first))
        }
        _ => None,
    }
}

pub(super) fn keys_of<'a>(command: CommandRef, args: &[Arg<'a>]) -> impl Iterator<Item = Arg<'a>> {
    command.key_positions(args).into_iter().map(|(position, _)| args[position])
}

fn names_channels(command: CommandRef) -> bool {
    command.key_specs.iter().any(|spec| spec.access.contains(Access::NOT_KEY))
}

impl Server {
    /// The state machine, if the client's requests are routed. Those of the log and the primary are not.
    #[inline]
    fn router_for(&self, id: ClientId) -> Option<&Cluster> {
        let driver =
            self.cluster.as_ref().filter(|_| !self.clients[id].has(ClientFlags::REPLAYS))?;
        Some(&driver.machine)
    }

    /// Fails with a redirection unless the request is served here. `EXEC` is routed as all that it
    /// will run, and `flags` are those of any of that.
    #[inline]
    pub(crate) fn check_slot(
        &self,
        id: ClientId,
        command: CommandRef,
        flags: Flags,
        args: &[Arg<'_>],
    ) -> Outcome {
        match self.router_for(id) {
            Some(machine)
                if !plain_slot(command, args).is_some_and(|slot| machine.serves(slot)) =>
            {
                self.route_request(machine, id, command, flags, args)
                    .map(drop)
                    .map_err(CommandError::from_display)
            }
            _ => Ok(()),
        }
    }

    /// Returns the request's slot, if it has keys.
    #[inline(never)]
    fn route_request(
        &self,
        machine: &Cluster,
        id: ClientId,
        command: CommandRef,
        flags: Flags,
        args: &[Arg<'_>],
    ) -> Result<Option<u16>, Redirect> {
        let transaction =
            self.clients[id].transaction.as_ref().filter(|_| command.has(Flags::RUNS_QUEUED));
        let queued = transaction.into_iter().flat_map(|transaction| transaction.commands());
        let mut parts: Vec<_> = queued.map(|it| (it.command, it.args.args())).collect();
        if !command.key_specs.is_empty() {
            parts.push((command, args.to_vec()));
        }
        let (mut all, mut keys) = (Vec::new(), Vec::new());
        for (command, args) in &parts {
            let start = all.len();
            all.extend(keys_of(*command, args));
            keys.extend(all[start..].iter().filter(|_| !names_channels(*command)));
        }
        let Some(slot) = all.first().map(slot_of_arg) else { return Ok(None) };
        if machine.owner(slot).is_some() && all.iter().any(|key| slot_of_arg(key) != slot) {
            return Err(Redirect::CrossSlot);
        }
        let mut request = self.request_of(id, flags);
        request.subject = if keys.is_empty() {
            Subject::Channels
        } else if command.has(Flags::MOVES_KEYS) {
            Subject::KeysToMove
        } else {
            Subject::Keys
        };
        machine.route(slot, request, || self.presence_of(&keys)).map(|()| Some(slot))
    }

    fn request_of(&self, id: ClientId, flags: Flags) -> Request {
        let (client, mut request) = (&self.clients[self.clients.origin_of(id)], Request::default());
        request.writes = flags.contains(Flags::WRITE);
        request.is_asking = client.has(ClientFlags::ASKING) || flags.contains(Flags::ASKING);
        request.accepts_replica = client.has(ClientFlags::READS_REPLICAS);
        request.transport = self.transport_of(id);
        request
    }

    /// A client is told of the ports of the kind that it came by.
    pub(crate) fn transport_of(&self, id: ClientId) -> Transport {
        let link = self.clients[id].connection.as_ref();
        match link.map_or(self.config.tls_cluster, |link| link.is_tls) {
            true => Transport::Tls,
            false => Transport::Plain,
        }
    }

    fn presence_of(&self, keys: &[Arg<'_>]) -> Presence {
        // Inside a script, time stands still.
        let now_ms =
            if !self.nesting.is_idle() { self.keyspace.now_ms() } else { self.clock.unix_ms() };
        let is_here = |key: &&Arg<'_>| {
            let entry = self.keyspace.find(0, key.key());
            entry.is_some_and(|entry| entry.deadline_ms().is_none_or(|deadline| deadline >= now_ms))
        };
        match keys.iter().filter(is_here).count() {
            count if count == keys.len() => Presence::All,
            0 if keys.iter().all(|key| key.bytes == keys[0].bytes) => Presence::NotTheOne,
            0 => Presence::None,
            _ => Presence::Some,
        }
    }

    /// A script cannot be sent elsewhere half way, so its command fails instead. Returns the
    /// command's slot.
    #[inline]
    pub(crate) fn check_slot_in_script(
        &self,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
    ) -> Outcome<Option<u16>> {
        let Some(machine) = self.router_for(id) else { return Ok(None) };
        if let Some(slot) = plain_slot(command, args).filter(|&slot| machine.serves(slot)) {
            return Ok(Some(slot));
        }
        self.route_request(machine, id, command, command.flags, args).map_err(|redirect| match redirect {
            Redirect::DownForWrites => err!(
                "Script attempted to execute a write command while the cluster is down and readonly"
            ),
            Redirect::Down => err!("Script attempted to execute a command while the cluster is down"),
            _ => err!("Script attempted to access a non local key in a cluster node"),
        })
    }

    /// Ends the waits for keys that will never come here.
    pub(super) fn redirect_blocked_clients(&mut self) {
        let redirects = self.clients.iter().filter_map(|(id, client)| {
            let blocked = client.blocked.as_ref()?;
            let (slot, request) =
                (slot_of(blocked.keys().first()?), self.request_of(id, blocked.command.flags));
            Some((id, self.router_for(id)?.route_waiting(slot, request).err()?))
        });
        for (id, redirect) in redirects.collect::<Vec<_>>() {
            self.end_wait(id, Some(CommandError::from_display(redirect)));
        }
    }
}
