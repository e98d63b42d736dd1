//! The bytes of a message, as Redis 7.2 has them. The README draws the layout.

use bytes::BufMut;
use nom::bytes::complete::take;
use nom::combinator::{all_consuming, map, map_opt, rest, success, verify};
use nom::multi::count;
use nom::number::complete::{be_u8, be_u16, be_u32, be_u64};
use nom::{IResult, Parser};

use crate::lineage::{DataReport, Holding};
use crate::message::{Body, Extension, Gossip, GossipEntry, Greeting, Header, Marks, Offer};
use crate::node::{Flags, one_word};
use crate::proof::{DIGEST_LEN, Digest};
use crate::slots::BITMAP_LEN;
use crate::{Address, NodeId, SlotSet};

const SIGNATURE: &[u8] = b"RCmb";
const VERSION: u16 = 1;
const HEADER_LEN: usize = 2256;
const GOSSIP_ENTRY_LEN: usize = 104;
const IP_LEN: usize = 46;
const RESERVED_LEN: usize = 30;
const EXTENSION_HEADER_LEN: u32 = 8;
/// Redis and Valkey number their extensions from 0, and skip those that they do not know.
const PROOF: u16 = 0x4b50;
const EXEMPTED: u16 = 0x4b51;
const DATA_REPORT: u16 = 0x4b52;
const PROOFS_MAX: u8 = 2;

type Parsed<'a, T> = IResult<&'a [u8], T>;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("Bad message length or signature")]
    Framing,
    #[error("Unknown bus protocol version {0}")]
    Version(u16),
    #[error("Malformed message (at byte {offset} of {len})")]
    Contents { offset: usize, len: usize },
}

/// The first message of `input`, once it is all there.
pub(crate) fn frame(input: &[u8]) -> Result<Option<&[u8]>, Malformed> {
    let prefix: Parsed<'_, _> = (take(SIGNATURE.len()), be_u32, be_u16).parse(input);
    match prefix {
        Err(_) => Ok(None),
        Ok((_, (signature, len, _))) if signature != SIGNATURE || len < HEADER_LEN as u32 => {
            Err(Malformed::Framing)
        }
        Ok((_, (_, len, VERSION))) => Ok(input.get(..len as usize)),
        Ok((_, (_, _, version))) => Err(Malformed::Version(version)),
    }
}

/// Reads what [`frame`] gave.
pub(crate) fn decode(frame: &[u8]) -> Result<(Header, Body<'_>), Malformed> {
    all_consuming(message).parse(frame).map(|(_, message)| message).map_err(|error| {
        let left = match error {
            nom::Err::Error(error) | nom::Err::Failure(error) => error.input,
            nom::Err::Incomplete(_) => &frame[frame.len()..],
        };
        Malformed::Contents {
            offset: left.as_ptr().addr() - frame.as_ptr().addr(),
            len: frame.len(),
        }
    })
}

fn message(input: &[u8]) -> Parsed<'_, (Header, Body<'_>)> {
    let (input, (_, port, kind, entries)) = (take(10usize), be_u16, be_u16, be_u16).parse(input)?;
    let (input, (current_epoch, config_epoch, offset)) = (be_u64, be_u64, be_u64).parse(input)?;
    let (input, (sender, slots, primary, ip)) = (id, bitmap, optional_id, ip).parse(input)?;
    let (input, (extensions, _)) = (be_u16, take(RESERVED_LEN)).parse(input)?;
    let (input, (tls_port, bus_port, flags)) = (be_u16, be_u16, flags).parse(input)?;
    let (input, (state, marks, _)) = (be_u8, be_u8, be_u16).parse(input)?;
    let header = Header {
        sender,
        address: Address { ip: one_word(ip), port, tls_port, bus_port },
        flags,
        primary,
        current_epoch,
        config_epoch,
        slots,
        offset,
        is_down: state != 0,
        marks: Marks::from_bits_truncate(marks),
    };
    let extensions = if header.marks.contains(Marks::HAS_EXTENSIONS) { extensions } else { 0 };
    let (input, body) = match kind {
        0 => gossip(input, Greeting::Ping, entries, extensions),
        1 => gossip(input, Greeting::Pong, entries, extensions),
        2 => gossip(input, Greeting::Meet, entries, extensions),
        3 => map(id, Body::Fail).parse(input),
        4 => publish(input, false),
        5 => success(Body::VoteRequest).parse(input),
        6 => success(Body::Vote).parse(input),
        7 => update(input),
        8 => success(Body::HandoverRequest).parse(input),
        10 => publish(input, true),
        _ => map(rest, |_| Body::Other(kind)).parse(input),
    }?;
    Ok((input, (header, body)))
}

