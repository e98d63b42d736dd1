//! Idempotent producers: `XCFGSET`, `XIDMPRECORD`, and their part in `XADD`.
//!
//! Each server forgets receipts by its own clock, so a replica may know a message that its primary
//! has forgotten, or the reverse. Therefore no effect leaves it to the replica to decide whether a
//! message is new.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use object::Stream;
use object::stream::{StreamId, Window};
use xxhash_rust::xxh3::Xxh3Default;

use super::{BOOKKEEPING, ids};
use crate::Effects;
use crate::prelude::*;

/// The id with which a repeated message is propagated. Redis counts the repeat if it knows the
/// message, and otherwise refuses so low an id.
const ID_OF_A_REPEAT: &[u8] = b"0-1";

/// `IDMP pid iid`, or without an `iid`, `IDMPAUTO pid`.
#[derive(Clone, Copy)]
pub(super) struct Sender<'a> {
    producer: &'a [u8],
    iid: Option<&'a [u8]>,
}

impl<'a> Sender<'a> {
    pub(super) fn new(producer: &'a [u8], iid: Option<&'a [u8]>) -> Outcome<Self> {
        let option = if iid.is_some() { "IDMP" } else { "IDMPAUTO" };
        if producer.is_empty() {
            return Err(err!("syntax error, {option} requires a non-empty producer ID"));
        }
        if iid.is_some_and(<[u8]>::is_empty) {
            return Err(err!("syntax error, IDMP requires a non-empty idempotent ID"));
        }
        Ok(Self { producer, iid })
    }

    pub(super) fn message(self, pairs: &[[Arg; 2]]) -> Message<'a> {
        let iid = self.iid.map_or_else(|| hash_of(pairs).to_vec().into(), Cow::Borrowed);
        Message { producer: self.producer, iid }
    }
}

/// The idempotent id that `IDMPAUTO` stands for, whatever the order of the pairs. It is saved in
/// dumps and must be Redis's, or a repeat would go unnoticed after a move between the two.
fn hash_of(pairs: &[[Arg; 2]]) -> [u8; 16] {
    let (mut low_sum, mut high_sum, mut all_xor) = (0u64, 0u64, 0u128);
    for [field, value] in pairs {
        let mut hasher = Xxh3Default::new();
        for part in [field.bytes, &(field.len() as u64).to_le_bytes(), value.bytes] {
            hasher.update(part);
        }
        let hash = hasher.digest128();
        low_sum = low_sum.wrapping_add(hash as u64);
        high_sum = high_sum.wrapping_add((hash >> 64) as u64);
        all_xor ^= hash;
    }
    let low = low_sum ^ ((all_xor >> 64) as u64).rotate_left(1);
    let high = high_sum ^ (all_xor as u64).rotate_left(1);
    (u128::from(high) << 64 | u128::from(low)).to_le_bytes()
}

/// One message of an idempotent producer.
pub(super) struct Message<'a> {
    producer: &'a [u8],
    iid: Cow<'a, [u8]>,
}

impl Message<'_> {
    /// If the stream at `key` has had this message, counts that and replies with its entry's id.
    /// Returns whether it has. `id` is the argument of `XADD`.
    pub(super) fn answer_repeat(&self, cx: &mut Context, key: &Arg, id: &Arg) -> Outcome<bool> {
        let is_replay = cx.is_replay();
        let Some(mut stream) = cx.db.edit::<Stream>(key.key())? else { return Ok(false) };
        let receipt = stream.receipt(self.producer, &self.iid);
        // Redis propagates a repeat as it came, and a new message with its entry's id.
        let is_repeat = match is_replay {
            true => id.bytes == b"*" || id.bytes == ID_OF_A_REPEAT,
            false => receipt.is_some(),
        };
        if !is_repeat {
            return Ok(false);
        }
        stream.count_duplicate();
        stream.changed(BOOKKEEPING, 1);
        let sender = [b"XADD", key.bytes, b"IDMP", self.producer, &self.iid];
        cx.effects.propagate(&[&sender[..], &[ID_OF_A_REPEAT, b"x", b"y"]].concat());
        match receipt {
            Some(id) => cx.reply.bulk(id.text()),
            None => cx.reply.null(),
        }
        Ok(true)
    }

    /// Remembers that the message became the entry `id`, and propagates that.
    pub(super) fn record(
        &self,
        stream: &mut Stream,
        effects: &mut Effects,
        key: &[u8],
        id: StreamId,
    ) {
        if effects.are_wanted() {
            // A replica's stream may have inherited another window.
            if stream.producer_counters().added == 0 {
                propagate_window(effects, key, stream.window());
            }
            effects.propagate(&[b"XIDMPRECORD", key, self.producer, &self.iid, &id.text()]);
        }
        stream.add_receipt(self.producer, &self.iid, id);
    }
}

