//! Commands on keys of any type.

use command::VisibleKeys;
use db::{Entry, UsageMeasure};
use object::StrRef;
use rand::seq::IndexedRandom;

use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("del", -2, del)
        .flags(flags!(WRITE)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RM | DELETE)).range(-1, 1)])
        .tips("request_policy:multi_shard response_policy:agg_sum")
        .docs("1.0.0", "key...", "Deletes keys."),
    Row::new("unlink", -2, del)
        .flags(flags!(WRITE | FAST)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RM | DELETE)).range(-1, 1)])
        .tips("request_policy:multi_shard response_policy:agg_sum")
        .docs(
            "4.0.0",
            "key...",
            "Deletes keys. Here it is the same as DEL, which also frees big values in the \
             background.",
        ),
    Row::new("exists", -2, exists)
        .flags(flags!(READONLY | FAST)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RO)).range(-1, 1)])
        .tips("request_policy:multi_shard response_policy:agg_sum")
        .docs("1.0.0", "key...", "Counts how many of the keys exist."),
    Row::new("touch", -2, touch)
        .flags(flags!(READONLY | FAST | ALWAYS_TOUCHES)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RO)).range(-1, 1)])
        .tips("request_policy:multi_shard response_policy:agg_sum")
        .docs("3.2.1", "key...", "Counts a use of each key, and returns how many exist."),
    Row::new("type", 2, type_of)
        .flags(flags!(READONLY | FAST)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RO))])
        .docs("1.0.0", "key", "Returns the type of a key's value."),
    Row::new("randomkey", 1, |cx, args| cx.meeting_any_keys(|cx| randomkey(cx, args)))
        .flags(flags!(READONLY | TOUCHES_ARBITRARY_KEYS)).acl(categories!(KEYSPACE))
        .tips("request_policy:all_shards response_policy:special nondeterministic_output")
        .docs("1.0.0", "", "Returns a random key."),
    Row::new("rename", 3, rename)
        .flags(flags!(WRITE)).acl(categories!(KEYSPACE))
        .keys(&[
            KeySpec::at(1, access!(RW | ACCESS | DELETE)),
            KeySpec::at(2, access!(OW | UPDATE)),
        ])
        .docs("1.0.0", "key newkey:key", "Renames a key, replacing any value at the new name."),
    Row::new("renamenx", 3, renamenx)
        .flags(flags!(WRITE | FAST)).acl(categories!(KEYSPACE))
        .keys(&[
            KeySpec::at(1, access!(RW | ACCESS | DELETE)),
            KeySpec::at(2, access!(OW | INSERT)),
        ])
        .docs("1.0.0", "key newkey:key", "Renames a key if the new name is free."),
    Row::new("move", 3, move_key)
        .flags(flags!(WRITE | FAST)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))])
        .databases(|_, at| at == 2)
        .docs("1.0.0", "key db:int", "Moves a key to another database."),
    Row::new("copy", -3, copy)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS)), KeySpec::at(2, access!(OW | UPDATE))])
        .databases(|args, at| at > 3 && args[at - 1].is("db"))
        .docs("6.2.0", "source:key destination:key [DB destination-db:int] [REPLACE]",
              "Copies a value and its deadline to another key."),
    Row::container("object", OBJECT).docs("2.2.3", "", "Looks at how a value is kept."),
];

#[rustfmt::skip]
const OBJECT: &[Row] = &[
    Row::new("object|encoding", 3, object_encoding)
        .flags(flags!(READONLY)).acl(categories!(KEYSPACE)).keys(&[KeySpec::at(2, access!(RO))])
        .tips("nondeterministic_output")
        .docs("2.2.3", "key", "Returns the name of a value's encoding."),
    Row::new("object|freq", 3, object_freq)
        .flags(flags!(READONLY)).acl(categories!(KEYSPACE)).keys(&[KeySpec::at(2, access!(RO))])
        .tips("nondeterministic_output")
        .docs("4.0.0", "key",
              "Returns the logarithmic count of a key's uses, under an LFU policy."),
    Row::new("object|idletime", 3, object_idletime)
        .flags(flags!(READONLY)).acl(categories!(KEYSPACE)).keys(&[KeySpec::at(2, access!(RO))])
        .tips("nondeterministic_output")
        .docs("2.2.3", "key", "Returns the seconds since a key was last used."),
    Row::new("object|refcount", 3, object_refcount)
        .flags(flags!(READONLY)).acl(categories!(KEYSPACE)).keys(&[KeySpec::at(2, access!(RO))])
        .tips("nondeterministic_output")
        .docs("2.2.3", "key", "Returns 1 for a key that exists, since no value is shared."),
    Row::help("object|help", "6.2.0").acl(categories!(KEYSPACE)),
];

const SAME_OBJECT: CommandError =
    CommandError::new("ERR source and destination objects are the same");

fn del(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.count(args[1..].iter().filter(|key| cx.db.remove(key.key(), Event::DEL)).count());
    Ok(())
}

fn exists(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.count(args[1..].iter().filter_map(|key| cx.db.inspect(key.key())).count());
    Ok(())
}

fn touch(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.count(args[1..].iter().filter_map(|key| cx.db.read_entry(key.key())).count());
    Ok(())
}

fn type_of(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply
        .simple(cx.db.inspect(args[1].key()).map_or("none", |entry| entry.value().kind().name()));
    Ok(())
}

fn randomkey(cx: &mut Context, _: &[Arg]) -> Outcome {
    let key = match VisibleKeys::to(cx.caller.permissions, cx.db.index()) {
        VisibleKeys::All => cx.db.random_key(below(cx.rng)),
        visible => random_key_among(cx, visible),
    };
    cx.reply.string(key.as_deref().map(StrRef::Fixed));
    Ok(())
}

