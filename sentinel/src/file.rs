//! The `sentinel` lines of the configuration file, which hold both the settings and the state.

use crate::context::ID_LEN;
use crate::group::Group;
use crate::hello::is_id;
use crate::history::{Lineage, is_history_id};
use crate::instance::{Instance, Peer};
use crate::names::Address;
use crate::report::Role;
use crate::settings::{OptionError, Options, amount, show_flag, yes_or_no};
use crate::{Disk, Sentinel, Statement, keyword, natural, number, text};

const UNRECOGNIZED: &str = "Unrecognized sentinel configuration statement.";
pub(crate) const BAD_QUORUM: &str = "Quorum must be 1 or greater.";
pub(crate) const BAD_PORT: &str = "Invalid port number.";

/// The first word of the statement that lists a group's histories. Redis's sentinel does not know it,
/// so a file that both are to read has to hold it as a comment.
pub const HISTORY_STATEMENT: &str = "known-history";

/// A statement that cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct LoadError {
    index: usize,
    reason: String,
}

impl LoadError {
    /// Which of the statements it is, from 0.
    pub fn index(&self) -> usize {
        self.index
    }
}

impl Sentinel {
    /// The lines may come in any order: the sentinel's own are read first, then `monitor`.
    pub(crate) fn load(&mut self, lines: &[Statement], disk: &dyn Disk) -> Result<(), LoadError> {
        let mut lines: Vec<_> = lines.iter().enumerate().collect();
        lines.sort_by_key(|(_, words)| {
            (words.len() > 2, words.first().is_none_or(|it| keyword(it) != "monitor"))
        });
        for (index, words) in lines {
            let kind = words.first().map(|kind| keyword(kind)).unwrap_or_default();
            let outcome = match (&*kind, words.get(1..).unwrap_or_default()) {
                (HISTORY_STATEMENT, words) => {
                    self.load_history(words);
                    Ok(())
                }
                (_, [value]) => self.load_own(&kind, value),
                ("monitor", [name, host, port, quorum]) => {
                    self.load_monitor(name, host, port, quorum)
                }
                (_, [name, rest @ ..]) => self.load_of_group(&kind, name, rest, disk),
                _ => Err(UNRECOGNIZED.into()),
            };
            outcome.map_err(|reason| LoadError { index, reason })?;
        }
        Ok(())
    }

    fn load_own(&mut self, kind: &str, value: &[u8]) -> Result<(), String> {
        let cx = &mut self.cx;
        match kind {
            "myid" if value.len() == ID_LEN && is_id(&text(value)) => cx.id = text(value),
            "myid" => return Err("Malformed Sentinel id in myid option.".into()),
            "current-epoch" => cx.epoch = cx.epoch.max(natural(value).ok_or(invalid(kind))?),
            "deny-scripts-reconfig" => {
                cx.denies_script_changes = yes_or_no(value).ok_or(invalid(kind))?;
            }
            _ if cx.settings.iter().any(|(name, _)| name == kind) => {
                cx.settings = cx.settings.with(kind, value).ok_or(invalid(kind))?;
            }
            _ => return Err(UNRECOGNIZED.into()),
        }
        Ok(())
    }

    /// Reads `NAME HOST PORT FLOOR ID...`. Another program that rewrites the file takes this line
    /// for a comment, so it may be out of date. It is therefore never an error.
    fn load_history(&mut self, words: &[Vec<u8>]) {
        let [name, host, port, floor, ids @ ..] = words else { return };
        let ids: Vec<_> = ids.iter().map(|id| text(id)).collect();
        if let (Some(at), Some(floor)) = (self.find(name), number(floor))
            && ids.iter().all(|id| is_history_id(id))
        {
            let group = &mut self.groups[at];
            group.lineage = Lineage::restore(ids, floor);
            if Address::parse(host, port).as_ref() != Some(&group.primary.address) {
                group.lineage.change_primary();
            }
        }
    }

    fn load_address(&self, host: &[u8], port: &[u8]) -> Result<Address, String> {
        number::<u16>(port).ok_or(BAD_PORT)?;
        let is_usable =
            |it: &Address| self.cx.settings.resolves_hostnames || it.literal_ip().is_some();
        let unusable =
            "Can't resolve instance hostname. A name needs 'sentinel resolve-hostnames yes'.";
        Ok(Address::parse(host, port).filter(is_usable).ok_or(unusable)?)
    }

    fn load_monitor(
        &mut self,
        name: &[u8],
        host: &[u8],
        port: &[u8],
        quorum: &[u8],
    ) -> Result<(), String> {
        let quorum = amount(quorum).filter(|&quorum| quorum > 0).ok_or(BAD_QUORUM)?;
        self.add_group(name, self.load_address(host, port)?, quorum)?;
        Ok(())
    }

