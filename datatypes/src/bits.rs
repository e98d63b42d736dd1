//! Commands on the bits of a string (book chapter 22).

use std::ops::Range;

use command::Access;
use db::Database;
use object::bits::{self, Field, Overflow, Selection};
use object::number::parse_integer;
use object::{Bytes, Str, StrRef, Text};

use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("getbit", 3, getbit)
        .flags(flags!(READONLY | FAST)).acl(categories!(BITMAP))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("2.2.0", "key offset:int", "Reads one bit of a string."),
    Row::new("setbit", 4, setbit)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(BITMAP))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))])
        .docs("2.2.0", "key offset:int value:int",
              "Sets or clears one bit of a string, which grows if need be."),
    Row::new("bitcount", -2, bitcount)
        .flags(flags!(READONLY)).acl(categories!(BITMAP))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("2.6.0", "key [start:int end:int [BYTE|BIT]]",
              "Counts the bits that are set in a string, or in part of it."),
    Row::new("bitpos", -3, bitpos)
        .flags(flags!(READONLY)).acl(categories!(BITMAP))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("2.8.7", "key bit:int [start:int [end:int [BYTE|BIT]]]",
              "Finds the first bit that is set, or the first that is clear."),
    Row::new("bitop", -4, bitop)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(BITMAP))
        .keys(&[
            KeySpec::at(2, access!(OW | UPDATE)),
            KeySpec::at(3, access!(RO | ACCESS)).range(-1, 1),
        ])
        .docs("2.6.0", "<AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE> destkey:key key...",
              "Combines strings bit by bit, and stores the result."),
    Row::new("bitfield", -2, bitfield)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(BITMAP))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE | VARIABLE_FLAGS))])
        .find_keys(keys_of_bitfield)
        .docs(
            "3.2.0",
            "key [<GET encoding offset:int|[OVERFLOW <WRAP|SAT|FAIL>] <SET encoding offset:int \
             value:int|INCRBY encoding offset:int increment:int>>...]",
            "Reads, sets and adds to integers of any width inside a string.",
        ),
    Row::new("bitfield_ro", -2, bitfield_ro)
        .flags(flags!(READONLY | FAST)).acl(categories!(BITMAP))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("6.0.0", "key [<GET encoding offset:int>...]",
              "Reads integers of any width inside a string."),
];

const SETBIT: Event = Event::new(Class::String, "setbit");

/// The string at `key`, which is empty if there is none.
fn read<'a>(db: &'a Database, key: &Arg) -> Outcome<Text<'a>> {
    Ok(db.read_string(key.key())?.unwrap_or(StrRef::Fixed(b"")).text())
}

/// The offset of a bit, given in units of `stride` bits, inside the longest string allowed.
fn parse_offset(cx: &Context, text: &[u8], stride: u32) -> Outcome<u64> {
    let offset =
        parse_integer(text).and_then(|units| u64::try_from(units.checked_mul(stride.into())?).ok());
    offset
        .filter(|offset| offset / 8 < cx.settings.string_len_max as u64 || cx.is_replay())
        .ok_or_else(|| err!("bit offset is not an integer or out of range"))
}

#[doc(alias = "getbitCommand")]
fn getbit(cx: &mut Context, args: &[Arg]) -> Outcome {
    let offset = parse_offset(cx, &args[2], 1)?;
    cx.reply.count(bits::get(&read(&cx.db, &args[1])?, offset).into());
    Ok(())
}

#[doc(alias = "setbitCommand")]
fn setbit(cx: &mut Context, args: &[Arg]) -> Outcome {
    let field = Field::bit(parse_offset(cx, &args[2], 1)?);
    let Some(bit @ (0 | 1)) = args[3].to_integer() else {
        return Err(err!("bit is not an integer or out of range"));
    };
    write_fields(
        cx,
        &args[1],
        &[Step { field, action: Action::Set(bit), overflow: Overflow::Wrap }],
    )
}

/// How many bits an index counts: `BYTE` or `BIT`.
fn parse_unit(word: Option<&Arg>) -> Outcome<i64> {
    word.map_or(Some(8), |word| word.one_of(&[("byte", 8), ("bit", 1)])).ok_or(CommandError::SYNTAX)
}

