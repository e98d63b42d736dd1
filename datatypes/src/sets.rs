//! The set commands.

use db::Database;
use object::{Item, Limits, Set};
use resp::Reply;

use super::picks::Picks;
use super::scan::scan_collection;
use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("sadd", -3, sadd)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(SET))
        .keys(&[KeySpec::at(1, access!(RW | INSERT))]).members(2, 1)
        .docs("1.0.0", "key member...", "Adds members to a set, and counts the new ones."),
    Row::new("srem", -3, srem)
        .flags(flags!(WRITE | FAST)).acl(categories!(SET))
        .keys(&[KeySpec::at(1, access!(RW | DELETE))]).members(2, 1)
        .docs("1.0.0", "key member...", "Removes members from a set."),
    Row::new("smove", 4, smove)
        .flags(flags!(WRITE | FAST)).acl(categories!(SET))
        .keys(&[
            KeySpec::at(1, access!(RW | ACCESS | DELETE)),
            KeySpec::at(2, access!(RW | INSERT)),
        ])
        .docs("1.0.0", "source:key destination:key member",
              "Moves a member from one set to another."),
    Row::new("sismember", 3, sismember)
        .flags(flags!(READONLY | FAST)).acl(categories!(SET)).keys(&[KeySpec::at(1, access!(RO))])
        .members(2, 1)
        .docs("1.0.0", "key member", "Says whether a set has a member."),
    Row::new("smismember", -3, smismember)
        .flags(flags!(READONLY | FAST)).acl(categories!(SET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).members(2, 1)
        .docs("6.2.0", "key member...", "Says for each of several members whether a set has it."),
    Row::new("scard", 2, scard)
        .flags(flags!(READONLY | FAST)).acl(categories!(SET)).keys(&[KeySpec::at(1, access!(RO))])
        .docs("1.0.0", "key", "Counts the members of a set."),
    Row::new("smembers", 2, smembers)
        .flags(flags!(READONLY)).acl(categories!(SET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output_order")
        .docs("1.0.0", "key", "Reads a whole set."),
    Row::new("spop", -2, spop)
        .flags(flags!(WRITE | FAST)).acl(categories!(SET))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | DELETE))]).tips("nondeterministic_output")
        .docs("1.0.0", "key [count:int]", "Takes members out of a set at random."),
    Row::new("srandmember", -2, srandmember)
        .flags(flags!(READONLY)).acl(categories!(SET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("1.0.0", "key [count:int]", "Picks members at random, and leaves them in the set."),
    Row::new("sinter", -2, sinter)
        .flags(flags!(READONLY)).acl(categories!(SET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS)).range(-1, 1)])
        .tips("nondeterministic_output_order")
        .docs("1.0.0", "key...", "Lists the members that are in all of the sets."),
    Row::new("sintercard", -3, sintercard)
        .flags(flags!(READONLY)).acl(categories!(SET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS)).counted()])
        .docs("7.0.0", "numkeys:int key... [LIMIT limit:int]",
              "Counts the members that are in all of the sets."),
    Row::new("sinterstore", -3, sinterstore)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(SET))
        .keys(&[
            KeySpec::at(1, access!(OW | UPDATE)),
            KeySpec::at(2, access!(RO | ACCESS)).range(-1, 1),
        ])
        .docs("1.0.0", "destination:key key...", "Stores the members that are in all of the sets."),
    Row::new("sunion", -2, sunion)
        .flags(flags!(READONLY)).acl(categories!(SET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS)).range(-1, 1)])
        .tips("nondeterministic_output_order")
        .docs("1.0.0", "key...", "Lists the members that are in any of the sets."),
    Row::new("sunionstore", -3, sunionstore)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(SET))
        .keys(&[
            KeySpec::at(1, access!(OW | UPDATE)),
            KeySpec::at(2, access!(RO | ACCESS)).range(-1, 1),
        ])
        .docs("1.0.0", "destination:key key...", "Stores the members that are in any of the sets."),
    Row::new("sdiff", -2, sdiff)
        .flags(flags!(READONLY)).acl(categories!(SET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS)).range(-1, 1)])
        .tips("nondeterministic_output_order")
        .docs("1.0.0", "key...", "Lists the members that only the first set has."),
    Row::new("sdiffstore", -3, sdiffstore)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(SET))
        .keys(&[
            KeySpec::at(1, access!(OW | UPDATE)),
            KeySpec::at(2, access!(RO | ACCESS)).range(-1, 1),
        ])
        .docs("1.0.0", "destination:key key...", "Stores the members that only the first set has."),
    Row::new("sscan", -3, sscan)
        .flags(flags!(READONLY)).acl(categories!(SET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("2.8.0", "key cursor:int [MATCH pattern] [COUNT count:int]",
              "Walks through a set a few members at a time."),
];

/// The most members in one of the `SREM`s that stand for an `SPOP`.
const PROPAGATED_MEMBERS_MAX: usize = 1024;

const fn event(name: &'static str) -> Event {
    Event::new(Class::Set, name)
}

fn reply_with_members(reply: &mut Reply, set: Option<&Set>) {
    reply.set(set.map_or(0, Set::len));
    set.into_iter().flatten().for_each(|member| reply.item(member));
}

fn sadd(cx: &mut Context, args: &[Arg]) -> Outcome {
    let added = add(cx, &args[1], &args[2..])?;
    cx.reply.count(added);
    Ok(())
}

fn srem(cx: &mut Context, args: &[Arg]) -> Outcome {
    let removed = remove(cx, &args[1], &args[2..])?;
    cx.reply.count(removed);
    Ok(())
}

#[inline]
fn add(cx: &mut Context, key: &Arg, members: &[Arg]) -> Outcome<usize> {
    let mut set = cx.db.edit_or_create::<Set>(key.key())?;
    let added = set.insert_many(members.iter().map(|member| member.bytes), cx.limits);
    if added > 0 {
        set.changed(event("sadd"), added);
    }
    Ok(added)
}

#[inline]
fn remove(cx: &mut Context, key: &Arg, members: &[Arg]) -> Outcome<usize> {
    let Some(mut set) = cx.db.edit::<Set>(key.key())? else { return Ok(0) };
    let removed = members.iter().filter(|member| set.remove(member)).count();
    if removed > 0 {
        set.changed(event("srem"), removed);
    }
    Ok(removed)
}

fn smove(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (source, destination, member) = (&args[1], &args[2], &args[3..]);
    let mut is_member = false;
    if let Some(set) = cx.db.peek_as::<Set>(source.key())? {
        cx.db.peek_as::<Set>(destination.key())?;
        is_member = set.contains(&member[0]);
    }
    if is_member && source.bytes != destination.bytes {
        remove(cx, source, member)?;
        // The `del` of an emptied source comes before the `sadd`.
        cx.db.settle();
        add(cx, destination, member)?;
    }
    cx.reply.count(is_member.into());
    Ok(())
}

fn sismember(cx: &mut Context, args: &[Arg]) -> Outcome {
    let set = cx.db.read::<Set>(args[1].key())?;
    cx.reply.count(set.is_some_and(|set| set.contains(&args[2])).into());
    Ok(())
}

fn smismember(cx: &mut Context, args: &[Arg]) -> Outcome {
    let set = cx.db.read::<Set>(args[1].key())?;
    cx.reply.array(args.len() - 2);
    for member in &args[2..] {
        cx.reply.count(set.is_some_and(|set| set.contains(member)).into());
    }
    Ok(())
}

fn scard(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.count(cx.db.read::<Set>(args[1].key())?.map_or(0, Set::len));
    Ok(())
}

fn smembers(cx: &mut Context, args: &[Arg]) -> Outcome {
    reply_with_members(cx.reply, cx.db.read::<Set>(args[1].key())?);
    Ok(())
}

fn sscan(cx: &mut Context, args: &[Arg]) -> Outcome {
    scan_collection(cx, args, |set: &Set, cursor, page| {
        set.scan(cursor, |member| _ = page.offer(&member.text()))
    })
}

/// A replica would pick other members, so what is propagated is their removal.
fn spop(cx: &mut Context, args: &[Arg]) -> Outcome {
    let key = match args {
        [_, key] => key,
        [_, key, count] => return spop_many(cx, key, count.count()?),
        _ => return Err(CommandError::SYNTAX),
    };
    let Some(mut set) = cx.db.edit::<Set>(key.key())? else {
        cx.reply.null();
        return Ok(());
    };
    set.pop_random(below(cx.rng), |member| {
        cx.reply.item(member);
        cx.effects.propagate(&[&b"SREM"[..], key, &member.text()]);
    });
    set.changed(event("spop"), 1);
    Ok(())
}

fn spop_many(cx: &mut Context, key: &Arg, count: usize) -> Outcome {
    let Some(mut set) = cx.db.edit::<Set>(key.key())?.filter(|_| count > 0) else {
        cx.reply.set(0);
        return Ok(());
    };
    let len = set.len();
    if count >= len {
        reply_with_members(cx.reply, Some(&set));
        // Deleting the key counts as the last change, and lets a big set be freed on another thread.
        set.changed(event("spop"), len - 1);
        drop(set);
        cx.db.remove(key.key(), Event::DEL);
        let delete: &[u8] = if cx.settings.unlinks_replaced_keys { b"UNLINK" } else { b"DEL" };
        cx.effects.propagate(&[delete, key]);
        return Ok(());
    }

    cx.reply.set(count);
    let mut removal = vec![b"SREM".to_vec(), key.to_vec()];
    for left in (0..count).rev() {
        set.pop_random(below(cx.rng), |member| {
            cx.reply.item(member);
            if cx.effects.are_wanted() {
                removal.push(member.to_vec());
            }
        });
        if left == 0 || removal.len() == 2 + PROPAGATED_MEMBERS_MAX {
            cx.effects.propagate(&removal);
            removal.truncate(2);
        }
    }
    set.changed(event("spop"), count);
    Ok(())
}

fn srandmember(cx: &mut Context, args: &[Arg]) -> Outcome {
    let picks = match args {
        [_, _] => None,
        [_, _, count] => Some(Picks::parse(count, &[], "")?),
        _ => return Err(CommandError::SYNTAX),
    };
    match (cx.db.read::<Set>(args[1].key())?, picks) {
        (set, None) => cx.reply.optional_item(set.and_then(|set| set.random(below(cx.rng)))),
        (None, Some(_)) => cx.reply.array(0),
        (Some(set), Some(picks)) => {
            let picked: &mut dyn Iterator<Item = _> = match picks.may_repeat {
                true => &mut set.random_repeated(below(cx.rng)),
                false => &mut set.random_distinct(picks.count, below(cx.rng)).into_iter(),
            };
            let picked = picked.map(|member| (member, ()));
            picks.reply(cx.reply, &mut cx.effects, set.len(), picked, |_, ()| ())?;
        }
    }
    Ok(())
}

/// The sets at `keys`. Every key is checked for its type, even if a missing one decides the result.
fn read_sets<'a>(db: &'a Database<'_>, keys: &[Arg]) -> Outcome<Vec<Option<&'a Set>>> {
    keys.iter().map(|key| Ok(db.read::<Set>(key.key())?)).collect()
}

fn intersection<'a>(
    db: &'a Database<'_>,
    keys: &[Arg],
) -> Outcome<impl Iterator<Item = Item<'a>> + use<'a>> {
    let all_present: Option<Vec<&Set>> = read_sets(db, keys)?.into_iter().collect();
    Ok(Set::intersection(all_present.unwrap_or_default()))
}

