//! Reading X.509 certificates, and restating those that OpenSSL accepts and webpki would not.

use der::asn1::{AnyRef, BitStringRef, GeneralizedTime, ObjectIdentifier, OctetStringRef, UtcTime};
use der::{Decode, Encode, Reader, Sequence, SliceReader, Tag, Tagged};
use rustls::pki_types::{CertificateDer, alg_id};
use rustls::{CertificateError, Error};

use super::constraints::{Constraints, HOST_TAG, Name};
use super::{CertificateSummary, PeerNames};

const COMMON_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.4.3");
const EMAIL_ADDRESS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.1");
const ALTERNATIVE_NAMES: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.17");
pub(super) const BASIC_CONSTRAINTS: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.19");
const NAME_CONSTRAINTS: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.30");
const POLICIES: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.32");
/// X.509 counts its versions from 0.
const VERSION_3: u8 = 2;

/// An X.509 certificate, as RFC 5280 lays it out. What we do not change stays an `AnyRef`, so that it
/// keeps its bytes and is left for webpki to judge.
#[derive(Sequence)]
struct Certificate<'a> {
    body: AnyRef<'a>,
    algorithm: AnyRef<'a>,
    signature: AnyRef<'a>,
}

/// The part of a certificate that is signed.
#[derive(Sequence)]
pub(super) struct Body<'a> {
    #[asn1(context_specific = "0", optional = "true")]
    version: Option<u8>,
    serial_number: AnyRef<'a>,
    algorithm: AnyRef<'a>,
    issuer: AnyRef<'a>,
    validity: AnyRef<'a>,
    subject: AnyRef<'a>,
    public_key: AnyRef<'a>,
    #[asn1(context_specific = "1", tag_mode = "IMPLICIT", optional = "true")]
    issuer_id: Option<BitStringRef<'a>>,
    #[asn1(context_specific = "2", tag_mode = "IMPLICIT", optional = "true")]
    subject_id: Option<BitStringRef<'a>>,
    #[asn1(context_specific = "3", optional = "true")]
    extensions: Option<Vec<Extension<'a>>>,
}

#[derive(Sequence)]
pub(super) struct Extension<'a> {
    id: AnyRef<'a>,
    is_critical: Option<bool>,
    value: OctetStringRef<'a>,
}

impl Extension<'_> {
    fn is(&self, id: ObjectIdentifier) -> bool {
        self.id == AnyRef::from(&id)
    }

    pub(super) fn contents(&self) -> der::Result<&[u8]> {
        Ok(AnyRef::from_der(self.value.as_bytes())?.value())
    }
}

/// The DER values that follow each other in `bytes`, as those inside a sequence or a set do.
pub(super) fn values(bytes: &[u8]) -> der::Result<Vec<AnyRef<'_>>> {
    let (mut reader, mut values) = (SliceReader::new(bytes)?, Vec::new());
    while !reader.is_finished() {
        values.push(reader.decode()?);
    }
    Ok(values)
}

impl<'a> Body<'a> {
    fn of(certificate: &'a [u8]) -> der::Result<Self> {
        Certificate::from_der(certificate)?.body.decode_as()
    }

    pub(super) fn extension(&self, id: ObjectIdentifier) -> Option<&Extension<'a>> {
        self.extensions.iter().flatten().find(|it| it.is(id))
    }

    /// Whether it is self-issued and of version 1, which has no extensions.
    pub(super) fn is_old_root(&self) -> bool {
        self.version.is_none() && self.issuer == self.subject
    }

    /// The texts that its subject has for an attribute.
    fn subject_texts(&self, id: ObjectIdentifier) -> der::Result<Vec<&'a [u8]>> {
        let mut texts = Vec::new();
        for part in values(self.subject.value())? {
            for attribute in values(part.value())? {
                if let [its_id, text] = values(attribute.value())?[..]
                    && its_id == AnyRef::from(&id)
                {
                    texts.push(text.value());
                }
            }
        }
        Ok(texts)
    }

    fn has_host_name(&self) -> der::Result<bool> {
        let Some(names) = self.extension(ALTERNATIVE_NAMES) else { return Ok(false) };
        Ok(values(names.contents()?)?.iter().any(|name| name.tag().octet() == HOST_TAG))
    }

    fn alternative_names(&self) -> der::Result<Vec<Name>> {
        let mut names = Vec::new();
        for extension in self.extensions.iter().flatten().filter(|it| it.is(ALTERNATIVE_NAMES)) {
            names.extend(values(extension.contents()?)?.into_iter().filter_map(Name::of));
        }
        Ok(names)
    }
}