fn gossip(input: &[u8], greeting: Greeting, entries: u16, extensions: u16) -> Parsed<'_, Body<'_>> {
    let parts = (count(gossip_entry, entries.into()), count(extension, extensions.into()));
    map(parts, |(entries, extensions)| {
        let extensions = extensions.into_iter().flatten().collect();
        Body::Gossip(Gossip { greeting, entries, extensions })
    })
    .parse(input)
}

fn gossip_entry(input: &[u8]) -> Parsed<'_, GossipEntry<'_>> {
    let (input, (id, pinged_unix_seconds, ponged_unix_seconds)) =
        (id, be_u32, be_u32).parse(input)?;
    let (input, (ip, port, bus_port)) = (ip, be_u16, be_u16).parse(input)?;
    let (input, (flags, tls_port, _)) = (flags, be_u16, be_u16).parse(input)?;
    let entry = GossipEntry {
        id,
        pinged_unix_seconds,
        ponged_unix_seconds,
        ip,
        port,
        bus_port,
        flags,
        tls_port,
    };
    Ok((input, entry))
}

fn parse_text<T: std::str::FromStr>(data: &[u8]) -> Option<T> {
    str::from_utf8(until_nul(data)).ok()?.parse().ok()
}

/// `None` for an extension of a later version.
fn extension(input: &[u8]) -> Parsed<'_, Option<Extension<'_>>> {
    let padded_len = verify(be_u32, |&len| len >= EXTENSION_HEADER_LEN && len % 8 == 0);
    let (input, (len, kind, _)) = (padded_len, be_u16, be_u16).parse(input)?;
    let (input, data) = take(len - EXTENSION_HEADER_LEN).parse(input)?;
    let extension = match kind {
        0 => Extension::Hostname(until_nul(data)),
        1 => Extension::HumanName(until_nul(data)),
        2 => {
            let (_, (id, ban_seconds)) = (id, be_u64).parse(data)?;
            Extension::Forgotten { id, ban_seconds }
        }
        3 => Extension::Shard(id(data)?.1),
        // Redis 8's extension 4 is a secret, which is no address.
        4 => return Ok((input, parse_text(data).map(Extension::ClientIpv4))),
        5 => return Ok((input, parse_text(data).map(Extension::ClientIpv6))),
        6 => Extension::ClientPort(be_u16(data)?.1),
        7 => Extension::ClientTlsPort(be_u16(data)?.1),
        8 => Extension::Zone(until_nul(data)),
        PROOF => Extension::Proof(offer(data)?.1),
        EXEMPTED => Extension::Exempted(id(data)?.1),
        DATA_REPORT => {
            let (_, (reign, offset, bits)) = (be_u64, be_u64, be_u8).parse(data)?;
            let (is_in_doubt, is_incomplete) = (bits & 1 != 0, bits & 2 != 0);
            let holding = Holding { reign, offset };
            Extension::DataReport(DataReport { holding, is_in_doubt, is_incomplete })
        }
        _ => return Ok((input, None)),
    };
    Ok((input, Some(extension)))
}

fn offer(input: &[u8]) -> Parsed<'_, Offer> {
    let proof_count = verify(be_u8, |&count| count <= PROOFS_MAX);
    let (input, (withheld, proof_count, challenge)) = (be_u8, proof_count, digest).parse(input)?;
    let (input, proofs) = count(digest, proof_count.into()).parse(input)?;
    Ok((input, Offer { challenge, is_withheld: withheld != 0, proofs }))
}

fn digest(input: &[u8]) -> Parsed<'_, Digest> {
    map_opt(take(DIGEST_LEN), |bytes: &[u8]| bytes.try_into().ok()).parse(input)
}

fn publish(input: &[u8], is_sharded: bool) -> Parsed<'_, Body<'_>> {
    let (input, (channel_len, message_len)) = (be_u32, be_u32).parse(input)?;
    let (input, (channel, message)) = (take(channel_len), take(message_len)).parse(input)?;
    Ok((input, Body::Publish { is_sharded, channel, message }))
}

fn update(input: &[u8]) -> Parsed<'_, Body<'_>> {
    let (input, (config_epoch, owner, slots)) = (be_u64, id, bitmap).parse(input)?;
    Ok((input, Body::Update { config_epoch, owner, slots }))
}

fn id(input: &[u8]) -> Parsed<'_, NodeId> {
    map_opt(take(NodeId::LEN), NodeId::parse).parse(input)
}

