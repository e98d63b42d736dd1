//! What two correct servers must agree on in a reply.

use resp::Frame;

use super::Request;
use crate::show;

/// Fields of `XINFO` that hold a time, or describe an index that we build differently.
const VARYING_FIELDS: &[&str] =
    &["idle", "inactive", "seen-time", "active-time", "radix-tree-keys", "radix-tree-nodes"];

/// `reply` as text, without what chance, the clock or the order of a hash table decides.
pub fn comparable(request: &Request, mut reply: Frame) -> String {
    let has = |word: &str| request.iter().any(|arg| arg == word.as_bytes());
    match (&request[0][..], &mut reply) {
        // Redis quotes a name only up to a zero byte. A line ending after that has become spaces.
        (_, Frame::Error(text)) => {
            text.retain(|&byte| byte != 0);
            text.truncate(text.trim_ascii_end().len());
        }
        (
            b"KEYS" | b"SMEMBERS" | b"SINTER" | b"SUNION" | b"SDIFF" | b"SPOP" | b"HKEYS"
            | b"HVALS",
            all,
        ) => sort(all, 1),
        (b"SORT" | b"SORT_RO", all) if has("nosort") || has("ALPHA") && has("BY") => sort(all, 1),
        (b"HGETALL", all) => sort(all, 2),
        (b"SCAN" | b"SSCAN", Frame::Array(page)) => sort(&mut page[1], 1),
        (b"HSCAN", Frame::Array(page)) if has("NOVALUES") => sort(&mut page[1], 1),
        (b"HSCAN" | b"ZSCAN", Frame::Array(page)) => sort(&mut page[1], 2),
        (b"RANDOMKEY" | b"SRANDMEMBER" | b"HRANDFIELD" | b"ZRANDMEMBER", picks) => {
            keep_shape(picks)
        }
        (b"TTL" | b"PTTL", left) => hide_time_left(left),
        (b"HTTL" | b"HPTTL", Frame::Array(times)) => times.iter_mut().for_each(hide_time_left),
        (b"XPENDING" | b"XINFO", info) => hide_times(info),
        _ => {}
    }
    show(&reply)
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
