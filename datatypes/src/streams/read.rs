//! `XREAD` and `XREADGROUP`.

use command::Access;
use object::stream::{Entry, GroupMut, StreamId};
use object::{Kind, Stream};
use resp::Reply;

use super::claim::GroupEffects;
use super::{
    BOOKKEEPING, NEW_CONSUMER, count_or_all, idle_ms, ids, no_key_or_group, write_array,
    write_entries, write_entry, write_id_and_fields,
};
use crate::KeyWait;
use crate::prelude::*;

struct Request<'a> {
    count: usize,
    /// `BLOCK` was given, with this timeout.
    block: Option<Option<i64>>,
    group_and_consumer: Option<(&'a [u8], &'a [u8])>,
    /// `CLAIM` was given, with this least idle time.
    min_idle_ms: Option<i64>,
    no_ack: bool,
    keys: &'a [Arg<'a>],
    ids: &'a [Arg<'a>],
}

impl<'a> Request<'a> {
    fn parse(cx: &Context, args: &'a [Arg<'a>], is_for_group: bool) -> Outcome<Self> {
        let mut request = Self {
            count: usize::MAX,
            block: None,
            group_and_consumer: None,
            min_idle_ms: None,
            no_ack: false,
            keys: &[],
            ids: &[],
        };
        let needs_group = |option| match is_for_group {
            true => Ok(()),
            false => Err(err!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            )),
        };
        let mut words = &args[1..];
        while request.keys.is_empty() {
            words = match words {
                [name, timeout, rest @ ..] if name.is("block") => {
                    request.block = Some(timeout.timeout_in_milliseconds(cx.now_ms())?);
                    rest
                }
                [name, count, rest @ ..] if name.is("count") => {
                    request.count = count_or_all(count.integer()?);
                    rest
                }
                [name, group, consumer, rest @ ..] if name.is("group") => {
                    needs_group("GROUP")?;
                    request.group_and_consumer = Some((group, consumer));
                    rest
                }
                [name, idle, rest @ ..] if name.is("claim") => {
                    needs_group("CLAIM")?;
                    request.min_idle_ms = match idle.to_integer() {
                        None => {
                            return Err(err!("min-idle-time is not an integer or out of range"));
                        }
                        Some(..0) => return Err(err!("min-idle-time must be a positive integer")),
                        idle_ms => idle_ms,
                    };
                    rest
                }
                [name, rest @ ..] if name.is("noack") => {
                    needs_group("NOACK")?;
                    request.no_ack = true;
                    rest
                }
                [name, rest @ ..] if name.is("streams") && !rest.is_empty() => {
                    if rest.len() % 2 == 1 {
                        let name = cx.command.name;
                        let wanted = if is_for_group { "ID or '>'" } else { "ID, '+', or '$'" };
                        return Err(err!(
                            "Unbalanced '{name}' list of streams: for each stream key an {wanted} must be specified."
                        ));
                    }
                    (request.keys, request.ids) = rest.split_at(rest.len() / 2);
                    &[]
                }
                _ => return Err(CommandError::SYNTAX),
            };
        }
        Ok(request)
    }

    /// How to wait for entries, if the client is to.
    fn wait(&self, cx: &Context) -> Option<KeyWait> {
        let timeout_ms = self.block.filter(|_| cx.can_block())?;
        Some(KeyWait::new(self.keys, Kind::Stream, timeout_ms))
    }
}

/// The reply: the streams that have something to show, each under its key.
struct Answer {
    start: resp::Mark,
    streams: usize,
}

impl Answer {
    fn new(reply: &Reply) -> Self {
        Self { start: reply.mark(), streams: 0 }
    }

    /// Adds the entries that `write` writes, unless it returns false.
    fn add(
        &mut self,
        reply: &mut Reply,
        key: &Arg,
        write: impl FnOnce(&mut Reply) -> bool,
    ) -> bool {
        let start = reply.mark();
        if !reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(key);
        let is_kept = write(reply);
        match is_kept {
            true => self.streams += 1,
            false => reply.truncate(start),
        }
        is_kept
    }

    /// Ends the reply. If it is empty, the client waits as `wait` says or else gets a null.
    fn finish(self, cx: &mut Context, wait: impl FnOnce(&Context) -> Option<KeyWait>) {
        if self.streams > 0 {
            let header = if cx.reply.is_resp3() { Reply::map } else { Reply::array };
            cx.reply.insert_at(self.start, |reply| header(reply, self.streams));
        } else if let Some(wait) = wait(cx) {
            cx.block(wait);
        } else {
            cx.reply.null_array();
        }
    }
}

