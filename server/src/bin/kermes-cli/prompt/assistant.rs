//! Completion of the word being typed, and a hint of the arguments that may follow.

use std::borrow::Cow;
use std::collections::BTreeSet;

use kermes_server::for_cli::Manual;
use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::{Hint, Hinter};
use rustyline::validate::Validator;
use rustyline::{Context, Helper};

use super::Line;
use super::manual::{MANUALS, groups};
use crate::session::is_command;

const OWN_COMMANDS: [&str; 4] = ["CLEAR", "CONNECT", "EXIT", "HELP"];

/// The command or subcommand that `words` start with, and the words after its name.
fn find(words: &[Vec<u8>]) -> Option<(&'static Manual, &[Vec<u8>])> {
    let manual = MANUALS.iter().rfind(|manual| is_command(words, &manual.name))?;
    Some((manual, &words[manual.name.split(' ').count()..]))
}

fn is_token(word: &str) -> bool {
    word.starts_with(|letter: char| letter.is_ascii_uppercase())
        && !word.contains(|letter: char| letter.is_ascii_lowercase())
}

/// The words in capitals, which are typed as they stand.
fn tokens(syntax: &str) -> impl Iterator<Item = &str> {
    syntax.split([' ', '[', ']', '<', '>', '|', '.']).filter(|word| is_token(word))
}

/// The words that can follow `words`.
fn successors(words: &[Vec<u8>]) -> BTreeSet<String> {
    let wants_help = is_command(words, "help");
    let words = &words[usize::from(wants_help)..];
    let names = MANUALS.iter().filter_map(|manual| match (words, manual.name.split_once(' ')) {
        ([], None) => Some(&*manual.name),
        ([_], Some((container, name))) if is_command(words, container) => Some(name),
        _ => None,
    });
    let mut found: BTreeSet<_> = names.map(String::from).collect();
    match (find(words), wants_help) {
        (Some((manual, _)), false) => found.extend(tokens(&manual.syntax).map(String::from)),
        (_, false) if words.is_empty() => found.extend(OWN_COMMANDS.map(String::from)),
        (_, true) if words.is_empty() => found.extend(groups()),
        _ => {}
    }
    found
}

/// Where the last word of `line` starts, and what it can become.
fn completions(line: &str) -> (usize, Vec<String>) {
    let start = line.rfind(' ').map_or(0, |space| space + 1);
    let (before, typed) = line.split_at(start);
    let is_lower = typed.contains(|letter: char| letter.is_ascii_lowercase());
    let words = Line::parse(before.as_bytes()).map(|line| successors(&line.words));
    let fitting = words.into_iter().flatten().filter(|word| {
        word.get(..typed.len()).is_some_and(|start| start.eq_ignore_ascii_case(typed))
    });
    (start, fitting.map(|word| if is_lower { word.to_lowercase() } else { word }).collect())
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

/// What is left of `syntax` once `typed` has been typed.
fn remaining(syntax: &str, typed: &[Vec<u8>]) -> String {
    let mut left = parts(syntax);
    // The value that the last option still lacks.
    let mut awaited: &[&str] = &[];
    let pieces: Vec<_> = syntax.split_inclusive([' ', ']', '>', '|']).collect();
    for word in typed {
        let is_typed = |token: &str| token.as_bytes().eq_ignore_ascii_case(word);
        let is_due = |part: &&str| !part.starts_with(['[', '<']) && !part.ends_with("...");
        let option = left.iter().position(|part| tokens(part).any(is_typed));
        if !awaited.is_empty() {
            awaited = &awaited[1..];
        } else if left.first().is_some_and(is_due) {
            left.remove(0);
        } else if let Some(option) = option {
            let is_repeated = left[option].contains("...");
            let is_closed = left[option].starts_with(['[', '<']);
            if is_closed && let Some(at) = pieces.iter().position(|it| tokens(it).any(is_typed)) {
                let is_value = |piece: &&str| piece.starts_with(|it: char| it.is_ascii_lowercase());
                let values = pieces[at..].windows(2);
                let count =
                    values.take_while(|it| it[0].ends_with(' ') && is_value(&it[1])).count();
                awaited = &pieces[at + 1..][..count];
            }
            // A bare token, such as `STREAMS`, ends the options before it.
            let first = if is_closed { option } else { 0 };
            left.drain(first..option + usize::from(!is_repeated));
        } else if let Some(next) = left.iter().position(|part| !part.starts_with('['))
            && is_due(&left[next])
        {
            left.drain(..=next);
        } else if left.first().is_some_and(|it| tokens(it).count() == 0 && !it.contains("...")) {
            left.remove(0);
        }
    }
    let awaited = awaited.iter().map(|piece| piece.trim_end_matches([' ', ']', '>', '|']));
    awaited.chain(left).collect::<Vec<_>>().join(" ")
}

fn hint(line: &str) -> Option<String> {
    let words = Line::parse(line.as_bytes())?.words;
    let (manual, typed) = find(&words)?;
    let text = remaining(&manual.syntax, typed);
    (!text.is_empty()).then(|| if line.ends_with(' ') { text } else { format!(" {text}") })
}

pub(super) struct Assistant;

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

impl Hinter for Assistant {
    type Hint = Placeholders;

    fn hint(&self, line: &str, cursor: usize, _: &Context<'_>) -> Option<Placeholders> {
        hint(line).filter(|_| cursor == line.len()).map(Placeholders)
    }
}

impl Completer for Assistant {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(completions(&line[..cursor]))
    }
}

impl Highlighter for Assistant {
    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        format!("\x1b[90m{hint}\x1b[0m").into()
    }
}

impl Validator for Assistant {}
impl Helper for Assistant {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_subcommands_options_and_topics_complete() {
        for (line, expected) in [
            ("hgeta", "hgetall"),
            ("CONFIG RE", "RESETSTAT REWRITE"),
            ("set k v keep", "keepttl"),
            ("help @str", "@stream @string"),
            ("help client no-e", "no-evict"),
            ("get \"open é", ""),
        ] {
            assert_eq!(completions(line).1.join(" "), expected, "{line}");
        }
    }

    #[test]
    fn a_hint_leaves_out_what_has_been_typed() {
        let syntax = "key [NX|XX] [LIMIT offset count] [GET] <score member>...";
        for (typed, expected) in [
            ("nx", "[NX|XX] [LIMIT offset count] [GET] <score member>..."),
            ("k get xx", "[LIMIT offset count] <score member>..."),
            ("k nx limit 0", "count [GET] <score member>..."),
            ("k nx limit 0 get", "[GET] <score member>..."),
        ] {
            assert_eq!(remaining(syntax, &resp::split_line(typed.as_bytes()).unwrap()), expected);
        }
        assert_eq!(hint("getrange k").unwrap(), " start end");
        assert_eq!(hint("2 object encoding ").unwrap(), "key");
        assert_eq!([hint("get k"), hint("lpop k 2"), hint("nothing")], [None, None, None]);
    }

    #[test]
    fn no_order_of_its_own_words_makes_a_hint_grow_without_end() {
        for manual in MANUALS.iter() {
            let typed: Vec<_> =
                tokens(&manual.syntax).flat_map(|it| [it.into(), "1".into()]).collect();
            for len in 0..=typed.len() {
                assert!(remaining(&manual.syntax, &typed[..len]).len() <= 2 * manual.syntax.len());
            }
        }
    }
}
