//! Commands that read and store whole strings.

pub(super) mod bounded;
pub(super) mod conditions;
pub(super) mod counters;
pub(super) mod ranges;

use command::Access;

use self::conditions::Comparison;
use super::deadlines::{Lifetime, TimeUnit, expire_at};
use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("get", 2, get)
        .flags(flags!(READONLY | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("1.0.0", "key", "Returns the string at a key."),
    Row::new("set", -3, set)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE | VARIABLE_FLAGS))])
        .find_keys(keys_of_set)
        .docs(
            "1.0.0",
            "key value [NX|XX|IFEQ old-value|IFNE old-value|IFDEQ digest|IFDNE digest] [GET] [EX \
             seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT \
             unix-time-milliseconds:time|KEEPTTL]",
            "Stores a string, replacing any value and, unless told otherwise, any deadline.",
        ),
    Row::new("setnx", 3, setnx)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(OW | INSERT))])
        .docs("1.0.0", "key value", "Stores a string if the key does not exist."),
    Row::new("setex", 4, |cx, args| set_with_ttl(cx, args, TimeUnit::Seconds))
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(OW | UPDATE))])
        .docs("2.0.0", "key seconds:int value", "Stores a string that lives for some seconds."),
    Row::new("psetex", 4, |cx, args| set_with_ttl(cx, args, TimeUnit::Milliseconds))
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(OW | UPDATE))])
        .docs("2.6.0", "key milliseconds:int value",
              "Stores a string that lives for some milliseconds."),
    Row::new("getset", 3, getset)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))])
        .docs("1.0.0", "key value", "Stores a string and returns the one before."),
    Row::new("getdel", 2, getdel)
        .flags(flags!(WRITE | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | DELETE))])
        .docs("6.2.0", "key", "Returns a string and deletes its key."),
    Row::new("getex", -2, getex)
        .flags(flags!(WRITE | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))])
        .docs(
            "6.2.0",
            "key [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT \
             unix-time-milliseconds:time|PERSIST]",
            "Returns a string and changes its deadline.",
        ),
    Row::new("mget", -2, mget)
        .flags(flags!(READONLY | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS)).range(-1, 1)])
        .tips("request_policy:multi_shard")
        .docs("1.0.0", "key...", "Returns the strings at several keys."),
    Row::new("mset", -3, mset)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(OW | UPDATE)).range(-1, 2)])
        .tips("request_policy:multi_shard response_policy:all_succeeded")
        .docs("1.0.1", "<key value>...", "Stores several strings at once."),
    Row::new("msetnx", -3, msetnx)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(OW | INSERT)).range(-1, 2)])
        .docs("1.0.1", "<key value>...", "Stores several strings if none of the keys exists."),
    Row::new("msetex", -4, msetex)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(OW | UPDATE)).counted_pairs()])
        .tips("request_policy:multi_shard response_policy:all_succeeded")
        .docs(
            "8.4.0",
            "numkeys:int <key value>... [NX|XX] [EX seconds:int|PX milliseconds:int|EXAT \
             unix-time-seconds:time|PXAT unix-time-milliseconds:time|KEEPTTL]",
            "Stores several strings with one deadline, all or none.",
        ),
];

const SET: Event = Event::new(Class::String, "set");

fn get(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.string(cx.db.read_string(args[1].key())?);
    Ok(())
}

/// The options of `SET`, `MSETEX` and `GETEX`. One may be repeated, but not contradicted.
#[derive(Default)]
struct Options<'a> {
    /// `XX` is `Some(true)`, and `NX` is `Some(false)`.
    must_exist: Option<bool>,
    comparison: Option<(Comparison, &'a Arg<'a>)>,
    get: bool,
    lifetime: Option<Lifetime>,
    time: Option<(TimeUnit, &'a Arg<'a>)>,
}

impl<'a> Options<'a> {
    fn parse(words: &'a [Arg<'a>]) -> Outcome<Self> {
        let (mut options, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            let is_consistent = if let Some(lifetime) = Lifetime::named(word) {
                if let Lifetime::Given(unit) = lifetime {
                    options.time = Some((unit, words.next().ok_or(CommandError::SYNTAX)?));
                }
                *options.lifetime.get_or_insert(lifetime) == lifetime
            } else if let Some(must_exist) = word.one_of(&[("nx", false), ("xx", true)]) {
                *options.must_exist.get_or_insert(must_exist) == must_exist
            } else if let Some(comparison) = Comparison::named(word) {
                let given = words.next().ok_or(CommandError::SYNTAX)?;
                let earlier = options.comparison.replace((comparison, given));
                options.must_exist.is_none() && earlier.is_none_or(|it| it.0 == comparison)
            } else {
                options.get = true;
                word.is("get")
            };
            if !is_consistent {
                return Err(CommandError::SYNTAX);
            }
        }
        Ok(options)
    }

    /// The deadline of a string that is stored with these options.
    #[inline]
    fn deadline(&self, cx: &Context) -> Outcome<Deadline> {
        match (self.time, self.lifetime) {
            (Some((unit, time)), _) => positive_deadline(cx, unit, time).map(Deadline::At),
            (_, Some(Lifetime::Persist)) => Err(CommandError::SYNTAX),
            (_, Some(_)) => Ok(Deadline::Keep),
            (_, None) => Ok(Deadline::Clear),
        }
    }

    /// Whether `NX` or `XX` lets `key` be written.
    #[inline]
    fn admit(&self, cx: &Context, key: &Arg) -> bool {
        self.must_exist.is_none_or(|wanted| cx.db.peek(key.key()).is_some() == wanted)
    }
}

