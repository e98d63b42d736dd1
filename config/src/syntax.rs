//! How values of one word are spelled: switches, numbers, sizes, names and paths.

use std::ffi::OsStr;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;

use super::directive::Parsed;

/// A way to spell values of type `T`.
pub(super) trait Syntax<T> {
    /// Stores what `words` say in `value`. There is one word unless the directive takes a list.
    fn parse(&self, words: &[&[u8]], value: &mut T) -> Parsed;

    /// The value as `CONFIG GET` gives it.
    fn show(&self, value: &T) -> Vec<u8>;

    /// What follows the name in a rewritten file, for each line that the value needs.
    fn file_values(&self, value: &T) -> Vec<Vec<u8>> {
        vec![self.show(value)]
    }

    /// The accepted values, for the reference.
    fn describe(&self) -> String;
}

pub(super) fn number<T: FromStr>(word: &[u8]) -> Option<T> {
    std::str::from_utf8(word).ok()?.parse().ok()
}

/// An integer in the one spelling that Redis accepts: no plus sign and no leading zeros.
pub(super) fn strict_integer(word: &[u8]) -> Option<i64> {
    number::<i64>(word).filter(|integer| integer.to_string().as_bytes() == word)
}

const UNITS: [(&str, u64); 8] = [
    ("gb", 1 << 30),
    ("mb", 1 << 20),
    ("kb", 1 << 10),
    ("", 1),
    ("b", 1),
    ("k", 1000),
    ("m", 1_000_000),
    ("g", 1_000_000_000),
];

/// A count of bytes with an optional unit, such as `100mb`.
pub fn size_in_bytes(word: &[u8]) -> Option<u64> {
    let (digits, unit) = word.split_at(word.iter().take_while(|b| b.is_ascii_digit()).count());
    let (_, factor) = UNITS.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(unit))?;
    number::<u64>(digits)?.checked_mul(*factor)
}

/// `bytes` in the largest binary unit that divides it.
pub(super) fn size_with_unit(bytes: u64) -> String {
    let divides = |(_, factor): &&(&str, u64)| bytes != 0 && bytes.is_multiple_of(*factor);
    let (unit, factor) = UNITS.iter().find(divides).unwrap_or(&("", 1));
    format!("{}{unit}", bytes / factor)
}

pub(super) fn within<T: TryFrom<i128>>(value: i128, least: i128, most: i128) -> Parsed<T> {
    let fitting = T::try_from(value).ok().filter(|_| (least..=most).contains(&value));
    fitting.ok_or_else(|| format!("argument must be between {least} and {most} inclusive"))
}

/// The text that C's `strerror` gives: Rust's, without the error's number.
pub fn system_message(error: &impl std::error::Error) -> String {
    error.to_string().split(" (os error").next().unwrap_or_default().to_owned()
}

pub(super) fn quoted(word: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    resp::push_quoted(&mut out, word);
    out
}

pub(super) const INT_MAX: i128 = i32::MAX as i128;
pub(super) const INT_MIN: i128 = i32::MIN as i128;
pub(super) const UINT_MAX: i128 = u32::MAX as i128;
pub(super) const LONG_MAX: i128 = i64::MAX as i128;
pub(super) const ULONG_MAX: i128 = u64::MAX as i128;

pub(super) struct YesNo;

impl Syntax<bool> for YesNo {
    fn parse(&self, words: &[&[u8]], value: &mut bool) -> Parsed {
        *value = match &words[0].to_ascii_lowercase()[..] {
            b"yes" => true,
            b"no" => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        };
        Ok(())
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }

    fn describe(&self) -> String {
        "yes, no".into()
    }
}

/// A whole number between two bounds.
pub(super) struct Integer(pub(super) i128, pub(super) i128);

