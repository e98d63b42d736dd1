//! The digests of a key and of the whole keyspace, which equal Redis's for the same data.

use object::Digest;

use crate::{Entry, Keyspace};

impl Entry {
    /// What `DEBUG DIGEST-VALUE` answers. It covers the value, and whether the key has a deadline.
    pub fn digest(&self) -> Digest {
        let mut digest = Digest::default();
        self.mix_into(&mut digest);
        digest
    }

    fn mix_into(&self, digest: &mut Digest) {
        digest.mix_value(self.value());
        if self.deadline_ms().is_some() {
            digest.add("!!expire!!");
        }
    }
}

impl Keyspace {
    /// What `DEBUG DIGEST` answers. It reads every value, and is all zeros if there are no keys.
    pub fn digest(&self) -> Digest {
        let mut whole = Digest::default();
        for db in (0..self.database_count()).filter(|&db| self.key_count(db) > 0) {
            whole.mix((db as u32).to_be_bytes());
            for entry in self.entries(db) {
                let mut digest = Digest::default();
                digest.mix(entry.key());
                entry.mix_into(&mut digest);
                whole.add(digest);
            }
        }
        whole
    }
}