fn optional_id(input: &[u8]) -> Parsed<'_, Option<NodeId>> {
    match input.strip_prefix(&[0; NodeId::LEN]) {
        Some(input) => Ok((input, None)),
        None => map(id, Some).parse(input),
    }
}

fn bitmap(input: &[u8]) -> Parsed<'_, SlotSet> {
    map(take(BITMAP_LEN), SlotSet::from_bitmap).parse(input)
}

fn flags(input: &[u8]) -> Parsed<'_, Flags> {
    map(be_u16, Flags::from_bits_truncate).parse(input)
}

fn ip(input: &[u8]) -> Parsed<'_, &[u8]> {
    map(take(IP_LEN), until_nul).parse(input)
}

fn until_nul(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == 0).next().unwrap_or(text)
}

pub(crate) fn encode(header: &Header, body: &Body<'_>) -> Vec<u8> {
    let (entries, extensions, payload_len) = match body {
        Body::Gossip(gossip) => (gossip.entries.len(), gossip.extensions.len(), 64),
        Body::Publish { channel, message, .. } => (0, 0, 8 + channel.len() + message.len()),
        _ => (0, 0, 0),
    };
    let mut out = Vec::with_capacity(HEADER_LEN + entries * GOSSIP_ENTRY_LEN + payload_len);
    out.put_slice(SIGNATURE);
    out.put_u32(0);
    put_numbers(&mut out, &[VERSION, header.address.port, body.kind(), entries as u16]);
    [header.current_epoch, header.config_epoch, header.offset]
        .into_iter()
        .for_each(|number| out.put_u64(number));
    out.put_slice(header.sender.as_ref());
    header.slots.write_bitmap(&mut out);
    out.put_slice(header.primary.as_ref().map_or(&[0; NodeId::LEN], NodeId::as_ref));
    put_text(&mut out, header.address.ip.as_bytes(), IP_LEN);
    out.put_u16(extensions as u16);
    out.put_bytes(0, RESERVED_LEN);
    put_numbers(&mut out, &[header.address.tls_port, header.address.bus_port, header.flags.bits()]);
    out.put_slice(&[header.is_down.into(), header.marks.bits(), 0, 0]);
    put_body(&mut out, body);
    let len = out.len() as u32;
    out[4..8].copy_from_slice(&len.to_be_bytes());
    out
}

fn put_body(out: &mut Vec<u8>, body: &Body<'_>) {
    match body {
        Body::Gossip(gossip) => {
            for entry in &gossip.entries {
                put_gossip_entry(out, entry);
            }
            for extension in &gossip.extensions {
                put_extension(out, extension);
            }
        }
        Body::Fail(id) => out.put_slice(id.as_ref()),
        Body::Publish { channel, message, .. } => {
            for part in [channel, message] {
                out.put_u32(part.len() as u32);
            }
            for part in [channel, message] {
                out.put_slice(part);
            }
        }
        Body::Update { config_epoch, owner, slots } => {
            out.put_u64(*config_epoch);
            out.put_slice(owner.as_ref());
            slots.write_bitmap(out);
        }
        Body::VoteRequest | Body::Vote | Body::HandoverRequest | Body::Other(_) => {}
    }
}

fn put_gossip_entry(out: &mut Vec<u8>, entry: &GossipEntry<'_>) {
    out.put_slice(entry.id.as_ref());
    out.put_u32(entry.pinged_unix_seconds);
    out.put_u32(entry.ponged_unix_seconds);
    put_text(out, entry.ip, IP_LEN);
    put_numbers(out, &[entry.port, entry.bus_port, entry.flags.bits(), entry.tls_port, 0]);
}

fn put_extension(out: &mut Vec<u8>, extension: &Extension<'_>) {
    let (kind, mut data) = match extension {
        Extension::Hostname(text) => (0, [*text, b"\0"].concat()),
        Extension::HumanName(text) => (1, [*text, b"\0"].concat()),
        Extension::Forgotten { id, ban_seconds } => {
            (2, [id.as_ref(), &ban_seconds.to_be_bytes()].concat())
        }
        Extension::Shard(id) => (3, id.as_ref().to_vec()),
        Extension::ClientIpv4(ip) => (4, format!("{ip}\0").into()),
        Extension::ClientIpv6(ip) => (5, format!("{ip}\0").into()),
        Extension::ClientPort(port) => (6, port.to_be_bytes().into()),
        Extension::ClientTlsPort(port) => (7, port.to_be_bytes().into()),
        Extension::Zone(text) => (8, [*text, b"\0"].concat()),
        Extension::Proof(Offer { challenge, is_withheld, proofs }) => {
            let start = [u8::from(*is_withheld), proofs.len() as u8];
            (PROOF, [&start[..], challenge, proofs.as_flattened()].concat())
        }
        Extension::Exempted(id) => (EXEMPTED, id.as_ref().to_vec()),
        Extension::DataReport(DataReport { holding, is_in_doubt, is_incomplete }) => {
            let bits = [u8::from(*is_in_doubt) | u8::from(*is_incomplete) << 1];
            (
                DATA_REPORT,
                [&holding.reign.to_be_bytes()[..], &holding.offset.to_be_bytes(), &bits].concat(),
            )
        }
    };
    data.resize(data.len().next_multiple_of(8), 0);
    out.put_u32(EXTENSION_HEADER_LEN + data.len() as u32);
    put_numbers(out, &[kind, 0]);
    out.put_slice(&data);
}

