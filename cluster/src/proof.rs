//! How two nodes show each other that they know the password, without sending it.
//!
//! ```text
//! challenge  = HMAC(a node's secret entropy, the link's number)
//! pair's key = HMAC(password, both ids)
//! proof      = HMAC(pair's key, which end proves, both ids, both challenges)
//! ```
//!
//! The verifier's challenge ties a proof to one link, so a recorded proof cannot be replayed. The
//! proving end and the order of the ids tie it to one direction, so it cannot be sent back to its
//! author.

use std::fmt;

use hmac::{Hmac, Mac};
use sha2::Sha256;

use crate::{LinkId, NodeId};

pub(crate) const DIGEST_LEN: usize = 32;

/// A challenge or a proof.
pub(crate) type Digest = [u8; DIGEST_LEN];

/// The parts under one label always have the same lengths, so they need no separators.
fn keyed(key: &[u8], label: &str, parts: &[&[u8]]) -> Hmac<Sha256> {
    let mut mac = Hmac::new_from_slice(key).expect("HMAC takes a key of any length");
    Mac::update(&mut mac, label.as_bytes());
    for part in parts {
        Mac::update(&mut mac, part);
    }
    mac
}

fn digest(mac: Hmac<Sha256>) -> Digest {
    mac.finalize().into_bytes().into()
}

pub(crate) struct Secret {
    pub(crate) password: Vec<u8>,
    pub(crate) entropy: [u8; 32],
}

impl Secret {
    pub(crate) fn challenge(&self, link: LinkId) -> Digest {
        let number = (link.number() as u64).to_be_bytes();
        digest(keyed(&self.entropy, "kermes bus challenge", &[&number]))
    }

    pub(crate) fn fingerprint(&self) -> u16 {
        let [high, low, ..] = digest(keyed(&self.password, "kermes bus fingerprint", &[]));
        u16::from_be_bytes([high, low])
    }

    pub(crate) fn key_of_pair(&self, one: NodeId, other: NodeId) -> PairKey {
        let (lesser, greater) = (one.min(other), one.max(other));
        let ids = [lesser.as_ref(), greater.as_ref()];
        PairKey(digest(keyed(&self.password, "kermes bus pair", &ids)))
    }
}

/// What a proof says: this node, at this end of a link, answers that node's challenge.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Statement {
    pub(crate) prover: (NodeId, Digest),
    pub(crate) verifier: (NodeId, Digest),
    pub(crate) prover_has_dialled: bool,
}

/// The key that two nodes derive from the password. It is useless to any other pair.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct PairKey(Digest);

impl PairKey {
    fn mac(&self, statement: &Statement) -> Hmac<Sha256> {
        let Statement { prover, verifier, prover_has_dialled } = statement;
        let end = [u8::from(*prover_has_dialled)];
        let parts = [&end[..], prover.0.as_ref(), verifier.0.as_ref(), &prover.1, &verifier.1];
        keyed(&self.0, "kermes bus proof", &parts)
    }

    pub(crate) fn prove(&self, statement: &Statement) -> Digest {
        digest(self.mac(statement))
    }

    /// The comparison takes constant time.
    pub(crate) fn verifies(&self, statement: &Statement, proof: &Digest) -> bool {
        self.mac(statement).verify_slice(proof).is_ok()
    }

    pub(crate) fn to_hex(self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    pub(crate) fn from_hex(text: &str) -> Option<Self> {
        let digits = text.chars().map(|digit| digit.to_digit(16)).collect::<Option<Vec<_>>>()?;
        let (pairs, []) = digits.as_chunks() else { return None };
        let bytes: Vec<_> = pairs.iter().map(|[high, low]| ((high << 4) | low) as u8).collect();
        bytes.try_into().ok().map(Self)
    }
}

impl fmt::Debug for PairKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PairKey(..)")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn key(password: &[u8], one: NodeId, other: NodeId) -> PairKey {
        Secret { password: password.into(), entropy: [0; 32] }.key_of_pair(one, other)
    }

    proptest! {
        #[test]
        fn a_proof_holds_for_its_own_statement_and_password_only(
            password in prop::collection::vec(any::<u8>(), 1..200),
            challenges: [Digest; 3],
            prover_has_dialled: bool,
        ) {
            let [a, b, c] = [b'a', b'b', b'c'].map(|byte| NodeId::parse(&[byte; 40]).unwrap());
            let (prover, verifier) = ((a, challenges[0]), (b, challenges[1]));
            let statement = Statement { prover, verifier, prover_has_dialled };
            let proof = key(&password, a, b).prove(&statement);
            let shared = PairKey::from_hex(&key(&password, b, a).to_hex()).unwrap();
            prop_assert!(shared.verifies(&statement, &proof));

            let others = [
                Statement { prover_has_dialled: !prover_has_dialled, ..statement },
                Statement { prover: verifier, verifier: prover, ..statement },
                Statement { prover: (b, prover.1), verifier: (a, verifier.1), ..statement },
                Statement { prover: (c, prover.1), ..statement },
                Statement { prover: (a, challenges[2]), ..statement },
                Statement { verifier: (b, challenges[2]), ..statement },
            ];
            prop_assert!(others.iter().all(|other| !shared.verifies(other, &proof)));
            let longer = [&password[..], b"x"].concat();
            prop_assert!(!key(&longer, a, b).verifies(&statement, &proof));
            prop_assert!(!key(&password, a, c).verifies(&statement, &proof));
        }
    }
}
