//! `XADD` and `XTRIM`, which share their trimming options.

use object::Stream;
use object::stream::{Keep, NewId, References, StreamId, Trim};

use super::delete::{REFERENCES, propagate_trim};
use super::producers::Sender;
use super::{event, ids};
use crate::Effects;
use crate::prelude::*;

/// Unless it has a `LIMIT`, an approximate trim removes the entries of this many blocks at most.
const TRIMMED_BLOCKS_MAX: usize = 100;

#[derive(Default)]
struct Options<'a> {
    keep: Option<Keep>,
    /// Where the `~` is among the arguments, if there is one.
    tilde_at: Option<usize>,
    limit: Option<usize>,
    references: Option<References>,
    must_exist: bool,
    sender: Option<Sender<'a>>,
}

fn non_negative(arg: &Arg, option: &str) -> Outcome<usize> {
    arg.integer()?.try_into().map_err(|_| err!("The {option} argument must be >= 0."))
}

impl<'a> Options<'a> {
    /// Reads options from `args[2]` on, and returns them with the position of the first other word.
    fn parse(args: &[Arg<'a>], is_add: bool) -> Outcome<(Self, usize)> {
        let (mut options, mut at) = (Self::default(), 2);
        loop {
            at += match &args[at..] {
                [name, _, ..] if name.is("maxlen") || name.is("minid") => {
                    options.parse_threshold(args, at)?
                }
                [name, limit, ..] if name.is("limit") => {
                    options.limit = Some(non_negative(limit, "LIMIT")?);
                    2
                }
                [name, ..] if name.is("nomkstream") && is_add => {
                    options.must_exist = true;
                    1
                }
                [name, producer, iid, ..] if name.is("idmp") && is_add => {
                    options.set_sender(producer.bytes, Some(iid.bytes))?;
                    3
                }
                [name, producer, ..] if name.is("idmpauto") && is_add => {
                    options.set_sender(producer.bytes, None)?;
                    2
                }
                [name, ..] if options.references.is_none() && name.one_of(REFERENCES).is_some() => {
                    options.references = name.one_of(REFERENCES);
                    1
                }
                _ => return Ok((options, at)),
            };
        }
    }

    fn set_sender(&mut self, producer: &'a [u8], iid: Option<&'a [u8]>) -> Outcome {
        if self.sender.is_some() {
            return Err(err!("syntax error, IDMP/IDMPAUTO specified multiple times"));
        }
        self.sender = Some(Sender::new(producer, iid)?);
        Ok(())
    }

    /// Whether Redis 7.2 takes these options, so that the command itself can be propagated.
    fn are_portable(&self) -> bool {
        self.references.is_none() && self.sender.is_none()
    }

    /// Reads `<MAXLEN|MINID> [=|~] threshold` at `at`, and says how many words that was.
    fn parse_threshold(&mut self, args: &[Arg], at: usize) -> Outcome<usize> {
        if self.keep.is_some() {
            return Err(err!(
                "syntax error, MAXLEN and MINID options at the same time are not compatible"
            ));
        }
        let has_operator = at + 2 < args.len() && matches!(args[at + 1].bytes, b"=" | b"~");
        self.tilde_at = (has_operator && args[at + 1].bytes == b"~").then_some(at + 1);
        let words = 2 + usize::from(has_operator);
        let threshold = &args[at + words - 1];
        self.keep = Some(match args[at].is("maxlen") {
            true => Keep::Newest(non_negative(threshold, "MAXLEN")?),
            false => Keep::From(ids::exact(threshold)?),
        });
        Ok(words)
    }

    /// The trim that the options ask for, if they agree with each other.
    fn trim(&self, cx: &Context, is_add: bool) -> Outcome<Option<Trim>> {
        if self.keep.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return Err(err!(
                "syntax error, LIMIT cannot be used without specifying a trimming strategy"
            ));
        }
        if self.keep.is_none() && !is_add {
            return Err(err!("syntax error, XTRIM must be called with a trimming strategy"));
        }
        // A replayed trim has been made exact, but still carries its `LIMIT`.
        let most = match (self.tilde_at, self.limit) {
            (None, Some(_)) if !cx.is_replay() => {
                return Err(err!(
                    "syntax error, LIMIT cannot be used without the special ~ option"
                ));
            }
            (None, _) => return Ok(self.keep.map(Trim::exact)),
            (_, limit) if limit == Some(0) || cx.is_replay() => usize::MAX,
            (_, Some(limit)) => limit,
            (_, None) => match cx.limits.stream_node_max_entries {
                0 => 10_000,
                entries => entries.saturating_mul(TRIMMED_BLOCKS_MAX).min(1_000_000),
            },
        };
        Ok(self.keep.map(|keep| Trim::approximate(keep, most)))
    }

