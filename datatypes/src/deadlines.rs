//! Commands on the deadlines of keys. Whatever its unit, a deadline is kept as a Unix millisecond.

use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("expire", -3, |cx, args| expire(cx, args, TimeUnit::Seconds))
        .flags(flags!(WRITE | FAST)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("1.0.0", "key seconds:int [NX|XX|GT|LT]", "Gives a key some seconds to live."),
    Row::new("pexpire", -3, |cx, args| expire(cx, args, TimeUnit::Milliseconds))
        .flags(flags!(WRITE | FAST)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("2.6.0", "key milliseconds:int [NX|XX|GT|LT]",
              "Gives a key some milliseconds to live."),
    Row::new("expireat", -3, |cx, args| expire(cx, args, TimeUnit::UnixSeconds))
        .flags(flags!(WRITE | FAST)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("1.2.0", "key unix-time-seconds:time [NX|XX|GT|LT]",
              "Sets a key's deadline in Unix seconds."),
    Row::new("pexpireat", -3, |cx, args| expire(cx, args, TimeUnit::UnixMilliseconds))
        .flags(flags!(WRITE | FAST)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("2.6.0", "key unix-time-milliseconds:time [NX|XX|GT|LT]",
              "Sets a key's deadline in Unix milliseconds."),
    Row::new("ttl", 2, |cx, args| ttl(cx, args, TimeUnit::Seconds))
        .flags(flags!(READONLY | FAST)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("1.0.0", "key", "Returns the seconds that a key has left."),
    Row::new("pttl", 2, |cx, args| ttl(cx, args, TimeUnit::Milliseconds))
        .flags(flags!(READONLY | FAST)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("2.6.0", "key", "Returns the milliseconds that a key has left."),
    Row::new("expiretime", 2, |cx, args| ttl(cx, args, TimeUnit::UnixSeconds))
        .flags(flags!(READONLY | FAST)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("7.0.0", "key", "Returns a key's deadline in Unix seconds."),
    Row::new("pexpiretime", 2, |cx, args| ttl(cx, args, TimeUnit::UnixMilliseconds))
        .flags(flags!(READONLY | FAST)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("7.0.0", "key", "Returns a key's deadline in Unix milliseconds."),
    Row::new("persist", 2, persist)
        .flags(flags!(WRITE | FAST)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("2.2.0", "key", "Removes a key's deadline."),
];

pub(super) const PERSIST: Event = Event::new(Class::Generic, "persist");

/// How a client gives a deadline, or is told of one.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum TimeUnit {
    Seconds,
    Milliseconds,
    UnixSeconds,
    UnixMilliseconds,
}

/// What an option such as `EX` says about a deadline.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lifetime {
    Given(TimeUnit),
    KeepTtl,
    Persist,
}

impl Lifetime {
    #[inline]
    pub(super) fn named(word: &Arg) -> Option<Self> {
        word.one_of(&[
            ("ex", Self::Given(TimeUnit::Seconds)),
            ("px", Self::Given(TimeUnit::Milliseconds)),
            ("exat", Self::Given(TimeUnit::UnixSeconds)),
            ("pxat", Self::Given(TimeUnit::UnixMilliseconds)),
            ("keepttl", Self::KeepTtl),
            ("persist", Self::Persist),
        ])
    }
}

impl TimeUnit {
    /// The milliseconds in one unit, and the time that it counts from.
    #[inline]
    pub(super) fn scale_and_origin(self, now_ms: i64) -> (i64, i64) {
        match self {
            Self::Seconds => (1000, now_ms),
            Self::Milliseconds => (1, now_ms),
            Self::UnixSeconds => (1000, 0),
            Self::UnixMilliseconds => (1, 0),
        }
    }

    /// `None` if it does not fit in 64 bits.
    #[inline]
    pub(super) fn deadline_ms(self, time: i64, now_ms: i64) -> Option<i64> {
        let (scale, origin_ms) = self.scale_and_origin(now_ms);
        time.checked_mul(scale)?.checked_add(origin_ms)
    }

    pub(super) fn invalid(cx: &Context) -> CommandError {
        err!("invalid expire time in '{}' command", cx.command.name)
    }
}

/// Gives an existing key a deadline, or deletes it if that has passed.
pub(super) fn expire_at(cx: &mut Context, key: &Arg, deadline_ms: i64) {
    if cx.is_already_due(deadline_ms) {
        cx.db.remove(key.key(), Event::DEL);
        cx.effects.propagate(&[
            if cx.settings.unlinks_expired_keys { &b"UNLINK"[..] } else { b"DEL" },
            key,
        ]);
    } else {
        cx.db.set_deadline(key.key(), Some(deadline_ms), Event::EXPIRE);
        cx.effects.propagate(&[
            b"PEXPIREAT",
            key.bytes,
            itoa::Buffer::new().format(deadline_ms).as_bytes(),
        ]);
    }
}

/// Stands for storing a value whose deadline has passed.
#[cold]
pub(super) fn store_expired(cx: &mut Context, key: &Arg) {
    if cx.db.put_expired(key.key()) {
        let command: &[u8] = if cx.settings.unlinks_replaced_keys { b"UNLINK" } else { b"DEL" };
        cx.effects.propagate(&[command, key]);
    }
}

/// The options of `EXPIRE` and `HEXPIRE` that make a new deadline depend on the old one.
#[derive(Clone, Copy, Default)]
pub(super) struct Conditions {
    nx: bool,
    xx: bool,
    gt: bool,
    lt: bool,
}

impl Conditions {
    /// Adds the option `word`, and returns whether it is one.
    pub(super) fn add(&mut self, word: &Arg) -> bool {
        let options = [
            ("nx", &mut self.nx),
            ("xx", &mut self.xx),
            ("gt", &mut self.gt),
            ("lt", &mut self.lt),
        ];
        for (name, is_given) in options {
            if word.is(name) {
                *is_given = true;
                return true;
            }
        }
        false
    }

    /// Refuses options that contradict each other.
    pub(super) fn check(self) -> Outcome {
        if self.nx && (self.xx || self.gt || self.lt) {
            Err(err!("NX and XX, GT or LT options at the same time are not compatible"))
        } else if self.gt && self.lt {
            Err(err!("GT and LT options at the same time are not compatible"))
        } else {
            Ok(())
        }
    }

    /// Whether `new` may replace `old`. No deadline counts as later than any.
    pub(super) fn allow(self, old: Option<i64>, new: i64) -> bool {
        match old {
            None => !self.xx && !self.gt,
            Some(old) => !self.nx && (!self.gt || new > old) && (!self.lt || new < old),
        }
    }
}

#[doc(alias = "expireGenericCommand")]
fn expire(cx: &mut Context, args: &[Arg], unit: TimeUnit) -> Outcome {
    let mut conditions = Conditions::default();
    for word in &args[3..] {
        if !conditions.add(word) {
            return Err(err!("Unsupported option {word}"));
        }
    }
    conditions.check()?;
    let new =
        unit.deadline_ms(args[2].integer()?, cx.now_ms()).ok_or_else(|| TimeUnit::invalid(cx))?;
    let entry = cx.db.peek(args[1].key());
    let goes_ahead = entry.is_some_and(|entry| conditions.allow(entry.deadline_ms(), new));
    if goes_ahead {
        expire_at(cx, &args[1], new);
    }
    cx.reply.integer(goes_ahead.into());
    Ok(())
}

fn ttl(cx: &mut Context, args: &[Arg], unit: TimeUnit) -> Outcome {
    let (scale, origin_ms) = unit.scale_and_origin(cx.now_ms());
    let rounded = |deadline_ms: i64| {
        let left_ms = deadline_ms.saturating_sub(origin_ms).max(0);
        left_ms / scale + (left_ms % scale + scale / 2) / scale
    };
    cx.reply.integer(
        cx.db.inspect(args[1].key()).map_or(-2, |entry| entry.deadline_ms().map_or(-1, rounded)),
    );
    Ok(())
}

fn persist(cx: &mut Context, args: &[Arg]) -> Outcome {
    let has_deadline = cx.db.peek(args[1].key()).is_some_and(|entry| entry.deadline_ms().is_some());
    cx.reply.integer((has_deadline && cx.db.set_deadline(args[1].key(), None, PERSIST)).into());
    Ok(())
}
