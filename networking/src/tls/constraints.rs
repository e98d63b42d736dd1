//! An authority's constraints on URIs and directory names (RFC 5280, 4.2.1.10). webpki enforces those
//! on the other kinds of name, but not where a subject has one. A name that cannot be compared for certain is refused.

use der::asn1::AnyRef;
use der::{Decode, Encode, Tag, Tagged};

use super::certificate::values;

/// The most comparisons for one authority and one certificate, since the peer sends both.
const COMPARISONS_MAX: usize = 10_000;

/// The tags of two kinds of `GeneralName`.
const EMAIL_TAG: u8 = 0x81;
pub(super) const HOST_TAG: u8 = 0x82;

/// A name, or the base of a subtree of names.
#[derive(Debug)]
pub(super) enum Name {
    Uri(Vec<u8>),
    /// In DER.
    Directory(Vec<u8>),
    Host(Vec<u8>),
    Email(Vec<u8>),
}

impl Name {
    /// Reads a `GeneralName`, if it is of a kind that webpki lacks.
    pub(super) fn of(name: AnyRef<'_>) -> Option<Self> {
        match name.tag().octet() {
            0x86 => Some(Self::Uri(name.value().to_vec())),
            0xa4 => Some(Self::Directory(name.value().to_vec())),
            _ => None,
        }
    }

    /// A common name, if it looks like the name of a host in a domain.
    pub(super) fn of_host(text: &[u8]) -> Option<Self> {
        (text.contains(&b'.') && is_host(text)).then(|| Self::Host(text.to_vec()))
    }

    /// Whether it is in the subtree of `base`, or `None` if we cannot tell.
    fn is_within(&self, base: &Self) -> Option<bool> {
        match (self, base) {
            (Self::Uri(uri), Self::Uri(base)) => Some(is_host_within(host(uri)?, base)),
            (Self::Host(host), Self::Host(base)) => Some(
                base.is_empty()
                    || is_host_within(host, base)
                    || is_host_within(host, &[b".", &base[..]].concat()),
            ),
            (Self::Email(address), Self::Email(base)) => {
                let host = &address[address.iter().rposition(|&byte| byte == b'@')? + 1..];
                Some(address.eq_ignore_ascii_case(base) || is_host_within(host, base))
            }
            (Self::Directory(name), Self::Directory(base)) => {
                Some(comparable(name)?.starts_with(&comparable(base)?))
            }
            _ => Some(false),
        }
    }
}

/// The host of a URI of the plain form `scheme://host[:port][/path]`.
fn host(uri: &[u8]) -> Option<&[u8]> {
    let colon = uri.iter().position(|&byte| byte == b':')?;
    let authority = uri[colon..].strip_prefix(b"://")?.split(|&byte| byte == b'/').next()?;
    let mut parts = authority.splitn(2, |&byte| byte == b':');
    let (host, port) = (parts.next()?, parts.next().unwrap_or_default());
    (is_host(host) && port.iter().all(u8::is_ascii_digit)).then_some(host)
}

fn is_host(text: &[u8]) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
    text.split(|&byte| byte == b'.').all(|label| !label.is_empty() && label.iter().all(is_plain))
}

/// A base names one host, or with a leading dot all those in a domain.
fn is_host_within(host: &[u8], base: &[u8]) -> bool {
    let (host, base) = (host.to_ascii_lowercase(), base.to_ascii_lowercase());
    if base.starts_with(b".") { host.ends_with(&base) } else { host == base }
}

/// The type of an attribute, such as `O`, and its text.
type Attribute<'a> = (&'a [u8], Vec<u8>);

