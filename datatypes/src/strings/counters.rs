//! Commands on strings that hold a number.

use object::StrRef;
use object::number::LongDouble;

use crate::prelude::*;

#[rustfmt::skip]
pub(crate) const COMMANDS: &[Row] = &[
    Row::new("incr", 2, |cx, args| add(cx, &args[1], 1))
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))])
        .docs("1.0.0", "key", "Adds one to an integer."),
    Row::new("decr", 2, |cx, args| add(cx, &args[1], -1))
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))])
        .docs("1.0.0", "key", "Subtracts one from an integer."),
    Row::new("incrby", 3, |cx, args| add(cx, &args[1], args[2].integer()?))
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))])
        .docs("1.0.0", "key increment:int", "Adds to an integer."),
    Row::new("decrby", 3, decrby)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))])
        .docs("1.0.0", "key decrement:int", "Subtracts from an integer."),
    Row::new("incrbyfloat", 3, incrbyfloat)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))])
        .docs("2.6.0", "key increment:float", "Adds to a decimal number."),
];

#[inline]
fn add(cx: &mut Context, key: &Arg, increment: i64) -> Outcome {
    let old = cx
        .db
        .peek_string(key.key())?
        .map_or(Some(0), StrRef::to_int)
        .ok_or(CommandError::NOT_AN_INTEGER)?;
    let new = old.checked_add(increment).ok_or(CommandError::OVERFLOW)?;
    cx.db.update_string(
        key.key(),
        StrRef::Int(new),
        Deadline::Keep,
        Event::new(Class::String, "incrby"),
    );
    cx.reply.integer(new);
    Ok(())
}

fn decrby(cx: &mut Context, args: &[Arg]) -> Outcome {
    add(
        cx,
        &args[1],
        args[2].integer()?.checked_neg().ok_or_else(|| err!("decrement would overflow"))?,
    )
}

fn incrbyfloat(cx: &mut Context, args: &[Arg]) -> Outcome {
    let key = &args[1];
    let old = cx.db.peek_string(key.key())?.unwrap_or(StrRef::Int(0)).text();
    let (Some(old), Some(increment)) = (LongDouble::parse(&old), LongDouble::parse(&args[2]))
    else {
        return Err(CommandError::NOT_A_FLOAT);
    };
    let sum = old + increment;
    if !sum.is_finite() {
        return Err(err!("increment would produce NaN or Infinity"));
    }
    let text = sum.to_string().into_bytes();
    cx.db.update_string(
        key.key(),
        StrRef::Fixed(&text),
        Deadline::Keep,
        Event::new(Class::String, "incrbyfloat"),
    );
    // Another machine might round the sum differently.
    cx.effects.propagate(&[b"SET", key.bytes, &text, b"KEEPTTL"]);
    cx.reply.bulk(text);
    Ok(())
}
