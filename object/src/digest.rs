//! `DEBUG DIGEST`: a fingerprint of values that is the same as Redis's, whatever the encodings.

use std::{fmt, mem};

use sha1_smol::Sha1;

use crate::module::Origin;
use crate::number::format_double_compactly;
use crate::{Item, ValueRef};

/// Twenty bytes that stand for some data, and are shown as 40 hexadecimal digits. It starts as
/// zeros.
///
/// Where the order of the parts matters, they are [mixed](Self::mix) in. Where it does not, they
/// are [added](Self::add).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Digest([u8; 20]);

impl Digest {
    /// Combines the SHA-1 of `part` with the digest by exclusive or.
    pub fn add(&mut self, part: impl AsRef<[u8]>) {
        let hash = Sha1::from(part).digest().bytes();
        for (byte, other) in self.0.iter_mut().zip(hash) {
            *byte ^= other;
        }
    }

    /// Hashes `part` together with all that came before.
    pub fn mix(&mut self, part: impl AsRef<[u8]>) {
        self.add(part);
        self.0 = Sha1::from(self.0).digest().bytes();
    }

    /// Takes in a value: first the number that Redis gives its type, and then its elements.
    pub fn mix_value(&mut self, value: ValueRef<'_>) {
        let mut start = |type_number: u32| self.mix(type_number.to_be_bytes());
        match value {
            ValueRef::String(string) => {
                start(0);
                self.mix(string.text());
            }
            ValueRef::List(list) => {
                start(1);
                list.for_each(|item| self.mix(item.text()));
            }
            ValueRef::Set(set) => {
                start(2);
                for member in set {
                    self.add(member.text());
                }
            }
            ValueRef::SortedSet(set) => {
                start(3);
                for (member, score) in set {
                    self.add(Self::of_pair(&member.text(), &format_double_compactly(score)));
                }
            }
            ValueRef::Hash(hash) => {
                start(4);
                for (field, value) in hash {
                    let mut pair = Self::of_pair(&field.text(), &value.text());
                    if hash.deadline_ms(&field.text()).is_some() {
                        pair.add("!!hexpire!!");
                    }
                    self.add(pair);
                }
            }
            ValueRef::Module(value) => {
                start(match value.module_type().origin() {
                    Origin::Module { .. } => 5,
                    Origin::Core { type_number, .. } => type_number,
                });
                value.digest(self);
            }
            ValueRef::Stream(stream) => {
                start(6);
                for entry in stream {
                    self.mix(entry.id().to_string().replace('-', "."));
                    for (field, value) in entry.fields() {
                        self.mix(field.text());
                        self.mix(value.text());
                    }
                }
            }
        }
    }

    fn of_pair(first: &[u8], second: &[u8]) -> Self {
        let mut pair = Self::default();
        pair.mix(first);
        pair.mix(second);
        pair
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
    }
}

/// The digest of a module's value, built as with Redis's `RedisModule_Digest` functions.
///
/// The value is given as sequences of elements. The order within a sequence matters, and the order
/// of the sequences does not. So a list is one sequence, and a set has one for each member.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ModuleDigest {
    sequences: Digest,
    current: Digest,
}

impl ModuleDigest {
    /// Adds a string to the current sequence.
    pub fn add_string(&mut self, bytes: &[u8]) {
        self.current.mix(bytes);
    }

    /// Adds an integer to the current sequence.
    pub fn add_integer(&mut self, number: i64) {
        self.current.mix(Item::Int(number).text());
    }

    /// Ends the current sequence. Elements count only once their sequence has ended.
    pub fn end_sequence(&mut self) {
        self.sequences.add(mem::take(&mut self.current));
    }
}

/// What a type [adds](Digest::add) to the digest of its key.
impl AsRef<[u8]> for ModuleDigest {
    fn as_ref(&self) -> &[u8] {
        self.sequences.as_ref()
    }
}
