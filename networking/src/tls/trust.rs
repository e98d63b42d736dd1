//! Whether to believe a peer's certificate. webpki builds and checks the chain.

use std::cell::Cell;
use std::sync::Arc;
use std::{io, ptr};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, ServerName,
    SignatureVerificationAlgorithm, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme, crypto};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};

use super::authorities::Authorities;
use super::certificate::Restated;
use super::curves::ALGORITHMS;
use super::ends::invalid;
use super::files::{self, Peers};
use super::refusal::{self, Flaw};
use super::{CertificateSummary, ClientCertificate, Settings, uses};

/// How many of the certificates that a peer sends beside its own are looked at.
const INTERMEDIATES_MAX: usize = 64;

/// A peer's own certificate, and then those that may link it to a root.
#[derive(Debug)]
struct Chain(Vec<Arc<Restated>>);

impl Chain {
    fn new(
        leaf: &[u8],
        sent: &[CertificateDer<'_>],
        authorities: &Authorities,
    ) -> Result<Self, Error> {
        let mut all = vec![Arc::new(Restated::leaf(leaf)?)];
        let sent = sent.iter().take(INTERMEDIATES_MAX).filter_map(|it| Restated::intermediate(it));
        for next in authorities.intermediates.iter().cloned().chain(sent.map(Arc::new)) {
            // A copy must stand for one original. If two had the same, a peer could have the
            // signature checked on the real one and the constraints on one that it has edited.
            if all.iter().all(|other| other.copied_body != next.copied_body) {
                all.push(next);
            }
        }
        Ok(Self(all))
    }

    /// Checks a path that webpki has found good against all that it was not shown, or does not read.
    fn check_path(
        &self,
        path: &VerifiedPath<'_>,
        authorities: &Authorities,
        peers: Peers,
    ) -> Result<(), Flaw> {
        let mut members = vec![&self.0[0]];
        for copy in path.intermediate_certificates() {
            members.push(self.0.iter().find(|it| *it.der() == copy.der()).ok_or(Flaw::Issuer)?);
        }
        let place = authorities.anchors.iter().position(|it| ptr::eq(it, path.anchor()));
        let root = &authorities.roots[place.ok_or(Flaw::Issuer)?];
        let leaf = &members[0].signed_body;
        if uses::suits_peer(leaf, peers) != Ok(true) {
            return Err(Flaw::KeyUsage);
        }
        let issuers = members[1..].iter().map(|it| (&it.signed_body, &it.constraints));
        let issuers = issuers.chain([(&root.signed_body, &root.constraints)]);
        for (depth, (issuer, constraints)) in issuers.enumerate() {
            if authorities.rejected.contains(issuer) {
                return Err(Flaw::Rejected);
            }
            // A peer's own certificate may be trusted as it is, without being an authority.
            if issuer != leaf && uses::may_issue(issuer, depth, peers) != Ok(true) {
                return Err(Flaw::Issuer);
            }
            let is_allowed = |(at, below): (usize, &&Arc<Restated>)| {
                below.names(at == 0).is_ok_and(|names| constraints.allow(&names))
            };
            if !constraints.is_empty() && !members[..=depth].iter().enumerate().all(is_allowed) {
                return Err(Flaw::Name);
            }
        }
        Ok(())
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

    fn check_chain(&self, chain: &Chain, now: UnixTime, peers: Peers) -> Result<(), Error> {
        let usage = match peers {
            Peers::Clients => KeyUsage::client_auth(),
            Peers::Servers => KeyUsage::server_auth(),
        };
        let algorithms: Vec<_> =
            ALGORITHMS.all.iter().map(|&algorithm| OnOriginal { algorithm, chain }).collect();
        let algorithms: Vec<&dyn SignatureVerificationAlgorithm> =
            algorithms.iter().map(|algorithm| algorithm as _).collect();
        let intermediates: Vec<_> = chain.0[1..].iter().map(|it| it.der().clone()).collect();
        let flaw = Cell::new(None);
        let check_path = |path: &VerifiedPath<'_>| {
            chain.check_path(path, &self.authorities, peers).map_err(|found| {
                flaw.set(Some(found));
                webpki::Error::UnknownIssuer
            })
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
        .map_err(|error| flaw.get().map_or_else(|| refusal::of_chain(error), Error::from))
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
        let chain = Chain::new(certificate, intermediates, &self.authorities)?;
        if self.demand != Demand::Nothing {
            self.check_chain(&chain, now, Peers::Servers)?;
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
        let chain = Chain::new(certificate, intermediates, &self.authorities)?;
        self.check_chain(&chain, now, Peers::Clients)?;
        Ok(ClientCertVerified::assertion())
    }

    check_handshake_signatures!(verify_tls12_signature, verify_tls13_signature);
}