pub(super) fn xread(cx: &mut Context, args: &[Arg]) -> Outcome {
    let request = Request::parse(cx, args, false)?;
    let (mut answer, mut positions) = (Answer::new(cx.reply), Vec::new());
    let mut repeats =
        Repeats::watch(cx.reply, || has_duplicates(request.keys.iter().map(|it| it.bytes)));
    for (key, id) in request.keys.iter().zip(request.ids) {
        let stream = cx.db.read::<Stream>(key.key())?;
        let after = match id.bytes {
            b"$" => stream.map_or(StreamId::MIN, Stream::last_id),
            b"+" => {
                let last = stream.and_then(|stream| stream.iter().next_back());
                last.and_then(|entry| entry.id().predecessor()).unwrap_or(StreamId::MIN)
            }
            b">" => {
                return Err(err!(
                    "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option."
                ));
            }
            _ => ids::exact(id)?,
        };
        positions.push(after.text());
        if let Some(stream) = stream {
            answer.add(cx.reply, key, |reply| {
                write_entries(reply, stream.after(after).take(request.count)) > 0
            });
        }
        if repeats.must_stop(cx.reply, &mut cx.effects)? {
            return Ok(());
        }
    }
    answer.finish(cx, |cx| {
        // When the command runs again, `$` must still mean the end of the stream as it is now.
        let mut pinned = args[..args.len() - positions.len()].to_vec();
        for (id, position) in request.ids.iter().zip(&positions) {
            pinned.push(if id.bytes == b"$" { Arg::new(position) } else { *id });
        }
        Some(request.wait(cx)?.retry_with(&pinned))
    });
    Ok(())
}

pub(super) fn xreadgroup(cx: &mut Context, args: &[Arg]) -> Outcome {
    let mut request = Request::parse(cx, args, true)?;
    let (name, consumer) =
        request.group_and_consumer.ok_or_else(|| err!("Missing GROUP option for XREADGROUP"))?;
    let missing = |key: &Arg| no_key_or_group(key, name, " in XREADGROUP with GROUP option");
    let mut histories = Vec::new();
    for (key, id) in request.keys.iter().zip(request.ids) {
        cx.db
            .read::<Stream>(key.key())?
            .and_then(|stream| stream.group(name))
            .ok_or_else(|| missing(key))?;
        histories.push(history_after(id)?);
    }

    cx.effects.propagate_nothing();
    let (mut answer, now_ms, keys) = (Answer::new(cx.reply), cx.now_ms(), request.keys);
    let mut repeats = Repeats::watch(cx.reply, || has_duplicates(keys.iter().map(|it| it.bytes)));
    // How long until the first pending entry of any of the streams can be claimed.
    let mut until_idle_ms = None;
    for (key, history) in keys.iter().zip(histories) {
        if repeats.must_close(cx.reply, &mut cx.effects) {
            return Ok(());
        }
        let mut stream = cx.db.edit::<Stream>(key.key())?.ok_or_else(|| missing(key))?;
        let mut group = stream.group_mut(name).ok_or_else(|| missing(key))?;
        let mut group_effects = GroupEffects { effects: &mut cx.effects, key, group: name };
        let is_new = group.touch_consumer(consumer, now_ms);
        let is_served = answer.add(cx.reply, key, |reply| match history {
            Some(after) => {
                deliver_again(
                    reply,
                    &mut group_effects,
                    &mut group,
                    consumer,
                    after,
                    &request,
                    now_ms,
                );
                true
            }
            None => deliver(reply, &mut group_effects, &mut group, consumer, &request, now_ms),
        });
        // As in Redis, a history ends `CLAIM` for the streams after it too.
        if history.is_some() {
            request.min_idle_ms = None;
        }
        if let Some(min_idle_ms) = request.min_idle_ms
            && let Some(since_ms) = group.idle_since_ms()
        {
            let wait_ms = since_ms.saturating_add(min_idle_ms).saturating_sub(now_ms);
            until_idle_ms = Some(wait_ms.min(until_idle_ms.unwrap_or(i64::MAX)));
        }
        if is_new {
            group_effects.new_consumer(&group, consumer);
            stream.changed(NEW_CONSUMER, 1);
        }
        if is_served {
            // As in Redis, a repeated delivery does not count towards a save point.
            stream.changed(BOOKKEEPING, history.is_none().into());
        }
    }
    // With `CLAIM`, what others have taken may become ours.
    let only_new = request.min_idle_ms.is_none().then_some(name);
    answer.finish(cx, |cx| {
        let wait = request.wait(cx)?.also_on_deletion().through_group(only_new);
        Some(wait.also_after_ms(until_idle_ms))
    });
    Ok(())
}

