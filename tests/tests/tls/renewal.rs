//! `tls-auto-reload-interval`, and `INFO tls`.

use std::fs;
use std::time::Duration;

use kermes_tests::{check, wait_until};

use crate::certificates::Certificates;
use crate::start;

#[test]
fn info_has_the_serial_numbers_and_the_time_left() {
    check("INFO tls => ...tls_server_cert_serial:none...tls_ca_cert_expires_in_seconds:0...");
    let certificates = Certificates::new();
    certificates.sign("node", "ca", "-set_serial 0x80ff -days 20000");
    certificates.issue("brief", "ca", "");
    certificates.sign("brief", "ca", "-set_serial 10 -days 2");
    certificates.append("ca", "brief");
    let node = start(&certificates, "");
    let mut client = node.connect();
    let serials =
        ["server", "client", "ca"].map(|it| client.info(&format!("tls_{it}_cert_serial")));
    assert_eq!(serials, ["80FF", "none", "0A"]);
    for (name, days) in [("server", 20_000), ("ca", 2)] {
        let seconds: i64 =
            client.info(&format!("tls_{name}_cert_expires_in_seconds")).parse().unwrap();
        assert_eq!((seconds + 43_200) / 86_400, days);
    }
}

#[test]
fn renewed_files_are_taken_up_unless_they_are_bad() {
    let certificates = Certificates::new();
    certificates.sign("node", "ca", "-set_serial 1");
    certificates.issue("client", "ca", "");
    let node = start(&certificates, "--tls-auto-reload-interval 1");
    let (mut open, client) = (node.connect(), certificates.client(Some("client")));
    let is_logged = |message| wait_until(message, || node.server.log().contains(message));

    certificates.issue("next", "ca", "");
    fs::rename(certificates.path("next.key"), certificates.path("node.key")).unwrap();
    is_logged("the old ones stay in use: Failed to configure TLS: ");
    is_logged("node.key: not the key of");
    assert!(node.serves(&client));

    let put_in_place =
        || fs::rename(certificates.path("next.crt"), certificates.path("node.crt")).unwrap();
    // It is valid for the rest of this second.
    certificates.sign("next", "ca", "-set_serial 2 -days 0");
    std::thread::sleep(Duration::from_secs(2));
    put_in_place();
    is_logged("the new tls-cert-file has expired");
    assert!(node.serves(&client));
    assert_eq!(open.info("tls_server_cert_serial"), "01");

    certificates.sign("next", "ca", "-set_serial 3");
    put_in_place();
    wait_until("it is renewed", || open.info("tls_server_cert_serial") == "03");
    assert!(node.serves(&client));

    certificates.sign_itself("other");
    certificates.issue("stranger", "other", "");
    certificates.append("ca", "other");
    wait_until("the new authority counts", || node.serves(&certificates.client(Some("stranger"))));
}
