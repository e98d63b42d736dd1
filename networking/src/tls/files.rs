//! Certificates and keys from PEM files. Every error starts with the file's path.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use der::asn1::{AnyRef, BitStringRef, ObjectIdentifier, OctetStringRef};
use der::{Decode, Encode, Sequence, Tagged};
use pkcs8::{EncryptedPrivateKeyInfo, PrivateKeyInfo, pkcs5};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer, PrivateSec1KeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use webpki::EndEntityCert;

use super::authorities::{Authorities, Candidate};
use super::certificate::{self, Restated, values};
use super::ends::invalid;
use super::{CertificateSummary, Identity, Settings, refusal};

/// Where Debian, Red Hat, SUSE and macOS keep the authorities of the public web.
const SYSTEM_FILES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

const CONVERT: &str = "convert it with `openssl pkcs8 -topk8 -v2 aes-256-cbc`";

fn fault(path: &Path, reason: impl Display) -> io::Error {
    invalid(format!("{}: {reason}", path.display()))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    // Reading a pipe or a device might never end.
    if fs::metadata(path).map_err(|error| fault(path, error))?.is_file() {
        fs::read(path).map_err(|error| fault(path, error))
    } else {
        Err(fault(path, "not a regular file"))
    }
}

/// Whom an authority is to vouch for.
#[derive(Debug, Clone, Copy)]
pub(super) enum Peers {
    Clients,
    Servers,
}

/// A certificate from a file. One that is labelled `TRUSTED CERTIFICATE` may be followed by the uses
/// for which `openssl x509 -addtrust` and `-addreject` have marked it.
struct Stored {
    certificate: CertificateDer<'static>,
    trust_settings: Vec<u8>,
}

impl Stored {
    fn new(section: CertificateDer<'static>) -> Self {
        let first = values(&section).ok().and_then(|all| all.first()?.to_der().ok());
        let certificate = first.unwrap_or_else(|| section.to_vec());
        let trust_settings = section[certificate.len()..].to_vec();
        Self { certificate: certificate.into(), trust_settings }
    }

    fn may_vouch_for(&self, peers: Peers) -> der::Result<bool> {
        const ANY_USE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.37.0");
        const SERVER_AUTH: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.1");
        const CLIENT_AUTH: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.2");
        let wanted = match peers {
            Peers::Clients => [CLIENT_AUTH, ANY_USE],
            Peers::Servers => [SERVER_AUTH, ANY_USE],
        };
        let lists_us = |list: AnyRef<'_>| {
            values(list.value()).map(|uses| wanted.iter().any(|id| uses.contains(&id.into())))
        };
        for settings in values(&self.trust_settings)? {
            for field in values(settings.value())? {
                match field.tag().octet() {
                    // The trusted uses, and the rejected ones.
                    0x30 if !lists_us(field)? => return Ok(false),
                    0xa0 if lists_us(field)? => return Ok(false),
                    _ => {}
                }
            }
        }
        Ok(true)
    }
}

/// The certificates in a file. It is an error if there are none.
fn certificates(path: &Path) -> io::Result<Vec<Stored>> {
    // The PEM reader would skip a section that has the longer label.
    let text =
        String::from_utf8_lossy(&read(path)?).replace(" TRUSTED CERTIFICATE-", " CERTIFICATE-");
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(all) if all.is_empty() => Err(fault(path, "holds no certificate in PEM form")),
        Ok(all) => Ok(all.into_iter().map(Stored::new).collect()),
        Err(error) => Err(fault(path, format_args!("damaged PEM: {error}"))),
    }
}

fn private_key(path: &Path, pass_phrase: Option<&[u8]>) -> io::Result<PrivateKeyDer<'static>> {
    let text = String::from_utf8_lossy(&read(path)?).into_owned();
    if text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(fault(
            path,
            format_args!("the key is encrypted in the old PEM way; {CONVERT}"),
        ));
    }
    // The PEM reader would skip a section that has the longer label.
    let relabelled = text.replace(" ENCRYPTED PRIVATE KEY-", " PRIVATE KEY-");
    let key = PrivateKeyDer::from_pem_slice(relabelled.as_bytes())
        .map_err(|_| fault(path, "holds no private key in PEM form"))?;
    if relabelled == text {
        return Ok(key);
    }
    let pass_phrase = pass_phrase.ok_or_else(|| fault(path, "the key needs a pass phrase"))?;
    let unknown = || fault(path, format_args!("the key's encryption is not supported; {CONVERT}"));
    let encrypted = EncryptedPrivateKeyInfo::try_from(key.secret_der()).map_err(|_| unknown())?;
    let key = encrypted.decrypt(pass_phrase).map_err(|error| match error {
        pkcs8::Error::EncryptedPrivateKey(
            pkcs5::Error::NoPbes1CryptSupport | pkcs5::Error::UnsupportedAlgorithm { .. },
        ) => unknown(),
        _ => fault(path, "the pass phrase is wrong"),
    })?;
    Ok(PrivatePkcs8KeyDer::from(key.as_bytes().to_vec()).into())
}

/// An elliptic curve's private key, as RFC 5915 lays it out.
#[derive(Sequence)]
struct CurveKey<'a> {
    version: u8,
    secret: OctetStringRef<'a>,
    #[asn1(context_specific = "0", optional = "true")]
    curve: Option<AnyRef<'a>>,
    #[asn1(context_specific = "1", optional = "true")]
    point: Option<BitStringRef<'a>>,
}

