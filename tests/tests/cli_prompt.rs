//! `kermes-cli` on a terminal.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use kermes_tests::cli::{Run, Terminal, client};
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

#[test]
fn each_pasted_line_is_a_command() {
    let lines = ["DEL scrap", "GET precious", "", "AUTH hush", "SET \"open", "INCR n", "ECHO done"];
    for (start, end) in [("\x1b[200~", "\x1b[201~\r"), ("", "\r")] {
        for ending in ["\r", "\n", "\r\n"] {
            let server = Server::start(&[]);
            server.connect().check("MSET scrap 1 precious gold");
            let history = server.folder().join("history");
            let mut command = client(&server, "");
            command.env("REDISCLI_HISTFILE", &history);
            let mut terminal = Terminal::start(command);
            terminal.expect(READY).press(&format!("{start}{}{end}", lines.join(ending)));
            terminal.expect("\"gold\"").expect("Invalid argument(s)").expect("\"done\"");
            server.connect().check(r#"MGET scrap precious n => [nil, "gold", "1"]"#);
            let kept = fs::read_to_string(&history).unwrap();
            assert_eq!(kept, "DEL scrap\nGET precious\nINCR n\nECHO done\n");
        }
    }
}

#[test]
fn no_line_of_a_long_paste_is_dropped() {
    let server = Server::start(&[]);
    let mut terminal = Terminal::start(client(&server, ""));
    let lines: String = (0..600).map(|number| format!("RPUSH list {number}\r")).collect();
    terminal.expect(READY).press(&lines).expect("(integer) 600");
    server.connect().check(r#"LRANGE list 598 -1 => ["598", "599"]"#);
}

#[test]
fn an_interrupt_drops_the_rest_of_a_paste() {
    let server = Server::start(&[]);
    let (mut terminal, mut other) = (Terminal::start(client(&server, "")), server.connect());
    terminal.expect(READY).press("\x1b[200~BLPOP list 0\rSET k v\x1b[201~\r");
    other.wait_for_info("blocked_clients", "1");
    terminal.interrupt().expect("were not run").expect(READY);
    other.check("EXISTS k => 0");
}

#[test]
fn a_carriage_return_ends_a_line_of_standard_input_unless_it_is_quoted() {
    let server = Server::start(&[]);
    server.connect().check("MSET scrap 1 precious gold");
    let input = "DEL scrap\rGET precious\rSET a \"1\\\"\r2\"\rSET b '\\'\r'\r\n";
    assert_eq!(Run::of(client(&server, ""), input).success(), "1\ngold\nOK\nOK\n");
    server.connect().check(r#"MGET a b => ["1\"\r2", "\'\r"]"#);
}