/// The keys of `XREADGROUP`. A search for the word `STREAMS` could stop at a consumer of that name.
pub(super) fn find_keys(args: &[Arg]) -> Vec<(usize, Access)> {
    const OPTIONS: &[(&str, usize)] =
        &[("block", 2), ("claim", 2), ("count", 2), ("group", 3), ("noack", 1)];
    let mut at = 1;
    while let Some(words) = args.get(at).and_then(|word| word.one_of(OPTIONS)) {
        at += words;
    }
    let count = args.len().saturating_sub(at + 1) / 2;
    (at + 1..).take(count).map(|at| (at, access!(RO | ACCESS))).collect()
}

/// The id after which a consumer wants its pending entries again, or `None` if it wants new ones.
fn history_after(id: &Arg) -> Outcome<Option<StreamId>> {
    match id.bytes {
        b">" => Ok(None),
        b"$" | b"+" => Err(err!(
            "The {id} ID is meaningless in the context of XREADGROUP: you want to read the history \
             of this consumer by specifying a proper ID, or use the > ID to get new messages. The \
             {id} ID would just return an empty result set."
        )),
        // Redis writes `>` as the highest id, so a client may too.
        _ => Ok(Some(ids::exact(id)?).filter(|&id| id != StreamId::MAX)),
    }
}

/// Hands `consumer` its pending entries after `after`, and propagates their new counts and times.
fn deliver_again(
    reply: &mut Reply,
    group_effects: &mut GroupEffects,
    group: &mut GroupMut,
    consumer: &[u8],
    after: StreamId,
    request: &Request,
    now_ms: i64,
) {
    let mut delivered = Vec::new();
    let pending = group.deliver_again(consumer, after, now_ms).take(request.count);
    write_array(reply, pending, |reply, (id, entry)| match entry {
        Some(entry) => {
            write_entry(reply, &entry);
            if group_effects.effects.are_wanted() {
                delivered.push(id);
            }
        }
        None => {
            reply.array(2);
            reply.bulk(id.text());
            reply.null_array();
        }
    });
    for id in delivered {
        if let Some(pending) = group.pending_entry(id) {
            group_effects.claim(id, pending, Some(group.last_id()));
        }
    }
}

/// An entry as `CLAIM` shows it, with how long it was idle and how often it was delivered before.
fn write_with_history(reply: &mut Reply, entry: &Entry, idle_ms: i64, delivery_count: u64) {
    reply.array(4);
    write_id_and_fields(reply, entry);
    reply.integer(idle_ms);
    reply.integer(delivery_count as i64);
}

/// Hands `consumer` the entries that `CLAIM` asks for, propagates that, and says how many they were.
fn deliver_idle(
    reply: &mut Reply,
    group_effects: &mut GroupEffects,
    group: &mut GroupMut,
    consumer: &[u8],
    request: &Request,
    now_ms: i64,
) -> usize {
    let Some(min_idle_ms) = request.min_idle_ms else { return 0 };
    let mut claimed = Vec::new();
    for (entry, old) in group.claim_idle(consumer, min_idle_ms, now_ms).take(request.count) {
        write_with_history(reply, &entry, idle_ms(&old, now_ms), old.delivery_count());
        claimed.push(entry.id());
    }
    for &id in &claimed {
        if let Some(pending) = group.pending_entry(id) {
            group_effects.claim(id, pending, Some(group.last_id()));
        }
    }
    claimed.len()
}

/// Hands `consumer` idle entries and then new ones, propagates that, and says whether there were any.
fn deliver(
    reply: &mut Reply,
    group_effects: &mut GroupEffects,
    group: &mut GroupMut,
    consumer: &[u8],
    request: &Request,
    now_ms: i64,
) -> bool {
    let start = reply.mark();
    let idle_count = deliver_idle(reply, group_effects, group, consumer, request, now_ms);
    let (owner, mut delivered) = ((!request.no_ack).then_some(consumer), Vec::new());
    let are_claims_wanted = owner.is_some() && group_effects.effects.are_wanted();
    let mut new_count = 0;
    for entry in group.deliver_new(owner, now_ms).take(request.count - idle_count) {
        match request.min_idle_ms {
            Some(_) => write_with_history(reply, &entry, 0, 0),
            None => write_entry(reply, &entry),
        }
        new_count += 1;
        if are_claims_wanted {
            delivered.push(entry.id());
        }
    }
    reply.insert_at(start, |reply| reply.array(idle_count + new_count));
    for id in delivered {
        if let Some(pending) = group.pending_entry(id) {
            group_effects.claim(id, pending, Some(id));
        }
    }
    if new_count > 0 {
        group_effects.position(group);
    }
    idle_count + new_count > 0
}
