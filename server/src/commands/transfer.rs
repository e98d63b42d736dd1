//! Commands that carry single keys between servers, in the dump's format.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::time::{Duration, Instant};

use db::Entry;
use object::{Item, StrRef, Value, ValueRef};
use rdb::payload::{self, Payload};
use rdb::{Compression, Metadata};

use super::prelude::*;
use crate::command::Access;
use crate::persistence::{Target, usage_from};
use crate::roles::cluster::{Delivery, UNCONFIRMED};

#[rustfmt::skip]
pub(super) const COMMANDS: &[Command] = &[
    Command::data("dump", 2, dump)
        .flags(flags!(READONLY)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("2.6.0", "key", "Returns a key's value in the form that RESTORE takes."),
    Command::admin("restore", -4, restore)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(KEYSPACE | DANGEROUS))
        .keys(&[KeySpec::at(1, access!(OW | UPDATE))])
        .docs(
            "2.6.0",
            "key ttl:int serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds:int] [FREQ \
             frequency:int]",
            "Creates a key from what DUMP returned.",
        ),
    Command::admin("restore-asking", -4, restore)
        .flags(flags!(WRITE | DENYOOM | ASKING)).acl(categories!(KEYSPACE | DANGEROUS))
        .keys(&[KeySpec::at(1, access!(OW | UPDATE))])
        .docs(
            "3.0.0",
            "key ttl:int serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds:int] [FREQ \
             frequency:int]",
            "RESTORE into a slot that is being imported.",
        ),
    Command::admin("migrate", -6, migrate)
        .flags(flags!(WRITE | NAMES_HOSTS)).acl(categories!(KEYSPACE | DANGEROUS))
        .keys(&[
            KeySpec::at(3, access!(RW | ACCESS | DELETE)),
            KeySpec::after("KEYS", -2, access!(RW | ACCESS | DELETE | INCOMPLETE)).range(-1, 1),
        ])
        .tips("nondeterministic_output").find_keys(migrate_keys)
        .docs(
            "2.6.0",
            "host port:int <key|\"\"> destination-db:int timeout:int [COPY] [REPLACE] [AUTH \
             password|AUTH2 username password] [KEYS key...]",
            "Moves keys to another server.",
        ),
];

fn dump(cx: &mut Context, args: &[Arg]) -> Outcome {
    match cx.db.read_entry(args[1].key()) {
        Some(entry) => cx.reply.bulk(payload::dump(entry.value(), cx.config.rdbcompression.into())),
        None => cx.reply.null(),
    }
    Ok(())
}

#[derive(Default)]
struct RestoreOptions {
    replaces: bool,
    is_absolute: bool,
    metadata: Metadata,
}

impl RestoreOptions {
    fn parse(words: &[Arg]) -> Outcome<Self> {
        let (mut options, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            let metadata = &mut options.metadata;
            if word.is("replace") {
                options.replaces = true;
            } else if word.is("absttl") {
                options.is_absolute = true;
            } else if word.is("idletime") && metadata.frequency.is_none() {
                let seconds = words.next().ok_or(CommandError::SYNTAX)?.integer()?.try_into();
                metadata.idle_seconds =
                    Some(seconds.map_err(|_| err!("Invalid IDLETIME value, must be >= 0"))?);
            } else if word.is("freq") && metadata.idle_seconds.is_none() {
                let count = words.next().ok_or(CommandError::SYNTAX)?.integer()?.try_into();
                metadata.frequency =
                    Some(count.map_err(|_| err!("Invalid FREQ value, must be >= 0 and <= 255"))?);
            } else {
                return Err(CommandError::SYNTAX);
            }
        }
        Ok(options)
    }
}

fn restore(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let skips_checksum = server.persistence.skips_checksums;
    let (cx, key) = (&mut server.context(call), &args[1]);
    let options = RestoreOptions::parse(&args[4..])?;
    if !options.replaces && cx.db.peek(key.key()).is_some() {
        return Err(CommandError::new("BUSYKEY Target key name already exists."));
    }
    let deadline_ms = match args[2].integer()? {
        ..0 => return Err(err!("Invalid TTL value, must be >= 0")),
        0 => None,
        time_ms if options.is_absolute => Some(time_ms),
        time_ms => Some(time_ms.saturating_add(cx.now_ms())),
    };
    let open = if skips_checksum { Payload::ignoring_checksum } else { Payload::verified };
    let payload =
        open(args[3].bytes).map_err(|_| err!("DUMP payload version or checksum are wrong"))?;
    let value = payload.value(cx.limits).map_err(|_| err!("Bad data format"))?;

    if deadline_ms.is_some_and(|deadline_ms| cx.is_already_due(deadline_ms)) {
        if cx.db.remove(key.key(), Event::DEL) {
            let command: &[u8] =
                if cx.config.lazyfree_lazy_server_del { b"UNLINK" } else { b"DEL" };
            cx.effects.propagate(&[command, key]);
        }
    } else {
        if cx.effects.are_wanted() {
            let new_deadline_ms = deadline_ms.filter(|_| !options.is_absolute);
            let unportable = (!payload.is_portable()).then_some(&value);
            propagate_restore(cx, args, new_deadline_ms, unportable);
        }
        let keyspace = cx.db.keyspace();
        let usage = usage_from(options.metadata, keyspace.usage_measure(), keyspace.now_ms());
        let entry = match value {
            // As `SET` would store it: a small one lies in the entry itself.
            Value::String(string) => {
                Entry::string(key, StrRef::new(&string.view().text()), deadline_ms, usage)
            }
            value => Entry::new(key, value, deadline_ms, usage),
        };
        cx.db.put_entry(entry, Event::new(Class::Generic, "restore"));
    }
    cx.reply.ok();
    Ok(())
}

