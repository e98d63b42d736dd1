//! The requests that two correct servers may answer differently, and which are therefore not sent.

use super::step::has;
use super::{Request, Step};

/// In seconds or in milliseconds, more than a day.
const LONG_TIME: i64 = 100_000_000;

fn number(word: &[u8]) -> Option<i64> {
    str::from_utf8(word).ok()?.parse().ok()
}

/// Whether the outcome is free of the clock, of chance and of the documented differences.
pub(super) fn is_fair(request: &Request) -> bool {
    !depends_on_the_clock(request) && !depends_on_chance(request) && !is_known_to_differ(request)
}

/// Whether the argument at `index` is a number from 1 up to `end`.
fn is_below(request: &Request, index: usize, end: i64) -> bool {
    request.get(index).and_then(|word| number(word)).is_some_and(|it| (1..end).contains(&it))
}

/// The same for any argument that follows `token`.
fn is_below_after(request: &Request, token: &str, end: i64) -> bool {
    let mut words = request.iter().enumerate();
    words.any(|(at, word)| {
        word.eq_ignore_ascii_case(token.as_bytes()) && is_below(request, at + 1, end)
    })
}

fn depends_on_the_clock(request: &Request) -> bool {
    let has = |word| has(request, word);
    let is_soon = |index| is_below(request, index, LONG_TIME);
    let after = |token, end| is_below_after(request, token, end);
    match &request[0][..] {
        // The same time to live, given twice, is longer only if the clock has moved.
        b"EXPIRE" | b"PEXPIRE" => {
            is_soon(2) || is_below(request, 2, i64::MAX) && (has("GT") || has("LT"))
        }
        b"SETEX" | b"PSETEX" | b"RESTORE" | b"RESTORE-ASKING" => is_soon(2),
        b"HEXPIRE" | b"HPEXPIRE" => {
            is_soon(2) || is_below(request, 2, i64::MAX) && (has("GT") || has("LT"))
        }
        b"GETEX" | b"HGETEX" | b"HSETEX" => after("EX", LONG_TIME) || after("PX", LONG_TIME),
        // With a deadline in the past, it leaves an expired key, to be noticed sooner or later.
        b"SET" | b"MSETEX" | b"INCREX" => {
            let has_passed = after("EXAT", 4_000_000_000) || after("PXAT", 4_000_000_000_000);
            after("EX", LONG_TIME) || after("PX", LONG_TIME) || has_passed
        }
        // A producer's message is forgotten some time after its entry's id, which is long past here.
        b"XADD" => has("*") || has("IDMP") || has("IDMPAUTO"),
        b"XCLAIM" | b"XAUTOCLAIM" => is_soon(4),
        b"XPENDING" => after("IDLE", LONG_TIME),
        // Invalidations by prefix are sent when a turn of the loop ends.
        b"CLIENT" => has("BCAST") && !has("NOLOOP"),
        _ => false,
    }
}

fn depends_on_chance(request: &Request) -> bool {
    let has = |word| has(request, word);
    let is_key =
        |index: usize, key: &str| request.get(index).is_some_and(|it| it == key.as_bytes());
    match &request[0][..] {
        b"SPOP" => request.len() == 2 || is_below(request, 2, 1000),
        // A range of names has a meaning only where all scores are equal.
        b"ZRANGEBYLEX" | b"ZREVRANGEBYLEX" | b"ZLEXCOUNT" | b"ZREMRANGEBYLEX" => {
            !is_key(1, "names")
        }
        b"ZRANGE" => has("BYLEX") && !is_key(1, "names"),
        b"ZRANGESTORE" => has("BYLEX") && !is_key(2, "names") || is_key(1, "names"),
        // The order of equal weights, and that of a set.
        b"SORT" | b"SORT_RO" => {
            has("BY")
                && (is_key(1, "t3") || has("ALPHA") && ["LIMIT", "STORE"].into_iter().any(has))
        }
        // The servers have other clients, with other numbers.
        b"CLIENT" => is_below_after(request, "REDIRECT", LONG_TIME),
        _ => false,
    }
}

fn is_bad_bit_range(words: &[Vec<u8>]) -> bool {
    let is_integer =
        |word: &Vec<u8>| number(word).is_some_and(|it| it.to_string().as_bytes() == word);
    let is_unit =
        |word: &Vec<u8>| word.eq_ignore_ascii_case(b"BIT") || word.eq_ignore_ascii_case(b"BYTE");
    words.len() > 3 || !words.iter().take(2).all(is_integer) || !words.iter().skip(2).all(is_unit)
}

fn is_known_to_differ(request: &Request) -> bool {
    let has = |word| has(request, word);
    let mut numbers = request.iter().filter_map(|word| number(word));
    match &request[0][..] {
        b"SRANDMEMBER" | b"HRANDFIELD" | b"ZRANDMEMBER" => {
            numbers.any(|count| (i64::MIN + 1..-1000).contains(&count))
        }
        // Redis answers twice if the digest is malformed. `newer.txt` has good ones.
        b"SET" => has("GET") && (has("IFDEQ") || has("IFDNE")),
        b"LSET" => numbers.any(|index| i32::try_from(index).is_err()),
        b"BITFIELD" => has("FAIL") || has("SAT") && numbers.any(|value| value < i64::MIN / 2),
        b"SORT" | b"SORT_RO" => {
            let is_apart = |key: &Vec<u8>| matches!(&key[..], b"l3" | b"t3" | b"ranked" | b"none");
            let stores_elsewhere =
                |pair: &[Vec<u8>]| pair[0].eq_ignore_ascii_case(b"STORE") && pair[1] != b"sorted";
            !request.get(1).is_none_or(is_apart) || request.windows(2).any(stores_elsewhere)
        }
        b"RESTORE" | b"RESTORE-ASKING" => !has("ABSTTL") && numbers.any(|ttl| ttl > i64::MAX / 2),
        // Redis makes a count of keys out of any text that starts like a number.
        b"COMMAND" if has("ZUNION") || has("EVAL") => request.iter().any(|word| {
            let is_plain = number(word).is_some_and(|it| it.unsigned_abs() < 1 << 31);
            word.iter().any(u8::is_ascii_digit)
                && (!is_plain || matches!(word[..], [b'0' | b'+', _, ..]))
        }),
        // A count that overflows is passed on to copies as the highest that a command takes.
        b"XSETID" | b"XCLAIM" => request.windows(2).any(|pair| {
            let options = ["ENTRIESADDED", "RETRYCOUNT"];
            options.iter().any(|option| pair[0].eq_ignore_ascii_case(option.as_bytes()))
                && number(&pair[1]).is_some_and(|count| count > i64::MAX / 2)
        }),
        _ => false,
    }
}