fn put_numbers(out: &mut Vec<u8>, numbers: &[u16]) {
    for &number in numbers {
        out.extend_from_slice(&number.to_be_bytes());
    }
}

/// Fills a field of `len` bytes, of which the last is always zero.
fn put_text(out: &mut Vec<u8>, text: &[u8], len: usize) {
    let end = out.len() + len;
    out.extend_from_slice(&text[..text.len().min(len - 1)]);
    out.resize(end, 0);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn samples() -> Vec<(Header, Body<'static>)> {
        let [one, two] = [b'a', b'7'].map(|byte| NodeId::parse(&[byte; 40]).unwrap());
        let slots = SlotSet::from_bitmap(&[0x81; BITMAP_LEN]);
        let header = Header {
            sender: one,
            address: Address { ip: "::1".into(), port: 0x0102, tls_port: 0x0304, bus_port: 0x0506 },
            flags: Flags::REPLICA | Flags::MYSELF,
            primary: Some(two),
            current_epoch: 9,
            config_epoch: 8,
            slots: slots.clone(),
            offset: 7,
            is_down: true,
            marks: Marks::HAS_EXTENSIONS,
        };
        let entry = GossipEntry {
            id: two,
            pinged_unix_seconds: 1,
            ponged_unix_seconds: 2,
            ip: b"10.0.0.1",
            port: 3,
            bus_port: 4,
            flags: Flags::FAILED,
            tls_port: 5,
        };
        let extensions = vec![
            Extension::Hostname(b"8 bytes!"),
            Extension::HumanName(b"n"),
            Extension::Forgotten { id: two, ban_seconds: 60 },
            Extension::Shard(one),
            Extension::ClientIpv4([10, 0, 0, 1].into()),
            Extension::ClientIpv6(1.into()),
            Extension::ClientPort(1),
            Extension::ClientTlsPort(2),
            Extension::Zone(b"z"),
            Extension::Proof(Offer {
                challenge: [1; 32],
                is_withheld: true,
                proofs: vec![[2; 32]],
            }),
            Extension::Exempted(two),
            Extension::DataReport(DataReport {
                holding: Holding { reign: 3, offset: 4 },
                is_in_doubt: false,
                is_incomplete: true,
            }),
        ];
        let bodies = [
            Body::Gossip(Gossip { greeting: Greeting::Meet, entries: vec![entry; 2], extensions }),
            Body::Fail(two),
            Body::Publish { is_sharded: true, channel: b"news", message: b"\0\xff" },
            Body::VoteRequest,
            Body::Vote,
            Body::Update { config_epoch: 6, owner: two, slots },
            Body::HandoverRequest,
            Body::Other(9),
        ];
        bodies.map(|body| (header.clone(), body)).into()
    }

    #[test]
    fn every_kind_comes_back_and_only_when_whole() {
        for (header, body) in samples() {
            let bytes = encode(&header, &body);
            assert_eq!(bytes[2246..2256], [3, 4, 5, 6, 0, 18, 1, 4, 0, 0]);
            assert!((0..bytes.len()).all(|len| frame(&bytes[..len]) == Ok(None)));
            assert_eq!(decode(frame(&bytes).unwrap().unwrap()), Ok((header, body)));
        }
    }

    proptest! {
        #[test]
        fn damage_never_panics(
            sample in 0..8usize,
            edits in prop::collection::vec((prop_oneof![0..16usize, 2200..2760usize], any::<u8>()), 1..4),
        ) {
            let (header, body) = &samples()[sample];
            let mut bytes = encode(header, body);
            let len = bytes.len();
            for (offset, byte) in edits { bytes[offset % len] = byte; }
            if let Ok(Some(frame)) = frame(&bytes)
                && let Err(Malformed::Contents { offset, len }) = decode(frame)
            {
                prop_assert!(offset <= len);
            }
        }
    }
}
