//! A row's `syntax` as the tree of arguments that `COMMAND DOCS` gives.
//!
//! | Notation | Means |
//! | --- | --- |
//! | `NX` | A token, which is typed as it stands. It belongs to the value that must follow it. |
//! | `member`, `key`, `pattern` | A value. The last two have the types that they name. |
//! | `count:int` | A value with a type: `:int`, `:double`, `:key`, `:pattern` or `:time`. |
//! | `[...]`, `<...>` | A part that may be left out, and one that may not. |
//! | `a\|b` | Alternatives, inside either kind of bracket. |
//! | `key...` | One or more. |

use nom::branch::alt;
use nom::bytes::complete::{is_not, tag};
use nom::character::complete::char;
use nom::combinator::{all_consuming, opt};
use nom::multi::{separated_list0, separated_list1};
use nom::sequence::delimited;
use nom::{IResult, Parser};

/// An argument, or a group of them.
#[derive(Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Argument {
    /// What it is called.
    pub name: String,
    /// `string`, `integer`, `key`, `pure-token`, `oneof`, `block` and so on.
    pub kind: &'static str,
    /// The word that is typed before it.
    pub token: Option<&'static str>,
    /// It may be left out.
    pub is_optional: bool,
    /// It may be given several times.
    pub repeats: bool,
    /// Its token is typed each time.
    pub repeats_token: bool,
    /// The alternatives of a `oneof`, or the sequence of a `block`.
    pub parts: Vec<Argument>,
}

type Parsed<T> = IResult<&'static str, T>;

/// The arguments that `syntax` describes, or `None` if it is malformed.
pub fn arguments(syntax: &'static str) -> Option<Vec<Argument>> {
    all_consuming(sequence).parse(syntax).ok().map(|(_, arguments)| arguments)
}

/// A row's syntax as people read it: `count:int` becomes `count`.
pub fn without_types(syntax: &str) -> String {
    TYPES.iter().fold(syntax.to_owned(), |text, (suffix, _)| text.replace(suffix, ""))
}

const TYPES: [(&str, &str); 5] = [
    (":int", "integer"),
    (":double", "double"),
    (":key", "key"),
    (":pattern", "pattern"),
    (":time", "unix-time"),
];

fn word(text: &'static str) -> Argument {
    if !text.contains(|letter: char| letter.is_ascii_lowercase()) {
        let (name, token) = (text.to_lowercase(), Some(text.trim_matches('"')));
        return Argument { name, kind: "pure-token", token, ..Argument::default() };
    }
    let typed = TYPES.iter().find_map(|&(suffix, kind)| Some((text.strip_suffix(suffix)?, kind)));
    let plain = if matches!(text, "key" | "pattern") { text } else { "string" };
    let (name, kind) = typed.unwrap_or((text, plain));
    Argument { name: name.into(), kind, ..Argument::default() }
}

/// Several arguments as one. One alone needs no wrapping.
fn group(kind: &'static str, mut parts: Vec<Argument>) -> Argument {
    if parts.len() == 1 {
        return parts.remove(0);
    }
    let name = parts.first().map(|first| format!("{}-{kind}", first.name)).unwrap_or_default();
    Argument { name, kind, parts, ..Argument::default() }
}

fn alternatives(text: &'static str) -> Parsed<Argument> {
    let blocks = separated_list1(char('|'), sequence.map(|parts| group("block", parts)));
    blocks.map(|parts| group("oneof", parts)).parse(text)
}

fn item(text: &'static str) -> Parsed<Argument> {
    let optional = delimited(char('['), alternatives, char(']'))
        .map(|argument| Argument { is_optional: true, ..argument });
    let grouped = delimited(char('<'), alternatives, char('>'));
    let (rest, (mut argument, dots)) =
        (alt((optional, grouped, is_not(" []<>|.").map(word))), opt(tag("..."))).parse(text)?;
    if dots.is_some() {
        (argument.repeats, argument.repeats_token) = (true, argument.token.is_some());
    }
    Ok((rest, argument))
}

/// A token belongs to the argument that must follow it.
fn sequence(text: &'static str) -> Parsed<Vec<Argument>> {
    let (rest, items) = separated_list0(char(' '), item).parse(text)?;
    let mut arguments: Vec<Argument> = Vec::new();
    for mut item in items {
        let takes_token = item.token.is_none() && !item.is_optional;
        let is_prefix = |last: &mut Argument| last.kind == "pure-token" && !last.is_optional;
        if let Some(prefix) = arguments.pop_if(|last| takes_token && is_prefix(last)) {
            item.token = prefix.token;
        }
        arguments.push(item);
    }
    Ok((rest, arguments))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_join_what_follows_them() {
        let [key, get, choice] =
            &arguments("key [<GET pattern>...] [EX s:int|KEEPTTL]").unwrap()[..]
        else {
            panic!("three arguments")
        };
        assert_eq!((key.kind, key.is_optional), ("key", false));
        assert_eq!((get.kind, get.token, get.repeats_token), ("pattern", Some("GET"), true));
        let kinds: Vec<_> = choice.parts.iter().map(|part| (part.kind, part.token)).collect();
        assert_eq!(kinds, [("integer", Some("EX")), ("pure-token", Some("KEEPTTL"))]);
    }
}
