//! `SORT` and `SORT_RO`: gather the elements, give each a weight, order them, cut out the window
//! that `LIMIT` asks for, and look up what `GET` asks for (book chapter 21).
//!
//! `ALPHA` compares bytes, as Redis does in the C locale.

use std::cmp::Ordering;
use std::ops::Range;

use command::Access;
use db::{Database, Key, slot_of};
use object::number::parse_double;
use object::{End, Item, List, ValueRef};

use crate::prelude::*;
use crate::repeats::REPEATED_BYTES_MAX;

/// What even an empty item takes in a list.
const ITEM_OVERHEAD: usize = 2;
const RESULT_TOO_BIG: CommandError =
    CommandError::new("ERR What SORT stores with GET may not exceed 512 MB or proto-max-bulk-len");

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("sort", -2, sort)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(SET | SORTEDSET | LIST | DANGEROUS))
        .keys(&[
            KeySpec::at(1, access!(RO | ACCESS)),
            KeySpec::unknown(access!(RO | ACCESS)),
            KeySpec::unknown(access!(OW | UPDATE)),
        ])
        .find_keys(find_keys)
        .docs(
            "1.0.0",
            "key [BY pattern] [LIMIT offset:int count:int] [<GET pattern>...] [ASC|DESC] [ALPHA] \
             [STORE destination:key]",
            "Orders the elements of a list, set or sorted set, and can store the result.",
        ),
    Row::new("sort_ro", -2, sort_ro)
        .flags(flags!(READONLY)).acl(categories!(SET | SORTEDSET | LIST | DANGEROUS))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS)), KeySpec::unknown(access!(RO | ACCESS))])
        .find_keys(find_source)
        .docs(
            "7.0.0",
            "key [BY pattern] [LIMIT offset:int count:int] [<GET pattern>...] [ASC|DESC] [ALPHA]",
            "Orders the elements of a list, set or sorted set, and never writes.",
        ),
];

/// The source, and the last `STORE` destination. The keys that patterns lead to cannot be known.
fn find_keys(args: &[Arg]) -> Vec<(usize, Access)> {
    let (mut at, mut destination) = (2, None);
    while let Some(option) = args.get(at) {
        if option.is("store") && at + 1 < args.len() {
            destination = Some((at + 1, access!(OW | UPDATE)));
        }
        at += 1 + option.one_of(&[("limit", 2), ("get", 1), ("by", 1), ("store", 1)]).unwrap_or(0);
    }
    find_source(args).into_iter().chain(destination).collect()
}

fn find_source(_: &[Arg]) -> Vec<(usize, Access)> {
    vec![(1, access!(RO | ACCESS))]
}

