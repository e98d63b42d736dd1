//! TLS for clients, and the directives that set it up. `peers.rs` has TLS between servers.

mod certificates;
mod cli;
mod openssl;
mod peers;
mod renewal;
mod users;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use certificates::{Certificates, NEW_KEY, Node};
use kermes_tests::{Connection, binary, free_port, real_binary, wait_until};

fn start(certificates: &Certificates, options: &str) -> Node {
    certificates.prepare(binary("redis-server"), options).started()
}

#[test]
fn big_values_and_deep_pipelines_pass_whole_in_both_versions() {
    let certificates = Certificates::new();
    let node = start(&certificates, "");
    let value: Vec<u8> = (0..9_000_000u32).map(|at| (at % 251) as u8).collect();
    for protocol in ["TLSv1.2", "TLSv1.3"] {
        let mut settings = certificates.client(Some("node"));
        settings.protocols = Some(protocol.into());
        let mut clients = [(); 3].map(|()| node.connect_with(&settings).unwrap());
        clients[0].call_args(&[b"SET", &b"big"[..], &value]);
        for client in &mut clients {
            client.send_raw(("GET big\r\n".to_owned() + &"INCR n\r\n".repeat(5000)).as_bytes());
        }
        for client in &mut clients {
            assert!(client.try_receive().unwrap().as_bytes() == Some(&value));
            (0..5000).for_each(|_| _ = client.receive());
        }
        clients[0].check("GETDEL n => \"15000\"\n QUIT => OK");
        assert!(clients[0].try_receive().is_none());
    }
}

#[test]
fn io_threads_shake_hands_decrypt_and_encrypt() {
    let certificates = Certificates::new();
    let node = start(&certificates, "--io-threads 4 --io-threads-always-active yes");
    std::thread::scope(|scope| {
        for key in 0..6 {
            let node = &node;
            scope.spawn(move || {
                let (mut client, value) = (node.connect(), key.to_string().repeat(3_000_000));
                client.send_args(&["SET", &key.to_string(), &value]);
                let requests = format!("GET {key}\r\n") + &format!("INCR n{key}\r\n").repeat(3000);
                client.send_raw(requests.as_bytes());
                client.check("=> OK");
                assert!(client.try_receive().unwrap().as_bytes() == Some(value.as_bytes()));
                (1..=3000).for_each(|count| assert_eq!(client.receive(), count.to_string()));
                assert!(!client.call("CLIENT INFO").contains(" io-thread=0 "));
                client.check("QUIT => OK");
                assert!(client.try_receive().is_none());
            });
        }
    });
    assert!(!node.serves(&certificates.client(None)));
}

#[test]
fn a_client_is_served_as_tls_auth_clients_says() {
    let certificates = Certificates::new();
    certificates.sign_itself("stranger");
    let node = start(&certificates, "");
    let clients = [Some("node"), None, Some("stranger")].map(|name| certificates.client(name));
    for (rule, served) in
        [("yes", [true, false, false]), ("optional", [true, true, false]), ("no", [true; 3])]
    {
        node.server.connect().check(&format!("CONFIG SET tls-auth-clients {rule}"));
        assert_eq!(clients.each_ref().map(|client| node.serves(client)), served, "{rule}");
    }
}

