//! Whether to believe a peer's certificate. webpki builds and checks the chain.

use std::io;

use der::asn1::{AnyRef, BitStringRef, ObjectIdentifier, OctetStringRef};
use der::{Decode, Encode, Sequence};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, ServerName,
    SignatureVerificationAlgorithm, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, RootCertStore,
    SignatureScheme,
};
use webpki::{EndEntityCert, KeyUsage};

use super::ends::invalid;
use super::{ClientCertificate, Settings, files};

const BASIC_CONSTRAINTS: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.19");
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
struct Body<'a> {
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
struct Extension<'a> {
    id: AnyRef<'a>,
    is_critical: Option<bool>,
    value: OctetStringRef<'a>,
}

/// A peer's own certificate, restated so that webpki takes it.
///
/// The usual `openssl` recipes make two kinds that OpenSSL accepts and webpki does not: version 1
/// certificates, and ones that are marked as an authority. So webpki is shown a copy of version 3
/// without that mark, and wherever it checks a signature on the copy, we check it on the original.
#[derive(Debug)]
pub(super) struct Leaf {
    copy: CertificateDer<'static>,
    copied_body: Vec<u8>,
    signed_body: Vec<u8>,
}

impl Leaf {
    pub(super) fn new(certificate: &[u8]) -> Result<Self, Error> {
        Self::restate(certificate).map_err(|_| CertificateError::BadEncoding.into())
    }

    fn restate(certificate: &[u8]) -> der::Result<Self> {
        let original = Certificate::from_der(certificate)?;
        let signed_body = original.body.to_der()?;
        let mut body = Body::from_der(&signed_body)?;
        body.version.get_or_insert(VERSION_3);
        if let Some(extensions) = &mut body.extensions {
            extensions.retain(|extension| extension.id != AnyRef::from(&BASIC_CONSTRAINTS));
        }
        let copied_body = body.to_der()?;
        let copy = Certificate { body: AnyRef::from_der(&copied_body)?, ..original }.to_der()?;
        Ok(Self { copy: copy.into(), copied_body, signed_body })
    }

    pub(super) fn der(&self) -> &CertificateDer<'static> {
        &self.copy
    }
}

/// An algorithm that checks a signature on a leaf's copy against the original.
#[derive(Debug)]
struct OnOriginal<'a> {
    algorithm: &'a dyn SignatureVerificationAlgorithm,
    leaf: &'a Leaf,
}

impl SignatureVerificationAlgorithm for OnOriginal<'_> {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let message =
            if message == self.leaf.copied_body { &self.leaf.signed_body } else { message };
        self.algorithm.verify_signature(key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.signature_alg_id()
    }
}

/// What is asked of a peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Demand {
    Nothing,
    ChainIfShown,
    Chain,
    ChainAndName,
}

#[derive(Debug)]
pub(super) struct Trust {
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
    demand: Demand,
}

impl Trust {
    pub(super) fn of_server(settings: &Settings, provider: &CryptoProvider) -> io::Result<Self> {
        let roots = files::authorities(settings)?;
        let demand = match settings.client_certificate {
            ClientCertificate::Unwanted => Demand::Nothing,
            _ if roots.is_empty() => return Err(invalid("checking clients needs an authority")),
            ClientCertificate::Optional => Demand::ChainIfShown,
            ClientCertificate::Required => Demand::Chain,
        };
        Ok(Self { roots, algorithms: provider.signature_verification_algorithms, demand })
    }

    pub(super) fn of_client(settings: &Settings, provider: &CryptoProvider) -> io::Result<Self> {
        let (roots, demand) = match files::authorities(settings)? {
            roots if settings.insecure => (roots, Demand::Nothing),
            roots if roots.is_empty() => (files::system_authorities()?, Demand::ChainAndName),
            roots => (roots, Demand::Chain),
        };
        Ok(Self { roots, algorithms: provider.signature_verification_algorithms, demand })
    }

    pub(super) fn checks_name(&self) -> bool {
        self.demand == Demand::ChainAndName
    }

    fn check_chain(
        &self,
        leaf: &Leaf,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
        usage: KeyUsage,
    ) -> Result<(), Error> {
        let algorithms: Vec<_> =
            self.algorithms.all.iter().map(|&algorithm| OnOriginal { algorithm, leaf }).collect();
        let algorithms: Vec<&dyn SignatureVerificationAlgorithm> =
            algorithms.iter().map(|algorithm| algorithm as _).collect();
        let roots = &self.roots.roots;
        let outcome = EndEntityCert::try_from(leaf.der()).and_then(|leaf| {
            leaf.verify_for_usage(&algorithms, roots, intermediates, now, usage, None, None)
                .map(drop)
        });
        Ok(outcome.map_err(|error| match error {
            webpki::Error::UnknownIssuer => CertificateError::UnknownIssuer,
            webpki::Error::CertExpired { .. } => CertificateError::Expired,
            webpki::Error::CertNotValidYet { .. } => CertificateError::NotValidYet,
            webpki::Error::InvalidSignatureForPublicKey => CertificateError::BadSignature,
            webpki::Error::RequiredEkuNotFoundContext(_) => CertificateError::InvalidPurpose,
            other => CertificateError::Other(OtherError(std::sync::Arc::new(other))),
        })?)
    }
}

/// Both kinds of verifier check alike that the peer holds its certificate's key.
macro_rules! check_handshake_signatures {
    ($($name:ident),*) => {
        $(fn $name(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            crypto::$name(message, Leaf::new(certificate)?.der(), signature, &self.algorithms)
        })*

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let leaf = Leaf::new(certificate)?;
        if self.demand != Demand::Nothing {
            self.check_chain(&leaf, intermediates, now, KeyUsage::server_auth())?;
        }
        if self.checks_name() {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(leaf.der())?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    check_handshake_signatures!(verify_tls12_signature, verify_tls13_signature);
}

impl ClientCertVerifier for Trust {
    fn client_auth_mandatory(&self) -> bool {
        self.demand != Demand::ChainIfShown
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check_chain(&Leaf::new(certificate)?, intermediates, now, KeyUsage::client_auth())?;
        Ok(ClientCertVerified::assertion())
    }

    check_handshake_signatures!(verify_tls12_signature, verify_tls13_signature);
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
            let leaf = Leaf::new(&whole).unwrap();
            assert_eq!(leaf.der()[..], certificate(&expected));
            assert_eq!((leaf.signed_body, leaf.copied_body), (original, expected));
            assert!((0..whole.len()).all(|len| Leaf::new(&whole[..len]).is_err()));
        }
    }
}
