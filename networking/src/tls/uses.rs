//! What a certificate may be used for. webpki reads no `keyUsage`, and nothing of a root's limits.

use der::Decode;
use der::asn1::{AnyRef, ObjectIdentifier};

use super::certificate::{BASIC_CONSTRAINTS, Body, values};
use super::files::Peers;

const KEY_USAGE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.15");
const PURPOSES: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.37");
const FOR_SERVERS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.1");
const FOR_CLIENTS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.2");

/// Bits of the first byte of `keyUsage`.
const SIGNS_DATA: u8 = 0x80;
const ENCRYPTS_KEYS: u8 = 0x20;
const AGREES_KEYS: u8 = 0x08;
const SIGNS_CERTIFICATES: u8 = 0x04;

fn has_any_use(body: &Body<'_>, bits: u8) -> bool {
    body.extension(KEY_USAGE).is_none_or(
        |usage| matches!(usage.contents(), Ok([_unused_bits, first, ..]) if first & bits != 0),
    )
}

/// Whether a peer's own key may be used in a handshake.
pub(super) fn suits_peer(signed_body: &[u8], peers: Peers) -> der::Result<bool> {
    let bits = match peers {
        Peers::Clients => SIGNS_DATA | AGREES_KEYS,
        Peers::Servers => SIGNS_DATA | AGREES_KEYS | ENCRYPTS_KEYS,
    };
    Ok(has_any_use(&Body::from_der(signed_body)?, bits))
}

/// Whether its holder may vouch for `peers`, with `depth` authorities between them.
pub(super) fn may_issue(signed_body: &[u8], depth: usize, peers: Peers) -> der::Result<bool> {
    let body = Body::from_der(signed_body)?;
    let is_authority = match body.extension(BASIC_CONSTRAINTS) {
        Some(constraints) => match values(constraints.contents()?)?[..] {
            [mark] => mark.decode_as()?,
            [mark, depth_max] => {
                mark.decode_as()? && depth <= depth_max.decode_as::<u32>()? as usize
            }
            _ => false,
        },
        // OpenSSL takes both of these for roots.
        None => body.extension(KEY_USAGE).is_some() || body.is_old_root(),
    };
    let purpose = match peers {
        Peers::Clients => FOR_CLIENTS,
        Peers::Servers => FOR_SERVERS,
    };
    let has_purpose = match body.extension(PURPOSES) {
        Some(purposes) => values(purposes.contents()?)?.contains(&AnyRef::from(&purpose)),
        None => true,
    };
    Ok(is_authority && has_purpose && has_any_use(&body, SIGNS_CERTIFICATES))
}
