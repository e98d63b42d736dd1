//! A replica's side of the handshake: `PING`, `AUTH`, `REPLCONF`, `PSYNC`, and the snapshot's header.

use crate::following::Phase;
use crate::report::PrimaryReport;
use crate::{Action, Framing, Position, Replication, ReplicationId, number, request};

/// No line of a handshake is longer than this.
const LINE_LEN_MAX: usize = 4096;

/// The answer that is awaited.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Step {
    Pong,
    Auth {
        options: usize,
    },
    Options {
        left: usize,
    },
    History,
    InfoHeader,
    /// `left` bytes of `INFO` are still to come.
    Info {
        left: usize,
        report: PrimaryReport,
    },
    /// No answer is awaited. The primary is asked about its history again at this time.
    Holding {
        until_ms: u64,
    },
    /// `is_judged` is false if the primary did not report its history.
    Psync {
        is_judged: bool,
    },
}

impl Replication {
    /// The connection that [`Action::Connect`] asked for is open.
    #[doc(alias("syncWithMaster", "slaveTryPartialResynchronization"))]
    pub fn connected(&mut self) {
        if self
            .upstream
            .as_ref()
            .is_some_and(|upstream| matches!(upstream.phase, Phase::Connecting))
        {
            self.notice("MASTER <-> REPLICA sync started");
            self.ask(request(&["PING"]), Step::Pong);
        }
    }

    /// Takes the whole lines of the handshake from `input`, and returns how many bytes that was.
    /// It stops where a snapshot or the stream begins.
    pub fn received(&mut self, input: &[u8]) -> usize {
        self.heard_from_primary();
        let mut rest = input;
        while let Some(Phase::Handshake(_) | Phase::AwaitingSnapshot(_)) =
            self.upstream.as_ref().map(|upstream| &upstream.phase)
        {
            let Some(len) = rest.iter().take(LINE_LEN_MAX).position(|&byte| byte == b'\n') else {
                if rest.len() >= LINE_LEN_MAX {
                    self.reject_line("Bad protocol from MASTER, the line has no end", rest);
                }
                break;
            };
            // A primary that is busy sends empty lines, to show that it is alive.
            match (rest[..len].trim_ascii_end(), self.upstream.as_ref().map(|it| &it.phase)) {
                (line, Some(&Phase::Handshake(Step::Info { left, report }))) => {
                    self.take_info_line(line, left.saturating_sub(len + 1), report)
                }
                ([], _) => {}
                (line, _) => self.take_line(line),
            }
            rest = &rest[len + 1..];
        }
        input.len() - rest.len()
    }

    fn take_line(&mut self, line: &[u8]) {
        match self.upstream.as_ref().map(|upstream| &upstream.phase) {
            Some(Phase::Handshake(Step::Pong)) => self.take_pong(line),
            Some(&Phase::Handshake(Step::Auth { options })) => match line {
                [b'+', ..] => self.enter(Phase::Handshake(Step::Options { left: options })),
                _ => self.reject_line("Unable to AUTH to MASTER", without_arguments(line)),
            },
            Some(&Phase::Handshake(Step::Options { left })) => {
                self.take_option_answer(line, left - 1)
            }
            Some(Phase::Handshake(Step::History)) => self.take_history(line),
            Some(Phase::Handshake(Step::InfoHeader)) => {
                match line.strip_prefix(b"$").and_then(number) {
                    Some(left @ 1..) => self.enter(Phase::Handshake(Step::Info {
                        left,
                        report: PrimaryReport::default(),
                    })),
                    _ => self.ask_for_stream(false),
                }
            }
            Some(&Phase::Handshake(Step::Psync { is_judged })) => {
                self.take_psync_answer(line, is_judged)
            }
            Some(&Phase::AwaitingSnapshot(position)) => self.take_snapshot_header(line, position),
            _ => {}
        }
    }

    fn take_info_line(&mut self, line: &[u8], left: usize, mut report: PrimaryReport) {
        report.take_field(line);
        match left {
            0 => self.judge(&report),
            _ => self.enter(Phase::Handshake(Step::Info { left, report })),
        }
    }

    fn take_pong(&mut self, line: &[u8]) {
        let signs_of_life = ["+", "-NOAUTH", "-NOPERM", "-ERR operation not permitted"];
        // The link is kept, so that a restarted primary hears from us as soon as it has loaded.
        let is_awaited = line.starts_with(b"-LOADING") && self.guards_history();
        if !is_awaited && !signs_of_life.iter().any(|start| line.starts_with(start.as_bytes())) {
            return self.reject_line("Error reply to PING from master", line);
        }
        let settings = &self.settings;
        let mut options =
            vec![request(&["REPLCONF", "listening-port", &settings.announced_port.to_string()])];
        options.extend(
            settings.announced_host.iter().map(|host| request(&["REPLCONF", "ip-address", host])),
        );
        let abilities = ["REPLCONF", "capa", "eof", "capa", "psync2", "capa", "history"];
        options.push(request(&abilities[..if settings.hold_timeout_ms.is_some() { 7 } else { 5 }]));
        // Valkey sends the TTLs of hash fields only to a replica that says that it reads Valkey 9's
        // dumps.
        let mut valkeys = vec!["REPLCONF", "version", "9.0.0"];
        valkeys.extend(self.node_id.iter().flat_map(|id| ["set-cluster-node-id", id]));
        options.push(request(&valkeys));
        let Some(password) = settings.password.as_deref() else {
            return self.ask(options.concat(), Step::Options { left: options.len() });
        };
        let words: Vec<_> = [Some(&b"AUTH"[..]), settings.user.as_deref(), Some(password)]
            .into_iter()
            .flatten()
            .collect();
        self.ask(
            [request(&words), options.concat()].concat(),
            Step::Auth { options: options.len() },
        );
    }