fn union(db: &Database<'_>, keys: &[Arg], limits: &Limits) -> Outcome<Set> {
    Ok(Set::union(read_sets(db, keys)?.into_iter().flatten(), limits))
}

fn difference(db: &Database<'_>, keys: &[Arg], limits: &Limits) -> Outcome<Set> {
    let sets = read_sets(db, keys)?;
    Ok(sets[0].map_or_else(Set::default, |first| {
        first.difference(sets[1..].iter().copied().flatten(), limits)
    }))
}

fn sinter(cx: &mut Context, args: &[Arg]) -> Outcome {
    let start = cx.reply.mark();
    let len = intersection(&cx.db, &args[1..])?.map(|member| cx.reply.item(member)).count();
    cx.reply.insert_at(start, |reply| reply.set(len));
    Ok(())
}

fn sintercard(cx: &mut Context, args: &[Arg]) -> Outcome {
    let key_count = args[1].at_least(1, "numkeys should be greater than 0")?;
    let too_many = || err!("Number of keys can't be greater than number of args");
    let (keys, options) = args[2..].split_at_checked(key_count).ok_or_else(too_many)?;
    let mut limit = 0;
    for option in options.chunks(2) {
        match option {
            [name, value] if name.is("limit") => {
                limit = value.at_least(0, "LIMIT can't be negative")?
            }
            _ => return Err(CommandError::SYNTAX),
        }
    }
    let limit = if limit == 0 { usize::MAX } else { limit };
    cx.reply.count(intersection(&cx.db, keys)?.take(limit).count());
    Ok(())
}

fn sunion(cx: &mut Context, args: &[Arg]) -> Outcome {
    reply_with_members(cx.reply, Some(&union(&cx.db, &args[1..], cx.limits)?));
    Ok(())
}

fn sdiff(cx: &mut Context, args: &[Arg]) -> Outcome {
    reply_with_members(cx.reply, Some(&difference(&cx.db, &args[1..], cx.limits)?));
    Ok(())
}

fn sinterstore(cx: &mut Context, args: &[Arg]) -> Outcome {
    let result = Set::from_members(intersection(&cx.db, &args[2..])?, cx.limits);
    store(cx, &args[1], result)
}

fn sunionstore(cx: &mut Context, args: &[Arg]) -> Outcome {
    let result = union(&cx.db, &args[2..], cx.limits)?;
    store(cx, &args[1], result)
}

fn sdiffstore(cx: &mut Context, args: &[Arg]) -> Outcome {
    let result = difference(&cx.db, &args[2..], cx.limits)?;
    store(cx, &args[1], result)
}

/// The event has the name of the running command.
fn store(cx: &mut Context, key: &Arg, result: Set) -> Outcome {
    cx.reply.count(result.len());
    cx.db.put_result(key.key(), result, event(cx.command.name));
    Ok(())
}
