//! Completion of the word being typed, and the grey text that shows which arguments may follow.

use std::borrow::Cow;
use std::collections::BTreeSet;

use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::{Hint, Hinter};
use rustyline::validate::Validator;
use rustyline::{Context, Helper};

use super::{Help, Line};
use crate::session::is_command;

const OWN_COMMANDS: [&str; 4] = ["CLEAR", "CONNECT", "EXIT", "HELP"];

fn is_token(word: &str) -> bool {
    word.starts_with(|letter: char| letter.is_ascii_uppercase())
        && !word.contains(|letter: char| letter.is_ascii_lowercase())
}

/// The words in capitals, which are typed as they stand.
fn tokens(syntax: &str) -> impl Iterator<Item = &str> {
    syntax.split([' ', '[', ']', '<', '>', '|', '.']).filter(|word| is_token(word))
}

/// The words that can follow `words`.
fn successors(help: &Help, words: &[Vec<u8>]) -> BTreeSet<String> {
    let wants_help = is_command(words, "help");
    let words = if wants_help { &words[1..] } else { words };
    let mut found = BTreeSet::new();
    for topic in &help.topics {
        match (words, topic.name.split_once(' ')) {
            ([], None) => found.insert(topic.name.clone()),
            ([_], Some((container, name))) if is_command(words, container) => {
                found.insert(name.to_owned())
            }
            _ => continue,
        };
    }
    if words.is_empty() && wants_help {
        found.extend(help.groups());
    } else if words.is_empty() {
        found.extend(OWN_COMMANDS.map(String::from));
    } else if !wants_help && let Some(topic) = help.find(words) {
        found.extend(tokens(&topic.syntax).map(String::from));
    }
    found
}

/// What `typed` can become, where it follows the text `before`. It stays in lower case if it is so.
fn completions(help: &Help, before: &str, typed: &str) -> Vec<String> {
    let Some(line) = Line::parse(before.as_bytes()) else { return Vec::new() };
    let is_lower = typed.contains(|letter: char| letter.is_ascii_lowercase());
    let mut found = Vec::new();
    for word in successors(help, &line.words) {
        if word.get(..typed.len()).is_some_and(|start| start.eq_ignore_ascii_case(typed)) {
            found.push(if is_lower { word.to_lowercase() } else { word });
        }
    }
    found
}

/// Where the last word of `line` starts.
fn start_of_last_word(line: &str) -> usize {
    line.rfind(' ').map_or(0, |space| space + 1)
}

/// The parts of a syntax that are not inside brackets.
fn parts(syntax: &str) -> Vec<&str> {
    let mut depth = 0;
    let is_gap = |letter| {
        depth += i32::from(matches!(letter, '[' | '<')) - i32::from(matches!(letter, ']' | '>'));
        letter == ' ' && depth == 0
    };
    syntax.split(is_gap).filter(|part| !part.is_empty()).collect()
}

/// Whether a part of a syntax stands for exactly one word, which cannot be left out.
fn is_required(part: &str) -> bool {
    !part.starts_with(['[', '<']) && !part.ends_with("...")
}

/// The names of the values that follow the option `word`, such as `offset count` after `LIMIT`.
fn values_of_option<'a>(syntax: &'a str, word: &[u8]) -> Vec<&'a str> {
    const ENDS: [char; 4] = [' ', ']', '>', '|'];
    let mut pieces = syntax.split_inclusive(ENDS);
    let mut values = Vec::new();
    let Some(mut previous) = pieces.find(|piece| has_token(piece, word)) else { return values };
    for piece in pieces {
        if !previous.ends_with(' ') || !piece.starts_with(|it: char| it.is_ascii_lowercase()) {
            break;
        }
        values.push(piece.trim_end_matches(ENDS));
        previous = piece;
    }
    values
}

fn has_token(syntax: &str, word: &[u8]) -> bool {
    tokens(syntax).any(|token| token.as_bytes().eq_ignore_ascii_case(word))
}

/// What is left of `syntax` once `typed` has been typed.
fn remaining(syntax: &str, typed: &[Vec<u8>]) -> String {
    let mut left = parts(syntax);
    // The values that the last option still lacks.
    let mut awaited = Vec::new();
    for word in typed {
        if !awaited.is_empty() {
            awaited.remove(0);
        } else if left.first().is_some_and(|part| is_required(part)) {
            left.remove(0);
        } else if let Some(option) = left.iter().position(|part| has_token(part, word)) {
            let end = if left[option].contains("...") { option } else { option + 1 };
            if left[option].starts_with(['[', '<']) {
                awaited = values_of_option(syntax, word);
                left.drain(option..end);
            } else {
                // A bare token, such as `STREAMS`, ends the options before it.
                left.drain(..end);
            }
        } else if let Some(next) = left.iter().position(|part| !part.starts_with('['))
            && is_required(left[next])
        {
            // The word is no option, so the options before the next required part were left out.
            left.drain(..=next);
        } else if left.first().is_some_and(|it| tokens(it).count() == 0 && !it.contains("...")) {
            left.remove(0);
        }
    }
    [awaited, left].concat().join(" ")
}

