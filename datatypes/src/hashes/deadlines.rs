//! Commands on the deadlines of fields. Each is propagated as what it did, to the fields that it did
//! it to, and in a command of Redis 7.2 if there is one for that.

use db::Edit;
use object::{Hash, Item, Limits};

use super::options::{Options, field_deadline, fields_and_conditions, only_fields};
use super::{edit_fields, edit_or_create_fields, event};
use crate::Effects;
use crate::deadlines::{Lifetime, TimeUnit};
use crate::prelude::*;

#[rustfmt::skip]
pub(crate) const COMMANDS: &[Row] = &[
    Row::new("hexpire", -6, |cx, args| hexpire(cx, args, TimeUnit::Seconds))
        .flags(flags!(WRITE | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("7.4.0", "key seconds:int [NX|XX|GT|LT] FIELDS numfields:int field...",
              "Gives fields some seconds to live."),
    Row::new("hpexpire", -6, |cx, args| hexpire(cx, args, TimeUnit::Milliseconds))
        .flags(flags!(WRITE | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("7.4.0", "key milliseconds:int [NX|XX|GT|LT] FIELDS numfields:int field...",
              "Gives fields some milliseconds to live."),
    Row::new("hexpireat", -6, |cx, args| hexpire(cx, args, TimeUnit::UnixSeconds))
        .flags(flags!(WRITE | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("7.4.0", "key unix-time-seconds:time [NX|XX|GT|LT] FIELDS numfields:int field...",
              "Sets the deadline of fields in Unix seconds."),
    Row::new("hpexpireat", -6, |cx, args| hexpire(cx, args, TimeUnit::UnixMilliseconds))
        .flags(flags!(WRITE | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs(
            "7.4.0",
            "key unix-time-milliseconds:time [NX|XX|GT|LT] FIELDS numfields:int field...",
            "Sets the deadline of fields in Unix milliseconds.",
        ),
    Row::new("httl", -5, |cx, args| httl(cx, args, TimeUnit::Seconds))
        .flags(flags!(READONLY | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("7.4.0", "key FIELDS numfields:int field...",
              "Returns the seconds that fields have left."),
    Row::new("hpttl", -5, |cx, args| httl(cx, args, TimeUnit::Milliseconds))
        .flags(flags!(READONLY | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("7.4.0", "key FIELDS numfields:int field...",
              "Returns the milliseconds that fields have left."),
    Row::new("hexpiretime", -5, |cx, args| httl(cx, args, TimeUnit::UnixSeconds))
        .flags(flags!(READONLY | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("7.4.0", "key FIELDS numfields:int field...",
              "Returns the deadlines of fields in Unix seconds."),
    Row::new("hpexpiretime", -5, |cx, args| httl(cx, args, TimeUnit::UnixMilliseconds))
        .flags(flags!(READONLY | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("7.4.0", "key FIELDS numfields:int field...",
              "Returns the deadlines of fields in Unix milliseconds."),
    Row::new("hpersist", -5, hpersist)
        .flags(flags!(WRITE | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("7.4.0", "key FIELDS numfields:int field...", "Removes the deadlines of fields."),
    Row::new("hgetex", -5, hgetex)
        .flags(flags!(WRITE | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))])
        .docs(
            "8.0.0",
            "key [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT \
             unix-time-milliseconds:time|PERSIST] FIELDS numfields:int field...",
            "Reads fields and changes their deadlines.",
        ),
    Row::new("hsetex", -6, hsetex)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs(
            "8.0.0",
            "key [NX|XX] [FNX|FXX] [EX seconds:int|PX milliseconds:int|EXAT \
             unix-time-seconds:time|PXAT unix-time-milliseconds:time|KEEPTTL] FIELDS numfields:int \
             <field value>...",
            "Sets fields and their deadline, all or none.",
        ),
    Row::new("hgetdel", -5, hgetdel)
        .flags(flags!(WRITE | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | DELETE))])
        .docs("8.0.0", "key FIELDS numfields:int field...", "Reads fields and removes them."),
];

const BAD_COUNT: &str = "Number of fields must be a positive integer";

/// The replies for one field.
const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const CONDITION_FAILED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

/// What a command does to the fields that it names.
#[derive(Clone, Copy, PartialEq)]
enum Action {
    Expire(i64),
    Persist,
    Delete,
}

impl Action {
    fn expire_at(cx: &Context, deadline_ms: i64) -> Self {
        if cx.is_already_due(deadline_ms) { Self::Delete } else { Self::Expire(deadline_ms) }
    }

    /// Says whether that changed anything.
    fn apply(self, hash: &mut Hash, field: &[u8], limits: &Limits) -> bool {
        match self {
            Self::Expire(deadline_ms) => hash.set_deadline(field, deadline_ms, limits),
            Self::Persist => hash.clear_deadline(field),
            Self::Delete => hash.remove(field),
        }
    }

    fn event(self) -> Event {
        event(match self {
            Self::Expire(_) => "hexpire",
            Self::Persist => "hpersist",
            Self::Delete => "hdel",
        })
    }

    fn propagate(self, effects: &mut Effects, key: &[u8], fields: &[&[u8]]) {
        let count = Item::Int(fields.len() as i64).text();
        let start: &[&[u8]] = match self {
            Self::Expire(time) => &[b"HPEXPIREAT", key, &Item::Int(time).text(), b"FIELDS", &count],
            Self::Persist => &[b"HPERSIST", key, b"FIELDS", &count],
            Self::Delete => &[b"HDEL", key],
        };
        effects.propagate(&[start, fields].concat());
    }
}

/// Replies with an element for each of `fields`, which `step` writes. It gets the hash, which is
/// an empty one if there is no key, and says whether it has done `action` to the field.
fn change_each(
    cx: &mut Context,
    key: &Arg,
    fields: &[Arg],
    action: Action,
    mut step: impl FnMut(&mut Hash, &[u8], &mut resp::Reply, &mut Effects) -> bool,
) -> Outcome {
    let (reply, effects) = (&mut *cx.reply, &mut cx.effects);
    reply.array(fields.len());
    let mut change = |hash: &mut Hash| -> Vec<_> {
        let fields = fields.iter().map(|field| field.bytes);
        fields.filter(|field| step(hash, field, reply, effects)).collect()
    };
    let Some(mut hash) = edit_fields(&mut cx.db, key, fields)? else {
        change(&mut Hash::default());
        return Ok(());
    };
    let changed = change(&mut hash);
    if !changed.is_empty() {
        hash.changed_fields(action.event(), changed.len(), changed.iter().copied());
        if effects.are_wanted() {
            action.propagate(effects, key, &changed);
        }
    }
    Ok(())
}

fn hexpire(cx: &mut Context, args: &[Arg], unit: TimeUnit) -> Outcome {
    cx.db.peek_as::<Hash>(args[1].key())?;
    let deadline_ms = field_deadline(cx, unit, &args[2])?;
    let (fields, conditions) = fields_and_conditions(&args[3..])?;
    let (action, limits) = (Action::expire_at(cx, deadline_ms), cx.limits);
    change_each(cx, &args[1], fields, action, |hash, field, reply, _| {
        let answer = match hash.get(field) {
            None => NO_FIELD,
            _ if !conditions.allow(hash.deadline_ms(field), deadline_ms) => CONDITION_FAILED,
            _ if action == Action::Delete => DELETED,
            _ => CHANGED,
        };
        reply.integer(answer);
        answer >= CHANGED && action.apply(hash, field, limits)
    })
}

fn hpersist(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.db.peek_as::<Hash>(args[1].key())?;
    let fields = only_fields(args, BAD_COUNT)?;
    change_each(cx, &args[1], fields, Action::Persist, |hash, field, reply, _| {
        let had_one = hash.clear_deadline(field);
        let otherwise = || hash.get(field).map_or(NO_FIELD, |_| NO_DEADLINE);
        reply.integer(if had_one { CHANGED } else { otherwise() });
        had_one
    })
}

fn httl(cx: &mut Context, args: &[Arg], unit: TimeUnit) -> Outcome {
    let (scale, origin_ms) = unit.scale_and_origin(cx.now_ms());
    let (hash, fields) = (cx.db.read_fields(args[1].key())?, only_fields(args, BAD_COUNT)?);
    // Unlike the time of a key, that of a field is rounded up.
    let rounded = |deadline_ms: i64| ((deadline_ms - origin_ms).max(0) + scale - 1) / scale;
    cx.reply.array(fields.len());
    for field in fields {
        cx.reply.integer(match hash.filter(|hash| hash.get(field).is_some()) {
            Some(hash) => hash.deadline_ms(field).map_or(NO_DEADLINE, rounded),
            None => NO_FIELD,
        });
    }
    Ok(())
}

/// Replies with the value of each field, and then does `action` to it.
fn get_and_change(cx: &mut Context, key: &Arg, fields: &[Arg], action: Option<Action>) -> Outcome {
    let limits = cx.limits;
    let mut repeats = Repeats::watch(cx.reply, || has_duplicates(fields.iter().map(|it| it.bytes)));
    change_each(
        cx,
        key,
        fields,
        action.unwrap_or(Action::Persist),
        |hash, field, reply, effects| {
            if !repeats.must_close(reply, effects) {
                reply.optional_item(hash.get(field));
            }
            action.is_some_and(|action| action.apply(hash, field, limits))
        },
    )
}

fn hgetdel(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.db.peek_as::<Hash>(args[1].key())?;
    get_and_change(cx, &args[1], only_fields(args, BAD_COUNT)?, Some(Action::Delete))
}

fn hgetex(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.db.peek_as::<Hash>(args[1].key())?;
    let options = Options::parse(cx, &args[2..], false)?;
    let action = match options.deadline_ms {
        Some(deadline_ms) => Some(Action::expire_at(cx, deadline_ms)),
        None => options.lifetime.map(|_| Action::Persist),
    };
    get_and_change(cx, &args[1], options.fields, action)
}

fn hsetex(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (key, options) = (&args[1], Options::parse(cx, &args[2..], true)?);
    let action = options.deadline_ms.map(|deadline_ms| Action::expire_at(cx, deadline_ms));
    let names = || options.fields.iter().step_by(2).map(|field| field.bytes);
    let mut hash: Edit<Hash> = edit_or_create_fields(&mut cx.db, key, options.fields)?;
    let all_are = |present: bool| names().all(|field| hash.get(field).is_some() == present);
    let goes_ahead = options.key_must_exist.is_none_or(|wanted| wanted != hash.is_empty())
        && options.fields_must_exist.is_none_or(all_are);
    cx.reply.integer(goes_ahead.into());
    if !goes_ahead {
        return Ok(());
    }

    let keeps = options.lifetime == Some(Lifetime::KeepTtl)
        && names().any(|field| hash.deadline_ms(field).is_some());
    let pairs =
        options.fields.as_chunks().0.iter().map(|[field, value]| (field.bytes, value.bytes));
    if keeps {
        for (field, value) in pairs {
            hash.insert_keeping_deadline(field, value, cx.limits);
        }
    } else {
        hash.insert_many(pairs, cx.limits);
    }
    hash.changed_fields(event("hset"), names().len(), names());
    if let Some(action) = action {
        for field in names() {
            action.apply(&mut hash, field, cx.limits);
        }
        hash.changed_fields(action.event(), 0, names());
    }

    if cx.effects.are_wanted() {
        let pairs: Vec<_> = options.fields.iter().map(|word| word.bytes).collect();
        match action {
            Some(Action::Expire(time)) => {
                propagate_set(&mut cx.effects, key, &pairs, Deadline::At(time))
            }
            Some(delete) => delete.propagate(&mut cx.effects, key, &names().collect::<Vec<_>>()),
            None if keeps => propagate_set(&mut cx.effects, key, &pairs, Deadline::Keep),
            None => propagate_set(&mut cx.effects, key, &pairs, Deadline::Clear),
        }
    }
    Ok(())
}

/// Propagates that fields were set to values, which alternate in `pairs`.
pub(super) fn propagate_set(
    effects: &mut Effects,
    key: &[u8],
    pairs: &[&[u8]],
    deadline: Deadline,
) {
    let count = Item::Int(pairs.len() as i64 / 2).text();
    let start: &[&[u8]] = match deadline {
        Deadline::Clear => &[b"HSET", key],
        Deadline::Keep => &[b"HSETEX", key, b"KEEPTTL", b"FIELDS", &count],
        Deadline::At(time) => {
            &[b"HSETEX", key, b"PXAT", &Item::Int(time).text(), b"FIELDS", &count]
        }
    };
    effects.propagate(&[start, pairs].concat());
}