/// The argument of `BY` or `GET`: a way from an element to a value.
#[doc(alias = "redisSortOperation")]
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`: the element itself.
    Element,
    /// `prefix*suffix` names a string, and `prefix*suffix->field` a field of a hash.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
    /// A pattern without a star leads nowhere.
    Nothing,
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(star) = text.iter().position(|&byte| byte == b'*') else {
            return if text == b"#" { Self::Element } else { Self::Nothing };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match rest.windows(2).position(|pair| pair == b"->").filter(|arrow| arrow + 2 < rest.len())
        {
            Some(arrow) => {
                Self::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) }
            }
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }

    /// Whether all the keys that it can lead to are in `slot`. For that, a whole hash tag must come
    /// before the star.
    fn stays_in_slot(self, slot: u16) -> bool {
        let Self::Key { prefix, .. } = self else { return true };
        let from_brace = prefix.iter().skip_while(|&&byte| byte != b'{');
        let has_tag = from_brace.skip(1).position(|&byte| byte == b'}').is_some_and(|len| len > 0);
        has_tag && slot_of(prefix) == slot
    }

    /// `key` is scratch space, so that a sort does not allocate for each element.
    #[doc(alias = "lookupKeyByPattern")]
    fn look_up<'v>(
        self,
        db: &'v Database<'_>,
        element: &'v [u8],
        key: &mut Vec<u8>,
    ) -> Option<Item<'v>> {
        let Self::Key { prefix, suffix, field } = self else {
            return matches!(self, Self::Element).then_some(Item::Bytes(element));
        };
        key.clear();
        for part in [prefix, element, suffix] {
            key.extend_from_slice(part);
        }
        let key = Key::from(key.as_slice());
        match (db.read_entry(key)?.value(), field) {
            (ValueRef::String(string), None) => Some(string.item()),
            (ValueRef::Hash(hash), Some(field)) => db.live_fields(key, hash).get(field),
            _ => None,
        }
    }
}

struct Options<'a> {
    by: Pattern<'a>,
    /// Some `BY` had no star, which asks for the order that the elements have.
    keeps_order: bool,
    gets: Vec<Pattern<'a>>,
    descending: bool,
    alphabetic: bool,
    offset: usize,
    count: usize,
    store: Option<Key<'a>>,
}

impl<'a> Options<'a> {
    fn parse(cx: &mut Context, request: &[Arg<'a>], may_store: bool) -> Outcome<Self> {
        let mut args = &request[2..];
        let mut options = Self {
            by: Pattern::Element,
            keeps_order: false,
            gets: Vec::new(),
            descending: false,
            alphabetic: false,
            offset: 0,
            count: usize::MAX,
            store: None,
        };
        while let Some(word) = args.split_off_first() {
            let mut value = || args.split_off_first().ok_or(CommandError::SYNTAX);
            if let Some(descending) = word.one_of(&[("asc", false), ("desc", true)]) {
                options.descending = descending;
            } else if word.is("alpha") {
                options.alphabetic = true;
            } else if word.is("limit") {
                let (offset, count) = (value()?, value()?);
                options.offset = offset.integer()?.try_into().unwrap_or(0);
                options.count = count.integer()?.try_into().unwrap_or(usize::MAX);
            } else if word.is("store") && may_store {
                options.store = Some(value()?.key());
            } else if word.is("by") {
                options.by = Pattern::parse(value()?.bytes);
                match options.by {
                    Pattern::Key { .. } => check_pattern_allowed(cx, request, "BY", options.by)?,
                    _ => options.keeps_order = true,
                }
            } else if word.is("get") {
                let pattern = Pattern::parse(value()?.bytes);
                check_pattern_allowed(cx, request, "GET", pattern)?;
                options.gets.push(pattern);
            } else {
                return Err(CommandError::SYNTAX);
            }
        }
        if options.gets.is_empty() {
            options.gets.push(Pattern::Element);
        }
        Ok(options)
    }

    /// The places in the result that `LIMIT` keeps, out of `len`.
    fn window(&self, len: usize) -> Range<usize> {
        self.offset.min(len)..self.offset.saturating_add(self.count).min(len)
    }
}

/// A pattern reaches keys that the command does not name, so nothing could check or route them.
fn check_pattern_allowed(
    cx: &mut Context,
    request: &[Arg],
    option: &str,
    pattern: Pattern,
) -> Outcome {
    let db = cx.db.index();
    let strays = !pattern.stays_in_slot(slot_of(&request[1]));
    cx.effects.verdict.strays_from_slot |= strays;
    if cx.settings.is_cluster && strays {
        return Err(err!(
            "{option} option of SORT denied in Cluster mode when keys formed by the pattern may be in \
             different slots."
        ));
    } else if cx
        .caller
        .permissions
        .is_some_and(|user| !user.may_read_any_key(db, cx.command, request))
    {
        return Err(err!("{option} option of SORT denied due to insufficient ACL permissions."));
    }
    Ok(())
}

/// Copies of the elements to sort, in one buffer.
#[doc(alias = "redisSortObject")]
#[derive(Default)]
struct Elements {
    texts: Vec<u8>,
    ranges: Vec<Range<usize>>,
}

impl Elements {
    fn push(&mut self, element: Item<'_>) {
        let start = self.texts.len();
        self.texts.extend_from_slice(&element.text());
        self.ranges.push(start..self.texts.len());
    }

    fn get(&self, index: usize) -> &[u8] {
        &self.texts[self.ranges[index].clone()]
    }

    /// All the elements of `source`, or only those in the window if they keep their order.
    fn gather(source: Option<ValueRef<'_>>, options: &Options<'_>) -> Outcome<Self> {
        let mut elements = Self::default();
        let backwards = options.keeps_order && options.descending;
        let places = |len| if options.keeps_order { options.window(len) } else { 0..len };
        let indexes = |len| {
            if backwards { len - places(len).end..len - places(len).start } else { places(len) }
        };
        match source {
            None => {}
            Some(ValueRef::List(list)) => {
                list.walk(indexes(list.len()), End::Front, |item| elements.push(item))
            }
            Some(ValueRef::SortedSet(set)) => {
                set.range_by_rank(indexes(set.len())).for_each(|(member, _)| elements.push(member))
            }
            // A set has no order of its own for `DESC` to reverse.
            Some(ValueRef::Set(set)) => {
                let places = places(set.len());
                set.iter()
                    .take(places.end)
                    .skip(places.start)
                    .for_each(|member| elements.push(member));
                return Ok(elements);
            }
            Some(_) => return Err(CommandError::WRONG_TYPE),
        }
        if backwards {
            elements.ranges.reverse();
        }
        Ok(elements)
    }

    /// Orders the elements, and keeps those in the window.
    fn sort(&mut self, db: &Database<'_>, options: &Options<'_>) -> Outcome {
        let mut key = Vec::new();
        let weights =
            (0..self.ranges.len()).map(|index| options.by.look_up(db, self.get(index), &mut key));
        let order = if options.alphabetic {
            let texts: Vec<_> = weights.map(|weight| weight.map(Item::text)).collect();
            order_window(texts.iter().map(Option::as_deref).zip(0..).collect(), options, |a, b| {
                a.0.cmp(&b.0)
            })
        } else {
            let scores = weights
                .zip(0..)
                .map(|(weight, index)| Ok((weight.map_or(Ok(0.0), parse_score)?, index)));
            order_window(scores.collect::<Outcome<_>>()?, options, |a, b| {
                let by_score = a.0.partial_cmp(&b.0).unwrap_or(Ordering::Equal);
                by_score.then_with(|| self.get(a.1).cmp(self.get(b.1)))
            })
        };
        self.ranges = order.into_iter().map(|index| self.ranges[index].clone()).collect();
        Ok(())
    }
}

/// The indexes that fall in the window, in order. What lies outside it is only partitioned, so that
/// a small `LIMIT` takes linear time.
#[doc(alias("sortCompare", "pqsort"))]
fn order_window<W>(
    mut weighted: Vec<(W, usize)>,
    options: &Options<'_>,
    compare: impl Fn(&(W, usize), &(W, usize)) -> Ordering,
) -> Vec<usize> {
    // Equal weights keep their order, so that a replica stores the same list.
    let compare = |a: &(W, usize), b: &(W, usize)| {
        if options.descending { compare(b, a) } else { compare(a, b) }.then(a.1.cmp(&b.1))
    };
    let window = options.window(weighted.len());
    if window.end < weighted.len() {
        weighted.select_nth_unstable_by(window.end, compare);
        weighted.truncate(window.end);
    }
    if 0 < window.start && window.start < weighted.len() {
        weighted.select_nth_unstable_by(window.start, compare);
    }
    weighted[window.clone()].sort_unstable_by(compare);
    weighted[window].iter().map(|(_, index)| *index).collect()
}

/// Reads a weight as C's `strtod` does: after white space, up to a zero byte, and 0 if it is empty.
fn parse_score(weight: Item<'_>) -> Outcome<f64> {
    let text = match weight {
        Item::Int(number) => return Ok(number as f64),
        Item::Bytes(text) => text.split(|&byte| byte == 0).next().unwrap_or_default(),
    };
    let score = if text.is_empty() { Some(0.0) } else { parse_double(text.trim_ascii_start()) };
    score
        .filter(|score| !score.is_subnormal())
        .ok_or_else(|| err!("One or more scores can't be converted into double"))
}

#[doc(alias = "sortCommand")]
fn sort(cx: &mut Context, args: &[Arg]) -> Outcome {
    let options = Options::parse(cx, args, true)?;
    run(cx, args[1].key(), options)
}

fn sort_ro(cx: &mut Context, args: &[Arg]) -> Outcome {
    let options = Options::parse(cx, args, false)?;
    run(cx, args[1].key(), options)
}

fn run(cx: &mut Context, source: Key<'_>, mut options: Options<'_>) -> Outcome {
    let db = &cx.db;
    let source = db.read_entry(source).map(|entry| entry.value());
    // A set's order differs between servers, which must not show in what is stored or scripted.
    let must_repeat = options.store.is_some() || cx.caller.is_script;
    let is_set = matches!(source, Some(ValueRef::Set(_)));
    if is_set && must_repeat && options.keeps_order {
        (options.keeps_order, options.alphabetic, options.by) = (false, true, Pattern::Element);
    }
    let mut elements = Elements::gather(source, &options)?;
    if is_set && must_repeat && options.alphabetic && matches!(options.by, Pattern::Key { .. }) {
        // Nor may it decide between equal weights.
        elements.ranges.sort_unstable_by_key(|range| &elements.texts[range.clone()]);
    }
    if !options.keeps_order {
        elements.sort(db, &options)?;
    }

    let (mut key, len) = (Vec::new(), elements.ranges.len() * options.gets.len());
    let wanted = (0..elements.ranges.len())
        .flat_map(|index| options.gets.iter().map(move |get| (index, get)));
    let values = wanted.map(|(index, get)| get.look_up(db, elements.get(index), &mut key));
    let may_repeat = !matches!(options.gets[..], [Pattern::Element]);
    let Some(destination) = options.store else {
        cx.reply.array(len);
        let mut repeats = Repeats::watch(cx.reply, || may_repeat);
        for value in values {
            cx.reply.optional_item(value);
            if repeats.must_stop(cx.reply, &mut cx.effects)? {
                break;
            }
        }
        return Ok(());
    };
    let mut room = match may_repeat && !cx.is_replay() {
        true => cx.settings.string_len_max.max(REPEATED_BYTES_MAX),
        false => usize::MAX,
    };
    let mut list = List::default();
    for value in values {
        let value = value.unwrap_or(Item::Bytes(b""));
        room = room.checked_sub(value.text_len() + ITEM_OVERHEAD).ok_or(RESULT_TOO_BIG)?;
        list.push(End::Back, &value.text(), cx.limits);
    }
    cx.db.put_result(destination, list, Event::new(Class::List, "sortstore"));
    cx.reply.count(len);
    Ok(())
}
