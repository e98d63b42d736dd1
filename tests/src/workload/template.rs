//! The little grammar that `commands.txt` is written in.

use std::collections::BTreeMap;

use rand::Rng;
use rand::seq::IndexedRandom;

use super::Request;

type Words<'a> = std::str::SplitAsciiWhitespace<'a>;

pub(super) enum Part {
    Word(Vec<u8>),
    Pool(String),
    /// One of several sequences.
    Choice(Vec<Vec<Part>>),
    Optional(Box<Part>),
    Repeated(Box<Part>),
}

impl Part {
    pub(super) fn parse(text: &str) -> Self {
        let spaced = text.replace('|', " | ");
        let spaced = spaced.replace('<', "< ").replace('[', "[ ").replace('{', "{ ");
        let spaced = spaced.replace('>', " >").replace(']', " ]").replace('}', " }");
        Self::parse_choice(&mut spaced.split_ascii_whitespace())
    }

    /// Reads up to the bracket that closes the group.
    fn parse_choice(words: &mut Words) -> Self {
        let (mut choices, mut sequence) = (Vec::new(), Vec::new());
        while let Some(word) = words.next().filter(|word| !matches!(*word, ">" | "]" | "}")) {
            match word {
                "|" => choices.push(std::mem::take(&mut sequence)),
                "<" => sequence.push(Self::parse_choice(words)),
                "[" => sequence.push(Self::Optional(Self::parse_choice(words).into())),
                "{" => sequence.push(Self::Repeated(Self::parse_choice(words).into())),
                _ if word.starts_with('$') && word.len() > 1 => {
                    sequence.push(Self::Pool(word.into()))
                }
                _ => sequence
                    .push(Self::Word(resp::split_line(word.as_bytes()).expect(word).concat())),
            }
        }
        choices.push(sequence);
        Self::Choice(choices)
    }

    pub(super) fn expand(
        &self,
        pools: &BTreeMap<String, Self>,
        rng: &mut impl Rng,
        request: &mut Request,
    ) {
        let (part, times) = match self {
            Self::Word(word) => return request.push(word.clone()),
            Self::Choice(choices) => {
                let sequence = choices.choose(rng).into_iter().flatten();
                return sequence.for_each(|part| part.expand(pools, rng, request));
            }
            Self::Pool(name) => (pools.get(name).expect(name), 1),
            Self::Optional(part) => (&**part, rng.random_ratio(2, 5).into()),
            Self::Repeated(part) => (&**part, [1, 1, 1, 2, 2, 3, 4, 9][rng.random_range(0..8)]),
        };
        (0..times).for_each(|_| part.expand(pools, rng, request));
    }
}