/// A key with this public point. Its file need not have one, but ring wants it, and checks that it
/// belongs to the secret.
fn with_point(key: &PrivateKeyDer<'_>, point: &[u8]) -> Option<PrivateKeyDer<'static>> {
    let bytes = match key {
        PrivateKeyDer::Pkcs8(_) => PrivateKeyInfo::from_der(key.secret_der()).ok()?.private_key,
        _ => key.secret_der(),
    };
    let point = Some(BitStringRef::from_bytes(point).ok()?);
    let key = CurveKey { curve: None, point, ..CurveKey::from_der(bytes).ok()? };
    Some(PrivateSec1KeyDer::from(key.to_der().ok()?).into())
}

pub(super) fn identity(
    Identity { cert_file, key_file, pass_phrase }: &Identity,
    provider: &CryptoProvider,
) -> io::Result<(Arc<SingleCertAndKey>, Option<CertificateSummary>)> {
    let chain: Vec<_> = certificates(cert_file)?.into_iter().map(|it| it.certificate).collect();
    let public_key = Restated::leaf(&chain[0])
        .and_then(|leaf| {
            let leaf = EndEntityCert::try_from(leaf.der()).map_err(refusal::of_chain)?;
            Ok(leaf.subject_public_key_info())
        })
        .map_err(|error| {
            fault(cert_file, format_args!("unusable certificate ({})", refusal::explain(&error)))
        })?;
    let key = private_key(key_file, pass_phrase.as_deref())?;
    let point = certificate::public_point(&chain[0]);
    let key = point.and_then(|point| with_point(&key, point)).unwrap_or(key);
    let mismatch = || fault(key_file, format_args!("not the key of {}", cert_file.display()));
    let key = provider.key_provider.load_private_key(key).map_err(|_| match point {
        Some(_) => mismatch(),
        None => fault(key_file, "the key is not RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519"),
    })?;
    if key.public_key().is_some_and(|own| own != public_key) {
        return Err(mismatch());
    }
    let summary = certificate::summary(&chain[0]);
    Ok((Arc::new(CertifiedKey::new(chain, key).into()), summary))
}

/// Adds a file's certificates, as authorities for `peers`. Returns the fault of the first that
/// cannot be read.
fn add_file(
    candidates: &mut Vec<Candidate>,
    path: &Path,
    peers: Peers,
) -> io::Result<Option<io::Error>> {
    let mut first_fault = None;
    for (number, stored) in (1..).zip(certificates(path)?) {
        let outcome = match stored.may_vouch_for(peers) {
            Ok(is_allowed) => Candidate::new(&stored.certificate, is_allowed)
                .map(|candidate| candidates.push(candidate))
                .map_err(|error| error.to_string()),
            Err(error) => Err(format!("damaged trust settings ({error})")),
        };
        if let Err(error) = outcome {
            first_fault.get_or_insert(fault(path, format_args!("certificate {number}: {error}")));
        }
    }
    Ok(first_fault)
}

/// The authorities that the settings name for `peers`. If they name a file or a folder and `are_needed`,
/// it is an error if those have none.
pub(super) fn authorities(
    settings: &Settings,
    peers: Peers,
    are_needed: bool,
) -> io::Result<Authorities> {
    let mut candidates = Vec::new();
    if let Some(path) = &settings.ca_file
        && let Some(fault) = add_file(&mut candidates, path, peers)?
    {
        return Err(fault);
    }
    if let Some(folder) = &settings.ca_dir {
        let entries = fs::read_dir(folder).map_err(|error| fault(folder, error))?.flatten();
        let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
        // A link stays behind when its certificate is deleted, until the next `openssl rehash`.
        paths.retain(|path| has_hashed_name(path) && path.try_exists().unwrap_or(true));
        if paths.is_empty() && settings.ca_file.is_none() {
            return Err(fault(folder, "holds no certificate under a name from `openssl rehash`"));
        }
        for path in paths {
            add_file(&mut candidates, &path, peers)?;
        }
    }
    let authorities = Authorities::new(candidates);
    match settings.ca_file.as_ref().or(settings.ca_dir.as_ref()) {
        Some(path) if are_needed && authorities.anchors.is_empty() => {
            let name = match peers {
                Peers::Clients => "clientAuth",
                Peers::Servers => "serverAuth",
            };
            Err(fault(path, format_args!("holds no certificate whose trust settings allow {name}")))
        }
        _ => Ok(authorities),
    }
}

/// Whether the name is like `5ad8a5d6.0`. OpenSSL trusts no other file in a folder, so we must not
/// either.
fn has_hashed_name(path: &Path) -> bool {
    let parts = path.file_name().and_then(|name| name.to_str()?.split_once('.'));
    parts.is_some_and(|(hash, number)| {
        hash.len() == 8 && u32::from_str_radix(hash, 16).is_ok() && number.parse::<u32>().is_ok()
    })
}

pub(super) fn system_authorities() -> io::Result<Authorities> {
    let usual = || SYSTEM_FILES.iter().map(Path::new).find(|path| path.exists()).map(Into::into);
    let path = std::env::var_os("SSL_CERT_FILE").or_else(usual);
    let path = path.ok_or_else(|| invalid("this system lists no authorities: name a CA file"))?;
    let mut candidates = Vec::new();
    add_file(&mut candidates, path.as_ref(), Peers::Servers)?;
    Ok(Authorities::new(candidates))
}
