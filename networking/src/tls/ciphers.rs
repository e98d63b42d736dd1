//! Versions and ciphers, from lists that were written for OpenSSL.
//!
//! A list may allow more than rustls has. We never use a version or a cipher that it does not
//! allow.

use std::io;

use rustls::crypto::ring::cipher_suite::*;
use rustls::crypto::{CryptoProvider, ring};
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

use super::Settings;
use super::ends::invalid;

/// A suite, and its name with the other words by which a list can mean it.
type Named = (SupportedCipherSuite, &'static str);

static SUITES_1_3: [Named; 3] = [
    (TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384"),
    (TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256"),
    (TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256"),
];

#[rustfmt::skip]
static SUITES_1_2: [Named; 6] = [
    (TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, "ECDHE-ECDSA-AES256-GCM-SHA384 aECDSA ECDSA AES AESGCM AES256 FIPS"),
    (TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384 aRSA AES AESGCM AES256 FIPS"),
    (TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-ECDSA-CHACHA20-POLY1305 aECDSA ECDSA CHACHA20"),
    (TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305 aRSA CHACHA20"),
    (TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, "ECDHE-ECDSA-AES128-GCM-SHA256 aECDSA ECDSA AES AESGCM AES128 FIPS"),
    (TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256 aRSA AES AESGCM AES128 FIPS"),
];

/// The words that mean all six.
const EVERY_SUITE: &str = "ALL DEFAULT HIGH TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";

type Versions = Vec<&'static SupportedProtocolVersion>;

pub(super) fn choose(settings: &Settings) -> io::Result<(CryptoProvider, Versions)> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but it needs no cmake")]
    let (mut provider, mut versions) = (ring::default_provider(), Vec::new());
    let protocols = settings.protocols.as_deref().unwrap_or("TLSv1.2 TLSv1.3");
    for word in protocols.split_whitespace() {
        match &*word.to_ascii_lowercase() {
            "tlsv1" | "tlsv1.1" => {}
            "tlsv1.2" => versions.push(&TLS12),
            "tlsv1.3" => versions.push(&TLS13),
            _ => {
                return Err(invalid(format!("{word:?} is not a protocol: use TLSv1.2 or TLSv1.3")));
            }
        }
    }
    if versions.is_empty() {
        return Err(invalid(format!("the protocols {protocols:?} lack TLSv1.2 and TLSv1.3")));
    }
    provider.cipher_suites.clear();
    for (version, list, all) in [
        (&TLS13, &settings.ciphersuites, &SUITES_1_3[..]),
        (&TLS12, &settings.ciphers, &SUITES_1_2),
    ] {
        if versions.contains(&version) {
            let chosen = list.as_ref().map_or(Ok(all.into()), |list| select(list, all))?;
            provider.cipher_suites.extend(chosen.iter().map(|(suite, _)| *suite));
        }
    }
    Ok((provider, versions))
}

/// Applies a cipher list. Each item names the suites that match all of its words. A plain item adds
/// them, `-` removes them, `!` removes them for good, and `+` moves them to the end.
fn select(list: &str, all: &[Named]) -> io::Result<Vec<Named>> {
    let (mut chosen, mut allowed) = (Vec::<Named>::new(), all.to_vec());
    for item in list.split([':', ',', ';', ' ']).filter(|item| !item.is_empty()) {
        let fits = |(_, words): &Named| {
            let known = || words.split(' ').chain(EVERY_SUITE.split(' '));
            let mut wanted = item.trim_start_matches(['!', '-', '+']).split('+');
            wanted.all(|wanted| known().any(|word| word == wanted))
        };
        match item.as_bytes() {
            b"@STRENGTH" => chosen.sort_by_key(|(_, words)| words.contains("AES128")),
            // Keys and signatures must always meet OpenSSL's security level 2, so a lower level
            // changes nothing.
            b"@SECLEVEL=0" | b"@SECLEVEL=1" | b"@SECLEVEL=2" => {}
            [b'@', ..] => {
                return Err(invalid(format!("{item:?} in a cipher list is not supported")));
            }
            [b'!', ..] => {
                allowed.retain(|suite| !fits(suite));
                chosen.retain(|suite| !fits(suite));
            }
            [b'-', ..] => chosen.retain(|suite| !fits(suite)),
            [b'+', ..] => chosen.sort_by_key(fits),
            _ => {
                let new = allowed.iter().filter(|it| fits(it) && !chosen.contains(it));
                chosen.extend(new.copied().collect::<Vec<_>>());
            }
        }
    }
    if chosen.is_empty() {
        let names: Vec<_> = all.iter().filter_map(|(_, words)| words.split(' ').next()).collect();
        return Err(invalid(format!("the ciphers {list:?} allow none of {}", names.join(":"))));
    }
    Ok(chosen)
}

#[test]
fn a_list_selects_what_openssl_would() {
    let places = |list| {
        let place = |suite: &Named| SUITES_1_2.iter().position(|it| it == suite).unwrap();
        select(list, &SUITES_1_2).map(|it| it.iter().map(place).collect::<Vec<_>>()).ok()
    };
    assert_eq!(places("DEFAULT:!MEDIUM"), Some(vec![0, 1, 2, 3, 4, 5]));
    assert_eq!(places("!AES128:EECDH+AESGCM:EDH+AESGCM"), Some(vec![0, 1]));
    assert_eq!(places("aRSA:-AES:AES128:+CHACHA20"), Some(vec![4, 5, 3]));
    assert_eq!(places("AES128+aRSA,AES256+aRSA @STRENGTH"), Some(vec![1, 5]));
    assert_eq!(["AES128-SHA", "HIGH:!ECDHE", "ALL:@SECLEVEL=4"].map(places), [None, None, None]);
}