/// The deadline that `time` stands for, which has to be positive.
#[inline]
fn positive_deadline(cx: &Context, unit: TimeUnit, time: &Arg) -> Outcome<i64> {
    let time = time.integer()?;
    unit.deadline_ms(time, cx.now_ms()).filter(|_| time > 0).ok_or_else(|| TimeUnit::invalid(cx))
}

fn set(cx: &mut Context, args: &[Arg]) -> Outcome {
    let [_, key, value] = args else { return set_with_options(cx, args) };
    store(cx, key, value, Deadline::Clear);
    cx.reply.ok();
    Ok(())
}

#[inline(never)]
fn set_with_options(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (key, value, options) = (&args[1], &args[2], Options::parse(&args[3..])?);
    let deadline = options.deadline(cx)?;
    let mut goes_ahead = options.admit(cx, key);
    if let Some((comparison, given)) = options.comparison.filter(|_| goes_ahead) {
        goes_ahead = comparison.holds(cx.db.peek_string(key.key())?, given)?;
    }
    match (options.get, goes_ahead) {
        (true, _) => get(cx, args)?,
        (false, true) => cx.reply.ok(),
        (false, false) => cx.reply.null(),
    }
    if goes_ahead && matches!(deadline, Deadline::At(time_ms) if cx.is_already_due(time_ms)) {
        crate::deadlines::store_expired(cx, key);
    } else if goes_ahead {
        store(cx, key, value, deadline);
        match (options.time, deadline) {
            _ if options.comparison.is_some() => propagate_store(cx, key, value, deadline),
            (Some((TimeUnit::UnixMilliseconds, _)), _) => {}
            (_, Deadline::At(deadline_ms)) => propagate_with_deadline(cx, key, value, deadline_ms),
            _ if options.get && cx.effects.are_wanted() => {
                let others = args[3..].iter().filter(|word| !word.is("get"));
                cx.effects.propagate(&args[..3].iter().chain(others).collect::<Vec<_>>());
            }
            _ => {}
        }
    }
    Ok(())
}

#[inline]
fn store(cx: &mut Context, key: &Arg, value: &Arg, deadline: Deadline) {
    cx.db.put_string(key.key(), value.string(), deadline, SET);
    if let Deadline::At(_) = deadline {
        cx.db.announce(key.key(), Event::EXPIRE.quiet());
    }
}

/// A deadline is propagated as a time and not a duration, or each replay would move it.
#[inline]
fn propagate_with_deadline(cx: &mut Context, key: &Arg, value: &[u8], deadline_ms: i64) {
    if cx.effects.are_wanted() {
        cx.effects.propagate(&[
            b"SET",
            key.bytes,
            value,
            b"PXAT",
            itoa::Buffer::new().format(deadline_ms).as_bytes(),
        ]);
    }
}

/// Propagates a write without its conditions, which Redis 7.2 may not know.
fn propagate_store(cx: &mut Context, key: &Arg, value: &[u8], deadline: Deadline) {
    match deadline {
        Deadline::Clear => cx.effects.propagate(&[b"SET", key.bytes, value]),
        Deadline::Keep => cx.effects.propagate(&[b"SET", key.bytes, value, b"KEEPTTL"]),
        Deadline::At(deadline_ms) => propagate_with_deadline(cx, key, value, deadline_ms),
    }
}

fn keys_of_set(args: &[Arg]) -> Vec<(usize, Access)> {
    let options = || args.iter().skip(3);
    let access = if options().any(|word| word.is("get")) {
        access!(RW | ACCESS | UPDATE)
    } else if options().any(|word| Comparison::named(word).is_some()) {
        access!(RW | UPDATE)
    } else {
        access!(OW | UPDATE)
    };
    vec![(1, access)]
}