/// The parts of a directory name. As in OpenSSL, neither the case of ASCII letters nor the amount of
/// white space counts.
fn comparable(name: &[u8]) -> Option<Vec<Vec<Attribute<'_>>>> {
    let mut parts = Vec::new();
    for part in values(AnyRef::from_der(name).ok()?.value()).ok()? {
        let mut attributes = Vec::new();
        for attribute in values(part.value()).ok()? {
            let [id, text] = values(attribute.value()).ok()?[..] else { return None };
            let is_utf8 = match text.tag() {
                Tag::Utf8String => true,
                Tag::PrintableString | Tag::Ia5String | Tag::TeletexString => {
                    text.value().is_ascii()
                }
                _ => false,
            };
            if !is_utf8 {
                return None;
            }
            let words = text.value().split(|byte| matches!(byte, b' ' | b'\t'..=b'\r'));
            let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
            attributes.push((id.value(), words.join(&b' ').to_ascii_lowercase()));
        }
        // An empty part would shift the others out of a comparison.
        if attributes.is_empty() {
            return None;
        }
        attributes.sort();
        parts.push(attributes);
    }
    Some(parts)
}

#[derive(Debug, Default)]
pub(super) struct Constraints {
    permitted: Vec<Name>,
    excluded: Vec<Name>,
}

impl Constraints {
    /// Takes the subtrees of our kinds out of the contents of a `NameConstraints`, and returns the
    /// rest for webpki.
    pub(super) fn take_from(&mut self, contents: &[u8]) -> der::Result<Vec<u8>> {
        let mut rest = Vec::new();
        for subtrees in values(contents)? {
            let ours = match subtrees.tag().octet() {
                0xa0 => &mut self.permitted,
                0xa1 => &mut self.excluded,
                _ => return Err(subtrees.tag().unexpected_error(None)),
            };
            let mut others = Vec::new();
            for subtree in values(subtrees.value())? {
                match values(subtree.value())?[..] {
                    [base] if let Some(base) = Name::of(base) => ours.push(base),
                    [base] if [EMAIL_TAG, HOST_TAG].contains(&base.tag().octet()) => {
                        let kind =
                            if base.tag().octet() == HOST_TAG { Name::Host } else { Name::Email };
                        ours.push(kind(base.value().to_vec()));
                        others.extend(subtree.to_der()?);
                    }
                    _ => others.extend(subtree.to_der()?),
                }
            }
            if !others.is_empty() {
                rest.extend(AnyRef::new(subtrees.tag(), &others)?.to_der()?);
            }
        }
        Ok(rest)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.permitted.is_empty() && self.excluded.is_empty()
    }

    /// Whether a certificate below the authority may have all these names.
    pub(super) fn allow(&self, names: &[Name]) -> bool {
        let allows = |name: &Name| {
            let is_alike =
                |base: &&Name| std::mem::discriminant(*base) == std::mem::discriminant(name);
            let mut permitted = self.permitted.iter().filter(is_alike).peekable();
            (permitted.peek().is_none() || permitted.any(|base| name.is_within(base) == Some(true)))
                && self.excluded.iter().all(|base| name.is_within(base) == Some(false))
        };
        names.len() * (self.permitted.len() + self.excluded.len()) <= COMPARISONS_MAX
            && names.iter().all(allows)
    }
}

#[test]
fn a_uri_is_judged_by_its_host_or_not_at_all() {
    for (uri, base, expected) in [
        ("spiffe://example.org/app", "example.org", Some(true)),
        ("https://EXAMPLE.org:443", "example.ORG", Some(true)),
        ("spiffe://a.example.org/app", "example.org", Some(false)),
        ("spiffe://a.example.org/app", ".example.org", Some(true)),
        ("spiffe://example.org/app", ".example.org", Some(false)),
        ("spiffe://badexample.org", ".example.org", Some(false)),
        ("spiffe://other.org/example.org", "example.org", Some(false)),
        ("spiffe://example.org@other.org/", "example.org", None),
        ("spiffe://example.org:x@other.org/", "example.org", None),
        ("spiffe://other.org#.example.org", ".example.org", None),
        ("spiffe://example.org./", "example.org", None),
        ("spiffe://%65xample.org/", "example.org", None),
        ("urn:x://example.org", "example.org", None),
    ] {
        assert_eq!(Name::Uri(uri.into()).is_within(&Name::Uri(base.into())), expected, "{uri}");
    }
}