#[test]
fn a_certificate_is_believed_only_with_a_good_chain() {
    let certificates = Certificates::new();
    certificates.issue("for-clients", "ca", "extendedKeyUsage=clientAuth");
    certificates.issue("for-servers", "ca", "extendedKeyUsage=serverAuth");
    certificates.issue("middle", "ca", "basicConstraints=critical,CA:TRUE");
    certificates.issue("below-middle", "middle", "");
    certificates.append("below-middle", "middle");
    certificates.issue("below-node", "node", "");
    certificates.append("below-node", "node");
    certificates.issue("expired", "ca", "");
    certificates.sign("expired", "ca", "-days 0");
    certificates.openssl(&format!("req -x509 {NEW_KEY} -subj /CN=ca -keyout x.key -out x.crt"));
    certificates.issue("forged", "x", "");
    certificates.openssl("req -new -newkey rsa:2048 -nodes -subj /CN=rsa -keyout rsa.key -out csr");
    certificates.sign("rsa", "ca", "");

    let node = start(&certificates, "");
    let serves = |name| node.serves(&certificates.client(Some(name)));
    assert_eq!(["for-clients", "middle", "below-middle", "rsa", "ca"].map(serves), [true; 5]);
    assert_eq!(["for-servers", "below-node", "forged", "x"].map(serves), [false; 4]);
    wait_until("the certificate has expired", || !serves("expired"));
    wait_until("the log says why", || node.server.log().contains("Expired"));

    let mut settings = certificates.client(Some("node"));
    settings.ca_file = Some(certificates.path("x.crt").into());
    assert!(!node.serves(&settings));
    settings.insecure = true;
    assert!(node.serves(&settings));
}

#[test]
fn a_wrong_file_or_setting_stops_the_start_and_is_named() {
    let certificates = Certificates::new();
    certificates
        .openssl("pkcs8 -topk8 -v2 aes-256-cbc -in node.key -out aes.key -passout pass:sesame");
    certificates.openssl("pkcs8 -topk8 -v2 des3 -in node.key -out des.key -passout pass:sesame");
    certificates.openssl("ec -aes128 -in node.key -out old.key -passout pass:sesame");
    let cut = fs::read_to_string(certificates.path("node.crt")).unwrap();
    fs::write(certificates.path("cut.crt"), &cut[..200]).unwrap();
    let dir = format!("--dir {}", certificates.folder().display());
    for (options, message) in [
        ("--tls-cert-file absent.crt", "absent.crt: No such file"),
        ("--tls-cert-file node.key", "node.key: holds no certificate"),
        ("--tls-cert-file cut.crt", "cut.crt: damaged PEM"),
        ("--tls-key-file node.crt", "node.crt: holds no private key"),
        ("--tls-key-file ca.key", "ca.key: not the key of"),
        ("--tls-key-file aes.key", "aes.key: the key needs a pass phrase"),
        ("--tls-key-file aes.key --tls-key-file-pass x", "aes.key: the pass phrase is wrong"),
        ("--tls-key-file old.key", "old.key: the key is encrypted in the old PEM way"),
        ("--tls-ca-cert-file ca.key", "ca.key: holds no certificate"),
        ("--tls-ca-cert-dir absent", "absent: No such file"),
        ("--tls-client-cert-file node.crt", "No tls-client-key-file"),
        ("--tls-protocols TLSv1.1", "lack TLSv1.2 and TLSv1.3"),
        ("--tls-ciphers RC4-SHA", "\"RC4-SHA\" allow none of"),
    ] {
        let mut node = certificates.prepare(binary("redis-server"), &format!("{dir} {options}"));
        assert_eq!(node.server.try_start().unwrap_err().code(), Some(1));
        assert!(node.server.log().contains(message), "{options}");
    }
    for key in ["aes.key", "des.key"] {
        let options = format!("{dir} --tls-key-file {key} --tls-key-file-pass sesame");
        start(&certificates, &options).connect().check("PING => PONG");
    }
}

