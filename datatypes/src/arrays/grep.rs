//! `ARGREP`, which searches an array's elements for texts, globs and regular expressions.

use memchr::memmem::Finder;
use object::{Array, glob};
use regex::bytes::{Regex, RegexBuilder};

use super::{parse_index, parse_limit, posix, reply_found};
use crate::prelude::*;

const PREDICATES_MAX: usize = 250;
const REGEX_LEN_MAX: usize = 2048;
/// What one regular expression may take once it is compiled, and as much again for its cache. A
/// short one can be huge then, as `((a{255}){255}){255}` is.
const COMPILED_BYTES_MAX: usize = 1 << 20;
/// The same for all those of a command, which get equal shares.
const ALL_COMPILED_BYTES_MAX: usize = 16 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Test {
    Exact,
    Match,
    Glob,
    Regex,
}

const TESTS: &[(&str, Test)] =
    &[("exact", Test::Exact), ("match", Test::Match), ("glob", Test::Glob), ("re", Test::Regex)];

/// What follows the range. Predicates and options come in any order, and the last option counts.
#[derive(Default)]
struct Search<'a> {
    tests: Vec<(Test, &'a [u8])>,
    needs_all: bool,
    ignores_case: bool,
    with_values: bool,
    limit: Option<usize>,
}

/// Says whether an element is wanted.
type Predicate<'a> = Box<dyn FnMut(&[u8]) -> bool + 'a>;

impl<'a> Search<'a> {
    fn parse(words: &[Arg<'a>]) -> Outcome<Self> {
        let (mut search, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            if let Some(test) = word.one_of(TESTS) {
                search.add(test, words.next().ok_or(CommandError::SYNTAX)?.bytes)?;
            } else if let Some(needs_all) = word.one_of(&[("and", true), ("or", false)]) {
                search.needs_all = needs_all;
            } else if word.is("limit") {
                search.limit = Some(parse_limit(words.next().ok_or(CommandError::SYNTAX)?)?);
            } else if word.is("withvalues") {
                search.with_values = true;
            } else if word.is("nocase") {
                search.ignores_case = true;
            } else {
                return Err(CommandError::SYNTAX);
            }
        }
        if search.tests.is_empty() { Err(CommandError::SYNTAX) } else { Ok(search) }
    }

    fn add(&mut self, test: Test, pattern: &'a [u8]) -> Outcome {
        if self.tests.len() == PREDICATES_MAX {
            return Err(err!("too many predicates, maximum is {PREDICATES_MAX}"));
        }
        if test == Test::Regex && pattern.len() > REGEX_LEN_MAX {
            return Err(err!("regular expression is too long, maximum is {REGEX_LEN_MAX} bytes"));
        }
        self.tests.push((test, pattern));
        Ok(())
    }

    fn predicate(&self, test: Test, pattern: &'a [u8]) -> Outcome<Predicate<'a>> {
        Ok(match (test, self.ignores_case) {
            (Test::Exact, false) => Box::new(move |text| text == pattern),
            (Test::Exact, true) => Box::new(move |text| text.eq_ignore_ascii_case(pattern)),
            (Test::Glob, false) => Box::new(move |text| glob::matches(pattern, text)),
            (Test::Glob, true) => Box::new(move |text| glob::matches_ignoring_case(pattern, text)),
            (Test::Match, false) => {
                let finder = Finder::new(pattern);
                Box::new(move |text| finder.find(text).is_some())
            }
            (Test::Match, true) => {
                let finder = Finder::new(&pattern.to_ascii_lowercase()).into_owned();
                let mut lowered = Vec::new();
                Box::new(move |text| {
                    lowered.clear();
                    lowered.extend(text.iter().map(u8::to_ascii_lowercase));
                    finder.find(&lowered).is_some()
                })
            }
            (Test::Regex, _) => {
                let regex = self.compile(pattern)?;
                Box::new(move |text| regex.is_match(text))
            }
        })
    }

    fn compile(&self, pattern: &[u8]) -> Outcome<Regex> {
        let regex_count = self.tests.iter().filter(|(test, _)| *test == Test::Regex).count();
        let bytes_max = COMPILED_BYTES_MAX.min(ALL_COMPILED_BYTES_MAX / regex_count);
        let compiled = RegexBuilder::new(&posix::translate(pattern)?)
            .unicode(false)
            .dot_matches_new_line(true)
            .case_insensitive(self.ignores_case)
            .size_limit(bytes_max)
            .dfa_size_limit(bytes_max)
            .build();
        compiled.map_err(|error| match error {
            regex::Error::CompiledTooBig(_) => {
                err!("regular expression is too big, maximum is {bytes_max} bytes once compiled")
            }
            // The syntax has been checked, but for its depth.
            _ => err!("regular expression is nested too deeply"),
        })
    }
}

/// An end of the range. `None` stands for the highest index that has an element.
fn parse_end(arg: &Arg) -> Outcome<Option<u64>> {
    match arg.bytes {
        b"-" => Ok(Some(0)),
        b"+" => Ok(None),
        _ => parse_index(arg).map(Some),
    }
}

pub(super) fn argrep(cx: &mut Context, args: &[Arg]) -> Outcome {
    let ends = [parse_end(&args[2])?, parse_end(&args[3])?];
    let search = Search::parse(&args[4..])?;
    let predicates = search.tests.iter().map(|&(test, pattern)| search.predicate(test, pattern));
    let mut predicates = predicates.collect::<Outcome<Vec<_>>>()?;
    let Some(array) = cx.db.read::<Array>(args[1].key())? else {
        cx.reply.array(0);
        return Ok(());
    };
    let [from, to] = ends.map(|end| end.unwrap_or(array.span().saturating_sub(1)));
    let found = array.scan(from, to).filter(|(_, element)| match search.needs_all {
        true => predicates.iter_mut().all(|accepts| accepts(element)),
        false => predicates.iter_mut().any(|accepts| accepts(element)),
    });
    reply_found(cx.reply, found.take(search.limit.unwrap_or(usize::MAX)), search.with_values);
    Ok(())
}