/// The bits from index `first` to `last` of `bytes`. As for `GETRANGE`, a negative index counts from
/// the end, and one before the start means the start.
fn resolve(first: i64, last: i64, unit: i64, bytes: &[u8]) -> Range<u64> {
    let len = bytes.len() as i64 * 8 / unit;
    let position = |index: i64| if index < 0 { (len + index).max(0) } else { index };
    let end = position(last).min(len - 1) + 1;
    (position(first).min(end) * unit) as u64..(end * unit) as u64
}

fn bitcount(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (first, last) = match &args[2..] {
        [] => (0, -1),
        [first, last] | [first, last, _] => (first.integer()?, last.integer()?),
        _ => return Err(CommandError::SYNTAX),
    };
    let unit = parse_unit(args.get(4))?;
    let bytes = read(&cx.db, &args[1])?;
    let range = if last < first && first < 0 { 0..0 } else { resolve(first, last, unit, &bytes) };
    cx.reply.integer(bits::count_ones(&bytes, range) as i64);
    Ok(())
}

fn bitpos(cx: &mut Context, args: &[Arg]) -> Outcome {
    let wanted = match args[2].integer()? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(err!("The bit argument must be 1 or 0.")),
    };
    if args.len() > 6 {
        return Err(CommandError::SYNTAX);
    }
    let first = args.get(3).map_or(Ok(0), Arg::integer)?;
    let unit = parse_unit(args.get(5))?;
    let last = args.get(4).map(Arg::integer).transpose()?;
    let Some(bytes) = cx.db.read_string(args[1].key())?.map(StrRef::text) else {
        cx.reply.integer(if wanted { -1 } else { 0 });
        return Ok(());
    };
    let range = resolve(first, last.unwrap_or(-1), unit, &bytes);
    // Without an end, the string is taken to go on with zeros.
    let past_end = (!wanted && last.is_none() && !range.is_empty()).then_some(range.end);
    cx.reply.integer(
        bits::position(&bytes, range, wanted).or(past_end).map_or(-1, |offset| offset as i64),
    );
    Ok(())
}

fn parse_selection(name: &Arg, source_count: usize) -> Outcome<Selection> {
    const NAMES: &[(&str, Selection)] = &[
        ("and", Selection::All),
        ("or", Selection::Any),
        ("xor", Selection::Odd),
        ("not", Selection::None),
        ("diff", Selection::OnlyFirst),
        ("diff1", Selection::OnlyOthers),
        ("andor", Selection::FirstAndOther),
        ("one", Selection::One),
    ];
    match name.one_of(NAMES).ok_or(CommandError::SYNTAX)? {
        Selection::None if source_count > 1 => {
            Err(err!("BITOP NOT must be called with a single source key."))
        }
        Selection::OnlyFirst | Selection::OnlyOthers | Selection::FirstAndOther
            if source_count < 2 =>
        {
            let name = name.to_string().to_uppercase();
            Err(err!("BITOP {name} must be called with at least two source keys."))
        }
        selection => Ok(selection),
    }
}

