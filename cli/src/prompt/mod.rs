//! Commands line by line: from a person at a prompt, or from a file on standard input.

mod assistant;
mod help;
mod history;

use std::io::{self, BufRead, IsTerminal};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use assistant::Assistant;
use command::Manual;
pub(crate) use help::Help;
use history::History;
use rustyline::error::ReadlineError;
use rustyline::history::MemHistory;
use rustyline::{CompletionType, Config, Editor};
use signal_hook::consts::SIGINT;

use crate::connection::INTERRUPTED;
use crate::explain;
use crate::output::{complain, control, escape_controls, say};
use crate::session::{Session, is_command, parsed};
use crate::target::Address;

/// A line, split into words.
struct Line {
    /// `3 INCR n` runs three times.
    times: i64,
    words: Vec<Vec<u8>>,
}

impl Line {
    fn parse(text: &[u8]) -> Option<Self> {
        let mut words = resp::split_line(text).ok()?;
        let times = words.first().and_then(|it| parsed(it)).filter(|&it| it > 0 && words.len() > 1);
        if times.is_some() {
            words.remove(0);
        }
        Some(Self { times: times.unwrap_or(1), words })
    }

    fn ends_session(&self) -> bool {
        is_command(&self.words, "quit") || is_command(&self.words, "exit")
    }

    fn run(&self, session: &mut Session, help: &Help) -> Result<()> {
        let is = |command| is_command(&self.words, command);
        match &self.words[..] {
            [] => {}
            [_, topic @ ..] if is("help") || is("?") => help.print(topic)?,
            [_] if is("clear") => control("\x1b[H\x1b[2J"),
            [_, host, port] if is("connect") => {
                let port = parsed(port).context("Invalid port")?;
                session.move_to(Address { host: String::from_utf8_lossy(host).into(), port })?;
            }
            words => session.run(words, self.times)?,
        }
        Ok(())
    }
}

pub(crate) fn run(session: Session, manual: &Manual) -> Result<()> {
    if io::stdin().is_terminal() {
        run_prompt(session, manual)
    } else {
        read_script(session, &Help::new(manual))
    }
}

/// Stops when the server is lost, since later lines may count on earlier ones.
fn read_script(mut session: Session, help: &Help) -> Result<()> {
    session.connection()?;
    let mut first_bad_line = None;
    'input: for (number, text) in (1..).zip(io::stdin().lock().split(b'\n')) {
        for text in split_at_returns(&text.context("Cannot read standard input")?) {
            match Line::parse(text) {
                Some(line) if line.ends_session() => break 'input,
                Some(line) => line.run(&mut session, help)?,
                None => {
                    say!("Invalid argument(s)");
                    first_bad_line.get_or_insert(number);
                }
            }
        }
    }
    if let Some(number) = first_bad_line {
        bail!("Line {number} has unbalanced quotes");
    }
    Ok(())
}

/// A carriage return outside quotes ends a line too. Taken for a space, it would make the next
/// command's words into arguments.
fn split_at_returns(text: &[u8]) -> Vec<&[u8]> {
    let (mut lines, mut start) = (Vec::new(), 0);
    let mut quote = None;
    let mut bytes = text.iter().enumerate().peekable();
    while let Some((at, &byte)) = bytes.next() {
        match (quote, byte) {
            (None, b'\r') => {
                lines.push(&text[start..at]);
                start = at + 1;
            }
            (None, b'"' | b'\'') => quote = Some(byte),
            (Some(b'"'), b'\\') => _ = bytes.next(),
            (Some(b'\''), b'\\') => _ = bytes.next_if(|&(_, &next)| next == b'\''),
            (Some(opening), _) if byte == opening => quote = None,
            _ => {}
        }
    }
    lines.push(&text[start..]);
    lines
}

fn run_prompt(mut session: Session, manual: &Manual) -> Result<()> {
    let help = Help::new(manual);
    let config = Config::builder().completion_type(CompletionType::List);
    let config = config.max_history_size(history::LINES_MAX)?.build();
    let memory = MemHistory::with_config(&config);
    let mut editor = Editor::with_history(config, memory)?;
    editor.set_helper(Some(Assistant { help: &help }));
    let (mut history, old_lines) = History::open();
    for line in old_lines {
        editor.add_history_entry(line)?;
    }
    if let Err(error) = session.connection() {
        complain!("{error:#}");
    }
    // A second Ctrl-C ends the program, if the first came where nothing looks for it.
    signal_hook::flag::register_conditional_default(SIGINT, INTERRUPTED.clone())?;
    signal_hook::flag::register(SIGINT, INTERRUPTED.clone())?;
    loop {
        let text = match editor.readline(&escape_controls(session.prompt().as_bytes())) {
            Ok(text) => text,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(error).context("Cannot read the terminal"),
        };
        // A paste comes as one text, with its line ends.
        let mut texts = text.lines();
        while let Some(text) = texts.next() {
            // A line that cannot be split might hold a password, for all we know.
            let Some(line) = Line::parse(text.as_bytes()) else {
                say!("Invalid argument(s)");
                continue;
            };
            if !line.words.is_empty()
                && !manual.holds_secret(explain::inner_command(&line.words).unwrap_or(&line.words))
                && editor.add_history_entry(text)?
            {
                history.append(text);
            }
            if line.ends_session() {
                return Ok(());
            }
            // Later lines may count on this one, as on a `SELECT` or a `MULTI`.
            if !run_at_prompt(&line, &mut session, &help) {
                if texts.next().is_some() {
                    complain!("The rest of the pasted lines were not run.");
                }
                break;
            }
        }
    }
}

/// Returns whether the line ran to its end. An error reply counts as that.
fn run_at_prompt(line: &Line, session: &mut Session, help: &Help) -> bool {
    let start = Instant::now();
    let outcome = line.run(session, help);
    if INTERRUPTED.swap(false, Relaxed) {
        say!("");
        let _ = session.connection();
        return false;
    }
    if let Err(error) = outcome {
        complain!("{error:#}");
        return false;
    }
    if session.is_typed() && start.elapsed() >= Duration::from_millis(500) {
        say!("({:.2}s)", start.elapsed().as_secs_f64());
    }
    true
}
