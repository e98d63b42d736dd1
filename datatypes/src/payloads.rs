//! `DUMP` and `RESTORE`: one value in the RDB format.

use db::Entry;
use object::{Item, StrRef, Value, ValueRef};
use rdb::payload::{self, Payload};
use rdb::{Compression, Metadata};

use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("dump", 2, dump)
        .flags(flags!(READONLY)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("2.6.0", "key", "Returns a key's value in the form that RESTORE takes."),
    Row::new("restore", -4, restore)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(KEYSPACE | DANGEROUS))
        .keys(&[KeySpec::at(1, access!(OW | UPDATE))])
        .docs(
            "2.6.0",
            "key ttl:int serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds:int] [FREQ \
             frequency:int]",
            "Creates a key from what DUMP returned.",
        ),
    Row::new("restore-asking", -4, restore)
        .flags(flags!(WRITE | DENYOOM | ASKING)).acl(categories!(KEYSPACE | DANGEROUS))
        .keys(&[KeySpec::at(1, access!(OW | UPDATE))])
        .docs(
            "3.0.0",
            "key ttl:int serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds:int] [FREQ \
             frequency:int]",
            "RESTORE into a slot that is being imported.",
        ),
];

fn dump(cx: &mut Context, args: &[Arg]) -> Outcome {
    match cx.db.read_entry(args[1].key()) {
        Some(entry) => cx.reply.bulk(payload::dump(entry.value(), cx.settings.compression)),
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

fn restore(cx: &mut Context, args: &[Arg]) -> Outcome {
    let key = &args[1];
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
    let open =
        if cx.settings.skips_checksums { Payload::ignoring_checksum } else { Payload::verified };
    let payload =
        open(args[3].bytes).map_err(|_| err!("DUMP payload version or checksum are wrong"))?;
    let value = payload.value(cx.limits).map_err(|_| err!("Bad data format"))?;

    if deadline_ms.is_some_and(|deadline_ms| cx.is_already_due(deadline_ms)) {
        crate::deadlines::store_expired(cx, key);
    } else {
        if cx.effects.are_wanted() {
            let new_deadline_ms = deadline_ms.filter(|_| !options.is_absolute);
            let unportable = (!payload.is_portable()).then_some(&value);
            propagate_restore(cx, args, new_deadline_ms, unportable);
        }
        let keyspace = cx.db.keyspace();
        let usage = keyspace.usage_measure().restore(
            options.metadata.idle_seconds,
            options.metadata.frequency,
            keyspace.now_ms(),
        );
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

/// Propagates a `RESTORE` that would not do the same everywhere: its time to live has become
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
    let portable = unportable.map(|value| Portable::of(value, cx.settings.compression));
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
