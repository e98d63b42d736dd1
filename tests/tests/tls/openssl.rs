//! The less usual certificates, keys and handshakes that OpenSSL accepts.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use kermes_tests::{binary, wait_until};

use crate::certificates::{Certificates, NEW_KEY, Node};
use crate::start;

const AUTHORITY: &str = "basicConstraints=critical,CA:TRUE";

fn new_key(curve: &str) -> String {
    format!("-newkey ec -pkeyopt ec_paramgen_curve:{curve} -nodes")
}

fn is_logged(node: &Node, message: &str) {
    wait_until(message, || node.server.log().contains(message));
}

/// Whether OpenSSL's own client is answered.
fn serves_openssl(certificates: &Certificates, node: &Node, options: &str) -> bool {
    let line = format!("s_client -quiet -connect 127.0.0.1:{} {options}", node.tls_port);
    let mut command = Command::new("openssl");
    command.args(line.split_whitespace()).current_dir(certificates.folder());
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut client = command.spawn().unwrap();
    // It may have been refused already.
    let _ = client.stdin.take().unwrap().write_all(b"PING\r\nQUIT\r\n");
    client.wait_with_output().unwrap().stdout.starts_with(b"+PONG")
}

fn refusal_at_start(certificates: &Certificates, options: &str) -> String {
    let options = format!("--dir {} {options}", certificates.folder().display());
    let mut node = certificates.prepare(binary("redis-server"), &options);
    assert!(node.server.try_start().is_err(), "{options}");
    node.server.log()
}

#[test]
fn each_curve_signs_with_each_hash() {
    let certificates = Certificates::new();
    for curve in ["prime256v1", "secp384r1", "secp521r1"] {
        for name in ["ca", "impostor"] {
            let files = format!("-keyout {name}.key -out {name}.crt");
            certificates.openssl(&format!("req -x509 {} -subj /CN=ca {files}", new_key(curve)));
        }
        certificates.issue("node", "ca", "");
        certificates.sign("node", "ca", "-sha512");
        let node = start(&certificates, "");
        certificates.issue("client", "ca", "");
        let is_served = |issuer, hash| {
            certificates.sign("client", issuer, hash);
            node.serves(&certificates.client(Some("client")))
        };
        for hash in ["-sha256", "-sha384", "-sha512"] {
            assert!(is_served("ca", hash) && !is_served("impostor", hash), "{curve} {hash}");
        }
        assert!(!is_served("ca", "-sha1"));
        is_logged(&node, "signed with an algorithm that is not supported, such as SHA-1");
    }
}

#[test]
fn a_peer_may_have_a_key_on_p521_but_the_server_may_not() {
    let certificates = Certificates::new();
    let key = new_key("secp521r1");
    certificates.openssl(&format!("req -new {key} -subj /CN=big -keyout big.key -out csr"));
    certificates.sign("big", "ca", "");
    let node = start(&certificates, "");
    assert!(serves_openssl(&certificates, &node, "-tls1_3 -cert big.crt -key big.key"));
    let log = refusal_at_start(&certificates, "--tls-cert-file big.crt --tls-key-file big.key");
    assert!(log.contains("big.key: the key is not RSA of 2048 to 4096 bits, P-256"), "{log}");
}

#[test]
fn policies_may_be_critical_but_no_other_unknown_extension() {
    let (certificates, policies) = (Certificates::new(), "certificatePolicies=critical,1.2.3.4");
    certificates.issue("middle", "ca", &format!("{AUTHORITY}\n{policies}"));
    certificates.issue("node", "middle", policies);
    certificates.append("node", "middle");
    let explicit = "policyConstraints=critical,requireExplicitPolicy:0";
    certificates.issue("strict", "ca", &format!("{AUTHORITY}\n{explicit}"));
    certificates.issue("below-strict", "strict", "");
    certificates.append("below-strict", "strict");
    let node = start(&certificates, "");
    node.connect().check("PING => PONG");
    assert!(!node.serves(&certificates.client(Some("below-strict"))));
    is_logged(&node, "a critical extension that is not supported");
}

/// Checks which clients are served under an authority with these `nameConstraints`, as an intermediate
/// and as the trusted one. A client is a subject and its alternative names.
fn check_constraints(constraints: &str, clients: &[(&str, &str, bool)]) {
    let certificates = Certificates::new();
    let extensions = format!("{AUTHORITY}\nnameConstraints=critical,{constraints}");
    certificates.issue("middle", "ca", &extensions);
    let trusts_middle = format!("--tls-ca-cert-file {}", certificates.path("middle.crt"));
    let nodes = [start(&certificates, ""), start(&certificates, &trusts_middle)];
    for (subject, names, is_served) in clients {
        certificates.openssl(&format!("req -new {NEW_KEY} -subj {subject} -keyout c.key -out csr"));
        fs::write(certificates.path("extensions"), format!("subjectAltName={names}")).unwrap();
        certificates.sign("c", "middle", "-extfile extensions");
        certificates.append("c", "middle");
        for node in &nodes {
            assert_eq!(
                node.serves(&certificates.client(Some("c"))),
                *is_served,
                "{subject} {names}"
            );
        }
    }
    is_logged(&nodes[0], "a name that its authority's nameConstraints do not allow");
}

