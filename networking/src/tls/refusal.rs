//! Why a handshake failed, in words that say what to mend.

use std::sync::Arc;
use std::{fmt, io};

use rustls::{CertificateError, Error, OtherError, PeerMisbehaved};

/// A reason for which rustls has no name.
#[derive(Debug)]
struct Reason(String);

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Reason {}

/// What we have against a chain that webpki takes.
#[derive(Debug, Clone, Copy)]
pub(super) enum Flaw {
    KeyUsage,
    Issuer,
    Rejected,
    Name,
}

impl From<Flaw> for Error {
    fn from(flaw: Flaw) -> Self {
        let reason = match flaw {
            Flaw::KeyUsage => "its keyUsage does not allow a handshake",
            Flaw::Issuer => {
                "an issuer's basicConstraints, keyUsage or extendedKeyUsage do not let it sign this"
            }
            Flaw::Rejected => "the trust settings of an issuer rule out this use",
            Flaw::Name => "it has a name that its authority's nameConstraints do not allow",
        };
        CertificateError::Other(OtherError(Arc::new(Reason(reason.into())))).into()
    }
}

/// What webpki has against a chain of certificates.
pub(super) fn of_chain(error: webpki::Error) -> Error {
    let reason = match error {
        webpki::Error::UnknownIssuer => return CertificateError::UnknownIssuer.into(),
        webpki::Error::CertExpired { .. } => return CertificateError::Expired.into(),
        webpki::Error::CertNotValidYet { .. } => return CertificateError::NotValidYet.into(),
        webpki::Error::InvalidSignatureForPublicKey => {
            return CertificateError::BadSignature.into();
        }
        webpki::Error::RequiredEkuNotFoundContext(_) => {
            return CertificateError::InvalidPurpose.into();
        }
        webpki::Error::UnsupportedSignatureAlgorithmContext(_) => {
            "it is signed with an algorithm that is not supported, such as SHA-1".into()
        }
        webpki::Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => {
            "its authority's key is not RSA, P-256, P-384, P-521 or Ed25519".into()
        }
        webpki::Error::UnsupportedCriticalExtension => {
            "it has a critical extension that is not supported, such as policyConstraints".into()
        }
        webpki::Error::NameConstraintViolation => return Flaw::Name.into(),
        other => other.to_string(),
    };
    CertificateError::Other(OtherError(Arc::new(Reason(reason)))).into()
}

pub(super) fn explain(error: &Error) -> String {
    match error {
        Error::InvalidCertificate(CertificateError::Other(reason)) => {
            format!("invalid peer certificate: {reason}")
        }
        // The name cannot be mended on the way in, since both ends sign what was sent.
        Error::PeerMisbehaved(PeerMisbehaved::ServerNameMustContainOneHostName) => {
            "the server name that the client asks for (SNI) is not a host name; it must be sent \
             without a port, or not at all"
                .into()
        }
        other => other.to_string(),
    }
}

/// The same for the error of a blocking handshake, which may be the socket's.
pub(super) fn explained(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(inner) => io::Error::new(error.kind(), explain(inner)),
        None => error,
    }
}