    /// Starts to watch a primary, and returns its place among the groups.
    pub(crate) fn add_group(
        &mut self,
        name: &[u8],
        at: Address,
        quorum: u64,
    ) -> Result<usize, &'static str> {
        if self.find(name).is_some() {
            return Err("Duplicate master name.");
        }
        let name = String::from_utf8(name.into()).or(Err("The master name is not UTF-8."))?;
        let primary = Instance::new(at, Role::Primary, self.cx.now_ms);
        self.groups_added += 1;
        let options = Options::new(quorum, &self.cx.timing);
        self.groups.push(Group::new(self.groups_added, name, primary, options));
        Ok(self.groups.len() - 1)
    }

    fn load_of_group(
        &mut self,
        kind: &str,
        name: &[u8],
        words: &[Vec<u8>],
        disk: &dyn Disk,
    ) -> Result<(), String> {
        let at = self.find(name).ok_or("No such master with specified name.")?;
        match (kind, words) {
            ("config-epoch" | "leader-epoch", [epoch]) => {
                let (group, epoch) = (&mut self.groups[at], natural(epoch).ok_or(invalid(kind))?);
                self.cx.epoch = self.cx.epoch.max(epoch);
                match kind {
                    "config-epoch" => group.config_epoch = epoch,
                    _ => (group.ballot.epoch, group.ballot.saved_epoch) = (epoch, epoch),
                }
            }
            ("known-replica" | "known-slave", [host, port]) => {
                let address = self.load_address(host, port)?;
                self.groups[at].add_replica(&self.cx, address);
            }
            ("known-sentinel", [host, port, id]) if is_id(&text(id)) => {
                let peer = Peer::new(text(id), self.load_address(host, port)?, self.cx.now_ms);
                let peers = &mut self.groups[at].peers;
                if peer.id == self.cx.id || peers.iter().any(|other| other.id == peer.id) {
                    return Err("Duplicate runid for sentinel.".into());
                }
                peers.push(peer);
            }
            // Old versions of Redis wrote no id. The line is skipped, and that sentinel's next
            // hello adds it again.
            ("known-sentinel", [_, _]) => {}
            ("rename-command", [usual, new]) => {
                let options = &mut self.groups[at].options;
                if options.name_of(usual) != usual {
                    return Err("Same command renamed multiple times with rename-command.".into());
                }
                options.rename(usual, new);
            }
            (_, [value]) if kind != "quorum" => {
                if let Some(error) =
                    Options::script_error(kind).filter(|_| !disk.is_executable(value))
                {
                    return Err(error + ".");
                }
                self.groups[at].options.set(kind, value).map_err(|error| match error {
                    OptionError::Unknown => UNRECOGNIZED.into(),
                    OptionError::Invalid => invalid(kind),
                })?;
            }
            _ => return Err(UNRECOGNIZED.into()),
        }
        Ok(())
    }

    /// All that has to survive a restart.
    pub(crate) fn statements(&self) -> Vec<Statement> {
        let (cx, mut lines) = (&self.cx, Vec::new());
        let own = [
            ("myid", cx.id.clone().into()),
            ("current-epoch", cx.epoch.to_string().into()),
            ("deny-scripts-reconfig", show_flag(cx.denies_script_changes)),
        ];
        for (kind, value) in own.into_iter().chain(cx.settings.iter()) {
            if !value.is_empty() && (kind, &value[..]) != ("announce-port", b"0") {
                lines.push(vec![kind.into(), value]);
            }
        }
        for group in &self.groups {
            let mut add = |kind: &str, words: Statement| {
                lines.push([vec![kind.into(), group.name.clone().into()], words].concat());
            };
            let place = |member: &Instance, more: Option<String>| -> Statement {
                cx.words_of(&member.address).into_iter().chain(more).map(Vec::from).collect()
            };
            add("monitor", place(group.announced(), Some(group.options.quorum.to_string())));
            for (kind, value) in group.options.list().into_iter().filter(|it| !it.1.is_empty()) {
                add(kind, vec![value]);
            }
            for (usual, new) in &group.options.renamed {
                add("rename-command", vec![usual.clone(), new.clone()]);
            }
            add("config-epoch", vec![group.config_epoch.to_string().into()]);
            add("leader-epoch", vec![group.ballot.epoch.to_string().into()]);
            if !group.lineage.ids().is_empty() {
                let mut words = place(group.announced(), Some(group.lineage.floor().to_string()));
                words.extend(group.lineage.ids().iter().map(|id| id.clone().into()));
                add(HISTORY_STATEMENT, words);
            }
            for who in group.servers().filter(|&it| group[it].address != group.announced().address)
            {
                add("known-replica", place(&group[who], None));
            }
            for peer in &group.peers {
                add("known-sentinel", place(&peer.instance, Some(peer.id.clone())));
            }
        }
        lines
    }
}

fn invalid(kind: &str) -> String {
    let expected = match kind {
        "deny-scripts-reconfig" | "resolve-hostnames" | "announce-hostnames" => "yes or no",
        "announce-ip" => "an IP address or a host name",
        "announce-port" => "a port",
        "down-after-milliseconds" | "failover-timeout" | "parallel-syncs" => "1 or more",
        _ => "0 or more",
    };
    format!("Please specify {expected} for the {kind} option.")
}