    fn take_option_answer(&mut self, line: &[u8], left: usize) {
        // The last option is Valkey's, which no Redis understands.
        if !line.starts_with(b"+") && left > 0 {
            self.notice(format!(
                "(Non critical) Master does not understand a REPLCONF option: {}",
                quoted(line)
            ));
        }
        if left > 0 {
            return self.enter(Phase::Handshake(Step::Options { left }));
        }
        if self.guards_history() { self.ask_for_history() } else { self.ask_for_stream(true) }
    }

    pub(crate) fn ask_for_stream(&mut self, is_judged: bool) {
        if let Some(upstream) = &mut self.upstream {
            upstream.ahead_since_ms = None;
        }
        // On the wire, an offset is the number of the next byte that is wanted, counted from 1.
        let (id, next) = match self.position() {
            Some(position) => (position.id.to_string(), (position.offset + 1).to_string()),
            None => ("?".into(), "-1".into()),
        };
        self.notice(match id.as_str() {
            "?" => "Partial resynchronization not possible (no cached master)".into(),
            _ => format!("Trying a partial resynchronization (request {id}:{next})."),
        });
        let words = ["PSYNC", &id, &next, "FAILOVER"];
        self.ask(
            request(&words[..3 + usize::from(self.is_handing_over())]),
            Step::Psync { is_judged },
        );
    }

    fn take_psync_answer(&mut self, line: &[u8], is_judged: bool) {
        let words: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let id = words.get(1).and_then(|id| ReplicationId::parse(id));
        let offset = words.get(2).and_then(|offset| u64::try_from(number::<i64>(offset)?).ok());
        let could_continue = self.position().is_some();
        match (words[0], id, offset) {
            (b"+FULLRESYNC", Some(id), Some(offset)) => {
                let position = Position { id, offset, database: 0 };
                if is_judged || self.admits_unjudged(position) {
                    self.notice(format!("Full resync from master: {id}:{offset}"));
                    self.enter(Phase::AwaitingSnapshot(position));
                }
            }
            (b"+CONTINUE", _, _) if could_continue && (id.is_some() || words.len() == 1) => {
                self.go_on(id)
            }
            _ if self.is_handing_over() => {
                return self.end_failover("Failover target rejected psync request");
            }
            (b"-NOMASTERLINK" | b"-LOADING", _, _) => {
                return self.reject_line(
                    "Master is currently unable to PSYNC but should be in the future",
                    line,
                );
            }
            _ => return self.reject_line("Unexpected reply to PSYNC from master", line),
        }
        self.handover = None;
    }

    fn go_on(&mut self, id: Option<ReplicationId>) {
        self.notice("Successful partial resynchronization with master.");
        if let Some(id) = id.filter(|&id| id != self.id()) {
            self.notice(format!("Master replication ID changed to {id}"));
            self.history.branch(id);
            self.drop_replicas();
        }
        self.begin_stream();
    }

    fn take_snapshot_header(&mut self, line: &[u8], position: Position) {
        let Some(framing) = Framing::parse(line) else {
            return self
                .reject_line("Bad protocol from MASTER, where a snapshot should begin", line);
        };
        self.enter(Phase::Loading(position));
        self.actions.push_back(Action::ReceiveSnapshot(framing));
    }

    pub(crate) fn ask(&mut self, requests: Vec<u8>, step: Step) {
        self.actions.push_back(Action::Send(requests));
        self.enter(Phase::Handshake(step));
    }

    pub(crate) fn enter(&mut self, phase: Phase) {
        if let Some(upstream) = &mut self.upstream {
            upstream.phase = phase;
        }
    }

    fn reject_line(&mut self, what: &str, line: &[u8]) {
        // An error is about our own request. Anything else may be a stray piece of the data.
        let is_hidden = self.settings.hides_user_data && !line.starts_with(b"-");
        self.give_up(format!("{what}: {}", quoted(if is_hidden { b"*redacted*" } else { line })));
    }
}

/// A server on which `AUTH` is renamed quotes the arguments, and so our password, in its error.
fn without_arguments(error: &[u8]) -> &[u8] {
    const START: &[u8] = b", with args";
    &error[..error.windows(START.len()).position(|part| part == START).unwrap_or(error.len())]
}

fn quoted(line: &[u8]) -> String {
    format!("'{}'", String::from_utf8_lossy(&line[..line.len().min(256)]))
}
