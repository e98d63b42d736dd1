//! `XCLAIM` and `XAUTOCLAIM`, and how changes of a group are propagated.

use object::stream::{Claim, Entry, Group, GroupMut, Pending, StreamId};
use object::{Item, Stream};
use resp::Reply;

use super::{BOOKKEEPING, NEW_CONSUMER, ids, no_key_or_group, write_entry};
use crate::Effects;
use crate::prelude::*;

/// `XAUTOCLAIM` looks at this many pending entries for each that it may claim.
const ATTEMPTS_A_CLAIM: usize = 10;
const AUTOCLAIM_COUNT_MAX: usize = i64::MAX as usize / 16;

/// Propagates the changes of one group as commands whose outcome does not depend on the time.
pub(super) struct GroupEffects<'a, 'e> {
    pub(super) effects: &'a mut Effects<'e>,
    pub(super) key: &'a [u8],
    pub(super) group: &'a [u8],
}

impl GroupEffects<'_, '_> {
    /// An entry is `pending`, or has stopped being so if it is deleted. The group is at `last_id`.
    /// Without that, the claim is that of a rewrite, which keeps a deleted entry pending.
    pub(super) fn claim(&mut self, id: StreamId, pending: &Pending, last_id: Option<StreamId>) {
        if !self.effects.are_wanted() {
            return;
        }
        // Only a deleted one is still released here. A claim on it would make a consumer.
        if pending.is_released() {
            return self.effects.propagate(&[b"XACK", self.key, self.group, &id.text()]);
        }
        let time = Item::Int(pending.delivered_at_ms()).text();
        let count = Item::Int(pending.delivery_count() as i64).text();
        let id = id.text();
        let claim = [b"XCLAIM", self.key, self.group, pending.consumer(), b"0", &id];
        let terms = [&b"TIME"[..], &time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID"];
        let last_id = last_id.map(|id| id.text());
        let position = last_id.iter().flat_map(|id| [&b"LASTID"[..], id]);
        self.effects.propagate(&claim.into_iter().chain(terms).chain(position).collect::<Vec<_>>());
    }

    /// The group has moved. A claim carries its last id, but not how many entries it has read.
    pub(super) fn position(&mut self, group: &Group) {
        if !self.effects.are_wanted() {
            return;
        }
        // A client can start the count so high that it passes what the command takes.
        let read = group.entries_read().map_or(-1, |read| read.try_into().unwrap_or(i64::MAX));
        let read = Item::Int(read).text();
        let id = group.last_id().text();
        self.effects.propagate(&[
            b"XGROUP",
            b"SETID" as &[u8],
            self.key,
            self.group,
            &id,
            b"ENTRIESREAD",
            &read,
        ]);
    }

    /// The command has made a consumer. If it has an entry by now, the claim on that makes it too.
    pub(super) fn new_consumer(&mut self, group: &Group, name: &[u8]) {
        if group.consumer(name).is_some_and(|consumer| consumer.pending_ids().len() > 0) {
            return;
        }
        self.effects.propagate(&[
            b"XGROUP",
            b"CREATECONSUMER" as &[u8],
            self.key,
            self.group,
            name,
        ]);
    }
}

/// The claims of one command: `args` start with its name, the key, the group and the consumer.
struct Claims<'a, 'e> {
    group: GroupMut<'a>,
    group_effects: GroupEffects<'a, 'e>,
    consumer: &'a [u8],
    terms: Claim,
    claimed: Vec<Entry<'a>>,
    /// Pending entries that turned out to have been deleted from the stream.
    deleted: Vec<StreamId>,
    changes: usize,
}

impl Claims<'_, '_> {
    /// Opens the group, and lets `work` make claims in it.
    fn run(
        cx: &mut Context,
        args: &[Arg],
        terms: Claim,
        work: impl FnOnce(&mut Claims, &mut Reply),
    ) -> Outcome {
        let (key, name, consumer) = (&args[1], args[2].bytes, args[3].bytes);
        let missing = || no_key_or_group(key, name, "");
        let mut stream = cx.db.edit::<Stream>(key.key())?.ok_or_else(missing)?;
        let mut group = stream.group_mut(name).ok_or_else(missing)?;
        let is_new = group.touch_consumer(consumer, terms.now_ms);
        cx.effects.propagate_nothing();
        let group_effects = GroupEffects { effects: &mut cx.effects, key, group: name };
        let mut claims = Claims {
            group,
            group_effects,
            consumer,
            terms,
            claimed: Vec::new(),
            deleted: Vec::new(),
            changes: 0,
        };
        work(&mut claims, cx.reply);
        let changes = claims.changes;
        if is_new {
            claims.group_effects.new_consumer(&claims.group, consumer);
            stream.changed(NEW_CONSUMER, 1);
        }
        if changes > 0 {
            stream.changed(BOOKKEEPING, changes);
        }
        Ok(())
    }

    fn claim(&mut self, id: StreamId) {
        let Some(outcome) = self.group.claim(self.consumer, id, &self.terms) else { return };
        let last_id = (!self.terms.keeps_deleted).then(|| self.group.last_id());
        self.group_effects.claim(id, &outcome.pending, last_id);
        self.changes += 1;
        match outcome.entry {
            Some(entry) => self.claimed.push(entry),
            None => self.deleted.push(id),
        }
    }