#[test]
fn constraints_on_uris_are_kept_to() {
    check_constraints(
        "permitted;URI:a.test,permitted;URI:.b.test,excluded;URI:no.b.test,permitted;DNS:a.test",
        &[
            ("/CN=c", "URI:spiffe://a.test/app", true),
            ("/CN=c", "URI:spiffe://x.b.test/app,DNS:x.a.test", true),
            ("/CN=c", "DNS:a.test", true),
            ("/CN=c", "URI:spiffe://c.test/app", false),
            ("/CN=c", "URI:spiffe://no.b.test/app", false),
            ("/CN=c", "URI:spiffe://a.test/app,URI:spiffe://c.test/app", false),
            ("/CN=c", "URI:spiffe://a.test/app,DNS:c.test", false),
            ("/CN=c", "URI:urn:a.test", false),
        ],
    );
}

#[test]
fn constraints_on_directory_names_are_kept_to() {
    check_constraints(
        "permitted;dirName:ours,excluded;dirName:guests\n[ours]\nO=Acme\n[guests]\nO=Acme\nOU=Guests",
        &[
            ("/O=Acme/CN=c", "DNS:c", true),
            ("/O=ACME/OU=Staff/CN=c", "URI:urn:c", true),
            ("/O=Other/CN=c", "DNS:c", false),
            ("/CN=c/O=Acme", "DNS:c", false),
            ("/O=Acme/OU=guests/CN=c", "DNS:c", false),
            ("/O=Acme/CN=c", "dirName:other\n[other]\nO=Other", false),
        ],
    );
}

#[test]
fn constraints_hold_all_the_way_down_and_cannot_be_edited() {
    let certificates = Certificates::new();
    let constraint = "nameConstraints=critical,permitted;URI:a.test";
    certificates.issue("middle", "ca", &format!("{AUTHORITY}\n{constraint}"));
    // An edited copy has the same signature, and another host in its constraint.
    certificates.openssl("x509 -in middle.crt -outform der -out der");
    let mut der = fs::read(certificates.path("der")).unwrap();
    let host = der.windows(6).position(|part| part == b"a.test").unwrap();
    der[host] = b'b';
    fs::write(certificates.path("der"), der).unwrap();
    certificates.openssl("x509 -in der -inform der -out forgery.crt");
    certificates.issue("lower", "middle", AUTHORITY);
    let node = start(&certificates, "");
    let is_served = |host: &str, chain: &[&str]| {
        certificates.issue("c", "lower", &format!("subjectAltName=URI:spiffe://{host}/app"));
        chain.iter().for_each(|name| certificates.append("c", name));
        node.serves(&certificates.client(Some("c")))
    };
    assert!(is_served("a.test", &["lower", "middle"]));
    assert!(!is_served("b.test", &["lower", "middle"]));
    assert!(!is_served("b.test", &["lower", "forgery"]));
    assert!(!is_served("b.test", &["lower", "forgery", "middle"]));
    assert!(!is_served("b.test", &["lower", "middle", "forgery"]));
}

#[test]
fn a_server_name_with_a_port_is_refused_for_that_reason() {
    let certificates = Certificates::new();
    let node = start(&certificates, "--tls-auth-clients no");
    let serves = |name| serves_openssl(&certificates, &node, &format!("-servername {name}"));
    assert_eq!(["localhost", "127.0.0.1", "localhost:6380"].map(serves), [true, true, false]);
    is_logged(&node, "(SNI) is not a host name; it must be sent without a port");
}

#[test]
fn a_key_may_lack_its_public_point_or_be_derived_with_sha1() {
    let certificates = Certificates::new();
    let encrypt = "pkcs8 -topk8 -in node.key -passout pass:sesame";
    certificates.openssl("ec -no_public -in node.key -out bare.key");
    certificates.openssl("pkcs8 -topk8 -nocrypt -in bare.key -out bare8.key");
    certificates.openssl(&format!("{encrypt} -v2 aes-128-cbc -v2prf hmacWithSHA1 -out sha1.key"));
    for key in ["bare.key", "bare8.key", "sha1.key"] {
        let options =
            format!("--tls-key-file {} --tls-key-file-pass sesame", certificates.path(key));
        start(&certificates, &options).connect().check("PING => PONG");
    }
    certificates.openssl("ec -no_public -in ca.key -out other.key");
    let log = refusal_at_start(&certificates, "--tls-key-file other.key");
    assert!(log.contains("other.key: not the key of"), "{log}");
    certificates.openssl(&format!("{encrypt} -v1 PBE-SHA1-3DES -out old.key"));
    let log = refusal_at_start(&certificates, "--tls-key-file old.key --tls-key-file-pass sesame");
    assert!(log.contains("old.key: the key's encryption is not supported"), "{log}");
}

