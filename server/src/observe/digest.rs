//! `DEBUG DIGEST`: a fingerprint of the data that is the same as Redis's, whatever the encodings.
//!
//! Where order matters, parts are *mixed* in: hashed together with all that came before. Where it
//! does not, their hashes are combined by exclusive or.

use std::fmt;

use db::{Entry, Keyspace};
use object::ValueRef;
use object::number::format_double_compactly;
use sha1_smol::Sha1;

#[derive(Debug, Default)]
pub(crate) struct Digest([u8; 20]);

impl Digest {
    /// All zeros if there are no keys.
    pub(crate) fn of_keyspace(keyspace: &Keyspace) -> Self {
        let mut whole = Self::default();
        for db in (0..keyspace.database_count()).filter(|&db| keyspace.key_count(db) > 0) {
            whole.mix((db as u32).to_be_bytes());
            for entry in keyspace.entries(db) {
                let mut digest = Self::default();
                digest.mix(entry.key());
                whole.add(digest.with_value(entry).0);
            }
        }
        whole
    }

    /// Takes in an entry's type and value, and whether it has a deadline.
    pub(crate) fn with_value(mut self, entry: &Entry) -> Self {
        let mut start = |type_number: u32| self.mix(type_number.to_be_bytes());
        match entry.value() {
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
                set.iter().for_each(|member| self.add(member.text()));
            }
            ValueRef::SortedSet(set) => {
                start(3);
                for (member, score) in set {
                    self.add(Self::of_pair(&member.text(), &format_double_compactly(score)).0);
                }
            }
            ValueRef::Hash(hash) => {
                start(4);
                for (field, value) in hash {
                    let mut pair = Self::of_pair(&field.text(), &value.text());
                    if hash.deadline_ms(&field.text()).is_some() {
                        pair.add("!!hexpire!!");
                    }
                    self.add(pair.0);
                }
            }
            ValueRef::Stream(stream) => {
                start(6);
                for entry in stream.iter() {
                    self.mix(entry.id().to_string().replace('-', "."));
                    let parts = entry.fields().flat_map(|(field, value)| [field, value]);
                    parts.for_each(|part| self.mix(part.text()));
                }
            }
            other => unreachable!("a {} has no digest", other.kind()),
        }
        if entry.deadline_ms().is_some() {
            self.add("!!expire!!");
        }
        self
    }

    fn add(&mut self, part: impl AsRef<[u8]>) {
        let hash = Sha1::from(part).digest().bytes();
        self.0.iter_mut().zip(hash).for_each(|(byte, other)| *byte ^= other);
    }

    fn mix(&mut self, part: impl AsRef<[u8]>) {
        self.add(part);
        self.0 = Sha1::from(self.0).digest().bytes();
    }

    fn of_pair(first: &[u8], second: &[u8]) -> Self {
        let mut pair = Self::default();
        pair.mix(first);
        pair.mix(second);
        pair
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
    }
}