#[test]
fn config_set_reads_the_files_again_or_changes_nothing() {
    let certificates = Certificates::new();
    let mut node = start(&certificates, "");
    let (mut old, cert) = (node.connect(), certificates.path("node.crt"));
    old.check(&format!(
        "CONFIG SET maxmemory 1gb tls-key-file absent => -ERR CONFIG SET failed (possibly related \
            to argument 'tls-key-file') - Unable to update TLS configuration. Check server logs.
         CONFIG SET tls-ca-cert-file \"\" => -ERR ...Unable to update TLS...
         CONFIG SET tls-port {} => -ERR ...Unable to listen on this port...
         CONFIG GET maxmemory => [\"maxmemory\", \"0\"]",
        node.server.port()
    ));
    let client = certificates.client(Some("node"));
    assert!(node.serves(&client));

    certificates.sign_itself("ca");
    certificates.issue("node", "ca", "");
    assert!(!node.serves(&client));
    old.check(&format!("CONFIG SET tls-cert-file {cert} => OK"));
    assert!(node.serves(&client));

    node.tls_port = free_port();
    old.check(&format!("CONFIG SET port 0 tls-port {}", node.tls_port));
    assert_eq!(node.connect().info("tcp_port"), node.tls_port.to_string());
}

#[test]
fn only_hashed_files_of_a_folder_are_trusted() {
    let certificates = Certificates::new();
    certificates.sign_itself("other");
    fs::copy(certificates.path("ca.crt"), certificates.path("0123abcd.0")).unwrap();
    let node = start(&certificates, "");
    let folder = certificates.folder().display();
    node.connect().check(&format!("CONFIG SET tls-ca-cert-file \"\" tls-ca-cert-dir {folder}"));
    let serves = |name| node.serves(&certificates.client(Some(name)));
    assert_eq!(["node", "other"].map(serves), [true, false]);
}

#[test]
fn versions_and_ciphers_are_kept_to() {
    let certificates = Certificates::new();
    let node =
        start(&certificates, "--tls-ciphers CHACHA20 --tls-ciphersuites TLS_AES_128_GCM_SHA256");
    let serves = |(protocol, ciphers, suites): (&str, &str, &str)| {
        let mut it = certificates.client(Some("node"));
        [it.protocols, it.ciphers, it.ciphersuites] =
            [protocol, ciphers, suites].map(|text| Some(text.into()));
        node.serves(&it)
    };
    let clients = [
        ("TLSv1.2", "ALL", ""),
        ("TLSv1.2", "AES", ""),
        ("TLSv1.3", "", "TLS_AES_128_GCM_SHA256"),
        ("TLSv1.3", "", "TLS_AES_256_GCM_SHA384"),
    ];
    assert_eq!(clients.map(serves), [true, false, true, false]);
    node.connect().check("CONFIG SET tls-protocols \"TLSv1.1 TLSv1.3\"");
    assert_eq!(clients.map(serves), [false, false, true, false]);
}

#[test]
fn a_stalled_handshake_times_out_and_holds_up_nobody() {
    let certificates = Certificates::new();
    let node = start(&certificates, "--cluster-enabled yes --tls-cluster yes");
    let stalled = [node.tls_port, node.tls_port + 10000].map(|port| {
        let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
        socket.write_all(b"\x16\x03\x01\x02").unwrap();
        Connection::new(socket)
    });
    let mut client = node.connect();
    client.check("CONFIG SET handshake-timeout 200");
    stalled.into_iter().for_each(|mut it| assert!(it.try_receive().is_none()));
    client.check("PING => PONG");

    let (mut plain, mut answer) =
        (TcpStream::connect(("127.0.0.1", node.tls_port)).unwrap(), vec![]);
    plain.write_all(b"PING\r\n").unwrap();
    let _ = plain.read_to_end(&mut answer);
    assert!(!answer.starts_with(b"+PONG"));
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn the_real_cli_is_served_with_a_certificate_and_without() {
    let certificates = Certificates::new();
    let node = start(&certificates, "");
    let pings = |options: &str| {
        let line = format!("--tls --cacert ca.crt -p {} {options} PING", node.tls_port);
        let mut cli = Command::new(real_binary("KERMES_REDIS_7_2", "redis-cli"));
        cli.args(line.split_whitespace()).current_dir(certificates.folder());
        cli.output().unwrap().stdout == b"PONG\n"
    };
    assert_eq!(["--cert node.crt --key node.key", ""].map(pings), [true, false]);
    node.connect().check("CONFIG SET tls-auth-clients no");
    assert!(pings(""));
}
