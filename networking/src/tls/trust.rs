//! Whether to believe a peer's certificate. webpki builds and checks the chain.

use std::io;

use pkcs8::der::asn1::{AnyRef, ObjectIdentifier};
use pkcs8::der::{self, Decode, Encode, Reader, SliceReader, Tag, TagNumber, Tagged};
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

const VERSION: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber::N0 };
const EXTENSIONS: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber::N3 };
const BASIC_CONSTRAINTS: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.19");
/// The field that says "X.509 version 3".
const VERSION_3: &[u8] = &[0xa0, 3, 2, 1, 2];

/// A peer's own certificate, restated so that webpki takes it.
///
/// The usual `openssl` recipes make two kinds that OpenSSL accepts and webpki does not: version 1
/// certificates, and ones that are marked as an authority. So webpki is shown a copy of version 3
/// without that mark, and wherever it checks a signature on the copy, we check it on the original.
#[derive(Debug)]
pub(super) struct Leaf<'a> {
    copy: CertificateDer<'static>,
    copied_body: Vec<u8>,
    signed_body: &'a [u8],
}

/// The encoded elements inside a constructed value.
fn elements(encoded: &[u8], tag: Tag) -> der::Result<Vec<&[u8]>> {
    let value = AnyRef::from_der(encoded)?;
    value.tag().assert_eq(tag)?;
    let mut reader = SliceReader::new(value.value())?;
    let mut elements = Vec::new();
    while !reader.is_finished() {
        elements.push(reader.tlv_bytes()?);
    }
    Ok(elements)
}

fn constructed(tag: Tag, elements: &[&[u8]]) -> der::Result<Vec<u8>> {
    AnyRef::new(tag, &elements.concat())?.to_der()
}

fn without_authority_mark(field: &[u8]) -> der::Result<Vec<u8>> {
    let [list] = elements(field, EXTENSIONS)?[..] else { return Err(EXTENSIONS.value_error()) };
    let (mut extensions, mark) = (elements(list, Tag::Sequence)?, BASIC_CONSTRAINTS.to_der()?);
    extensions.retain(|it| !AnyRef::from_der(it).is_ok_and(|it| it.value().starts_with(&mark)));
    constructed(EXTENSIONS, &[&constructed(Tag::Sequence, &extensions)?])
}

impl<'a> Leaf<'a> {
    pub(super) fn new(certificate: &'a [u8]) -> Result<Self, Error> {
        Self::restate(certificate).map_err(|_| CertificateError::BadEncoding.into())
    }

    fn restate(certificate: &'a [u8]) -> der::Result<Self> {
        let [signed_body, algorithm, signature] = elements(certificate, Tag::Sequence)?[..] else {
            return Err(Tag::Sequence.value_error());
        };
        let (mut fields, extensions) = (elements(signed_body, Tag::Sequence)?, &mut Vec::new());
        if fields.first().is_some_and(|field| field[0] != VERSION.octet()) {
            fields.insert(0, VERSION_3);
        }
        if let Some(field) = fields.last_mut().filter(|field| field[0] == EXTENSIONS.octet()) {
            *extensions = without_authority_mark(field)?;
            *field = extensions;
        }
        let copied_body = constructed(Tag::Sequence, &fields)?;
        let copy = constructed(Tag::Sequence, &[&copied_body, algorithm, signature])?.into();
        Ok(Self { copy, copied_body, signed_body })
    }

    pub(super) fn der(&self) -> &CertificateDer<'static> {
        &self.copy
    }
}

/// An algorithm that checks a signature on a leaf's copy against the original.
#[derive(Debug)]
struct OnOriginal<'a>(&'a dyn SignatureVerificationAlgorithm, &'a Leaf<'a>);

impl SignatureVerificationAlgorithm for OnOriginal<'_> {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let message = if message == self.1.copied_body { self.1.signed_body } else { message };
        self.0.verify_signature(key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.0.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.0.signature_alg_id()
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
        leaf: &Leaf<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
        usage: KeyUsage,
    ) -> Result<(), Error> {
        let algorithms: Vec<_> =
            self.algorithms.all.iter().map(|&algorithm| OnOriginal(algorithm, leaf)).collect();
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
