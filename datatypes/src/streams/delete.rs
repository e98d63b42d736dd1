//! `XDEL`, `XDELEX` and `XACKDEL`, and how deletions are propagated in Redis 7.2's commands.

use db::Edit;
use object::Stream;
use object::stream::{Acknowledged, References, StreamId, Trimmed};
use resp::Reply;

use super::{BOOKKEEPING, event, ids};
use crate::Effects;
use crate::prelude::*;

pub(super) const REFERENCES: &[(&str, References)] = &[
    ("keepref", References::Keep),
    ("delref", References::Delete),
    ("acked", References::Respect),
];

/// The options of `XSETID` with which our effects set the highest deleted id back to `0-0`. To Redis
/// that id means no change, so it is said twice, as no client has a reason to.
pub(super) const NONE_DELETED: [&[u8]; 4] = [b"MAXDELETEDID", b"0-0", b"MAXDELETEDID", b"0-0"];

/// A longer list of ids is propagated in several commands.
const IDS_A_COMMAND: usize = 1024;

/// What `XDELEX` and `XACKDEL` answer for one id.
#[derive(Clone, Copy)]
enum Fate {
    NotFound = -1,
    Deleted = 1,
    StillReferredTo = 2,
}

pub(super) fn xdel(cx: &mut Context, args: &[Arg]) -> Outcome {
    let mut removed = 0;
    if let Some(mut stream) = cx.db.edit::<Stream>(args[1].key())? {
        removed = ids::all_exact(&args[2..])?.into_iter().filter(|&id| stream.remove(id)).count();
        if removed > 0 {
            stream.changed(event("xdel"), removed);
        }
    }
    cx.reply.count(removed);
    Ok(())
}

