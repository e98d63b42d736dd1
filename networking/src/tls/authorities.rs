//! The certificates that a CA file or folder holds, each in its role.

use std::sync::Arc;

use rustls::pki_types::{CertificateDer, TrustAnchor};

use super::CertificateSummary;
use super::certificate::{self, Restated};
use super::constraints::Constraints;

/// The end of a chain. webpki knows only its name, its key and some of its name constraints.
#[derive(Debug)]
pub(super) struct Root {
    pub(super) signed_body: Vec<u8>,
    /// The name constraints that were taken out of its anchor.
    pub(super) constraints: Constraints,
}

/// A stored certificate that has been read.
pub(super) struct Candidate {
    anchor: TrustAnchor<'static>,
    restated: Restated,
    summary: Option<CertificateSummary>,
    /// Its trust settings allow it to vouch for this kind of peer.
    is_allowed: bool,
}

impl Candidate {
    pub(super) fn new(der: &CertificateDer<'_>, is_allowed: bool) -> Result<Self, webpki::Error> {
        webpki::anchor_from_trusted_cert(der)?;
        let restated = Restated::intermediate(der).ok_or(webpki::Error::BadDer)?;
        let anchor = webpki::anchor_from_trusted_cert(restated.der())?.to_owned();
        Ok(Self { anchor, restated, summary: certificate::summary(der), is_allowed })
    }
}

#[derive(Debug, Default)]
pub(super) struct Authorities {
    pub(super) anchors: Vec<TrustAnchor<'static>>,
    /// One for each anchor.
    pub(super) roots: Vec<Root>,
    /// Stored certificates whose issuer is stored too. A chain goes on through them, so that it keeps
    /// to that issuer's limits.
    pub(super) intermediates: Vec<Arc<Restated>>,
    /// The signed bodies of those whose trust settings rule them out, also if a peer sends them.
    pub(super) rejected: Vec<Vec<u8>>,
    pub(super) first_to_expire: Option<CertificateSummary>,
}

impl Authorities {
    pub(super) fn new(candidates: Vec<Candidate>) -> Self {
        let subjects: Vec<_> = candidates.iter().map(|it| it.anchor.subject.to_vec()).collect();
        let allowed = candidates.iter().filter(|it| it.is_allowed);
        let summaries = allowed.filter_map(|it| it.summary.clone());
        let first_to_expire = summaries.min_by_key(|summary| *summary.valid_unix_seconds.end());
        let mut authorities = Self { first_to_expire, ..Self::default() };
        for Candidate { anchor, restated, is_allowed, .. } in candidates {
            let has_stored_issuer =
                certificate::issuer(&restated.signed_body).is_ok_and(|issuer| {
                    issuer != &anchor.subject[..]
                        && subjects.iter().any(|subject| subject == issuer)
                });
            if !is_allowed {
                authorities.rejected.push(restated.signed_body);
            } else if has_stored_issuer {
                authorities.intermediates.push(Arc::new(restated));
            } else {
                let Restated { signed_body, constraints, .. } = restated;
                authorities.anchors.push(anchor);
                authorities.roots.push(Root { signed_body, constraints });
            }
        }
        authorities
    }
}
