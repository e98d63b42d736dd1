//! The little grammar that `commands.txt` is written in.

use std::collections::HashMap;

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::Request;

pub(super) type Pools = HashMap<String, Part>;

pub(super) enum Part {
    Word(Vec<u8>),
    Pool(String),
    /// One of several sequences.
    Choice(Vec<Vec<Part>>),
    Optional(Box<Part>),
    Repeated(Box<Part>),
    /// A number that is drawn once a request, such as `numkeys`.
    Count,
    /// Repeated that many times.
    Counted(Box<Part>),
}

/// Takes the next bracket, bar or word off `text`.
fn token<'a>(text: &mut &'a str) -> Option<&'a str> {
    const MARKS: [char; 8] = ['<', '>', '[', ']', '{', '}', '|', ' '];
    let rest = text.trim_start();
    let len = match rest.chars().next()? {
        '"' => rest[1..].find('"').expect(rest) + 2,
        _ => rest.find(MARKS).unwrap_or(rest.len()).max(1),
    };
    *text = &rest[len..];
    Some(&rest[..len])
}

pub(super) fn draw_count(rng: &mut SmallRng) -> usize {
    [1, 1, 1, 2, 2, 3, 4, 9][rng.random_range(0..8)]
}

impl Part {
    pub(super) fn parse(mut text: &str) -> Self {
        Self::parse_choice(&mut text)
    }

    /// Reads up to the bracket that closes the group.
    fn parse_choice(text: &mut &str) -> Self {
        let (mut choices, mut sequence) = (Vec::new(), Vec::new());
        while let Some(word) = token(text).filter(|word| !matches!(*word, ">" | "]" | "}")) {
            match word {
                "|" => choices.push(std::mem::take(&mut sequence)),
                "<" => sequence.push(Self::parse_choice(text)),
                "[" => sequence.push(Self::Optional(Self::parse_choice(text).into())),
                "{" => sequence.push(Self::Repeated(Self::parse_choice(text).into())),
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

    pub(super) fn sequence(parts: Vec<Self>) -> Self {
        Self::Choice(vec![parts])
    }

    /// Draws the words.
    pub(super) fn expand(&self, pools: &Pools, rng: &mut SmallRng) -> Request {
        let mut words = Vec::with_capacity(8);
        self.push_words(pools, rng, &mut None, &mut words);
        words
    }

    fn push_words(
        &self,
        pools: &Pools,
        rng: &mut SmallRng,
        count: &mut Option<usize>,
        words: &mut Request,
    ) {
        let mut counted = || *count.get_or_insert_with(|| draw_count(rng));
        let (part, times) = match self {
            Self::Word(word) => return words.push(word.clone()),
            Self::Count => return words.push(counted().to_string().into()),
            Self::Counted(part) => (&**part, counted()),
            Self::Choice(choices) => {
                let sequence = choices.choose(rng).into_iter().flatten();
                return sequence.for_each(|part| part.push_words(pools, rng, count, words));
            }
            Self::Pool(name) => (pools.get(name).expect(name), 1),
            Self::Optional(part) => (&**part, rng.random_ratio(2, 5).into()),
            Self::Repeated(part) => (&**part, draw_count(rng)),
        };
        (0..times).for_each(|_| part.push_words(pools, rng, count, words));
    }
}
