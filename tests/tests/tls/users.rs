//! `tls-auth-clients-user`.

use crate::certificates::Certificates;
use crate::start;

#[test]
fn a_certificate_logs_its_client_in() {
    let certificates = Certificates::new();
    let uris = "subjectAltName=URI:spiffe://a.test/off,URI:spiffe://a.test/app";
    certificates.issue("ann", "ca", uris);
    let node = start(&certificates, "--tls-auth-clients optional");
    let mut admin = node.server.connect();
    admin.check(
        "ACL SETUSER ann on >secret +acl|whoami
         ACL SETUSER spiffe://a.test/off off +@all
         ACL SETUSER spiffe://a.test/app on +acl|whoami
         CONFIG SET requirepass other",
    );
    let who = |name, protocol: &str| {
        let mut settings = certificates.client(name);
        settings.protocols = Some(protocol.into());
        node.connect_with(&settings).unwrap().call("ACL WHOAMI")
    };
    const NOBODY: &str = "-NOAUTH Authentication required.";
    for (field, user) in [("off", NOBODY), ("uri", "\"spiffe://a.test/app\""), ("CN", "\"ann\"")] {
        admin.check(&format!("CONFIG SET tls-auth-clients-user {field} => OK"));
        for protocol in ["TLSv1.2", "TLSv1.3"] {
            assert_eq!(who(Some("ann"), protocol), user, "{field}");
            assert_eq!(who(None, protocol), NOBODY);
        }
    }
    let mut ann = node.connect_with(&certificates.client(Some("ann"))).unwrap();
    ann.check("GET k => -NOPERM ...\n RESET\n GET k => -NOAUTH ...");

    admin.check("ACL SETUSER ann off");
    assert_eq!([Some("ann"), Some("node")].map(|name| who(name, "TLSv1.3")), [NOBODY; 2]);
    admin.check(r#"ACL LOG 1 => [["count", 1, "reason", "tls-cert", ..."username", "node", ..."#);
    assert_eq!(admin.info("acl_access_denied_tls_cert"), "2");
}