/// Whether a command of Redis 7.2 has an option that 7.2 lacks, or words that it reads otherwise.
pub(super) fn is_newer_than_7_2(request: &Request) -> bool {
    let has = |word| has(request, word);
    let has_odd_cursor =
        |at: usize| request.get(at).is_some_and(|it| matches!(it[..], [] | [b'-' | b' ', ..]));
    match &request[0][..] {
        b"SCAN" => has_odd_cursor(1),
        b"SSCAN" => has_odd_cursor(2),
        b"SET" => ["IFEQ", "IFNE", "IFDEQ", "IFDNE"].into_iter().any(has),
        b"HSCAN" => has("NOVALUES") || has_odd_cursor(2),
        b"ZSCAN" => has("NOSCORES") || has_odd_cursor(2),
        b"BITOP" => ["DIFF", "DIFF1", "ANDOR", "ONE"].into_iter().any(has),
        b"ZUNION" | b"ZINTER" | b"ZUNIONSTORE" | b"ZINTERSTORE" => has("COUNT"),
        b"GEOSEARCH" | b"GEOSEARCHSTORE" => has("BYPOLYGON"),
        // In Redis 7.2, a missing key hides a bad range.
        b"BITCOUNT" => request.len() == 3 || is_bad_bit_range(request.get(2..).unwrap_or_default()),
        b"BITPOS" => is_bad_bit_range(request.get(3..).unwrap_or_default()),
        b"XADD" | b"XTRIM" => {
            ["KEEPREF", "DELREF", "ACKED", "IDMP", "IDMPAUTO"].into_iter().any(has)
        }
        b"XREAD" | b"XREADGROUP" => has("CLAIM") || has("+"),
        // Redis 7.2 takes a count above that of the entries added.
        b"XGROUP" => request
            .windows(2)
            .any(|pair| pair[0].eq_ignore_ascii_case(b"ENTRIESREAD") && number(&pair[1]) > Some(0)),
        _ => false,
    }
}

/// Some of the documented differences show only after several requests. If `shortest` is
/// one of them, this takes the requests that meet it out of `steps`, and says so. `expected` is what
/// the real server has answered.
pub(crate) fn avoid_known_difference(
    shortest: &[Step],
    expected: &str,
    steps: &mut Vec<Step>,
) -> bool {
    let uses = |word| shortest.iter().flat_map(|step| &step.requests).any(|it| has(it, word));
    let culprit = if ["XDEL", "XDELEX", "XACKDEL"].into_iter().any(uses)
        && uses("MINID")
        && uses("~")
    {
        "~"
    } else if uses("DECODE") && ["APPEND", "SETRANGE", "SETBIT", "BITFIELD"].into_iter().any(uses) {
        "DECODE"
    } else if uses("LREM") && uses("ENCODING") {
        "LREM"
    } else if let Some(sort) = ["SORT", "SORT_RO"].into_iter().find(|&it| uses(it))
        && expected.contains("converted into double")
    {
        sort
    } else {
        return false;
    };
    steps.iter_mut().for_each(|step| step.requests.retain(|request| !has(request, culprit)));
    steps.retain(|step| !step.requests.is_empty());
    true
}

/// Lua reorders a map, so the fields that we fill differently can no longer be told by their place.
pub(super) fn differs_in_a_script(request: &Request) -> bool {
    request[0] == b"ARINFO"
}

/// Whether a request of `newer.txt` has been spoiled so that it adds an entry by the clock. The last
/// id of the stream `ahead` is later than any clock.
pub(super) fn adds_by_the_clock(request: &Request) -> bool {
    request[0] == b"XADD" && has(request, "*") && request[1] != b"ahead"
}

/// Redis's `DEBUG DIGEST` takes a step for each hole of an array.
pub(super) fn leaves_many_holes(request: &Request) -> bool {
    let is_high = |word: &Vec<u8>| word.iter().filter(|byte| byte.is_ascii_digit()).count() > 4;
    match &request[0][..] {
        b"ARSET" | b"ARSEEK" => request.get(2).is_some_and(is_high),
        b"ARMSET" => request.iter().step_by(2).any(is_high),
        _ => false,
    }
}

/// Valkey accepts these, and so do we, but Redis does not.
pub(super) fn is_only_for_valkey(request: &Request) -> bool {
    let has = |word| has(request, word);
    match &request[0][..] {
        b"ZSCAN" => has("NOSCORES"),
        b"GEOSEARCH" | b"GEOSEARCHSTORE" => has("BYPOLYGON"),
        b"HSETEX" => has("NX") || has("XX"),
        b"HEXPIRE" | b"HPEXPIRE" | b"HEXPIREAT" | b"HPEXPIREAT" => {
            has("XX") && (has("GT") || has("LT"))
        }
        _ => false,
    }
}
