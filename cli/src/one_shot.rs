//! Runs the one command that is given on the command line.

use std::fs;
use std::io::{self, Read};

use anyhow::{Context, Result};
use command::Manual;

use crate::options::Options;
use crate::prompt::Help;
use crate::session::{Session, is_command};

pub(crate) fn run(mut session: Session, options: &Options, manual: &Manual) -> Result<()> {
    let mut words: Vec<_> = options.words().into_iter().map(Vec::from).collect();
    if let Some(path) = options.path("eval") {
        let script =
            fs::read(path).with_context(|| format!("Can't open file '{}'", path.display()))?;
        let comma = words.iter().position(|word| word == b",");
        let key_count = comma.unwrap_or(words.len());
        if let Some(at) = comma {
            words.remove(at);
        }
        words.splice(..0, ["EVAL".into(), script, key_count.to_string().into()]);
    }
    if options.has("x") {
        let mut last = Vec::new();
        io::stdin().read_to_end(&mut last).context("Cannot read standard input")?;
        words.push(last);
    }
    if is_command(&words, "help") {
        return Help::new(manual).print(&words[1..]);
    }
    session.run(&words, options.get("r").unwrap_or(1))
}
