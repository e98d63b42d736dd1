//! `MIGRATE`, which carries keys to another server in the RDB format.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::time::{Duration, Instant};

use command::{Access, Host, follows_option};
use datatypes::Context;
use db::Event;
use rdb::payload;

use super::prelude::*;
use crate::network::Target;
use crate::roles::cluster::{Delivery, UNCONFIRMED};

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("migrate", -6, migrate)
        .flags(flags!(WRITE | MOVES_KEYS)).acl(categories!(KEYSPACE | DANGEROUS))
        .keys(&[
            KeySpec::at(3, access!(RW | ACCESS | DELETE)),
            KeySpec::after("KEYS", -2, access!(RW | ACCESS | DELETE | INCOMPLETE)).range(-1, 1),
        ])
        .tips("nondeterministic_output").find_keys(migrate_keys)
        .secrets(is_credential).hosts(target_host)
        .docs(
            "2.6.0",
            "host port:int <key|\"\"> destination-db:int timeout:int [COPY] [REPLACE] [AUTH \
             password|AUTH2 username password] [KEYS key...]",
            "Moves keys to another server.",
        ),
];

fn is_credential(args: &[Arg], at: usize) -> bool {
    let follows = |word, distance| follows_option(args, at, word, distance);
    at > 6 && (follows("auth", 1) || follows("auth2", 1) || follows("auth2", 2))
}

fn target_host(args: &[Arg]) -> Vec<Host> {
    vec![Host { name: args[1].to_string(), port: args[2].to_integer() }]
}

/// The arguments of `MIGRATE` after the timeout.
#[derive(Default)]
struct MigrateOptions {
    copies: bool,
    replaces: bool,
    /// Positions among the arguments.
    credentials: Range<usize>,
    keys: Range<usize>,
}

impl MigrateOptions {
    fn parse(args: &[Arg]) -> Outcome<Self> {
        let (mut options, mut next) = (Self { keys: 3..4, ..Self::default() }, 6);
        while let Some(word) = args.get(next) {
            next += 1;
            if word.is("copy") {
                options.copies = true;
            } else if word.is("replace") {
                options.replaces = true;
            } else if word.is("keys") && !args[3].is_empty() {
                return Err(err!(
                    "When using MIGRATE KEYS option, the key argument must be set to the empty string"
                ));
            } else if word.is("keys") {
                return Ok(Self { keys: next..args.len(), ..options });
            } else {
                let count = word
                    .one_of(&[("auth", 1), ("auth2", 2)])
                    .filter(|count| next + count <= args.len());
                options.credentials = next..next + count.ok_or(CommandError::SYNTAX)?;
                next = options.credentials.end;
            }
        }
        Ok(options)
    }
}

fn migrate_keys(args: &[Arg]) -> Vec<(usize, Access)> {
    let keys = MigrateOptions::parse(args).map_or(3..4, |options| options.keys);
    keys.map(|position| (position, access!(RW | ACCESS | DELETE))).collect()
}

/// One run of `MIGRATE`.
struct Migration<'a> {
    credentials: &'a [Arg<'a>],
    database: i64,
    /// The keys that exist, and a `RESTORE` for each.
    keys: Vec<Arg<'a>>,
    restores: Vec<u8>,
    /// The keys that the target has confirmed.
    arrived: Vec<Arg<'a>>,
    refusal: Option<String>,
    /// Set if it is for us to wait until the target's replicas have the keys.
    delivery: Option<Delivery>,
}

impl<'a> Migration<'a> {
    fn add(&mut self, cx: &Context, key: Arg<'a>, replaces: bool) {
        let Some(entry) = cx.db.read_entry(key.key()) else { return };
        let ttl_ms = entry
            .deadline_ms()
            .map_or(0, |deadline_ms| (deadline_ms - cx.now_ms()).max(1))
            .to_string();
        let command: &[u8] = if cx.settings.is_cluster { b"RESTORE-ASKING" } else { b"RESTORE" };
        let payload = payload::dump(entry.value(), cx.settings.compression);
        let request = [command, &key, ttl_ms.as_bytes(), &payload, b"REPLACE"];
        resp::encode_request(&mut self.restores, &request[..4 + usize::from(replaces)]);
        self.keys.push(key);
    }