/// A random one of the `visible` keys. In a big database, it may miss very few keys.
fn random_key_among(cx: &mut Context, visible: VisibleKeys<'_>) -> Option<Vec<u8>> {
    /// The most keys that are drawn, or that are walked.
    const SEARCH_LEN_MAX: usize = 10_000;
    const DRAWS_BEFORE_WALK: usize = 32;

    let can_walk = cx.db.len() <= SEARCH_LEN_MAX;
    for _ in 0..if can_walk { DRAWS_BEFORE_WALK } else { SEARCH_LEN_MAX } {
        let key = cx.db.random_key(below(cx.rng))?;
        if visible.contains(&key) {
            return Some(key);
        }
    }
    if !can_walk {
        return None;
    }
    let own: Vec<_> = cx.db.iter().filter(|entry| visible.contains(entry.key())).collect();
    own.choose(cx.rng).map(|entry| entry.key().to_vec())
}

/// Returns whether the key has a new name.
fn rename_key(cx: &mut Context, from: &Arg, to: &Arg, may_replace: bool) -> Outcome<bool> {
    cx.db.peek(from.key()).ok_or(CommandError::NO_SUCH_KEY)?;
    if from.bytes == to.bytes || (!may_replace && cx.db.peek(to.key()).is_some()) {
        return Ok(false);
    }
    // Redis tells that the key is new before it tells where it came from.
    let events = ["rename_from", "rename_to"].map(|name| Event::new(Class::Generic, name).quiet());
    cx.db.move_and_announce(from.key(), cx.db.index(), to, Some(events));
    Ok(true)
}

fn rename(cx: &mut Context, args: &[Arg]) -> Outcome {
    rename_key(cx, &args[1], &args[2], true)?;
    cx.reply.ok();
    Ok(())
}

fn renamenx(cx: &mut Context, args: &[Arg]) -> Outcome {
    let renamed = rename_key(cx, &args[1], &args[2], false)?;
    cx.reply.integer(renamed.into());
    Ok(())
}

fn move_key(cx: &mut Context, args: &[Arg]) -> Outcome {
    if cx.settings.is_cluster && cx.settings.databases == 1 {
        return Err(err!("MOVE is not allowed in cluster mode"));
    }
    let (key, target) = (args[1].key(), cx.settings.database_index(&args[2])?);
    if target == cx.db.index() {
        return Err(SAME_OBJECT);
    }
    let is_free = cx.db.select(target).peek(key).is_none();
    let events = ["move_from", "move_to"].map(|name| Event::new(Class::Generic, name).quiet());
    let has_moved = is_free && cx.db.move_and_announce(key, target, key.bytes(), Some(events));
    cx.reply.integer(has_moved.into());
    Ok(())
}

fn copy(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (from, to, mut words) = (&args[1], &args[2], args[3..].iter());
    let (mut target, mut may_replace) = (cx.db.index(), false);
    while let Some(word) = words.next() {
        if word.is("replace") {
            may_replace = true;
        } else {
            let index = words.next().filter(|_| word.is("db")).ok_or(CommandError::SYNTAX)?;
            target = cx.settings.database_index(index)?;
        }
    }
    if target == cx.db.index() && from.bytes == to.bytes {
        return Err(SAME_OBJECT);
    }
    let is_free = may_replace || cx.db.select(target).peek(to.key()).is_none();
    let entry =
        cx.db.read_entry(from.key()).filter(|_| is_free).map(|entry| entry.clone().renamed(to));
    cx.reply.integer(entry.is_some().into());
    if let Some(entry) = entry {
        entry.set_usage(cx.db.keyspace().usage_measure().fresh(cx.now_ms()));
        cx.db.select(target).put_entry(entry, Event::new(Class::Generic, "copy_to"));
    }
    Ok(())
}

/// Replies with the number that `measure` gives for the key, or with a null if there is none.
fn reply_about(
    cx: &mut Context,
    key: &Arg,
    measure: impl FnOnce(&Entry, UsageMeasure, i64) -> Outcome<u64>,
) -> Outcome {
    match cx.db.inspect(key.key()) {
        Some(entry) => {
            cx.reply
                .integer(measure(entry, cx.db.keyspace().usage_measure(), cx.db.now_ms())? as i64)
        }
        None => cx.reply.null(),
    }
    Ok(())
}

fn object_encoding(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.string(
        cx.db
            .inspect(args[2].key())
            .map(|entry| StrRef::Fixed(entry.value().encoding().as_bytes())),
    );
    Ok(())
}

const POLICY_NOTE: &str = "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";

fn object_freq(cx: &mut Context, args: &[Arg]) -> Outcome {
    reply_about(cx, &args[2], |entry, measure, now_ms| match measure {
        UsageMeasure::Frequency { decay_minutes, .. } => {
            Ok(entry.usage().frequency(now_ms, decay_minutes).into())
        }
        _ => Err(err!(
            "An LFU maxmemory policy is not selected, access frequency not tracked. {POLICY_NOTE}"
        )),
    })
}

fn object_idletime(cx: &mut Context, args: &[Arg]) -> Outcome {
    reply_about(cx, &args[2], |entry, measure, now_ms| match measure {
        UsageMeasure::Recency => Ok(entry.usage().idle_seconds(now_ms)),
        _ => Err(err!("An LFU maxmemory policy is selected, idle time not tracked. {POLICY_NOTE}")),
    })
}

/// Each key owns its value, as in Redis 8, which no longer shares small integers.
#[doc(alias("refcount", "incrRefCount", "decrRefCount", "createSharedObjects"))]
fn object_refcount(cx: &mut Context, args: &[Arg]) -> Outcome {
    reply_about(cx, &args[2], |_, _, _| Ok(1))
}
