//! `--cluster`: builds, checks and reshapes a cluster, through the commands of its nodes.

mod atomic;
mod backup;
mod call;
mod check;
mod create;
mod fix;
mod import;
mod membership;
mod moving;
mod node;
mod reshaping;
mod topology;

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
pub(crate) use node::{Member, view};
use object::Limits;
use topology::Cluster;

use crate::options::Options;
use crate::output::{print, progress_bar, say};
use crate::target::{Address, Target};

const VERBS: &str = "\
create HOST:PORT...            Joins empty nodes, and shares out the slots
check HOST:PORT                Checks that the nodes agree, and serve every slot
info HOST:PORT                 Counts each primary's keys, slots and replicas
add-node NEW:PORT HOST:PORT    Adds an empty node
del-node HOST:PORT ID          Removes a node that has no slots
reshard HOST:PORT              Moves slots to one primary
rebalance HOST:PORT            Moves slots until each primary has its share
fix HOST:PORT                  Finishes moves that were cut short, and assigns unserved slots
call HOST:PORT COMMAND...      Runs a command on every node
import HOST:PORT               Moves in the keys of the single server that --cluster-from names
backup HOST:PORT FOLDER        Saves a dump of each primary
restore HOST:PORT FOLDER       Loads such a backup, or dumps, whatever the cluster's layout

HOST:PORT is any node of the cluster. --help lists the options.";

pub(crate) fn run(target: &Target, options: &Options, limits: &Limits) -> Result<()> {
    let (verb, arguments) = (options.text("cluster").unwrap_or_default(), options.words());
    let paths: Vec<_> = arguments.iter().map(|word| Path::new(OsStr::from_bytes(word))).collect();
    let words: Vec<_> = options.words().into_iter().map(String::from_utf8_lossy).collect();
    // `--cluster-weight` may be followed by several weights.
    let (weights, words): (Vec<_>, Vec<_>) = words
        .iter()
        .map(|word| &**word)
        .partition(|word| verb == "rebalance" && word.contains('='));
    let at = |word: &str| {
        let address = Address::parse(word.split('@').next().unwrap_or(word));
        address.map(|it| target.at(it)).with_context(|| format!("[ERR] {word} is not a HOST:PORT"))
    };
    let load = || match words[..] {
        [address] => Cluster::load(&at(address)?),
        [host, port] => Cluster::load(&at(&format!("{host}:{port}"))?),
        _ => bail!("[ERR] --cluster {verb} takes the HOST:PORT of one node"),
    };
    match (verb, &words[..]) {
        ("help", _) => say!("{VERBS}"),
        ("create", _) => {
            create::run(&words.iter().map(|word| at(word)).collect::<Result<Vec<_>>>()?, options)?
        }
        ("check", _) => {
            let mut cluster = load()?;
            check::summarise(&mut cluster)?;
            check::run(&cluster)?;
        }
        ("info", _) => check::summarise(&mut load()?)?,
        ("add-node", [new, old]) => membership::add(&at(new)?, &at(old)?, options)?,
        ("del-node", [entry, id]) => membership::remove(Cluster::load(&at(entry)?)?, id)?,
        ("reshard", _) => reshaping::reshard(load()?, options)?,
        ("rebalance", _) => reshaping::rebalance(load()?, &weights, options)?,
        ("fix", _) => fix::run(load()?, options)?,
        ("call", [entry, _, ..]) => call::run(at(entry)?, &arguments[1..], options)?,
        ("import", [entry]) => import::run(at(entry)?, options)?,
        ("backup", [entry, _]) => backup::save(&at(entry)?, paths[1], limits)?,
        ("restore", [entry, _, ..]) => backup::load(at(entry)?, &paths[1..], options, limits)?,
        _ => {
            bail!("[ERR] Unknown verb, or the wrong number of arguments. These are known:\n{VERBS}")
        }
    }
    Ok(())
}

fn ask(question: &str) -> Result<String> {
    print(format!("{question} ").as_bytes());
    let mut answer = String::new();
    ensure!(
        io::stdin().read_line(&mut answer)? > 0,
        "\n[ERR] No answer came. Nothing was changed."
    );
    Ok(answer.trim().into())
}

fn confirm(question: &str, options: &Options) -> Result<()> {
    let is_agreed = options.has("cluster-yes")
        || std::env::var_os("REDISCLI_CLUSTER_YES").is_some_and(|value| value == "1")
        || ask(&format!("{question} (type 'yes' to accept):"))? == "yes";
    ensure!(is_agreed, "*** Aborting...");
    Ok(())
}
