//! Whether to believe a peer's certificate. webpki builds and checks the chain.

use std::{io, ptr};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, ServerName,
    SignatureVerificationAlgorithm, TrustAnchor, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme, crypto};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};

use super::certificate::{self, Restated};
use super::constraints::Constraints;
use super::curves::ALGORITHMS;
use super::ends::invalid;
use super::files::{self, Peers};
use super::{CertificateSummary, ClientCertificate, Settings, refusal};

/// How many of the certificates that a peer sends beside its own are looked at.
const INTERMEDIATES_MAX: usize = 64;

/// The authorities that are trusted.
#[derive(Debug, Default)]
pub(super) struct Authorities {
    anchors: Vec<TrustAnchor<'static>>,
    /// For each anchor, the name constraints that were taken out of it.
    constraints: Vec<Constraints>,
    first_to_expire: Option<CertificateSummary>,
}

impl Authorities {
    pub(super) fn add(&mut self, certificate: &CertificateDer<'_>) -> Result<(), webpki::Error> {
        let mut anchor = webpki::anchor_from_trusted_cert(certificate)?.to_owned();
        let mut constraints = Constraints::default();
        if let Some(all) = &mut anchor.name_constraints {
            *all =
                constraints.take_from(all).or(Err(webpki::Error::MalformedNameConstraint))?.into();
        }
        self.anchors.push(anchor);
        self.constraints.push(constraints);
        let both = self.first_to_expire.take().into_iter().chain(certificate::summary(certificate));
        self.first_to_expire = both.min_by_key(|summary| *summary.valid_unix_seconds.end());
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.anchors.is_empty()
    }
}

/// The certificates that a peer has sent, its own first.
#[derive(Debug)]
struct Chain(Vec<Restated>);

impl Chain {
    fn new(leaf: &[u8], intermediates: &[CertificateDer<'_>]) -> Result<Self, Error> {
        let (mut all, sent) = (vec![Restated::leaf(leaf)?], intermediates.iter());
        for next in sent.take(INTERMEDIATES_MAX).filter_map(|it| Restated::intermediate(it)) {
            // A copy must stand for one original. If two had the same, a peer could have the
            // signature checked on the real one and the constraints on one that it has edited.
            if all.iter().all(|other| other.copied_body != next.copied_body) {
                all.push(next);
            }
        }
        Ok(Self(all))
    }

    /// Checks a path that webpki has found good against the constraints that it was not shown.
    fn keeps_to_constraints(
        &self,
        path: &VerifiedPath<'_>,
        authorities: &Authorities,
    ) -> Option<bool> {
        let mut members = vec![&self.0[0]];
        for copy in path.intermediate_certificates() {
            members.push(self.0.iter().find(|it| *it.der() == copy.der())?);
        }
        let anchor = authorities.anchors.iter().position(|it| ptr::eq(it, path.anchor()))?;
        let issuers = members[1..].iter().map(|issuer| &issuer.constraints);
        for (at, constraints) in issuers.chain([&authorities.constraints[anchor]]).enumerate() {
            for below in &members[..=at] {
                if !constraints.is_empty() && !constraints.allow(&below.names().ok()?) {
                    return Some(false);
                }
            }
        }
        Some(true)
    }
}

/// An algorithm that checks a signature on a certificate's copy against the original.
#[derive(Debug)]
struct OnOriginal<'a> {
    algorithm: &'a dyn SignatureVerificationAlgorithm,
    chain: &'a Chain,
}

impl SignatureVerificationAlgorithm for OnOriginal<'_> {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let copy =
            self.chain.0.iter().find(|it| it.copied_body == message).ok_or(InvalidSignature)?;
        self.algorithm.verify_signature(key, &copy.signed_body, signature)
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
    authorities: Authorities,
    demand: Demand,
}

impl Trust {
    pub(super) fn of_server(settings: &Settings) -> io::Result<Self> {
        let demand = match settings.client_certificate {
            ClientCertificate::Unwanted => Demand::Nothing,
            ClientCertificate::Optional => Demand::ChainIfShown,
            ClientCertificate::Required => Demand::Chain,
        };
        if demand != Demand::Nothing && !names_authorities(settings) {
            return Err(invalid("checking clients needs an authority"));
        }
        let authorities = files::authorities(settings, Peers::Clients, demand != Demand::Nothing)?;
        Ok(Self { authorities, demand })
    }

    pub(super) fn of_client(settings: &Settings) -> io::Result<Self> {
        let named = files::authorities(settings, Peers::Servers, !settings.insecure)?;
        let (authorities, demand) = if settings.insecure {
            (named, Demand::Nothing)
        } else if names_authorities(settings) {
            (named, Demand::Chain)
        } else {
            (files::system_authorities()?, Demand::ChainAndName)
        };
        Ok(Self { authorities, demand })
    }

    pub(super) fn checks_name(&self) -> bool {
        self.demand == Demand::ChainAndName
    }

    /// Of the authorities that the settings name.
    pub(super) fn first_to_expire(&self) -> Option<CertificateSummary> {
        self.authorities.first_to_expire.clone().filter(|_| !self.checks_name())
    }

    fn check_chain(&self, chain: &Chain, now: UnixTime, usage: KeyUsage) -> Result<(), Error> {
        let algorithms: Vec<_> =
            ALGORITHMS.all.iter().map(|&algorithm| OnOriginal { algorithm, chain }).collect();
        let algorithms: Vec<&dyn SignatureVerificationAlgorithm> =
            algorithms.iter().map(|algorithm| algorithm as _).collect();
        let intermediates: Vec<_> = chain.0[1..].iter().map(|it| it.der().clone()).collect();
        let check_path =
            |path: &VerifiedPath<'_>| match chain.keeps_to_constraints(path, &self.authorities) {
                Some(true) => Ok(()),
                _ => Err(webpki::Error::NameConstraintViolation),
            };
        let leaf = EndEntityCert::try_from(chain.0[0].der()).map_err(refusal::of_chain)?;
        let anchors = &self.authorities.anchors;
        leaf.verify_for_usage(
            &algorithms,
            anchors,
            &intermediates,
            now,
            usage,
            None,
            Some(&check_path),
        )
        .map(drop)
        .map_err(refusal::of_chain)
    }
}

fn names_authorities(settings: &Settings) -> bool {
    settings.ca_file.is_some() || settings.ca_dir.is_some()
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
            crypto::$name(message, Restated::leaf(certificate)?.der(), signature, &ALGORITHMS)
        })*

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            ALGORITHMS.supported_schemes()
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
        let chain = Chain::new(certificate, intermediates)?;
        if self.demand != Demand::Nothing {
            self.check_chain(&chain, now, KeyUsage::server_auth())?;
        }
        if self.checks_name() {
            let leaf = ParsedCertificate::try_from(chain.0[0].der())?;
            rustls::client::verify_server_name(&leaf, name)?;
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
        self.check_chain(&Chain::new(certificate, intermediates)?, now, KeyUsage::client_auth())?;
        Ok(ClientCertVerified::assertion())
    }

    check_handshake_signatures!(verify_tls12_signature, verify_tls13_signature);
}