impl<T: TryFrom<i128> + ToString> Syntax<T> for Integer {
    fn parse(&self, words: &[&[u8]], value: &mut T) -> Parsed {
        let integer =
            strict_integer(words[0]).ok_or("argument couldn't be parsed into an integer")?;
        *value = within(integer.into(), self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }

    fn describe(&self) -> String {
        match (self.0, self.1) {
            (INT_MIN, _) => "integer".into(),
            (least, INT_MAX..) => format!("{least} or more"),
            (least, most) => format!("{least} to {most}"),
        }
    }
}

/// A whole number that is moved inside two bounds instead of being refused.
pub(super) struct Clamped(pub(super) u32, pub(super) u32);

impl Syntax<u32> for Clamped {
    fn parse(&self, words: &[&[u8]], value: &mut u32) -> Parsed {
        Integer(0, INT_MAX).parse(words, value)?;
        *value = (*value).clamp(self.0, self.1);
        Ok(())
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        value.to_string().into()
    }

    fn describe(&self) -> String {
        format!("{} to {}", self.0, self.1)
    }
}

/// A number of bytes between two bounds, with an optional unit.
pub(super) struct Size(pub(super) i128, pub(super) i128);

impl<T: TryFrom<i128> + TryInto<u64> + ToString + Copy> Syntax<T> for Size {
    fn parse(&self, words: &[&[u8]], value: &mut T) -> Parsed {
        let bytes = match words[0] {
            b"-1" if self.0 < 0 => -1,
            word => size_in_bytes(word).ok_or("argument must be a memory value")?.into(),
        };
        *value = within(bytes, self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }

    fn file_values(&self, value: &T) -> Vec<Vec<u8>> {
        vec![(*value).try_into().map_or_else(|_| value.to_string(), size_with_unit).into()]
    }

    fn describe(&self) -> String {
        "size".into()
    }
}

/// File permissions, in octal.
pub(super) struct Permissions;

impl Syntax<u32> for Permissions {
    fn parse(&self, words: &[&[u8]], value: &mut u32) -> Parsed {
        let mode = i64::from_str_radix(&String::from_utf8_lossy(words[0]), 8)
            .map_err(|_| "argument couldn't be parsed as an octal number")?;
        *value = within(mode.into(), 0, 0o777)
            .map_err(|_| "argument must be between 0 and 777 inclusive")?;
        Ok(())
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }

    fn describe(&self) -> String {
        "octal mode".into()
    }
}

/// A field that holds a string. An `Option` is `None` for the empty one.
pub(super) trait Textual: Sized {
    fn from_word(word: &[u8]) -> Parsed<Self>;
    fn as_word(&self) -> &[u8];
}

impl Textual for Vec<u8> {
    fn from_word(word: &[u8]) -> Parsed<Self> {
        Ok(word.to_vec())
    }

    fn as_word(&self) -> &[u8] {
        self
    }
}

impl Textual for String {
    fn from_word(word: &[u8]) -> Parsed<Self> {
        String::from_utf8(word.to_vec()).map_err(|_| "argument must be UTF-8 text".into())
    }

