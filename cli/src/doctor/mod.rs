//! `doctor`: what would lose data or stall on a server, and what keeps Kermes from taking over another's
//! place or its dump. It changes nothing.

mod dump;
mod facts;
mod risks;
mod takeover;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use command::Manual;
use facts::Facts;
use object::Limits;
use serde_json::{Value, json};

use crate::options::Options;
use crate::output::say;
use crate::servers::{Layout, Server, note_if_node};
use crate::target::Target;

/// The gravest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    /// Kermes cannot take over.
    Blocker,
    /// Data is being lost or requests fail, or an ordinary restart would see to that.
    Danger,
    /// It takes a crash, more data or more load.
    Warning,
    Note,
}

impl Level {
    fn name(self) -> &'static str {
        match self {
            Self::Blocker => "blocker",
            Self::Danger => "danger",
            Self::Warning => "warning",
            Self::Note => "note",
        }
    }
}

#[derive(Debug)]
struct Finding {
    level: Level,
    /// A name that stays the same, for scripts.
    check: &'static str,
    problem: String,
    remedy: String,
    /// The servers of which all this is true.
    places: Vec<String>,
}

#[derive(Default)]
struct Report {
    /// What is being examined now.
    place: String,
    /// A line about each thing that was examined.
    subjects: Vec<String>,
    findings: Vec<Finding>,
    /// Whether something other than a Kermes server was examined.
    judges_takeover: bool,
}

impl Report {
    fn add(
        &mut self,
        level: Level,
        check: &'static str,
        problem: impl Into<String>,
        remedy: impl Into<String>,
    ) {
        let (problem, remedy, place) = (problem.into(), remedy.into(), self.place.clone());
        match self.findings.iter_mut().find(|it| it.level == level && it.problem == problem) {
            Some(same) => same.places.push(place),
            None => {
                self.findings.push(Finding { level, check, problem, remedy, places: vec![place] })
            }
        }
    }

    fn count(&self, level: Level) -> usize {
        self.findings.iter().filter(|finding| finding.level == level).count()
    }

    /// Prints it, and fails if it has a danger or a blocker.
    fn conclude(mut self, options: &Options) -> Result<()> {
        self.findings.sort_by_key(|finding| finding.level);
        let (blockers, dangers) = (self.count(Level::Blocker), self.count(Level::Danger));
        let can_take_over = self.judges_takeover.then_some(blockers == 0);
        if options.has("json") {
            let findings = self.findings.iter().map(|it| {
                json!({
                    "level": it.level.name(), "check": it.check, "problem": it.problem,
                    "remedy": it.remedy, "where": it.places,
                })
            });
            let findings = Value::from_iter(findings);
            say!(
                "{}",
                json!({"examined": self.subjects, "findings": findings, "can_take_over": can_take_over})
            );
        } else {
            self.print(can_take_over);
        }
        ensure!(
            blockers + dangers == 0,
            "Needs attention now: {} of the findings.",
            blockers + dangers
        );
        Ok(())
    }

    fn print(&self, can_take_over: Option<bool>) {
        say!("{}", self.subjects.join("\n"));
        for Finding { level, problem, remedy, places, .. } in &self.findings {
            say!("\n{:<8} {problem}", level.name().to_uppercase());
            if self.subjects.len() > 1 {
                say!("{:<8} On {}.", "", places.join(", "));
            }
            say!("{:<8} -> {remedy}", "");
        }
        match can_take_over {
            Some(true) => say!("\nNothing was found that keeps Kermes from taking over."),
            Some(false) => say!("\nKermes cannot take over until each BLOCKER is out of the way."),
            None if self.findings.is_empty() => {
                say!("\nNothing was found that would lose data or stall.")
            }
            None => {}
        }
    }
}

/// The first few, and how many more there are.
fn listed(names: impl IntoIterator<Item = impl Into<String>>) -> String {
    const SHOWN: usize = 8;
    let names: Vec<String> = names.into_iter().map(Into::into).collect();
    match names.len().checked_sub(SHOWN) {
        Some(more @ 1..) => format!("{} and {more} more", names[..SHOWN].join(", ")),
        _ => names.join(", "),
    }
}

pub(crate) fn examine_dump(options: &Options, limits: &Limits) -> Result<()> {
    let [_, path] = options.words()[..] else { bail!("Usage: kermes-cli doctor [FILE]") };
    let mut report = Report { judges_takeover: true, ..Report::default() };
    dump::examine(Path::new(OsStr::from_bytes(path)), limits, &mut report)?;
    report.conclude(options)
}

pub(crate) fn examine_servers(
    target: Target,
    options: &Options,
    manual: &Manual,
    limits: &Limits,
) -> Result<()> {
    let (mut entry, mut report) = (Server::open(target)?, Report::default());
    let examine = |server: &mut Server, report: &mut Report| -> Result<()> {
        let facts = Facts::gather(server)?;
        report.subjects.push(format!("{}: {}", server.target, facts.summary()));
        risks::examine(&facts, report);
        if !facts.info.is_kermes() {
            report.judges_takeover = true;
            takeover::examine(&facts, manual, limits, report);
        }
        Ok(())
    };
    let Some(layout) = Layout::if_wanted(&mut entry, options)? else {
        note_if_node(&mut entry, "-c examines all of them.");
        report.place = entry.target.to_string();
        examine(&mut entry, &mut report)?;
        return report.conclude(options);
    };
    for member in &layout.members {
        let target = layout.target_of(member);
        report.place = target.to_string();
        let outcome = match member.has_flag("noaddr") {
            true => Err(anyhow::anyhow!("Node {} has no address", member.id)),
            false => Server::open(target).and_then(|mut server| examine(&mut server, &mut report)),
        };
        if let Err(error) = outcome {
            report.subjects.push(format!("{}: no answer", report.place));
            let remedy = "Start it, or remove it with --cluster del-node.";
            report.add(
                Level::Danger,
                "node-down",
                format!("A node could not be examined: {error:#}."),
                remedy,
            );
        }
    }
    report.conclude(options)
}