/// Passes on a `RESTORE` that would not do the same everywhere: its time to live has become
/// `deadline_ms`, or its payload is that of `unportable` in a form that some servers refuse.
fn propagate_restore(
    cx: &mut Context,
    args: &[Arg],
    deadline_ms: Option<i64>,
    unportable: Option<&Value>,
) {
    if deadline_ms.is_none() && unportable.is_none() {
        return;
    }
    let deadline_text = deadline_ms.map(|deadline_ms| deadline_ms.to_string());
    let portable = unportable.map(|value| Portable::of(value, cx.config.rdbcompression.into()));
    let mut effect = args.to_vec();
    if let Some(text) = &deadline_text {
        effect[2] = Arg::new(text.as_bytes());
        effect.push(Arg::new(b"ABSTTL"));
    }
    let Some(portable) = &portable else { return cx.effects.propagate(&effect) };
    effect[3] = Arg::new(&portable.payload);
    cx.effects.propagate(&effect);
    for (field, time_ms) in &portable.field_deadlines {
        let time = Item::Int(*time_ms).text();
        cx.effects.propagate(&[&b"HPEXPIREAT"[..], &args[1], &time, b"FIELDS", b"1", field]);
    }
}

/// A value in a form that Redis and Valkey both take. No payload with field deadlines is one.
struct Portable {
    payload: Vec<u8>,
    field_deadlines: Vec<(Vec<u8>, i64)>,
}

impl Portable {
    fn of(value: &Value, compression: Compression) -> Self {
        let mut field_deadlines = Vec::new();
        let payload = match value.view() {
            ValueRef::Hash(hash) if hash.first_deadline_ms().is_some() => {
                let mut plain = hash.clone();
                for (field, _) in hash.iter() {
                    let field = field.text();
                    if let Some(time_ms) = hash.deadline_ms(&field) {
                        plain.clear_deadline(&field);
                        field_deadlines.push((field.to_vec(), time_ms));
                    }
                }
                payload::dump(ValueRef::Hash(&plain), compression)
            }
            value => payload::dump(value, compression),
        };
        Self { payload, field_deadlines }
    }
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
    /// In a cluster, a key has arrived only once the target's replicas have it.
    delivery: Option<Delivery>,
}

impl<'a> Migration<'a> {
    fn add(&mut self, cx: &Context, key: Arg<'a>, replaces: bool) {
        let Some(entry) = cx.db.read_entry(key.key()) else { return };
        let ttl_ms = entry
            .deadline_ms()
            .map_or(0, |deadline_ms| (deadline_ms - cx.now_ms()).max(1))
            .to_string();
        let command: &[u8] = if cx.config.cluster_enabled { b"RESTORE-ASKING" } else { b"RESTORE" };
        let payload = payload::dump(entry.value(), cx.config.rdbcompression.into());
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
        let error = match delivery.confirm(target, &self.arrived, spent, timeout) {
            Ok(true) => return Ok(()),
            Ok(false) => UNCONFIRMED,
            Err(_) => CommandError::new("IOERR error or timeout reading to target instance"),
        };
        self.arrived.clear();
        Err(error)
    }

    fn run(&mut self, server: &mut Server, host: &Arg, port: &Arg, timeout: Duration) -> Outcome {
        let (targets, mut may_retry) = (&mut server.persistence.migration_targets, true);
        let (tls, resolver) = (server.tls.to_nodes.as_ref(), &mut server.resolver);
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
    migration.delivery = server.delivery_of(&migration.keys[0]).filter(|_| !options.copies);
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
    if let Some(refusal) = migration.refusal {
        return Err(err!("Target instance replied with error: {refusal}"));
    }
    outcome.map(|()| cx.reply.ok())
}
