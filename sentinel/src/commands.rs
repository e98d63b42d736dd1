//! The subcommands of `SENTINEL`.

use resp::Frame;

use crate::describe::{bulk, fields};
use crate::failover::Cause;
use crate::file::{BAD_PORT, BAD_QUORUM};
use crate::group::{Group, Who};
use crate::hello::is_id;
use crate::names::Address;
use crate::settings::{OptionError, Options, amount};
use crate::{Disk, LogLevel, Sentinel, keyword, number, text};

/// A reply, or the text of an error with its code.
type Outcome = Result<Frame, String>;

fn ok() -> Outcome {
    Ok(Frame::Simple("OK".into()))
}

impl Sentinel {
    /// Answers `SENTINEL`, given the arguments after that word. `CONFIG` and `RESET` take patterns,
    /// and are left to the driver: see [`settings`](Self::settings) and [`reset`](Self::reset).
    pub fn command(&mut self, args: &[impl AsRef<[u8]>], disk: &mut dyn Disk) -> Frame {
        let args: Vec<_> = args.iter().map(AsRef::as_ref).collect();
        let name = args.first().map(|name| keyword(name)).unwrap_or_default();
        let outcome = self.run(&name, args.get(1..).unwrap_or_default(), disk);
        outcome.unwrap_or_else(|error| Frame::Error(error.into()))
    }

    /// Whether a command has to wait for [`resolved`](Self::resolved), because it names a host. If
    /// so, the lookup has been requested.
    pub fn must_wait(&mut self, args: &[impl AsRef<[u8]>]) -> bool {
        let [name, _, host, port, _] = args else { return false };
        keyword(name.as_ref()) == "monitor"
            && Address::parse(host, port).is_some_and(|address| self.cx.refresh_name(&address))
    }

    /// Saves, and gives the reply of a command that has changed a setting.
    fn save_and_reply(&mut self, disk: &mut dyn Disk) -> Frame {
        match self.save(disk) {
            Ok(()) => Frame::Simple("OK".into()),
            Err(_) => Frame::Error("ERR Failed to save config file. Check server logs.".into()),
        }
    }

    fn run(&mut self, name: &str, args: &[&[u8]], disk: &mut dyn Disk) -> Outcome {
        let cx = &self.cx;
        Ok(match (name, args) {
            ("myid", []) => bulk(&cx.id),
            ("masters" | "primaries", []) => {
                Frame::Array(self.groups.iter().map(|it| it.describe(cx, Who::Primary)).collect())
            }
            ("master" | "primary", [name]) => self.group(name)?.describe(cx, Who::Primary),
            ("replicas" | "slaves", [name]) => {
                let group = self.group(name)?;
                let shown = group.servers().skip(1).filter(|&who| group[who].report.is_announced);
                Frame::Array(shown.map(|who| group.describe(cx, who)).collect())
            }
            ("sentinels", [name]) => {
                let group = self.group(name)?;
                let peers = (0..group.peers.len()).map(|at| group.describe(cx, Who::Peer(at)));
                Frame::Array(peers.collect())
            }
            ("get-master-addr-by-name" | "get-primary-addr-by-name", [name]) => match self
                .group(name)
            {
                Ok(group) => Frame::Array(cx.words_of(&group.announced().address).map(bulk).into()),
                Err(_) => Frame::NullArray,
            },
            ("info-cache", names) => {
                let is_named =
                    |it: &&Group| names.is_empty() || names.contains(&it.name.as_bytes());
                let groups = self.groups.iter().filter(is_named);
                Frame::Array(groups.flat_map(|group| group.cached_info(cx)).collect())
            }
            ("pending-scripts", []) => cx.scripts.describe(cx.now_ms),
            ("ckquorum", [name]) => check_quorum(self.group(name)?)?,
            (
                "is-master-down-by-addr" | "is-primary-down-by-addr",
                &[host, port, epoch, candidate],
            ) => self.answer_is_down([host, port, epoch, candidate], disk)?,
            ("monitor", &[name, host, port, quorum]) => {
                self.monitor([name, host, port, quorum])?;
                self.save_and_reply(disk)
            }
            ("remove", [name]) => {
                let mut group = self.groups.remove(self.position(name)?);
                group.warn(&mut self.cx, "-monitor", Who::Primary);
                for who in group.members() {
                    group[who].disconnect(&mut self.cx);
                }
                self.save_and_reply(disk)
            }
            ("set", [name, options @ ..]) => {
                self.set_options(self.position(name)?, options, disk)?;
                self.save_and_reply(disk)
            }
            ("flushconfig", []) => self.save_and_reply(disk),
            ("failover", [name, options @ ..]) => {
                let at = self.position(name)?;
                self.fail_over(
                    at,
                    match options {
                        [] => Cause::Operator,
                        [word] if keyword(word) == "coordinated" => Cause::Planned,
                        [word] if keyword(word) == "force" => Cause::Forced,
                        _ => return Err("ERR Unknown failover option specified".into()),
                    },
                )?
            }
            ("simulate-failure", kinds) => self.simulate_failure(kinds)?,
            ("debug", pairs) => self.debug(pairs)?,
            _ => {
                return Err(format!("ERR wrong number of arguments for 'sentinel|{name}' command"));
            }
        })
    }

