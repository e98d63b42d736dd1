//! A command's arguments, and the ways to read them as numbers.

use std::fmt;
use std::ops::{Deref, RangeInclusive};

use bytes::Bytes;
use db::{Key, KeyHash};
use object::StrRef;
use object::number::{LongDouble, parse_double, parse_integer};

use super::{CommandError, Outcome, err};

/// One argument. A handler gets a slice of them, in which the command's name comes first.
#[derive(Debug, Clone, Copy)]
pub struct Arg<'a> {
    /// What the client sent.
    pub bytes: &'a [u8],
    /// Known if the argument was prefetched as a key.
    pub hash: KeyHash,
    /// The same bytes, if they have an allocation of their own.
    pub shared: Option<&'a Bytes>,
}

impl<'a> Arg<'a> {
    /// An argument that has not been hashed, and has no allocation of its own.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, hash: KeyHash::default(), shared: None }
    }

    /// The argument as a key. It is not hashed again if it was prefetched.
    #[inline]
    pub fn key(&self) -> Key<'a> {
        Key::with_hash(self.bytes, self.hash)
    }

    /// The argument as a string value to store.
    #[inline]
    pub fn string(&self) -> StrRef<'a> {
        self.shared.map_or_else(|| StrRef::new(self.bytes), StrRef::Shared)
    }

    /// Whether this is the option `word`, in any case.
    #[inline]
    pub fn is(&self, word: &str) -> bool {
        self.bytes.eq_ignore_ascii_case(word.as_bytes())
    }

    /// The value that goes with this word in `choices`.
    pub fn one_of<T: Copy>(&self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(word, _)| self.is(word)).map(|&(_, choice)| choice)
    }

    /// `YES` or `NO`, in any case. Anything else is a syntax error.
    pub fn yes_or_no(&self) -> Outcome<bool> {
        self.one_of(&[("yes", true), ("no", false)]).ok_or(CommandError::SYNTAX)
    }

    /// The integer, if it is written the one way that Redis accepts.
    #[inline]
    pub fn to_integer(self) -> Option<i64> {
        parse_integer(self.bytes)
    }

    /// An integer, or Redis's usual error.
    #[inline]
    pub fn integer(&self) -> Outcome<i64> {
        self.to_integer().ok_or(CommandError::NOT_AN_INTEGER)
    }

    /// An integer, with Redis's usual error for one outside `range`.
    pub fn integer_in(&self, range: RangeInclusive<i64>) -> Outcome<i64> {
        let (number, min, max) = (self.integer()?, range.start(), range.end());
        if !range.contains(&number) {
            return Err(err!("value is out of range, value must between {min} and {max}"));
        }
        Ok(number)
    }

    /// An integer of at least `min`. Anything else is the error `message`, without its `ERR`.
    pub fn at_least(&self, min: usize, message: &str) -> Outcome<usize> {
        let count = self.to_integer().and_then(|number| usize::try_from(number).ok());
        count.filter(|&count| count >= min).ok_or_else(|| err!("{message}"))
    }

    /// An integer that is not negative.
    pub fn count(&self) -> Outcome<usize> {
        self.to_integer()
            .and_then(|number| number.try_into().ok())
            .ok_or(CommandError::NOT_POSITIVE)
    }

    /// A floating-point number, which is never NaN.
    pub fn double(&self) -> Outcome<f64> {
        parse_double(self.bytes).ok_or(CommandError::NOT_A_FLOAT)
    }

    /// A blocking command's timeout in seconds, as milliseconds. `None` is for ever.
    pub fn timeout_in_seconds(&self, now_ms: i64) -> Outcome<Option<i64>> {
        let seconds = LongDouble::parse(self.bytes)
            .ok_or_else(|| err!("timeout is not a float or out of range"))?;
        checked_timeout(
            seconds.seconds_to_milliseconds().ok_or_else(|| err!("timeout is out of range"))?,
            now_ms,
        )
    }

    /// A blocking command's timeout in milliseconds. `None` is for ever.
    pub fn timeout_in_milliseconds(&self, now_ms: i64) -> Outcome<Option<i64>> {
        checked_timeout(
            self.to_integer().ok_or_else(|| err!("timeout is not an integer or out of range"))?,
            now_ms,
        )
    }
}

fn checked_timeout(timeout_ms: i64, now_ms: i64) -> Outcome<Option<i64>> {
    match timeout_ms {
        ..0 => Err(err!("timeout is negative")),
        0 => Ok(None),
        _ if timeout_ms.checked_add(now_ms).is_none() => Err(err!("timeout is out of range")),
        _ => Ok(Some(timeout_ms)),
    }
}

impl Deref for Arg<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes
    }
}

impl AsRef<[u8]> for Arg<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self.bytes
    }
}

/// What a message shows of a word: like Redis's, it ends at a zero byte.
pub(super) fn shown(word: &[u8]) -> &[u8] {
    word.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// For messages. A precision, as in `{:.128}`, shortens it.
impl fmt::Display for Arg<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let len = self.len().min(f.precision().unwrap_or(usize::MAX));
        f.write_str(&String::from_utf8_lossy(shown(&self[..len])))
    }
}

/// Arguments that outlive their request: those of a queued or a blocked command.
#[derive(Debug, Clone, Default)]
pub struct OwnedArgs(Vec<Stored>);

#[derive(Debug, Clone)]
enum Stored {
    Copied(Box<[u8]>),
    Shared(Bytes),
}

impl OwnedArgs {
    /// Copies `args`. One that has an allocation of its own is shared instead.
    pub fn new(args: &[Arg<'_>]) -> Self {
        let store = |arg: &Arg<'_>| match arg.shared {
            Some(bytes) => Stored::Shared(bytes.clone()),
            None => Stored::Copied(arg.bytes.into()),
        };
        Self(args.iter().map(store).collect())
    }

    /// The bytes that it holds. `of_allocation` says what the allocator takes for a given length.
    pub fn memory_usage(&self, of_allocation: impl Fn(usize) -> usize) -> usize {
        let sizes = self.0.iter().map(|stored| match stored {
            Stored::Copied(bytes) => of_allocation(bytes.len()),
            Stored::Shared(bytes) => of_allocation(bytes.len()) + size_of::<Bytes>(),
        });
        of_allocation(self.0.capacity() * size_of::<Stored>()) + sizes.sum::<usize>()
    }

    /// The arguments, as a handler takes them.
    pub fn args(&self) -> Vec<Arg<'_>> {
        let args = self.0.iter().map(|stored| match stored {
            Stored::Copied(bytes) => Arg::new(bytes),
            Stored::Shared(bytes) => Arg { shared: Some(bytes), ..Arg::new(bytes) },
        });
        args.collect()
    }
}

/// The length of a request as an array of strings.
pub fn request_len(args: &[Arg<'_>]) -> u64 {
    let header = |count: usize| 4 + u64::from(count.checked_ilog10().unwrap_or(0));
    header(args.len())
        + args.iter().map(|arg| header(arg.len()) + arg.len() as u64 + 2).sum::<u64>()
}

/// No less than [`request_len`], and quicker to find.
#[inline]
pub fn request_len_max(args: &[Arg<'_>]) -> u64 {
    const FRAMING_MAX: usize = "$18446744073709551615\r\n\r\n".len();
    args.iter().fold(FRAMING_MAX, |len, arg| len + arg.len() + FRAMING_MAX) as u64
}
