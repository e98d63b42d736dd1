//! `CLUSTERSCAN`: one scan of a whole cluster, whose cursor takes the client from node to node.
//!
//! A cursor is `<run>-{<tag>}-<place>`. The tag is in the slot that comes next, so that a client routes
//! the cursor as it would a key. The place holds only in the run of the server that gave it, and any
//! other begins that slot again.

use std::sync::LazyLock;

use cluster::{Presence, SLOTS};

use super::slots::slot;
use crate::commands::prelude::*;

/// For each slot, the least number whose digits are a key in it.
static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let (mut tags, mut missing) = (vec![0; SLOTS], SLOTS);
    for number in 1u32.. {
        let tag = &mut tags[usize::from(db::slot_of(number.to_string().as_bytes()))];
        if *tag == 0 {
            (*tag, missing) = (number, missing - 1);
        }
        if missing == 0 {
            break;
        }
    }
    tags
});

/// The low bits of a database's cursor are its slot.
fn slot_at(cursor: u64) -> u16 {
    (cursor % SLOTS as u64) as u16
}

fn format_cursor(run: &str, cursor: u64) -> String {
    format!("{run}-{{{}}}-{}", TAGS[usize::from(slot_at(cursor))], cursor / SLOTS as u64)
}

/// The database's cursor that `text` stands for here.
fn parse_cursor(own_run: &str, text: &str) -> Option<u64> {
    let (run, rest) = text.split_once('-')?;
    let (tag, place) = rest.rsplit_once('-')?;
    let place = place.parse::<u64>().ok()? * u64::from(run == own_run);
    Some(place.checked_mul(SLOTS as u64)? + u64::from(db::slot_of(tag.as_bytes())))
}

/// The slot of all the keys that match `pattern`, if a whole hash tag comes before its first wildcard.
fn slot_of_pattern(pattern: &[u8]) -> Option<u16> {
    let literal = pattern.split(|byte| b"*?[\\".contains(byte)).next()?;
    let after_brace = &literal[literal.iter().position(|&byte| byte == b'{')? + 1..];
    (after_brace.iter().position(|&byte| byte == b'}')? > 0).then(|| db::slot_of(literal))
}

pub(super) fn clusterscan(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    super::require_cluster(server)?;
    let (mut only, mut options) = (None, Vec::new());
    let mut tagged = None;
    for option in args[2..].chunks(2) {
        match option {
            [name, number] if name.is("slot") => only = Some(slot(number)?),
            [name, pattern] if name.is("match") => {
                tagged = slot_of_pattern(pattern);
                options.extend_from_slice(option);
            }
            _ => options.extend_from_slice(option),
        }
    }
    let only = only.or(tagged);
    if args[1].bytes == b"0" {
        datatypes::check_scan_options(&options)?;
        call.reply.array(2);
        call.reply.bulk(format_cursor("0", only.unwrap_or(0).into()));
        call.reply.array(0);
        return Ok(());
    }
    let run = server.run_id[..6].to_owned();
    let cursor = parse_cursor(&run, &args[1].to_string()).ok_or_else(|| err!("Invalid cursor"))?;
    let first = slot_at(cursor);
    if only.is_some_and(|only| only != first) {
        return Err(err!("Cursor slot mismatch with SLOT argument"));
    }
    let Some(router) = server.router() else { return Ok(()) };
    let (machine, request) = (router.machine, router.request_of(call.client, call.command.flags));
    machine.route(first, request, || Presence::All).map_err(CommandError::from_display)?;
    let owned = machine.owner(first).into_iter().flat_map(|owner| owner.slots().ranges());
    let last = only.or(owned.map(|range| *range.end()).find(|&end| end >= first)).unwrap_or(first);

    let is_in_range = |cursor| slot_at(cursor) <= last;
    let next = |cursor: Option<u64>| match cursor {
        Some(cursor) => format_cursor(&run, cursor),
        None if only.is_some() || usize::from(last) + 1 == SLOTS => "0".into(),
        None => format_cursor("0", u64::from(last) + 1),
    };
    datatypes::scan_part(&mut server.context(call), &options, cursor, is_in_range, next)
}