#[doc(alias = "bitopCommand")]
fn bitop(cx: &mut Context, args: &[Arg]) -> Outcome {
    let selection = parse_selection(&args[1], args.len() - 3)?;
    let texts = args[3..].iter().map(|key| read(&cx.db, key)).collect::<Outcome<Vec<_>>>()?;
    let sources: Vec<&[u8]> = texts.iter().map(|text| &**text).collect();
    let result = bits::select(&sources, selection);
    let len = result.len();
    match len {
        0 => _ = cx.db.remove(args[2].key(), Event::DEL),
        _ => cx.db.put(
            args[2].key(),
            Str::from(Bytes::from(result)),
            Deadline::Clear,
            Event::new(Class::String, "set"),
        ),
    }
    cx.reply.count(len);
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

/// One of the things that a `BITFIELD` does.
struct Step {
    field: Field,
    action: Action,
    overflow: Overflow,
}

impl Step {
    fn parse_all(cx: &Context, mut words: &[Arg]) -> Outcome<Vec<Self>> {
        const OVERFLOWS: &[(&str, Overflow)] =
            &[("wrap", Overflow::Wrap), ("sat", Overflow::Saturate), ("fail", Overflow::Fail)];
        let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
        while let Some(word) = words.split_off_first() {
            let count = word.one_of(&[("overflow", 1), ("get", 2), ("set", 3), ("incrby", 3)]);
            let values =
                count.and_then(|count| words.split_off(..count)).ok_or(CommandError::SYNTAX)?;
            if let [name] = values {
                overflow = name
                    .one_of(OVERFLOWS)
                    .ok_or_else(|| err!("Invalid OVERFLOW type specified"))?;
                continue;
            }
            let field = parse_field(cx, &values[0], &values[1])?;
            let action = match values.get(2).map(Arg::integer).transpose()? {
                None => Action::Get,
                Some(value) if word.is("set") => Action::Set(value),
                Some(increment) => Action::Add(increment),
            };
            steps.push(Self { field, action, overflow });
        }
        Ok(steps)
    }

    fn writes(&self) -> bool {
        self.action != Action::Get
    }

    /// The value that the field is to have after `old`, unless that overflows and must fail.
    fn new_value(&self, old: i64) -> Option<i64> {
        let exact = match self.action {
            Action::Get => old.into(),
            // For an unsigned field, Redis reads a negative value as a huge one.
            Action::Set(value) if !self.field.is_signed() => (value as u64).into(),
            Action::Set(value) => value.into(),
            Action::Add(increment) => i128::from(old) + i128::from(increment),
        };
        self.field.fit(exact, self.overflow)
    }
}

/// A type such as `i16` or `u8`, and an offset in bits or, after `#`, in fields of that type.
fn parse_field(cx: &Context, type_name: &Arg, offset: &Arg) -> Outcome<Field> {
    let invalid = || {
        err!(
            "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is."
        )
    };
    let [sign @ (b'i' | b'u'), digits @ ..] = type_name.bytes else { return Err(invalid()) };
    let width =
        parse_integer(digits).and_then(|width| width.try_into().ok()).ok_or_else(invalid)?;
    let field = if *sign == b'i' { Field::signed } else { Field::unsigned };
    let field_at = |offset| field(offset, width).ok_or_else(invalid);
    // A bad type is reported before a bad offset.
    field_at(0)?;
    field_at(match offset.strip_prefix(b"#") {
        Some(index) => parse_offset(cx, index, width)?,
        None => parse_offset(cx, offset, 1)?,
    })
}

/// Takes `steps`, of which at least one writes, and replies to each.
fn write_fields(cx: &mut Context, key: &Arg, steps: &[Step]) -> Outcome {
    let mut string = cx.db.edit_string(key.key())?;
    let old_len = string.string().len();
    let len = steps
        .iter()
        .filter(|step| step.writes())
        .map(|step| step.field.end_in_bytes())
        .fold(old_len, usize::max);
    // Growing is a change even if every write then fails, or a replica would have a shorter string.
    let (has_grown, mut changes) = (len > old_len, 0);
    string.edit_range(len..len, |_| ());
    for step in steps {
        let old = step.field.read(&string.string().text());
        let Some(new) = step.new_value(old) else {
            cx.reply.null();
            continue;
        };
        if new != old {
            let (range, field) = step.field.in_own_bytes();
            string.edit_range(range, |bytes| field.write(bytes, new));
            changes += 1;
        }
        cx.reply.integer(if let Action::Add(_) = step.action { new } else { old });
    }
    if has_grown || changes > 0 {
        string.changed(SETBIT, changes.max(1));
    }
    Ok(())
}

fn read_fields(cx: &mut Context, key: &Arg, steps: &[Step]) -> Outcome {
    let bytes = read(&cx.db, key)?;
    for step in steps {
        cx.reply.integer(step.field.read(&bytes));
    }
    Ok(())
}

fn bitfield(cx: &mut Context, args: &[Arg]) -> Outcome {
    let steps = Step::parse_all(cx, &args[2..])?;
    cx.reply.array(steps.len());
    match steps.iter().any(Step::writes) {
        true => write_fields(cx, &args[1], &steps),
        false => read_fields(cx, &args[1], &steps),
    }
}

fn bitfield_ro(cx: &mut Context, args: &[Arg]) -> Outcome {
    let steps = Step::parse_all(cx, &args[2..])?;
    if steps.iter().any(Step::writes) {
        return Err(err!("BITFIELD_RO only supports the GET subcommand"));
    }
    cx.reply.array(steps.len());
    read_fields(cx, &args[1], &steps)
}

/// The key is only read if nothing but `GET` and `OVERFLOW` follows it.
fn keys_of_bitfield(args: &[Arg]) -> Vec<(usize, Access)> {
    let mut at = 2;
    while let Some(words) =
        args.get(at).and_then(|word| word.one_of(&[("get", 3), ("overflow", 2)]))
    {
        at += words;
    }
    vec![(1, if at == args.len() { access!(RO | ACCESS) } else { access!(RW | ACCESS | UPDATE) })]
}
