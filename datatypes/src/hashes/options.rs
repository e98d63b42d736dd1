//! The arguments of the commands that name their fields as `FIELDS count ...`.

use object::Hash;

use crate::deadlines::{Conditions, Lifetime, TimeUnit};
use crate::prelude::*;

/// The fields of a command that takes nothing else. `bad_count` is its error for a wrong number.
pub(super) fn only_fields<'a>(args: &'a [Arg<'a>], bad_count: &str) -> Outcome<&'a [Arg<'a>]> {
    if !args[2].is("fields") {
        return Err(err!("Mandatory argument FIELDS is missing or not at the right position"));
    }
    if args[3].at_least(1, bad_count)? != args.len() - 4 {
        return Err(err!("The `numfields` parameter must match the number of arguments"));
    }
    Ok(&args[4..])
}

/// Takes a count off the front of `words`, and then that many groups of `width` words.
fn take_fields<'a>(
    words: &mut &'a [Arg<'a>],
    width: usize,
    bad_count: &str,
) -> Outcome<&'a [Arg<'a>]> {
    let count = words.split_off_first().ok_or_else(|| err!("wrong number of arguments"))?;
    let count = count.integer_in(1..=i32::MAX.into()).map_err(|_| err!("{bad_count}"))?;
    words.split_off(..count as usize * width).ok_or_else(|| err!("wrong number of arguments"))
}

const FIELDS_TWICE: CommandError = CommandError::new("ERR FIELDS keyword specified multiple times");
const NO_FIELDS: CommandError = CommandError::new("ERR missing FIELDS argument");

/// The deadline that `time` stands for. A primary or an AOF may come from Valkey, which allows later
/// ones than a hash holds, and must be obeyed all the same.
pub(super) fn field_deadline(cx: &Context, unit: TimeUnit, time: &Arg) -> Outcome<i64> {
    let time = time.integer()?;
    if time < 0 {
        return Err(err!("invalid expire time, must be >= 0"));
    }
    let deadline_ms = unit.deadline_ms(time, cx.now_ms());
    let fits = |&deadline_ms: &i64| deadline_ms <= Hash::DEADLINE_MAX_MS || cx.is_replay();
    deadline_ms.filter(fits).ok_or_else(|| TimeUnit::invalid(cx))
}

/// What follows the time in the `HEXPIRE` family: the fields, and `NX`, `XX`, `GT` and `LT`.
pub(super) fn fields_and_conditions<'a>(
    mut words: &'a [Arg<'a>],
) -> Outcome<(&'a [Arg<'a>], Conditions)> {
    let (mut fields, mut conditions) = (None, Conditions::default());
    while let Some(word) = words.split_off_first() {
        if conditions.add(word) {
            continue;
        }
        if !word.is("fields") {
            return Err(err!("unknown argument: {word}"));
        } else if fields.is_some() {
            return Err(FIELDS_TWICE);
        } else if words.len() < 2 {
            return Err(err!("FIELDS requires at least numfields and one field argument"));
        } else {
            let bad_count = "Parameter `numFields` should be greater than 0";
            fields = Some(take_fields(&mut words, 1, bad_count)?);
        }
    }
    let fields = fields.ok_or(NO_FIELDS)?;
    conditions.check().map_err(|_| err!("Multiple condition flags specified"))?;
    Ok((fields, conditions))
}

/// What follows the key in `HGETEX` and `HSETEX`, in any order.
#[derive(Default)]
pub(super) struct Options<'a> {
    /// For `HSETEX`, each is followed by its value.
    pub(super) fields: &'a [Arg<'a>],
    pub(super) lifetime: Option<Lifetime>,
    pub(super) deadline_ms: Option<i64>,
    /// `FXX` is `Some(true)`, and `FNX` is `Some(false)`.
    pub(super) fields_must_exist: Option<bool>,
    /// The same for Valkey's `XX` and `NX`.
    pub(super) key_must_exist: Option<bool>,
}

impl<'a> Options<'a> {
    pub(super) fn parse(cx: &Context, mut words: &'a [Arg<'a>], sets: bool) -> Outcome<Self> {
        let mut options = Self::default();
        let (foreign, own) =
            if sets { (Lifetime::Persist, "KEEPTTL") } else { (Lifetime::KeepTtl, "PERSIST") };
        while let Some(word) = words.split_off_first() {
            let condition = |no, yes| word.one_of(&[(no, false), (yes, true)]).filter(|_| sets);
            if word.is("fields") && !options.fields.is_empty() {
                return Err(FIELDS_TWICE);
            } else if word.is("fields") {
                let width = 1 + usize::from(sets);
                options.fields = take_fields(&mut words, width, "invalid number of fields")?;
            } else if let Some(lifetime) = Lifetime::named(word).filter(|&named| named != foreign) {
                if options.lifetime.replace(lifetime).is_some() {
                    return Err(err!(
                        "Only one of EX, PX, EXAT, PXAT or {own} arguments can be specified"
                    ));
                }
                if let Lifetime::Given(unit) = lifetime {
                    let time =
                        words.split_off_first().ok_or_else(|| err!("missing expire time"))?;
                    options.deadline_ms = Some(field_deadline(cx, unit, time)?);
                }
            } else if let Some(must_exist) = condition("fnx", "fxx") {
                if options.fields_must_exist.replace(must_exist).is_some() {
                    return Err(err!("Only one of FXX or FNX arguments can be specified"));
                }
            } else if let Some(must_exist) = condition("nx", "xx") {
                if *options.key_must_exist.get_or_insert(must_exist) != must_exist {
                    return Err(CommandError::SYNTAX);
                }
            } else {
                return Err(err!("unknown argument: {word}"));
            }
        }
        if options.fields.is_empty() { Err(NO_FIELDS) } else { Ok(options) }
    }
}