    /// A failure says what was being done.
    fn exchange(&mut self, target: &mut Target) -> Result<(), (&'static str, io::Error)> {
        let mut preamble = Vec::new();
        if !self.credentials.is_empty() {
            resp::encode_request(&mut preamble, &[&[Arg::new(b"AUTH")], self.credentials].concat());
        }
        let selects = target.database.take() != Some(self.database);
        if selects {
            resp::encode_request(&mut preamble, &["SELECT", &self.database.to_string()]);
        }
        // The keys wait for these answers: after a refused `SELECT` they would land in the wrong database.
        target.send(&preamble).map_err(|error| ("writing", error))?;
        for _ in 0..usize::from(selects) + usize::from(!self.credentials.is_empty()) {
            let refusal = target.read_refusal().map_err(|error| ("reading", error))?;
            self.refusal = self.refusal.take().or(refusal);
        }
        if self.refusal.is_some() {
            return Ok(());
        }
        target.send(&self.restores).map_err(|error| ("writing", error))?;
        for &key in &self.keys {
            match target.read_refusal().map_err(|error| ("reading", error))? {
                Some(refusal) => _ = self.refusal.get_or_insert(refusal),
                None => self.arrived.push(key),
            }
        }
        target.database = Some(self.database);
        Ok(())
    }

    fn confirm(&mut self, target: &mut Target, spent: Duration, timeout: Duration) -> Outcome {
        let Some(delivery) = self.delivery.filter(|_| !self.arrived.is_empty()) else {
            return Ok(());
        };
        let broken = CommandError::new("IOERR error or timeout reading to target instance");
        let outcome = delivery.confirm(target, &self.arrived, spent, timeout);
        outcome.unwrap_or(Err(broken)).inspect_err(|_| self.arrived.clear())
    }

    fn run(&mut self, server: &mut Server, host: &Arg, port: &Arg, timeout: Duration) -> Outcome {
        let (targets, mut may_retry) = (&mut server.network.migration_targets, true);
        let (tls, resolver) = (server.network.tls.to_nodes.as_ref(), &mut server.network.resolver);
        let port = port.to_integer().and_then(|port| port.try_into().ok());
        loop {
            let target = port.and_then(|port| {
                targets.take(&host.to_string(), port, timeout, tls, resolver).ok()
            });
            let mut target = target
                .ok_or(CommandError::new("IOERR error or timeout connecting to the client"))?;
            let started = Instant::now();
            let Err((doing, error)) = self.exchange(&mut target) else {
                self.confirm(&mut target, started.elapsed(), timeout)?;
                targets.keep(target, server.clock.uptime_ms());
                return Ok(());
            };
            // The other end may have closed a kept connection long ago.
            let has_timed_out = matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut);
            let was_answered = !self.arrived.is_empty() || self.refusal.is_some();
            if self.delivery.is_some() {
                self.arrived.clear();
            }
            if !std::mem::take(&mut may_retry) || has_timed_out || was_answered {
                return Err(CommandError::from_text(format!(
                    "IOERR error or timeout {doing} to target instance"
                )));
            }
        }
    }
}

#[doc(alias = "migrateCommand")]
fn migrate(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let options = MigrateOptions::parse(args)?;
    let timeout_ms = u64::try_from(args[5].integer()?).ok().filter(|&timeout_ms| timeout_ms > 0);
    let mut migration = Migration {
        credentials: &args[options.credentials],
        database: args[4].integer()?,
        keys: Vec::new(),
        restores: Vec::new(),
        arrived: Vec::new(),
        refusal: None,
        delivery: None,
    };
    let cx = server.context(call);
    args[options.keys].iter().for_each(|&key| migration.add(&cx, key, options.replaces));
    if migration.keys.is_empty() {
        call.reply.simple("NOKEY");
        return Ok(());
    }
    if !options.copies
        && let Some(cluster) = &server.cluster
    {
        migration.delivery = cluster.delivery_of(&migration.keys[0]);
    }
    let outcome = migration.run(
        server,
        &args[1],
        &args[2],
        Duration::from_millis(timeout_ms.unwrap_or(1000)),
    );

    let mut cx = server.context(call);
    if !options.copies && !migration.arrived.is_empty() {
        migration.arrived.iter().for_each(|key| _ = cx.db.remove(key.key(), Event::DEL));
        cx.effects.propagate(&[&[Arg::new(b"DEL")], &migration.arrived[..]].concat());
    }
    match (migration.refusal, outcome) {
        // It may name keys that are on both nodes, which no other refusal must hide.
        (_, Err(error)) if error.text().starts_with(b"NOREPLICAS") => Err(error),
        (Some(refusal), _) if refusal.as_bytes() == UNCONFIRMED.text() => Err(UNCONFIRMED),
        (Some(refusal), _) => Err(err!("Target instance replied with error: {refusal}")),
        (None, outcome) => outcome.map(|()| cx.reply.ok()),
    }
}