/// The contents of the name of a certificate's issuer.
pub(super) fn issuer(signed_body: &[u8]) -> der::Result<&[u8]> {
    Ok(Body::from_der(signed_body)?.issuer.value())
}

/// A certificate's serial number and dates.
pub(super) fn summary(certificate: &[u8]) -> Option<CertificateSummary> {
    let body = Body::of(certificate).ok()?;
    let unix_seconds = |time: AnyRef<'_>| {
        let duration = match time.tag() {
            Tag::UtcTime => time.decode_as::<UtcTime>().ok()?.to_unix_duration(),
            _ => time.decode_as::<GeneralizedTime>().ok()?.to_unix_duration(),
        };
        i64::try_from(duration.as_secs()).ok()
    };
    let [first, last] = values(body.validity.value()).ok()?[..] else { return None };
    // DER puts a zero byte before a positive number whose top bit is set.
    let ([0, serial @ ..] | serial) = body.serial_number.value();
    let digits: String = serial.iter().map(|byte| format!("{byte:02X}")).collect();
    Some(CertificateSummary {
        serial: if digits.is_empty() { "0".into() } else { digits },
        valid_unix_seconds: unix_seconds(first)?..=unix_seconds(last)?,
    })
}

/// The names by which a certificate's holder may be known.
pub(super) fn peer_names(certificate: &[u8]) -> der::Result<PeerNames> {
    let (body, mut names) = (Body::of(certificate)?, PeerNames::default());
    names.common_name = body.subject_texts(COMMON_NAME)?.first().map(|text| text.to_vec());
    for name in body.alternative_names()? {
        if let Name::Uri(uri) = name {
            names.uris.push(uri);
        }
    }
    Ok(names)
}

/// A certificate's public key, if that is an uncompressed point of P-256 or P-384.
pub(super) fn public_point(certificate: &[u8]) -> Option<&[u8]> {
    let body = Body::of(certificate).ok()?;
    let [algorithm, key] = values(body.public_key.value()).ok()?[..] else { return None };
    let is_known =
        [alg_id::ECDSA_P256, alg_id::ECDSA_P384].iter().any(|id| **id == *algorithm.value());
    let point = key.decode_as::<BitStringRef<'_>>().ok()?.as_bytes()?;
    (is_known && point.starts_with(&[4])).then_some(point)
}

/// A certificate, restated so that webpki takes it. webpki is shown the copy, and wherever it checks a
/// signature on that, we check it on the original.
///
/// | The copy | Because |
/// | --- | --- |
/// | of a leaf is of version 3, and not marked as an authority | The usual `openssl` recipes make the other kinds. |
/// | has no `certificatePolicies` | webpki refuses them if they are critical. Any policy will do for us. |
/// | has no constraints on URIs and directory names | webpki refuses all such names under them. We enforce them instead. |
#[derive(Debug)]
pub(super) struct Restated {
    copy: CertificateDer<'static>,
    pub(super) copied_body: Vec<u8>,
    pub(super) signed_body: Vec<u8>,
    /// What the copy lacks of its name constraints.
    pub(super) constraints: Constraints,
}

impl Restated {
    /// A peer's own certificate.
    pub(super) fn leaf(certificate: &[u8]) -> Result<Self, Error> {
        Self::new(certificate, true).map_err(|_| CertificateError::BadEncoding.into())
    }

