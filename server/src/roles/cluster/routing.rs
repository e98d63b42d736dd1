//! Finding a request's slot, and asking the state machine whether it is served here.

use cluster::{Cluster, Presence, Redirect, Request, SlotSet, Subject, Transport};
use command::{
    Access, Arg, Begin, CommandError, CommandRef, CommandTable, Find, Flags, KeySpec, Outcome, err,
};
use config::Config;
use datatypes::Effect;
use db::{Keyspace, slot_of};

use crate::clients::{Client, ClientFlags, ClientId, Clients};
use crate::clock::Clock;
use crate::nesting::Nesting;

/// All that routing reads. It changes nothing.
pub(crate) struct Router<'a> {
    pub(crate) machine: &'a Cluster,
    pub(crate) config: &'a Config,
    pub(crate) clock: &'a Clock,
    pub(crate) nesting: &'a Nesting,
    pub(crate) clients: &'a Clients,
    pub(crate) keyspace: &'a Keyspace,
}

/// A key that was prefetched has its slot in its hash.
#[inline]
fn slot_of_arg(key: &Arg<'_>) -> u16 {
    if key.hash.is_known() { key.hash.slot() } else { slot_of(key) }
}

/// The slot of a command whose keys are one range of arguments and all in one slot. This is the
/// common case, and allocates nothing.
#[inline]
fn plain_slot(command: CommandRef, args: &[Arg<'_>]) -> Option<u16> {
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

fn keys_of<'a>(command: CommandRef, args: &[Arg<'a>]) -> impl Iterator<Item = Arg<'a>> {
    command.key_positions(args).into_iter().map(|(position, _)| args[position])
}