#[test]
fn a_trusted_certificate_counts_for_the_uses_that_it_is_marked_for() {
    let certificates = Certificates::new();
    certificates.openssl("x509 -in node.crt -setalias node -trustout -out node.crt");
    let options = format!("--tls-ca-cert-file {}", certificates.path("marked.crt"));
    let mark =
        |marks| certificates.openssl(&format!("x509 -in ca.crt -trustout {marks} -out marked.crt"));
    for marks in ["", "-addtrust clientAuth -addreject serverAuth", "-addtrust anyExtendedKeyUsage"]
    {
        mark(marks);
        start(&certificates, &options).connect().check("PING => PONG");
    }
    for marks in ["-addreject clientAuth", "-addtrust serverAuth"] {
        mark(marks);
        let log = refusal_at_start(&certificates, &options);
        assert!(
            log.contains("marked.crt: holds no certificate whose trust settings allow"),
            "{log}"
        );
    }
}

#[test]
fn a_dangling_link_among_the_authorities_is_passed_over() {
    let certificates = Certificates::new();
    let link = |to, name| std::os::unix::fs::symlink(to, certificates.path(name)).unwrap();
    link("deleted.crt", "0123abcd.0");
    link("ca.crt", "0123abcd.1");
    let node = start(&certificates, "");
    let folder = certificates.folder().display();
    node.connect()
        .check(&format!("CONFIG SET tls-ca-cert-file \"\" tls-ca-cert-dir {folder} => OK"));
    node.connect().check("PING => PONG");
}

#[test]
fn names_in_a_subject_are_held_to_constraints_too() {
    check_constraints(
        "permitted;DNS:a.test,permitted;email:a.test",
        &[
            ("/CN=x.a.test", "IP:127.0.0.1", true),
            ("/CN=x.b.test", "DNS:a.test", true),
            ("/CN=c/emailAddress=c@a.test", "IP:127.0.0.1", true),
            ("/CN=x.b.test", "IP:127.0.0.1", false),
            ("/CN=c/emailAddress=c@b.test", "IP:127.0.0.1", false),
        ],
    );
}

#[test]
fn a_stored_certificate_signs_only_what_it_may() {
    let certificates = Certificates::new();
    for (extensions, is_served) in [
        (AUTHORITY.to_owned(), true),
        ("basicConstraints=CA:FALSE".to_owned(), false),
        (format!("{AUTHORITY}\nkeyUsage=digitalSignature"), false),
        (format!("{AUTHORITY}\nextendedKeyUsage=serverAuth"), false),
    ] {
        certificates.issue("middle", "ca", &extensions);
        certificates.issue("client", "middle", "");
        for _ in ["alone", "beside its issuer"] {
            let file = format!("--tls-ca-cert-file {}", certificates.path("middle.crt"));
            let node = start(&certificates, &file);
            assert_eq!(
                node.serves(&certificates.client(Some("client"))),
                is_served,
                "{extensions}"
            );
            certificates.append("middle", "ca");
        }
    }
}

#[test]
fn a_stored_intermediate_keeps_to_the_limits_of_its_stored_issuer() {
    let certificates = Certificates::new();
    let limit = "nameConstraints=critical,permitted;URI:a.test";
    certificates.issue("upper", "ca", &format!("{AUTHORITY}\n{limit}"));
    certificates.issue("lower", "upper", AUTHORITY);
    certificates.append("upper", "lower");
    let file = format!("--tls-ca-cert-file {}", certificates.path("upper.crt"));
    let node = start(&certificates, &file);
    for (extensions, is_served) in [
        ("subjectAltName=URI:spiffe://a.test/app", true),
        ("subjectAltName=URI:spiffe://b.test/app", false),
        ("keyUsage=keyEncipherment", false),
    ] {
        certificates.issue("client", "lower", extensions);
        assert_eq!(node.serves(&certificates.client(Some("client"))), is_served, "{extensions}");
    }
}

#[test]
fn an_intermediate_that_is_rejected_does_not_count_when_a_peer_sends_it() {
    let certificates = Certificates::new();
    certificates.issue("middle", "ca", AUTHORITY);
    certificates.issue("client", "middle", "");
    certificates.append("client", "middle");
    certificates.openssl("x509 -in middle.crt -addreject clientAuth -trustout -out both.crt");
    certificates.append("both", "ca");
    let file = format!("--tls-ca-cert-file {}", certificates.path("both.crt"));
    let node = start(&certificates, &file);
    assert!(!node.serves(&certificates.client(Some("client"))));
    is_logged(&node, "the trust settings of an issuer rule out this use");
}