fn propagate_window(effects: &mut Effects, key: &[u8], window: Window) {
    let [duration, size] = [window.duration_seconds(), window.size()].map(|it| it.to_string());
    let [duration, size] = [duration.as_bytes(), size.as_bytes()];
    effects.propagate(&[b"XCFGSET", key, b"IDMP-DURATION", duration, b"IDMP-MAXSIZE", size]);
}

pub(super) fn xidmprecord(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (producer, iid, id) = (args[2].bytes, args[3].bytes, ids::exact(&args[4])?);
    if producer.is_empty() {
        return Err(err!("producer ID must be non-empty"));
    }
    if iid.is_empty() {
        return Err(err!("idempotent ID must be non-empty"));
    }
    let is_replay = cx.is_replay();
    let mut stream = cx.db.edit::<Stream>(args[1].key())?.ok_or(CommandError::NO_SUCH_KEY)?;
    // A rewritten AOF has the receipts of deleted entries too.
    if !is_replay && stream.get(id).is_none() {
        return Err(err!("No such message in stream"));
    }
    match stream.receipt(producer, iid) {
        Some(known) if !is_replay && known == id => {}
        Some(_) if !is_replay => {
            return Err(err!("IID already exists for this producer with a different stream ID"));
        }
        _ => {
            Message { producer, iid: iid.into() }.record(
                &mut stream,
                &mut cx.effects,
                &args[1],
                id,
            );
            stream.changed(BOOKKEEPING, 1);
        }
    }
    cx.reply.ok();
    Ok(())
}

/// One option of `XCFGSET`.
struct Setting {
    name: &'static str,
    range: RangeInclusive<u64>,
    unit: &'static str,
    value: Option<u64>,
}

impl Setting {
    fn new(name: &'static str, range: RangeInclusive<u64>, unit: &'static str) -> Self {
        Self { name, range, unit, value: None }
    }

    fn set(&mut self, arg: &Arg) -> Outcome {
        let Self { name, range, unit, value } = self;
        if value.is_some() {
            return Err(err!("{name} specified multiple times"));
        }
        *value = u64::try_from(arg.integer()?).ok().filter(|number| range.contains(number));
        let (least, most) = (range.start(), range.end());
        value.map(drop).ok_or_else(|| err!("{name} must be between {least} and {most} {unit}"))
    }
}

pub(super) fn xcfgset(cx: &mut Context, args: &[Arg]) -> Outcome {
    let is_replay = cx.is_replay();
    let mut stream = cx.db.edit::<Stream>(args[1].key())?.ok_or(CommandError::NO_SUCH_KEY)?;
    // Only a rewritten AOF has these options.
    if let [_, _, first, added, second, duplicates] = args
        && is_replay
        && first.is("iids-added")
        && second.is("iids-duplicates")
    {
        stream.set_producer_totals(added.count()? as u64, duplicates.count()? as u64);
        stream.changed(BOOKKEEPING, 1);
        cx.reply.ok();
        return Ok(());
    }
    let mut duration = Setting::new("IDMP-DURATION", Window::DURATIONS_SECONDS, "seconds");
    let mut size = Setting::new("IDMP-MAXSIZE", Window::SIZES, "entries");
    for option in args[2..].chunks(2) {
        match option {
            [name, value] if name.is(duration.name) => duration.set(value)?,
            [name, value] if name.is(size.name) => size.set(value)?,
            _ => return Err(CommandError::SYNTAX),
        }
    }
    if duration.value.or(size.value).is_none() {
        return Err(err!("At least one parameter must be specified"));
    }
    let duration = duration.value.unwrap_or(stream.window().duration_seconds());
    let size = size.value.unwrap_or(stream.window().size());
    let window = Window::new(duration, size).expect("both are in range");
    if stream.set_window(window) {
        stream.changed(BOOKKEEPING, 1);
        propagate_window(&mut cx.effects, &args[1], window);
    }
    cx.reply.ok();
    Ok(())
}