    fn position(&self, name: &[u8]) -> Result<usize, String> {
        Ok(self.find(name).ok_or("ERR No such master with that name")?)
    }

    fn group(&self, name: &[u8]) -> Result<&Group, String> {
        Ok(&self.groups[self.position(name)?])
    }

    /// `IS-MASTER-DOWN-BY-ADDR`: says whether we see a primary down. Unless `candidate` is `*`, the
    /// request also asks for our vote.
    fn answer_is_down(
        &mut self,
        [host, port, epoch, candidate]: [&[u8]; 4],
        disk: &mut dyn Disk,
    ) -> Outcome {
        let (Some(_), Some(epoch)) = (number::<i64>(port), number::<i64>(epoch)) else {
            return Err("ERR value is not an integer or out of range".into());
        };
        let answer = |is_down: bool, (leader, epoch): (Option<&str>, u64)| {
            let (is_down, epoch) = (Frame::Integer(is_down.into()), Frame::Integer(epoch as i64));
            Ok(Frame::Array(vec![is_down, bulk(leader.unwrap_or("*")), epoch]))
        };
        let found = Address::parse(host, port).and_then(|address| {
            self.cx.knows(&address);
            self.groups.iter().position(|it| self.cx.is_same(&it.primary.address, &address))
        });
        let Some(at) = found else { return answer(false, (None, 0)) };
        let is_down = self.groups[at].primary.health.is_down && self.cx.tilt_since_ms.is_none();
        let candidate = text(candidate);
        if candidate == "*" || !is_id(&candidate) {
            return answer(is_down, (None, 0));
        }
        self.groups[at].vote(&mut self.cx, epoch.max(0) as u64, &candidate);
        if self.cx.is_unsaved {
            // If the save fails, the reply does not reveal the vote.
            _ = self.save(disk);
        }
        answer(is_down, self.groups[at].ballot.public())
    }

    fn monitor(&mut self, [name, host, port, quorum]: [&[u8]; 4]) -> Result<(), String> {
        number::<i64>(quorum).ok_or("ERR Invalid quorum")?;
        number::<i64>(port).ok_or("ERR Invalid port")?;
        let quorum = amount(quorum).filter(|&it| it > 0).ok_or(format!("ERR {BAD_QUORUM}"))?;
        number::<u16>(port).ok_or(format!("ERR {BAD_PORT}"))?;
        let has_ip = |address: &Address| {
            if self.cx.settings.resolves_hostnames {
                self.cx.ip_of(address).is_some()
            } else {
                address.literal_ip().is_some()
            }
        };
        let address = Address::parse(host, port).filter(has_ip);
        let address = address.ok_or("ERR Invalid IP address or hostname specified")?;
        let at = self.add_group(name, address, quorum).map_err(|error| format!("ERR {error}"))?;
        self.groups[at].announce_monitoring(&mut self.cx);
        Ok(())
    }

    /// Changes all the options or none.
    fn set_options(
        &mut self,
        at: usize,
        mut args: &[&[u8]],
        disk: &dyn Disk,
    ) -> Result<(), String> {
        let (mut options, mut changes) = (self.groups[at].options.clone(), Vec::new());
        while let [option, rest @ ..] = args {
            let len = self.set_option(&mut options, option, rest, disk)?;
            let words: Vec<_> = args[..=len].iter().map(|word| text(word)).collect();
            let is_secret = keyword(option) == "auth-pass";
            changes.push(if is_secret { format!("{} ******", words[0]) } else { words.join(" ") });
            args = &rest[len..];
        }
        let (group, cx) = (&mut self.groups[at], &mut self.cx);
        if (&options.user, &options.password) != (&group.options.user, &group.options.password) {
            for who in group.servers() {
                group[who].disconnect(cx);
            }
        }
        (group.options, group.due_ms) = (options, 0);
        for change in changes {
            let message = format!("{} {change}", group.subject(cx, Who::Primary));
            group.emit(cx, LogLevel::Warning, "+set", message);
        }
        Ok(())
    }