/// Parses `[KEEPREF|DELREF|ACKED] IDS numids id...`, in either order.
fn parse<'a>(mut words: &'a [Arg<'a>]) -> Outcome<(References, &'a [Arg<'a>])> {
    let (mut references, mut listed) = (None, None);
    while let Some(word) = words.split_off_first() {
        if references.is_none() && word.one_of(REFERENCES).is_some() {
            references = word.one_of(REFERENCES);
            continue;
        }
        let count = words.split_off_first().filter(|_| word.is("ids"));
        let count = count.ok_or(CommandError::SYNTAX)?;
        let count = count.at_least(1, "Number of IDs must be a positive integer")?;
        let too_few = || err!("The `numids` parameter must match the number of arguments");
        listed = Some(words.split_off(..count).ok_or_else(too_few)?);
    }
    Ok((references.unwrap_or_default(), listed.ok_or_else(|| err!("IDS option is required"))?))
}

/// What one command has deleted and acknowledged.
#[derive(Default)]
struct Deletions {
    removed: Vec<StreamId>,
    acknowledged: Acknowledged,
}

impl Deletions {
    fn delete(&mut self, stream: &mut Stream, id: StreamId, references: References) -> Fate {
        match references {
            References::Respect if stream.is_referred_to(id) => return Fate::StillReferredTo,
            References::Delete => stream.acknowledge_everywhere(id, &mut self.acknowledged),
            References::Respect | References::Keep => {}
        }
        if !stream.remove(id) {
            return Fate::NotFound;
        }
        self.removed.push(id);
        Fate::Deleted
    }

    /// Records and propagates them.
    fn finish(self, stream: &mut Edit<Stream>, effects: &mut Effects, key: &[u8]) {
        if let count @ 1.. = self.acknowledged.values().map(Vec::len).sum() {
            stream.changed(BOOKKEEPING, count);
        }
        if !self.removed.is_empty() {
            stream.changed(event("xdel"), self.removed.len());
        }
        effects.propagate_nothing();
        if effects.are_wanted() {
            propagate_acknowledged(effects, key, &self.acknowledged);
            propagate_with_ids(effects, &[b"XDEL", key], &self.removed);
        }
    }
}

fn write_none_found(reply: &mut Reply, count: usize) -> Outcome {
    reply.array(count);
    (0..count).for_each(|_| reply.integer(Fate::NotFound as i64));
    Ok(())
}

pub(super) fn xdelex(cx: &mut Context, args: &[Arg]) -> Outcome {
    let stream = cx.db.edit::<Stream>(args[1].key())?;
    let (references, listed) = parse(&args[2..])?;
    let Some(mut stream) = stream else { return write_none_found(cx.reply, listed.len()) };
    let (ids, mut deletions) = (ids::all_exact(listed)?, Deletions::default());
    cx.reply.array(ids.len());
    for id in ids {
        cx.reply.integer(deletions.delete(&mut stream, id, references) as i64);
    }
    deletions.finish(&mut stream, &mut cx.effects, &args[1]);
    Ok(())
}

pub(super) fn xackdel(cx: &mut Context, args: &[Arg]) -> Outcome {
    let name = args[2].bytes;
    let stream = cx.db.edit::<Stream>(args[1].key())?.filter(|stream| stream.group(name).is_some());
    let (references, listed) = parse(&args[3..])?;
    let Some(mut stream) = stream else { return write_none_found(cx.reply, listed.len()) };
    let (ids, mut deletions, mut own) = (ids::all_exact(listed)?, Deletions::default(), Vec::new());
    cx.reply.array(ids.len());
    for id in ids {
        let mut fate = Fate::NotFound;
        if stream.group_mut(name).is_some_and(|mut group| group.acknowledge(id)) {
            own.push(id);
            // It was pending, so it counts as deleted even if the entry had gone before.
            fate = match deletions.delete(&mut stream, id, references) {
                Fate::NotFound => Fate::Deleted,
                fate => fate,
            };
        }
        cx.reply.integer(fate as i64);
    }
    deletions.acknowledged.insert(name.into(), own);
    deletions.finish(&mut stream, &mut cx.effects, &args[1]);
    Ok(())
}

/// Propagates `start` followed by `ids`, unless there are none.
fn propagate_with_ids(effects: &mut Effects, start: &[&[u8]], ids: &[StreamId]) {
    for ids in ids.chunks(IDS_A_COMMAND) {
        let texts: Vec<_> = ids.iter().map(|id| id.text()).collect();
        let words = start.iter().copied().chain(texts.iter().map(|text| &text[..]));
        effects.propagate(&words.collect::<Vec<_>>());
    }
}

fn propagate_acknowledged(effects: &mut Effects, key: &[u8], acknowledged: &Acknowledged) {
    for (group, ids) in acknowledged {
        propagate_with_ids(effects, &[b"XACK", key, group], ids);
    }
}

/// Propagates a trim that has left `stream` as it is, in a way that depends neither on a replica's
/// blocks nor on its groups.
pub(super) fn propagate_trim(
    effects: &mut Effects,
    key: &[u8],
    stream: &Stream,
    trimmed: &Trimmed,
) {
    if !effects.are_wanted() {
        return;
    }
    let Trimmed { count, gaps, acknowledged, .. } = trimmed;
    propagate_acknowledged(effects, key, acknowledged);
    if *count > gaps.len() {
        let len = (stream.len() + gaps.len()).to_string();
        effects.propagate(&[b"XTRIM", key, b"MAXLEN", len.as_bytes()]);
    }
    propagate_with_ids(effects, &[b"XDEL", key], gaps);
    // `XDEL` raises the highest deleted id, and a trim does not.
    if gaps.last().is_some_and(|&id| id > stream.max_deleted_id()) {
        let (last, deleted) = (stream.last_id().text(), stream.max_deleted_id().text());
        let options: &[&[u8]] = match stream.max_deleted_id() {
            StreamId::MIN => &NONE_DELETED,
            _ => &[b"MAXDELETEDID", &deleted],
        };
        effects.propagate(&[&[b"XSETID", key, &last], options].concat());
    }
}