fn setnx(cx: &mut Context, args: &[Arg]) -> Outcome {
    store_pairs_if_absent(cx, &args[1..]);
    Ok(())
}

fn set_with_ttl(cx: &mut Context, args: &[Arg], unit: TimeUnit) -> Outcome {
    let deadline_ms = positive_deadline(cx, unit, &args[2])?;
    store(cx, &args[1], &args[3], Deadline::At(deadline_ms));
    propagate_with_deadline(cx, &args[1], &args[3], deadline_ms);
    cx.reply.ok();
    Ok(())
}

fn getset(cx: &mut Context, args: &[Arg]) -> Outcome {
    get(cx, args)?;
    store(cx, &args[1], &args[2], Deadline::Clear);
    cx.effects.propagate(&[b"SET", args[1].bytes, &args[2]]);
    Ok(())
}

fn getdel(cx: &mut Context, args: &[Arg]) -> Outcome {
    get(cx, args)?;
    if cx.db.remove(args[1].key(), Event::DEL) {
        cx.effects.propagate(&[b"DEL", args[1].bytes]);
    }
    Ok(())
}

fn getex(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (key, options) = (&args[1], Options::parse(&args[2..])?);
    let has_condition = options.must_exist.is_some() || options.comparison.is_some();
    if options.get || has_condition || options.lifetime == Some(Lifetime::KeepTtl) {
        return Err(CommandError::SYNTAX);
    }
    get(cx, args)?;
    let Some(has_deadline) = cx.db.peek(key.key()).map(|entry| entry.deadline_ms().is_some())
    else {
        return Ok(());
    };
    if let Some((unit, time)) = options.time {
        let deadline_ms = positive_deadline(cx, unit, time)?;
        expire_at(cx, key, deadline_ms);
    } else if options.lifetime.is_some() && has_deadline {
        cx.db.set_deadline(key.key(), None, super::deadlines::PERSIST);
        cx.effects.propagate(&[b"PERSIST", key.bytes]);
    }
    Ok(())
}

fn mget(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.array(args.len() - 1);
    let mut repeats =
        Repeats::watch(cx.reply, || has_duplicates(args[1..].iter().map(|it| it.bytes)));
    for key in &args[1..] {
        cx.reply.string(cx.db.read_string(key.key()).unwrap_or(None));
        if repeats.must_stop(cx.reply, &mut cx.effects)? {
            break;
        }
    }
    Ok(())
}

fn pairs<'a>(cx: &Context, args: &'a [Arg<'a>]) -> Outcome<&'a [Arg<'a>]> {
    if args.len().is_multiple_of(2) {
        return Err(CommandError::wrong_arity(cx.command.name));
    }
    Ok(&args[1..])
}

fn mset(cx: &mut Context, args: &[Arg]) -> Outcome {
    store_pairs(cx, pairs(cx, args)?);
    cx.reply.ok();
    Ok(())
}

fn msetnx(cx: &mut Context, args: &[Arg]) -> Outcome {
    store_pairs_if_absent(cx, pairs(cx, args)?);
    Ok(())
}

fn msetex(cx: &mut Context, args: &[Arg]) -> Outcome {
    let count =
        args[1].integer_in(1..=i32::MAX.into()).map_err(|_| err!("invalid numkeys value"))?;
    let parts = args[2..].split_at_checked(2 * count as usize);
    let (pairs, options) = parts.ok_or_else(|| err!("wrong number of key-value pairs"))?;
    let options = Options::parse(options)?;
    if options.get || options.comparison.is_some() {
        return Err(CommandError::SYNTAX);
    }
    let deadline = options.deadline(cx)?;
    let goes_ahead = pairs.iter().step_by(2).all(|key| options.admit(cx, key));
    cx.reply.integer(goes_ahead.into());
    if !goes_ahead {
        return Ok(());
    }
    for [key, value] in pairs.as_chunks().0 {
        // Unlike `SET`, it tells of the deadline first.
        if let Deadline::At(_) = deadline {
            cx.db.put_string(key.key(), value.string(), deadline, Event::EXPIRE.quiet());
            cx.db.announce(key.key(), SET);
        } else {
            store(cx, key, value, deadline);
        }
        propagate_store(cx, key, value, deadline);
    }
    Ok(())
}

#[inline]
fn store_pairs(cx: &mut Context, pairs: &[Arg]) {
    for [key, value] in pairs.as_chunks().0 {
        store(cx, key, value, Deadline::Clear);
    }
}

fn store_pairs_if_absent(cx: &mut Context, pairs: &[Arg]) {
    let all_absent = pairs.chunks(2).all(|pair| cx.db.peek(pair[0].key()).is_none());
    if all_absent {
        store_pairs(cx, pairs);
    }
    cx.reply.integer(all_absent.into());
}