/// The grey text to show after `line`.
fn placeholders(help: &Help, line: &str) -> Option<String> {
    let words = Line::parse(line.as_bytes())?.words;
    let topic = help.find(&words)?;
    let text = remaining(&topic.syntax, &words[topic.name.split(' ').count()..]);
    if text.is_empty() {
        return None;
    }
    Some(if line.ends_with(' ') { text } else { format!(" {text}") })
}

/// What the line editor asks while a line is being typed.
pub(super) struct Assistant<'a> {
    pub(super) help: &'a Help,
}

/// Shown, but unlike a plain string, never put into the line by the right arrow.
pub(super) struct Placeholders(String);

impl Hint for Placeholders {
    fn display(&self) -> &str {
        &self.0
    }

    fn completion(&self) -> Option<&str> {
        None
    }
}

impl Hinter for Assistant<'_> {
    type Hint = Placeholders;

    fn hint(&self, line: &str, cursor: usize, _: &Context<'_>) -> Option<Placeholders> {
        if cursor < line.len() {
            return None;
        }
        placeholders(self.help, line).map(Placeholders)
    }
}

impl Completer for Assistant<'_> {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let start = start_of_last_word(&line[..cursor]);
        Ok((start, completions(self.help, &line[..start], &line[start..cursor])))
    }
}

impl Highlighter for Assistant<'_> {
    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        format!("\x1b[90m{hint}\x1b[0m").into()
    }
}

impl Validator for Assistant<'_> {}
impl Helper for Assistant<'_> {}

#[cfg(test)]
mod tests {
    use command::{Manual, ManualEntry, Row};
    use proptest::prelude::*;

    use super::*;

    const fn row(name: &'static str, syntax: &'static str) -> Row<()> {
        Row::new(name, -1, ()).docs("1.0.0", syntax, "")
    }

    #[rustfmt::skip]
    const FAMILIES: &[(&str, &[Row<()>])] = &[
        ("string", &[
            row("get", "key"),
            row("getrange", "key start:int end:int"),
            row("set", "key value [NX|XX] [GET] [EX seconds:int|KEEPTTL]"),
        ]),
        ("list", &[row("lpop", "key [count:int]")]),
        ("stream", &[row("xread", "[COUNT count:int] [BLOCK ms:int] STREAMS key... id...")]),
        ("server", &[Row::container("config", &[
            row("config|get", "parameter"), row("config|resetstat", ""), row("config|rewrite", ""),
        ])]),
    ];

    fn help() -> Help {
        let mut entries = vec![ManualEntry::BLANK; ManualEntry::count(FAMILIES)];
        ManualEntry::fill(&mut entries, FAMILIES);
        Help::new(&Manual::new("8.8.0", entries.leak()))
    }

    #[test]
    fn commands_subcommands_options_and_topics_complete() {
        for (line, expected) in [
            ("getr", "getrange"),
            ("CONFIG RE", "RESETSTAT REWRITE"),
            ("set k v keep", "keepttl"),
            ("help @str", "@stream @string"),
            ("help config g", "get"),
            ("get \"open é", ""),
        ] {
            let (before, typed) = line.split_at(start_of_last_word(line));
            assert_eq!(completions(&help(), before, typed).join(" "), expected, "{line}");
        }
    }

    #[test]
    fn placeholders_leave_out_what_has_been_typed() {
        let syntax = "key [NX|XX] [LIMIT offset count] [GET] <score member>...";
        for (typed, expected) in [
            ("nx", "[NX|XX] [LIMIT offset count] [GET] <score member>..."),
            ("k get xx", "[LIMIT offset count] <score member>..."),
            ("k nx limit 0", "count [GET] <score member>..."),
            ("k nx limit 0 get", "[GET] <score member>..."),
        ] {
            assert_eq!(remaining(syntax, &resp::split_line(typed.as_bytes()).unwrap()), expected);
        }
        let after = |line| placeholders(&help(), line);
        assert_eq!(after("getrange k").unwrap(), " start end");
        assert_eq!(after("2 config get ").unwrap(), "parameter");
        assert_eq!(after("xread block 5 streams").unwrap(), " key... id...");
        assert_eq!([after("get k"), after("lpop k 2"), after("nothing")], [None, None, None]);
    }

    /// A well-formed syntax with two options and two values.
    fn syntax() -> impl Strategy<Value = String> {
        "[ABxy]".prop_recursive(4, 24, 2, |inner| {
            (inner.clone(), inner, 0..5).prop_map(|(one, other, form)| match form {
                0 => format!("[{one} {other}]"),
                1 => format!("[{one}|{other}]"),
                2 => format!("<{one}|{other}>"),
                3 => format!("<{one} {other}>..."),
                _ => format!("{one} {other}"),
            })
        })
    }

    proptest! {
        #[test]
        fn no_words_make_the_placeholders_grow_without_end(syntax in syntax(), typed in "[ab1]{0,12}") {
            let typed: Vec<_> = typed.bytes().map(|letter| vec![letter]).collect();
            prop_assert_eq!(&remaining(&syntax, &[]), &syntax);
            prop_assert!(remaining(&syntax, &typed).len() <= 2 * syntax.len());
        }
    }
}