    /// Propagates `args` with an approximate trim made exact, as a replica's blocks may differ.
    fn propagate(&self, effects: &mut Effects, args: &[Arg], stream: &Stream) {
        let Some(at) = self.tilde_at else { return effects.propagate(args) };
        let threshold = match self.keep {
            Some(Keep::From(_)) if stream.is_empty() => StreamId::MAX.to_string(),
            Some(Keep::From(_)) => stream.first_id().to_string(),
            _ => stream.len().to_string(),
        };
        let exact = [Arg::new(b"="), Arg::new(threshold.as_bytes())];
        effects.propagate(&[&args[..at], &exact, &args[at + 2..]].concat());
    }
}

pub(super) fn xadd(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (options, id_at) = Options::parse(args, true)?;
    let id = args.get(id_at).map(|id| ids::new(id, cx.now_ms())).transpose()?;
    if options.sender.is_some() && !matches!(id, None | Some(NewId::AtTime(_))) && !cx.is_replay() {
        return Err(err!("syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs"));
    }
    let trim = options.trim(cx, true)?;
    let (Some(id), (pairs @ [_, ..], [])) =
        (id, args.get(id_at + 1..).unwrap_or_default().as_chunks())
    else {
        return Err(CommandError::wrong_arity(cx.command.name));
    };
    if id == NewId::Exactly(StreamId::MIN) {
        return Err(err!("The ID specified in XADD must be greater than 0-0"));
    }
    if options.must_exist && cx.db.peek(args[1].key()).is_none() {
        cx.reply.null();
        return Ok(());
    }
    let (key, message) = (&args[1], options.sender.map(|sender| sender.message(pairs)));
    if let Some(message) = &message
        && message.answer_repeat(cx, key, &args[id_at])?
    {
        return Ok(());
    }

    let mut stream = cx.db.edit_or_create::<Stream>(key.key())?;
    let fields = pairs.iter().map(|[field, value]| (field.bytes, value.bytes));
    let id = stream.add(id, fields, cx.limits).map_err(|error| err!("{error}"))?;
    let id_text = id.text();
    stream.inherit_window(cx.limits);
    stream.changed(event("xadd"), 1);
    let trimmed = trim.map(|trim| stream.trim_with(trim, options.references.unwrap_or_default()));
    if trimmed.as_ref().is_some_and(|trimmed| trimmed.count > 0) {
        stream.changed(event("xtrim"), 0);
    }
    if cx.effects.are_wanted() {
        let start = &args[..if options.are_portable() { id_at } else { 2 }];
        let with_id = [start, &[Arg::new(&id_text)], &args[id_at + 1..]].concat();
        match options.are_portable() {
            true => options.propagate(&mut cx.effects, &with_id, &stream),
            false => cx.effects.propagate(&with_id),
        }
    }
    if let Some(message) = message {
        message.record(&mut stream, &mut cx.effects, key, id);
    }
    if let Some(trimmed) = trimmed.filter(|_| !options.are_portable()) {
        propagate_trim(&mut cx.effects, key, &stream, &trimmed);
    }
    cx.reply.bulk(id_text);
    Ok(())
}

pub(super) fn xtrim(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (options, end) = Options::parse(args, false)?;
    if end < args.len() {
        return Err(CommandError::SYNTAX);
    }
    let mut removed = 0;
    if let (Some(trim), Some(mut stream)) =
        (options.trim(cx, false)?, cx.db.edit::<Stream>(args[1].key())?)
    {
        let trimmed = stream.trim_with(trim, options.references.unwrap_or_default());
        removed = trimmed.count;
        if removed > 0 {
            stream.changed(event("xtrim"), removed);
            match options.are_portable() {
                true => options.propagate(&mut cx.effects, args, &stream),
                false => propagate_trim(&mut cx.effects, &args[1], &stream, &trimmed),
            }
        }
    }
    cx.reply.count(removed);
    Ok(())
}
