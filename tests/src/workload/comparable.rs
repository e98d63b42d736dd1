//! What two correct servers must agree on in a reply.

use std::mem::discriminant;

use resp::Frame;

use super::Request;
use super::step::has;
use crate::show;

/// Fields of `XINFO` that hold a time, or describe an index that we build differently.
const VARYING_FIELDS: &[&str] =
    &["idle", "inactive", "seen-time", "active-time", "radix-tree-keys", "radix-tree-nodes"];

/// `reply` as text, without what chance, the clock or the order of a hash table decides.
pub fn comparable(request: &Request, mut reply: Frame) -> String {
    let has = |word| has(request, word);
    match (&request[0][..], &mut reply) {
        (_, Frame::Error(_)) => {}
        (
            b"KEYS" | b"SMEMBERS" | b"SINTER" | b"SUNION" | b"SDIFF" | b"SPOP" | b"HKEYS"
            | b"HVALS",
            all,
        ) => sort(all, 1),
        (b"SORT" | b"SORT_RO", all) if has("BY") && (has("ALPHA") || request[1] == b"t3") => {
            sort(all, 1)
        }
        (b"HGETALL", all) => sort(all, 2),
        (b"SCAN" | b"SSCAN" | b"HSCAN" | b"ZSCAN", _) if !scans_all(request) => {
            return "a page".into();
        }
        (b"SCAN" | b"SSCAN", Frame::Array(page)) => sort(&mut page[1], 1),
        (b"HSCAN", Frame::Array(page)) if has("NOVALUES") => sort(&mut page[1], 1),
        (b"ZSCAN", Frame::Array(page)) if has("NOSCORES") => sort(&mut page[1], 1),
        (b"HSCAN" | b"ZSCAN", Frame::Array(page)) => sort(&mut page[1], 2),
        (b"RANDOMKEY" | b"SRANDMEMBER" | b"HRANDFIELD" | b"ZRANDMEMBER", picks) => {
            keep_shape(picks)
        }
        (b"TTL" | b"PTTL", left) => hide_time_left(left),
        (b"HTTL" | b"HPTTL", Frame::Array(times)) => times.iter_mut().for_each(hide_time_left),
        (b"XPENDING" | b"XINFO" | b"XREADGROUP", info) if !has("HELP") => hide_times(info),
        // The fields after the first three describe the slices, which we build differently.
        (b"ARINFO", Frame::Map(fields)) => {
            fields.iter_mut().skip(3).for_each(|(_, value)| *value = Frame::Null)
        }
        (b"ARINFO", Frame::Array(words)) => {
            words.iter_mut().skip(7).step_by(2).for_each(|value| *value = Frame::Null)
        }
        (b"EXPIRETIME", Frame::Integer(time)) => hide_relative_deadline(time, 1000),
        (b"PEXPIRETIME", Frame::Integer(time)) => hide_relative_deadline(time, 1),
        (b"HEXPIRETIME" | b"HPEXPIRETIME", Frame::Array(times)) => {
            for time in times {
                if let Frame::Integer(time) = time {
                    hide_relative_deadline(time, if request[0][1] == b'P' { 1 } else { 1000 });
                }
            }
        }
        // Redis keeps this encoding once a command has so much as tried to give a field a deadline.
        (b"OBJECT", Frame::Bulk(name)) if name[..] == *b"listpackex" => name.truncate(8),
        (b"MEMORY", Frame::Bulk(_) | Frame::Verbatim(..)) => return "text".into(),
        (_, own) if tells_of_the_server(request) => return format!("{:?}", discriminant(own)),
        _ => {}
    }
    show(&reply)
}