    /// Returns how many of `values` the option took.
    fn set_option(
        &self,
        options: &mut Options,
        option: &[u8],
        values: &[&[u8]],
        disk: &dyn Disk,
    ) -> Result<usize, String> {
        let (name, refuse) = (keyword(option), |error, value| refusal("SET", option, value, error));
        match (&*name, values) {
            ("rename-command", [b"", _, ..] | [_, b"", ..]) => {
                Err(refuse(OptionError::Invalid, b""))
            }
            ("rename-command", [usual, new, ..]) => {
                options.rename(usual, new);
                Ok(2)
            }
            (_, [value, ..]) => {
                if let Some(error) = Options::script_error(&name) {
                    if self.cx.denies_script_changes {
                        return Err(SCRIPTS_DENIED.into());
                    } else if !value.is_empty() && !disk.is_executable(value) {
                        return Err(format!("ERR {error}"));
                    }
                }
                options.set(&name, value).map(|()| 1).map_err(|error| refuse(error, value))
            }
            (_, []) => Err(refuse(OptionError::Unknown, b"")),
        }
    }

    fn fail_over(&mut self, at: usize, cause: Cause) -> Outcome {
        let (group, cx) = (&mut self.groups[at], &mut self.cx);
        if group.failover.is_some() {
            return Err("INPROG Failover already in progress".into());
        }
        // The fresh `INFO` that the failover asks for will show which replicas are in sync.
        let candidate =
            group.choose(cx, if cause == Cause::Forced { cause } else { Cause::Operator });
        candidate.ok_or("NOGOODSLAVE No suitable replica to promote")?;
        cx.log(LogLevel::Notice, format!("Executing user requested FAILOVER of '{}'", group.name));
        group.stand(cx, cause);
        group.failover.ok_or("ERR The current epoch is the last that there is")?;
        ok()
    }

    fn simulate_failure(&mut self, kinds: &[&[u8]]) -> Outcome {
        const KINDS: [&str; 2] = ["crash-after-election", "crash-after-promotion"];
        let cx = &mut self.cx;
        (cx.crashes_after_election, cx.crashes_after_promotion) = (false, false);
        for kind in kinds.iter().map(|kind| keyword(kind)) {
            match KINDS.iter().position(|known| *known == kind) {
                Some(0) => cx.crashes_after_election = true,
                Some(_) => cx.crashes_after_promotion = true,
                None if kind == "help" => return Ok(Frame::Array(KINDS.map(bulk).into())),
                None => return Err("ERR Unknown failure simulation specified".into()),
            }
            cx.log(LogLevel::Warning, format!("Failure simulation: this Sentinel will {kind}"));
        }
        ok()
    }

    fn debug(&mut self, pairs: &[&[u8]]) -> Outcome {
        let mut periods = self.cx.timing.fields();
        if pairs.is_empty() {
            return Ok(fields(
                periods.into_iter().map(|(name, period_ms)| (name, bulk(period_ms))),
            ));
        }
        for pair in pairs.chunks(2) {
            let found = periods.iter_mut().find(|it| it.0.as_bytes().eq_ignore_ascii_case(pair[0]));
            let (Some((_, period_ms)), [name, value]) = (found, pair) else {
                return Err(refusal("DEBUG", pair[0], b"", OptionError::Unknown));
            };
            let new_ms = amount(value).filter(|&new_ms| new_ms > 0);
            **period_ms =
                new_ms.ok_or_else(|| refusal("DEBUG", name, value, OptionError::Invalid))?;
        }
        ok()
    }
}

const SCRIPTS_DENIED: &str = "ERR Reconfiguration of scripts path is denied for security reasons. \
    Check the deny-scripts-reconfig configuration directive in your Sentinel configuration";

fn refusal(command: &str, option: &[u8], value: &[u8], error: OptionError) -> String {
    let problem = match error {
        OptionError::Unknown => "Unknown option or number of arguments".into(),
        OptionError::Invalid => format!("Invalid argument '{}'", text(value)),
    };
    format!("ERR {problem} for SENTINEL {command} '{}'", text(option))
}

fn check_quorum(group: &Group) -> Outcome {
    let usable = 1 + group.peers.iter().filter(|it| !it.instance.health.is_down).count() as u64;
    let needs = [
        (group.options.quorum, "specified quorum for this master"),
        (group.majority(), "majority and authorize a failover"),
    ];
    let unmet = needs.into_iter().filter(|&(needed, _)| usable < needed);
    let faults: Vec<_> = unmet
        .map(|(_, what)| format!("Not enough available Sentinels to reach the {what}"))
        .collect();
    if !faults.is_empty() {
        return Err(format!("NOQUORUM {usable} usable Sentinels. {}", faults.join(". ")));
    }
    let line =
        format!("OK {usable} usable Sentinels. Quorum and failover authorization can be reached");
    Ok(Frame::Simple(line.into()))
}
