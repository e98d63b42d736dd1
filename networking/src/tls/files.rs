//! Certificates and keys from PEM files. Every error starts with the file's path.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use pkcs8::EncryptedPrivateKeyInfo;
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::ends::invalid;
use super::trust::Leaf;
use super::{Identity, Settings};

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

/// The certificates in a file. It is an error if there are none.
fn certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(all) if all.is_empty() => Err(fault(path, "holds no certificate in PEM form")),
        outcome => outcome.map_err(|error| fault(path, format_args!("damaged PEM: {error}"))),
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
    let encrypted = EncryptedPrivateKeyInfo::try_from(key.secret_der())
        .map_err(|_| fault(path, format_args!("the key's encryption is unknown; {CONVERT}")))?;
    let key = encrypted.decrypt(pass_phrase).map_err(|_| {
        fault(path, format_args!("the pass phrase is wrong; if it is not, {CONVERT}"))
    })?;
    Ok(PrivatePkcs8KeyDer::from(key.as_bytes().to_vec()).into())
}

pub(super) fn identity(
    Identity { cert_file, key_file, pass_phrase }: &Identity,
    provider: &CryptoProvider,
) -> io::Result<Arc<SingleCertAndKey>> {
    let chain = certificates(cert_file)?;
    let public_key = Leaf::new(&chain[0])
        .and_then(|leaf| Ok(ParsedCertificate::try_from(leaf.der())?.subject_public_key_info()))
        .map_err(|error| fault(cert_file, format_args!("unusable certificate ({error})")))?;
    let key = private_key(key_file, pass_phrase.as_deref())?;
    let key = provider.key_provider.load_private_key(key).map_err(|_| {
        fault(key_file, "the key is not RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519")
    })?;
    if key.public_key().is_some_and(|own| own != public_key) {
        return Err(fault(key_file, format_args!("not the key of {}", cert_file.display())));
    }
    Ok(Arc::new(CertifiedKey::new(chain, key).into()))
}

/// The certificate authorities that the settings name, which may be none.
pub(super) fn authorities(settings: &Settings) -> io::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = &settings.ca_file {
        for (number, certificate) in (1..).zip(certificates(path)?) {
            let refusal = |error| fault(path, format_args!("certificate {number}: {error}"));
            roots.add(certificate).map_err(refusal)?;
        }
    }
    if let Some(folder) = &settings.ca_dir {
        let entries = fs::read_dir(folder).map_err(|error| fault(folder, error))?.flatten();
        let hashed = entries.map(|entry| entry.path()).filter(|path| has_hashed_name(path));
        let before = roots.len();
        for path in hashed {
            roots.add_parsable_certificates(certificates(&path)?);
        }
        if roots.len() == before && settings.ca_file.is_none() {
            return Err(fault(folder, "holds no certificate under a name from `openssl rehash`"));
        }
    }
    Ok(roots)
}

/// Whether the name is like `5ad8a5d6.0`. OpenSSL trusts no other file in a folder, so we must not
/// either.
fn has_hashed_name(path: &Path) -> bool {
    let parts = path.file_name().and_then(|name| name.to_str()?.split_once('.'));
    parts.is_some_and(|(hash, number)| {
        hash.len() == 8 && u32::from_str_radix(hash, 16).is_ok() && number.parse::<u32>().is_ok()
    })
}

pub(super) fn system_authorities() -> io::Result<RootCertStore> {
    let usual = || SYSTEM_FILES.iter().map(Path::new).find(|path| path.exists()).map(Into::into);
    let path = std::env::var_os("SSL_CERT_FILE").or_else(usual);
    let path = path.ok_or_else(|| invalid("this system lists no authorities: name a CA file"))?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(path.as_ref())?);
    Ok(roots)
}