    /// One that a peer sends to link its own to an authority.
    pub(super) fn intermediate(certificate: &[u8]) -> Option<Self> {
        Self::new(certificate, false).ok()
    }

    fn new(certificate: &[u8], is_leaf: bool) -> der::Result<Self> {
        let original = Certificate::from_der(certificate)?;
        let signed_body = original.body.to_der()?;
        let rest;
        let (mut body, mut constraints) = (Body::from_der(&signed_body)?, Constraints::default());
        if is_leaf {
            body.version.get_or_insert(VERSION_3);
        }
        if let Some(extensions) = &mut body.extensions {
            extensions.retain(|it| !(it.is(POLICIES) || (is_leaf && it.is(BASIC_CONSTRAINTS))));
            // The extension stays even if it is then empty, so webpki refuses a second one.
            if let Some(extension) = extensions.iter_mut().find(|it| it.is(NAME_CONSTRAINTS)) {
                let contents = constraints.take_from(extension.contents()?)?;
                rest = AnyRef::new(Tag::Sequence, &contents)?.to_der()?;
                extension.value = OctetStringRef::new(&rest)?;
            }
        }
        let copied_body = body.to_der()?;
        let copy = Certificate { body: AnyRef::from_der(&copied_body)?, ..original }.to_der()?;
        Ok(Self { copy: copy.into(), copied_body, signed_body, constraints })
    }

    pub(super) fn der(&self) -> &CertificateDer<'static> {
        &self.copy
    }

    /// Its names that webpki does not hold to constraints: its URIs and directory names, and those in
    /// its subject. As in OpenSSL, a leaf's common name may count as a host name if it has no other.
    pub(super) fn names(&self, is_leaf: bool) -> der::Result<Vec<Name>> {
        let body = Body::from_der(&self.signed_body)?;
        let mut names = body.alternative_names()?;
        if !body.subject.value().is_empty() {
            names.push(Name::Directory(body.subject.to_der()?));
        }
        names.extend(body.subject_texts(EMAIL_ADDRESS)?.iter().map(|it| Name::Email(it.to_vec())));
        if is_leaf && !body.has_host_name()? {
            names.extend(body.subject_texts(COMMON_NAME)?.into_iter().filter_map(Name::of_host));
        }
        Ok(names)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A short DER value.
    fn value(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
        let contents = parts.concat();
        [&[tag, contents.len() as u8], &contents[..]].concat()
    }

    fn body(version: &[u8], extensions: &[u8]) -> Vec<u8> {
        value(0x30, &[version, b"\x02\x01\x07", &b"\x30\x00".repeat(5), extensions])
    }

    fn certificate(body: &[u8]) -> Vec<u8> {
        value(0x30, &[body, b"\x30\x00", b"\x03\x02\x00\xff"])
    }

    #[test]
    fn a_copy_differs_only_in_its_version_and_its_authority_mark() {
        let version_3 = b"\xa0\x03\x02\x01\x02";
        let mark = b"\x30\x0f\x06\x03\x55\x1d\x13\x01\x01\xff\x04\x05\x30\x03\x01\x01\xff";
        let critical = b"\x30\x0a\x06\x03\x55\x1d\x0f\x01\x01\xff\x04\x00";
        let plain = b"\x30\x07\x06\x03\x55\x1d\x11\x04\x00";
        let with = |list: &[&[u8]]| body(version_3, &value(0xa3, &[&value(0x30, list)]));
        for (original, expected) in [
            (body(b"", b""), body(version_3, b"")),
            (with(&[critical, mark, plain]), with(&[critical, plain])),
            (with(&[plain]), with(&[plain])),
        ] {
            let whole = certificate(&original);
            let leaf = Restated::leaf(&whole).unwrap();
            assert_eq!(leaf.der()[..], certificate(&expected));
            assert_eq!((leaf.signed_body, leaf.copied_body), (original, expected));
            assert!((0..whole.len()).all(|len| Restated::leaf(&whole[..len]).is_err()));
        }
    }
}