/// The slot of a command's first key.
pub(crate) fn slot_of_command(command: CommandRef, args: &[Arg<'_>]) -> Option<u16> {
    plain_slot(command, args).or_else(|| keys_of(command, args).next().as_ref().map(slot_of_arg))
}

/// The slot that a propagated command writes to.
pub(crate) fn slot_of_effect(effect: Effect<'_>, commands: &CommandTable) -> Option<u16> {
    let args: Vec<_> = effect.words().map(Arg::new).collect();
    slot_of_command(commands.find_replayed(&args)?, &args)
}

fn names_channels(command: CommandRef) -> bool {
    command.key_specs.iter().any(|spec| spec.access.contains(Access::NOT_KEY))
}

/// Which of other nodes' ports and addresses a client is told. It gets the kind that it used.
pub(crate) fn transport_of(client: &Client, config: &Config) -> Transport {
    let is_tls = client.connection.as_ref().map_or(config.tls_cluster, |link| link.is_tls);
    let peer = client.connection.as_ref().and_then(|link| link.peer.socket());
    match (is_tls, peer.is_some_and(|peer| peer.ip().to_canonical().is_ipv6())) {
        (false, false) => Transport::Plain,
        (true, false) => Transport::Tls,
        (false, true) => Transport::PlainOverIpv6,
        (true, true) => Transport::TlsOverIpv6,
    }
}

impl Router<'_> {
    /// Commands from the AOF and from our primary are never redirected.
    #[inline]
    fn is_exempt(&self, id: ClientId) -> bool {
        self.clients[id].has(ClientFlags::REPLAYS)
    }

    /// Fails with a redirection unless the request is served here. `EXEC` is routed by the keys of
    /// all its queued commands, and `flags` then include the flags of each.
    #[inline]
    pub(crate) fn check(
        &self,
        id: ClientId,
        command: CommandRef,
        flags: Flags,
        args: &[Arg<'_>],
    ) -> Outcome {
        if self.is_exempt(id)
            || plain_slot(command, args).is_some_and(|slot| self.machine.serves(slot))
        {
            return Ok(());
        }
        self.route_request(id, command, flags, args).map(drop).map_err(CommandError::from_display)
    }

    /// Returns the request's slot, if it has keys.
    #[inline(never)]
    fn route_request(
        &self,
        id: ClientId,
        command: CommandRef,
        flags: Flags,
        args: &[Arg<'_>],
    ) -> Result<Option<u16>, Redirect> {
        let transaction =
            self.clients[id].transaction.as_ref().filter(|_| command.has(Flags::RUNS_QUEUED));
        let queued = transaction.into_iter().flat_map(|transaction| transaction.commands());
        let mut parts: Vec<_> = queued.map(|it| (it.command, it.args.args(), it.db)).collect();
        if !command.key_specs.is_empty() {
            parts.push((command, args.to_vec(), self.clients[id].next_db()));
        }
        let (mut all, mut keys) = (Vec::new(), Vec::new());
        // A cursor that stands for a key is routed by its command, since it may name no slot.
        parts.retain(|(command, ..)| !names_channels(*command) || command.has(Flags::PUBSUB));
        for (command, args, db) in &parts {
            let start = all.len();
            all.extend(keys_of(*command, args));
            if !names_channels(*command) {
                keys.extend(all[start..].iter().map(|&key| (*db, key)));
            }
        }
        let Some(slot) = all.first().map(slot_of_arg) else { return Ok(None) };
        if self.machine.owner(slot).is_some() && all.iter().any(|key| slot_of_arg(key) != slot) {
            return Err(Redirect::CrossSlot);
        }
        // The key that `MOVE` or `COPY` would make in another database may have moved already.
        let names_database = |(command, args, _): &(CommandRef, Vec<Arg<'_>>, usize)| {
            !command.has(Flags::SELECTS_DATABASE)
                && command.database_positions(args).next().is_some()
        };
        if self.config.databases > 1
            && parts.iter().any(names_database)
            && self.machine.open_slots().any(|step| step.slot() == slot)
        {
            return Err(Redirect::TryAgain);
        }
        let mut request = self.request_of(id, flags);
        request.subject = if keys.is_empty() {
            Subject::Channels
        } else if command.has(Flags::MOVES_KEYS) {
            Subject::KeysToMove
        } else {
            Subject::Keys
        };
        // A script was sent here for its caller's database. In another, its keys may not have come yet.
        if self.clients[id].db != self.clients[self.clients.origin_of(id)].db {
            request.is_asking &= self.presence_of(&keys) == Presence::All;
        }
        self.machine.route(slot, request, || self.presence_of(&keys)).map(|()| Some(slot))
    }

    pub(crate) fn request_of(&self, id: ClientId, flags: Flags) -> Request {
        let (client, mut request) = (&self.clients[self.clients.origin_of(id)], Request::default());
        request.writes = flags.contains(Flags::WRITE);
        request.is_asking = client.has(ClientFlags::ASKING) || flags.contains(Flags::ASKING);
        request.accepts_replica = client.has(ClientFlags::READS_REPLICAS);
        request.transport = transport_of(&self.clients[id], self.config);
        request
    }

    /// Each key comes with its database.
    fn presence_of(&self, keys: &[(usize, Arg<'_>)]) -> Presence {
        // Inside a script, time stands still.
        let now_ms =
            if self.nesting.is_idle() { self.clock.unix_ms() } else { self.keyspace.now_ms() };
        let is_here = |(db, key): &&(usize, Arg<'_>)| {
            let entry = self.keyspace.find(*db, key.key());
            entry.is_some_and(|entry| entry.deadline_ms().is_none_or(|deadline| deadline >= now_ms))
        };
        match keys.iter().filter(is_here).count() {
            count if count == keys.len() => Presence::All,
            0 if keys.iter().all(|(db, key)| (*db, key.bytes) == (keys[0].0, keys[0].1.bytes)) => {
                Presence::NotTheOne
            }
            0 => Presence::None,
            _ => Presence::Some,
        }
    }

    /// Checks a command that a script calls, and returns its slot. A running script cannot be
    /// redirected, so the command fails with an ordinary error instead.
    #[inline]
    pub(crate) fn check_in_script(
        &self,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
    ) -> Outcome<Option<u16>> {
        if self.is_exempt(id) {
            return Ok(None);
        }
        if let Some(slot) = plain_slot(command, args).filter(|&slot| self.machine.serves(slot)) {
            return Ok(Some(slot));
        }
        self.route_request(id, command, command.flags, args).map_err(|redirect| match redirect {
            Redirect::DownForWrites => err!(
                "Script attempted to execute a write command while the cluster is down and readonly"
            ),
            Redirect::Down => {
                err!("Script attempted to execute a command while the cluster is down")
            }
            _ => err!("Script attempted to access a non local key in a cluster node"),
        })
    }

    /// Whether a request could read or change a key in `slots`. A script may use keys that it does
    /// not declare, and a write without keys, such as `FLUSHALL`, may change any.
    #[cold]
    pub(crate) fn may_touch(
        &self,
        slots: &SlotSet,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
    ) -> bool {
        let touches = |command: CommandRef, args: &[Arg<'_>]| {
            let slot = slot_of_command(command, args);
            command.has(Flags::RUNS_LUA)
                || slot.map_or(command.has(Flags::WRITE), |slot| slots.contains(slot))
        };
        let transaction =
            self.clients[id].transaction.as_ref().filter(|_| command.has(Flags::RUNS_QUEUED));
        let mut queued = transaction.into_iter().flat_map(|transaction| transaction.commands());
        !self.is_exempt(id)
            && (touches(command, args) || queued.any(|it| touches(it.command, &it.args.args())))
    }

    /// The clients that are blocked on keys which this node no longer serves, and where to send each.
    pub(crate) fn misplaced_waits(&self) -> Vec<(ClientId, Redirect)> {
        let mut misplaced = Vec::new();
        for (id, client) in self.clients.iter() {
            if let Some(blocked) = &client.blocked
                && let Some(key) = blocked.keys().first()
                && !self.is_exempt(id)
            {
                let request = self.request_of(id, blocked.command.flags);
                if let Err(redirect) = self.machine.route_waiting(slot_of(key), request) {
                    misplaced.push((id, redirect));
                }
            }
        }
        misplaced
    }
}