    fn write_claimed(&mut self, reply: &mut Reply) {
        reply.array(self.claimed.len());
        let ids = self.claimed.iter().map(|entry| entry.id());
        let mut repeats = Repeats::watch(reply, || has_duplicates(ids));
        for entry in &self.claimed {
            if repeats.must_close(reply, self.group_effects.effects) {
                break;
            }
            // `JUSTID` both shortens the reply and keeps the claim from counting as a delivery.
            match self.terms.is_delivery {
                true => write_entry(reply, entry),
                false => reply.bulk(entry.id().text()),
            }
        }
    }
}

fn integer(arg: &Arg, what: &str, command: &str) -> Outcome<i64> {
    arg.to_integer().ok_or_else(|| err!("Invalid {what} argument for {command}"))
}

/// Reads the options of `XCLAIM` into `terms`, and returns its `LASTID`.
fn parse_options(mut words: &[Arg], terms: &mut Claim) -> Outcome<Option<StreamId>> {
    let mut last_id = None;
    while let Some(word) = words.split_off_first() {
        let unknown =
            || CommandError::from_parts(&[b"ERR Unrecognized XCLAIM option '", word.bytes, b"'"]);
        let mut value = || words.split_off_first().ok_or_else(unknown);
        if word.is("force") {
            terms.force = true;
        } else if word.is("justid") {
            terms.is_delivery = false;
        } else if word.is("idle") {
            terms.delivered_at_ms =
                terms.now_ms.saturating_sub(integer(value()?, "IDLE option", "XCLAIM")?);
        } else if word.is("time") {
            terms.delivered_at_ms = integer(value()?, "TIME option", "XCLAIM")?;
        } else if word.is("retrycount") {
            terms.delivery_count =
                integer(value()?, "RETRYCOUNT option", "XCLAIM")?.try_into().ok();
        } else if word.is("lastid") {
            last_id = Some(ids::exact(value()?)?);
        } else {
            return Err(unknown());
        }
    }
    Ok(last_id)
}

pub(super) fn xclaim(cx: &mut Context, args: &[Arg]) -> Outcome {
    let stream = cx.db.read::<Stream>(args[1].key())?;
    let group = stream.and_then(|stream| stream.group(&args[2]));
    let old_last_id = group.ok_or_else(|| no_key_or_group(&args[1], &args[2], ""))?.last_id();
    let mut terms = Claim::at(cx.now_ms());
    terms.min_idle_ms = integer(&args[4], "min-idle-time", "XCLAIM")?.max(0);
    let wanted: Vec<_> = args[5..].iter().map_while(|id| ids::exact(id).ok()).collect();
    let last_id = parse_options(&args[5 + wanted.len()..], &mut terms)?;
    // A time that cannot be right is no error, since it may come from a clock that is a little off.
    // One that is replayed was right by its author's clock.
    if terms.delivered_at_ms < 0 || (terms.delivered_at_ms > terms.now_ms && !cx.is_replay()) {
        terms.delivered_at_ms = terms.now_ms;
    }
    // Only a rewritten AOF has claims without `LASTID`. They list what was pending, deleted or not.
    terms.keeps_deleted = cx.is_replay() && terms.force && last_id.is_none();
    let last_id = last_id.unwrap_or(StreamId::MIN);
    // Redis 7.2 propagates a group's read as no more than a claim on its next entry. Replaying that
    // as a read keeps `entries-read` and `lag` right.
    let next_id = || Some(stream?.after(old_last_id).next()?.id());
    let replays_a_read = cx.is_replay() && wanted == [last_id] && next_id() == Some(last_id);

    Claims::run(cx, args, terms, |claims, reply| {
        if replays_a_read {
            claims.group.deliver_new(None, terms.now_ms).next();
        } else if last_id > old_last_id {
            claims.group.seek(last_id, claims.group.entries_read());
        }
        for &id in &wanted {
            claims.claim(id);
        }
        if last_id > old_last_id && !(replays_a_read && claims.changes > 0) {
            claims.group_effects.position(&claims.group);
            claims.changes = claims.changes.max(1);
        }
        claims.write_claimed(reply);
    })
}

pub(super) fn xautoclaim(cx: &mut Context, args: &[Arg]) -> Outcome {
    let mut terms = Claim::at(cx.now_ms());
    terms.min_idle_ms = integer(&args[4], "min-idle-time", "XAUTOCLAIM")?.max(0);
    let (start, mut count, mut words) = (ids::range_start(&args[5])?, 100, &args[6..]);
    while let Some(word) = words.split_off_first() {
        if word.is("justid") {
            terms.is_delivery = false;
            continue;
        }
        let value =
            words.split_off_first().filter(|_| word.is("count")).ok_or(CommandError::SYNTAX)?;
        count = value
            .count()
            .ok()
            .filter(|count| (1..=AUTOCLAIM_COUNT_MAX).contains(count))
            .ok_or_else(|| err!("COUNT must be > 0"))?;
    }

    Claims::run(cx, args, terms, |claims, reply| {
        let first_from = |group: &Group, id| group.pending_from(id).next().map(|(id, _)| id);
        let mut next = first_from(&claims.group, start);
        for _ in 0..count * ATTEMPTS_A_CLAIM {
            let Some(id) = next.filter(|_| claims.changes < count) else { break };
            claims.claim(id);
            next = id.successor().and_then(|id| first_from(&claims.group, id));
        }
        reply.array(3);
        reply.bulk(next.unwrap_or(StreamId::MIN).text());
        claims.write_claimed(reply);
        reply.bulks(claims.deleted.iter().map(|id| id.text()));
    })
}
