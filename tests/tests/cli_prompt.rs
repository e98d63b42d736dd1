//! `kermes-cli` on a terminal.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use kermes_tests::cli::{Terminal, client};
use kermes_tests::{Server, wait_until};

/// A prompt is ready for keys once it has asked the terminal to mark pasted text.
const READY: &str = "\x1b[?2004h";

fn enter(terminal: &mut Terminal, line: &str, reply: &str) {
    terminal.press(line).press("\r").expect("\x1b[?2004l").expect(reply).expect(READY);
}

#[test]
fn the_prompt_completes_hints_and_remembers_all_but_secrets() {
    let server = Server::start(&[]);
    let history = server.folder().join("history");
    fs::write(&history, "echo old\n").unwrap();
    let mut command = client(&server, "");
    command.env("REDISCLI_HISTFILE", &history);
    let mut terminal = Terminal::start(command);
    terminal.expect(&format!("127.0.0.1:{}> ", server.port()));

    enter(&mut terminal, "\x1b[A", "\"old\"");
    terminal.press("setra\t").expect("\x1b[90m key offset value");
    terminal.press(" k").expect("\x1b[90m offset value");
    enter(&mut terminal, " 0 v", "(integer) 1");
    enter(&mut terminal, "help strlen", "Returns the length of a string in bytes.");
    enter(&mut terminal, "config set requirepass hush", "OK");
    enter(&mut terminal, "2 AUTH hush", "OK\r\nOK");
    enter(&mut terminal, "auth \"hush", "Invalid argument(s)");
    enter(&mut terminal, "hello 3 auth default hush", "1# \"server\" => \"redis\"");
    terminal.press("\x04");
    assert!(terminal.wait_for_exit().success());

    assert_eq!(fs::read_to_string(&history).unwrap(), "echo old\nsetrange k 0 v\nhelp strlen\n");
    assert_eq!(fs::metadata(&history).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn the_prompt_outlives_a_wait_and_a_connection() {
    let server = Server::start(&[]);
    let (mut terminal, mut other) = (Terminal::start(client(&server, "")), server.connect());
    terminal.expect(READY);
    enter(&mut terminal, "select 2", "OK");
    terminal.expect("[2]> ").press("subscribe news\r").expect("3) (integer) 1");
    other.check("PUBLISH news hello => 1");
    terminal.expect("3) \"hello\"").interrupt().expect(READY).press("blpop list 0\r");
    wait_until("it blocks", || other.info("blocked_clients") == "1");
    terminal.interrupt().expect(READY);

    enter(&mut terminal, "set k v", "OK");
    other.check("CLIENT KILL TYPE normal \n PING");
    enter(&mut terminal, "get k", "\"v\"");
    enter(&mut terminal, "multi", "OK");
    terminal.expect("[2](TX)> ");
    other.check("CLIENT KILL TYPE normal \n PING");
    enter(&mut terminal, "del k", "the transaction is discarded");
    other.check("SELECT 2 \n EXISTS k => 1");
}

#[test]
fn no_reply_can_drive_the_terminal() {
    let server = Server::start(&[]);
    server.connect().check(r#"SET "\x1b]0;k" "\x1b]0;v""#);
    for line in [
        r#"get "\x1b]0;k""#,
        r#"--raw get "\x1b]0;k""#,
        "--raw --scan",
        r#""\x1b]0;command""#,
        r#"-e "\x1b]0;command""#,
    ] {
        let mut terminal = Terminal::start(client(&server, line));
        assert!(!terminal.expect(r"\x1b]0;").screen().contains('\x1b'), "{line}");
    }
}