/// The same for all the bytes that a conversation got.
pub fn comparable_conversation(requests: &[Request], replies: &[u8]) -> String {
    let text = String::from_utf8_lossy(replies);
    let mut lines: Vec<_> = text.split("\r\n").collect();
    // `HELLO` tells the version and the client's number.
    while let Some(at) = lines.iter().position(|&line| line == "version") {
        lines.drain(at..lines.len().min(at + 3));
        lines.drain(lines.len().min(at + 3)..lines.len().min(at + 6));
    }
    // It also lists the modules, and Redis's vector sets are one.
    while let Some(at) = lines.windows(2).position(|pair| pair == ["modules", "*1"]) {
        let len = lines[at..].iter().position(|&line| line == "args").unwrap_or(0);
        lines.drain(at + 1..=at + len.max(1));
    }
    let follows_a_table = |request: &Request| {
        matches!(&request[0][..], b"PUBSUB" | b"PSUBSCRIBE")
            || request[0].ends_with(b"UNSUBSCRIBE") && request.len() == 1
    };
    // Redis sends this only if no other reply is waiting.
    lines.retain(|line| !line.starts_with("-WRONGPASS"));
    if requests.iter().any(follows_a_table) {
        lines.sort();
    }
    lines.join(" ")
}

/// Whether only the type of the reply is the same on all servers.
fn tells_of_the_server(request: &Request) -> bool {
    let has_any = |words: &[&str]| words.iter().any(|word| has(request, word));
    match &request[0][..] {
        b"INFO" | b"TIME" | b"LOLWUT" | b"LASTSAVE" | b"MEMORY" | b"DUMP" | b"CLIENT" | b"ROLE" => {
            true
        }
        b"COMMAND" => !has_any(&["GETKEYS", "GETKEYSANDFLAGS"]),
        _ => has_any(&["HELP", "IDLETIME", "REFCOUNT", "GENPASS", "DUMP", "CAT"]),
    }
}

/// Whether a scan starts at the beginning, and is told to go on to the end.
fn scans_all(request: &Request) -> bool {
    let cursor = if request[0] == b"SCAN" { 1 } else { 2 };
    let mut options = request[cursor + 1..].windows(2);
    let count = options.rfind(|option| option[0].eq_ignore_ascii_case(b"COUNT"));
    request[cursor] == b"0" && count.is_some_and(|option| option[1] == b"1000")
}

/// A deadline that was given as a time to live is known only roughly.
fn hide_relative_deadline(time: &mut i64, unit_ms: i64) {
    // The absolute ones of `commands.txt` are within seconds of these.
    let seconds = time.saturating_mul(unit_ms) / 1000;
    if *time > 0 && [4102444800, 5102444800].iter().all(|it| seconds.abs_diff(*it) > 9) {
        *time = time.ilog2().into();
    }
}

/// Sorts an aggregate whose elements belong together `group` at a time.
fn sort(frame: &mut Frame, group: usize) {
    match frame {
        Frame::Array(elements) | Frame::Set(elements) => {
            let mut groups: Vec<_> = elements.chunks(group).map(<[Frame]>::to_vec).collect();
            groups.sort_by_cached_key(|group| show(&group[0]));
            *elements = groups.concat();
        }
        Frame::Map(pairs) => pairs.sort_by_cached_key(|(key, _)| show(key)),
        _ => {}
    }
}

fn hide_time_left(frame: &mut Frame) {
    if let Frame::Integer(left) = frame {
        *left = (*left).min(1);
    }
}

fn keep_shape(frame: &mut Frame) {
    match frame {
        Frame::Array(elements) => elements.iter_mut().for_each(keep_shape),
        Frame::Bulk(bytes) => bytes.clear(),
        Frame::Double(number) => number.clear(),
        _ => {}
    }
}

fn hide_times(frame: &mut Frame) {
    let hide_field = |name: &Frame, value: &mut Frame| {
        let varies = VARYING_FIELDS.iter().any(|field| name.as_bytes() == Some(field.as_bytes()));
        match value {
            Frame::Integer(number) if varies => *number = (*number).min(0),
            value => hide_times(value),
        }
    };
    match frame {
        Frame::Map(pairs) => pairs.iter_mut().for_each(|(name, value)| hide_field(name, value)),
        Frame::Array(elements) => match &mut elements[..] {
            // A pending entry ends with a time and its count of deliveries.
            [.., Frame::Integer(time), Frame::Integer(_)] => *time = 0,
            elements => {
                let mut name = &Frame::Null;
                for element in elements {
                    hide_field(name, element);
                    name = element;
                }
            }
        },
        _ => {}
    }
}