    fn as_word(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl Textual for PathBuf {
    fn from_word(word: &[u8]) -> Parsed<Self> {
        if word.contains(&0) {
            return Err("a path can't contain a zero byte".into());
        }
        Ok(OsStr::from_bytes(word).into())
    }

    fn as_word(&self) -> &[u8] {
        self.as_os_str().as_bytes()
    }
}

impl<T: Textual> Textual for Option<T> {
    fn from_word(word: &[u8]) -> Parsed<Self> {
        (!word.is_empty()).then(|| T::from_word(word)).transpose()
    }

    fn as_word(&self) -> &[u8] {
        self.as_ref().map_or(b"", T::as_word)
    }
}

/// A string, and the rule that it has to follow.
pub(super) enum Text {
    Any,
    /// A name inside `dir`: the directive, and whether it is a `filename` or a `dirname`.
    BaseName(&'static str, &'static str),
    Hostname,
    Ipv4,
    Ipv6,
    Zone,
    NodeName,
    TitleTemplate,
    Version,
}

fn parses_as<T: std::str::FromStr>(word: &[u8]) -> bool {
    str::from_utf8(word).is_ok_and(|text| text.parse::<T>().is_ok())
}

impl Text {
    fn check(&self, word: &[u8]) -> Parsed {
        let holds_any = |bytes: &[u8]| word.iter().any(|byte| bytes.contains(byte));
        let in_hostname = |byte: &u8| byte.is_ascii_alphanumeric() || b"-.".contains(byte);
        Err(match self {
            Text::BaseName(name, _) if word.is_empty() => format!("{name} can't be empty"),
            Text::BaseName(name, kind) if holds_any(b"/\\") => {
                format!("{name} can't be a path, just a {kind}")
            }
            Text::Hostname if word.len() >= 256 => {
                "Hostnames must be less than 256 characters".into()
            }
            Text::Hostname if !word.iter().all(in_hostname) => {
                "Hostnames may only contain alphanumeric characters, hyphens or dots".into()
            }
            Text::Ipv4 if !word.is_empty() && !parses_as::<Ipv4Addr>(word) => {
                "Invalid IPv4 address".into()
            }
            Text::Ipv6 if !word.is_empty() && !parses_as::<Ipv6Addr>(word) => {
                "Invalid IPv6 address".into()
            }
            Text::Zone if word.len() >= 256 || word.iter().any(u8::is_ascii_control) => {
                "A zone must be one line of less than 256 characters".into()
            }
            Text::NodeName if holds_any(b"!#$%&()*+:;<>?@[]^{|}~\0\r\n") => {
                "Announced human node name contained invalid character".into()
            }
            Text::TitleTemplate if !is_title_template(&String::from_utf8_lossy(word)) => {
                "template format is invalid or contains unknown variables".into()
            }
            Text::Version if !is_version(word) => {
                "argument must be three numbers from 0 to 255 with dots between them".into()
            }
            _ => return Ok(()),
        })
    }
}

fn is_version(word: &[u8]) -> bool {
    let is_part = |part: &[u8]| part.iter().all(u8::is_ascii_digit) && number::<u8>(part).is_some();
    let parts = || word.split(|&byte| byte == b'.');
    parts().count() == 3 && parts().all(is_part)
}

fn is_title_template(template: &str) -> bool {
    const VARIABLES: [&str; 7] =
        ["title", "listen-addr", "server-mode", "port", "tls-port", "unixsocket", "config-file"];
    let names_a_variable =
        |after: &str| after.split_once('}').is_some_and(|(name, _)| VARIABLES.contains(&name));
    !template.trim().is_empty()
        && template.replace("{{", "").split('{').skip(1).all(names_a_variable)
}

impl<T: Textual> Syntax<T> for Text {
    fn parse(&self, words: &[&[u8]], value: &mut T) -> Parsed {
        self.check(words[0])?;
        *value = T::from_word(words[0])?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.as_word().to_vec()
    }

    fn file_values(&self, value: &T) -> Vec<Vec<u8>> {
        vec![quoted(value.as_word())]
    }

    fn describe(&self) -> String {
        "text".into()
    }
}

/// A folder that exists. A relative path starts from the old value, as it would after `chdir`.
pub(super) struct Folder;

impl Syntax<PathBuf> for Folder {
    fn parse(&self, words: &[&[u8]], value: &mut PathBuf) -> Parsed {
        if words[0].is_empty() {
            return Err("No such file or directory".into());
        }
        let path = value.join(PathBuf::from_word(words[0])?);
        let path = path.canonicalize().map_err(|error| system_message(&error))?;
        if !path.is_dir() {
            return Err("Not a directory".into());
        }
        *value = path;
        Ok(())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        Text::Any.show(value)
    }

    fn file_values(&self, value: &PathBuf) -> Vec<Vec<u8>> {
        Text::Any.file_values(value)
    }

    fn describe(&self) -> String {
        "folder".into()
    }
}
