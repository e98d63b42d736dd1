//! The sweep: every data command on small and big values, and some real mixes.
//!
//! Its mean weighs each family equally, however many commands that has.

mod cases;
mod requests;
mod waiters;

use std::collections::BTreeMap;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use kermes_tests::{Server, free_port};

use self::cases::{FAMILIES, Family, LEFT_OUT, Shape};
use self::requests::{Pool, Writer};
use super::load::is_unknown;
use super::{Bench, Better};

/// About how much of a server's CPU time one round of one row takes.
const ROUND_SECONDS: f64 = 0.03;

/// Each family's rows, with their ratios to the best peer.
type Ratios = BTreeMap<&'static str, Vec<(String, f64)>>;

pub(super) fn sweep(bench: &Bench) -> Result<()> {
    let (mut ratios, rounds) = (Ratios::new(), if bench.divisor > 1 { 1 } else { 5 });
    if bench.wants("sweep") {
        check_coverage(&bench.start_all(&[])[0])?;
    }
    for family in FAMILIES {
        for &shape in family.shapes {
            measure_family(bench, family, shape.times(bench.factor), rounds, &mut ratios)?;
        }
    }
    for workload in waiters::WORKLOADS {
        let row = format!("sweep mixes: {}", workload.name);
        if bench.wants(&row) {
            let servers = bench.start_all(&[]);
            let measure = |server: usize, _| Ok(workload.measure(&servers[server])? / 1000.0);
            let ratio = bench.rank(&row, Better::Higher, rounds, measure)?;
            ratios.entry("mixes").or_default().extend(ratio.map(|ratio| (row, ratio)));
        }
    }
    summarize(&ratios);
    Ok(())
}

/// Each case's name and text.
fn cases_of(family: &Family) -> impl Iterator<Item = (&str, &str)> {
    family.cases.lines().map(str::trim).map(|line| line.split_once(" => ").unwrap_or((line, line)))
}

fn measure_family(
    bench: &Bench,
    family: &Family,
    shape: Shape,
    rounds: usize,
    ratios: &mut Ratios,
) -> Result<()> {
    let rows = cases_of(family).map(|(name, text)| {
        (format!("sweep {}, {}: {}", family.name, shape.name, name.replace(['{', '}'], "")), text)
    });
    let rows: Vec<_> = rows.filter(|(row, _)| bench.wants(row)).collect();
    if rows.is_empty() {
        return Ok(());
    }
    let (servers, mut writer) = (bench.start_all(family.options), Writer::new(shape));
    if family.uses_tls {
        servers.iter().try_for_each(open_tls_port)?;
    }
    writer.fill(&servers, family.members, shape.members)?;
    writer.fill(&servers, family.keys, 1)?;
    for (row, text) in rows {
        let mut pool = Pool::new(&mut writer, text);
        let counts = servers.iter().map(|server| calibrate(&mut pool, server));
        let counts = counts.collect::<Result<Vec<_>>>().with_context(|| row.clone())?;
        ensure!(counts[0].is_some(), "our server does not know {text}");
        let ratio = bench.rank(&row, Better::Higher, rounds, |server, _| match counts[server] {
            Some(count) => Ok(pool.measure(&servers[server], count)? / 1000.0),
            None => Ok(f64::NAN),
        })?;
        ratios.entry(family.name).or_default().extend(ratio.map(|ratio| (row, ratio)));
    }
    Ok(())
}

fn open_tls_port(server: &Server) -> Result<()> {
    let arguments = "req -x509 -newkey rsa:2048 -nodes -subj /CN=bench -keyout key -out cert";
    let mut openssl = Command::new("openssl");
    let made = openssl.args(arguments.split(' ')).current_dir(server.folder()).output();
    ensure!(made.context("cannot run openssl")?.status.success(), "openssl made no certificate");
    server.connect().check(&format!(
        "CONFIG SET tls-cert-file cert tls-key-file key tls-auth-clients no tls-port {} => OK",
        free_port()
    ));
    Ok(())
}

/// How often to send a case in a round. `None` if the server lacks one of its commands or options.
fn calibrate(pool: &mut Pool<'_>, server: &Server) -> Result<Option<usize>> {
    let mut count = 1;
    loop {
        let per_round = match pool.measure(server, count) {
            Ok(per_second) => (per_second * ROUND_SECONDS) as usize,
            Err(error) if is_unknown(&error) => return Ok(None),
            Err(error) => return Err(error),
        };
        if per_round <= count * 8 {
            return Ok(Some(per_round.max(2)));
        }
        count *= 8;
    }
}

/// Fails if the server has a data command that no case sends.
fn check_coverage(server: &Server) -> Result<()> {
    let texts = FAMILIES.iter().flat_map(cases_of).map(|(_, text)| text.to_lowercase());
    let texts: Vec<_> = texts.chain([LEFT_OUT.to_owned()]).collect();
    let is_sent =
        |name: &str| texts.iter().any(|it| it.split([' ', '\'', ';']).any(|it| it == name));
    let mut missing = Vec::new();
    for category in ["read", "write"] {
        let names = server.connect().call_args(&["ACL", "CAT", category]);
        for name in names.as_slice().unwrap_or_default().iter().filter_map(|it| it.as_bytes()) {
            let name = String::from_utf8_lossy(name);
            let container = name.split('|').next().unwrap_or_default();
            if !is_sent(container) {
                missing.push(name.into_owned());
            }
        }
    }
    ensure!(missing.is_empty(), "the sweep has no case for {missing:?}");
    Ok(())
}

fn geometric_mean(figures: impl ExactSizeIterator<Item = f64>) -> f64 {
    let len = figures.len() as f64;
    (figures.map(f64::ln).sum::<f64>() / len).exp()
}

fn summarize(ratios: &Ratios) {
    let mut means = Vec::new();
    for (family, rows) in ratios.iter().filter(|(_, rows)| !rows.is_empty()) {
        let mean = geometric_mean(rows.iter().map(|row| row.1));
        let lowest = rows.iter().map(|row| row.1).fold(f64::INFINITY, f64::min);
        println!("{family}: {} rows, mean {mean:.2}, lowest {lowest:.2}", rows.len());
        means.push(mean);
    }
    if !means.is_empty() {
        println!("The mean of the families: {:.2}", geometric_mean(means.into_iter()));
    }
    for (row, ratio) in ratios.values().flatten().filter(|row| row.1 < 1.0) {
        println!("Lost at {ratio:.2}: {row}");
    }
}
