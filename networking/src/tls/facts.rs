//! What a program may want to know of a certificate.

use std::ops::RangeInclusive;

/// Which certificate this is, and for how long it is good.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CertificateSummary {
    /// Its serial number, in upper-case hexadecimal.
    pub serial: String,
    /// From when until when it is valid.
    pub valid_unix_seconds: RangeInclusive<i64>,
}

/// The certificates that an end was made from.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summaries {
    /// That of its identity.
    pub own: Option<CertificateSummary>,
    /// Of the authorities that its settings name, the first to expire.
    pub authority: Option<CertificateSummary>,
}

/// The names in a peer's certificate.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerNames {
    /// The first `CN` of its subject, whole, even if that has a zero byte.
    pub common_name: Option<Vec<u8>>,
    /// The URIs among its subject alternative names, such as a SPIFFE ID.
    pub uris: Vec<Vec<u8>>,
}
