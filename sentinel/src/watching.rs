//! Watching one member: its links, `PING`, `INFO`, and whether it is down.

use std::net::IpAddr;

use resp::Frame;

use crate::context::Context;
use crate::failover::{Progress, Stage};
use crate::group::{Group, Who};
use crate::instance::Instance;
use crate::link::Question;
use crate::report::Role;
use crate::{CALL_FOR_INFO, HELLO_CHANNEL, LIBRARY_NAME, LinkId, LogLevel, text};

/// A member that has not answered this many requests gets no more routine ones.
const UNANSWERED_MAX: usize = 100;
/// How often a server is asked for `INFO`: while the group is in trouble, while its own role is
/// about to change, and while clients are waiting for that change.
const INFO_IN_TROUBLE_MS: u64 = 1000;
const INFO_IN_CHANGE_MS: u64 = 100;
const INFO_IN_HANDOVER_MS: u64 = 10;

impl Group {
    pub(crate) fn owner_of(&self, link: LinkId) -> Option<Who> {
        self.members()
            .find(|&who| [self[who].commands.id, self[who].hellos.id].contains(&Some(link)))
    }

    pub(crate) fn keep_in_touch(&mut self, cx: &mut Context, who: Who) {
        self.keep_links(cx, who);
        // The next connection may lead to a new process, which has not asked to be replaced.
        if who == Who::Primary && !self.primary.commands.is_open() {
            self.stopping_ms = None;
        }
        let member = &self[who];
        if !member.commands.is_open() || member.commands.questions.len() >= UNANSWERED_MAX {
            return;
        }
        let ping_period_ms = cx.timing.ping_period_ms.min(self.options.down_after_ms);
        if cx.is_due(member.health.pinged_ms, ping_period_ms) {
            let health = &mut self[who].health;
            health.pinged_ms = Some(cx.now_ms);
            health.doubted_since_ms.get_or_insert(cx.now_ms);
            self.send(cx, who, Question::Ping, &["PING"]);
        }
        if !matches!(who, Who::Peer(_))
            && !self[who].commands.awaits(Question::Info)
            && cx.is_due(self[who].info_asked_ms, self.info_period_ms(cx, who))
        {
            self.hurry_target(cx, who);
            self.ask_for_info(cx, who);
        }
        // A paused server does not answer a hello, nor anything sent after it on the same link.
        let is_paused = who == Who::Primary && self.failover.is_some_and(|it| it.holds_primary());
        if !is_paused && cx.is_due(self[who].hello_sent_ms, cx.timing.hello_period_ms) {
            self.send_hello(cx, who);
        }
    }

    #[doc(alias = "sentinelReconnectInstance")]
    fn keep_links(&mut self, cx: &mut Context, who: Who) {
        let (group, down_after_ms) = (self.number, self.options.down_after_ms);
        let member = &mut self[who];
        // A connection can be dead while its server lives, so a silent one is replaced.
        if member.commands.is_stale(cx, down_after_ms / 2)
            && member.health.doubted_since_ms.is_some_and(|at| cx.has_passed(at, down_after_ms / 2))
        {
            member.close_commands(cx);
        }
        if member.hellos.is_stale(cx, 3 * cx.timing.hello_period_ms) {
            member.hellos.close(cx);
        }
        // Retrying this often gives a server that is back before the timeout several chances to
        // answer.
        let retry_ms = cx.timing.ping_period_ms.min(down_after_ms / 4);
        cx.knows(&member.address);
        member.commands.keep_open(cx, group, &member.address, retry_ms);
        if !matches!(who, Who::Peer(_)) {
            member.hellos.keep_open(cx, group, &member.address, retry_ms);
        }
    }

    fn info_period_ms(&self, cx: &Context, who: Who) -> u64 {
        let (member, primary) = (&self[who], &self.primary);
        let is_unlinked = |it: &Instance| it.is_reachable() && !it.report.is_linked();
        let is_in_trouble = primary.health.is_down
            || primary.report.role == Role::Replica
            || self.failover.is_some()
            || self.unverified.is_some()
            || match who {
                Who::Primary => self.replicas.iter().any(is_unlinked),
                _ => is_unlinked(member),
            };
        let is_in_doubt = who == Who::Primary
            && (self.unverified.is_some()
                || member.report.is_unsettled()
                || member.report.is_stopping);
        let period_ms = match (self.failover.map(|failover| failover.stage), member.progress) {
            (Some(Stage::Handover(target)), _) if who == target || who == Who::Primary => {
                INFO_IN_HANDOVER_MS
            }
            (Some(Stage::Survey), _) | (_, Progress::Told(_) | Progress::Syncing) => {
                INFO_IN_CHANGE_MS
            }
            _ if is_in_doubt || self.has_restarted_in_old_role(cx, who) => INFO_IN_CHANGE_MS,
            _ if member.info.is_none() || is_in_trouble => INFO_IN_TROUBLE_MS,
            _ => u64::MAX,
        };
        period_ms.min(cx.timing.info_period_ms)
    }

    pub(crate) fn ask_for_info(&mut self, cx: &mut Context, who: Who) {
        self[who].info_asked_ms = Some(cx.now_ms);
        self.send(cx, who, Question::Info, &["INFO"]);
    }

    pub(crate) fn ask_replicas_for_info(&mut self, cx: &mut Context) {
        for who in self.servers().skip(1) {
            if self[who].is_reachable() {
                self.ask_for_info(cx, who);
            }
        }
    }

    /// Logs in on a link that has opened.
    pub(crate) fn introduce(&mut self, cx: &mut Context, who: Who, id: LinkId, local_ip: IpAddr) {
        let (member, options) = self.member_and_options(who);
        let (user, password) = match who {
            Who::Peer(_) if cx.settings.password.is_empty() => {
                (Vec::new(), cx.own_password.clone())
            }
            Who::Peer(_) => (cx.settings.user.clone(), cx.settings.password.clone()),
            _ => (options.user.clone(), options.password.clone()),
        };
        let is_for_hellos = member.hellos.id == Some(id);
        let link = if is_for_hellos { &mut member.hellos } else { &mut member.commands };
        link.local_ip = Some(local_ip);
        if !password.is_empty() {
            let mut args = vec![options.name_of(b"AUTH"), &user, &password];
            args.retain(|arg| !arg.is_empty());
            link.send(cx, Question::Other, &args);
        }
        let name =
            format!("sentinel-{:.8}-{}", cx.id, if is_for_hellos { "pubsub" } else { "cmd" });
        link.send(cx, Question::Other, &[options.name_of(b"CLIENT"), b"SETNAME", name.as_bytes()]);
        if is_for_hellos {
            let args =
                [options.name_of(b"CLIENT"), b"SETINFO", b"LIB-NAME", LIBRARY_NAME.as_bytes()];
            link.send(cx, Question::Other, &args);
            let args = [options.name_of(b"SUBSCRIBE"), HELLO_CHANNEL.as_bytes()];
            link.send(cx, Question::Subscribe, &args);
        } else {
            (member.health.pinged_ms, member.info_asked_ms, member.hello_sent_ms) =
                (None, None, None);
        }
    }

    /// Takes bytes from a member's hello link, and returns the hellos among them.
    pub(crate) fn hear_hellos(&mut self, cx: &mut Context, who: Who, bytes: &[u8]) -> Vec<Vec<u8>> {
        let (Instance { hellos: link, info_asked_ms, .. }, mut hellos) =
            (&mut self[who], Vec::new());
        let Some(frames) = link.receive(bytes, cx.now_ms) else {
            link.close(cx);
            return hellos;
        };
        for frame in frames {
            match (link.questions.pop_front(), frame.as_slice()) {
                (Some(Question::Subscribe), None) => link.close(cx),
                (Some(Question::Subscribe), Some(_)) => link.lost_ms = None,
                (None, Some([Frame::Bulk(kind), _, Frame::Bulk(hello)])) if kind == b"message" => {
                    if hello == CALL_FOR_INFO.as_bytes() {
                        *info_asked_ms = None;
                    } else {
                        hellos.push(hello.clone());
                    }
                }
                _ => {}
            }
        }
        hellos
    }

    /// Takes bytes from a member's command link.
    pub(crate) fn hear_replies(&mut self, cx: &mut Context, who: Who, bytes: &[u8]) {
        let Some(replies) = self[who].commands.receive(bytes, cx.now_ms) else {
            return self[who].close_commands(cx);
        };
        for reply in replies {
            match (self[who].commands.question_for(&reply), who, reply) {
                (None, ..) => return self[who].close_commands(cx),
                (Some(Question::Ping), _, reply) => self.hear_pong(cx, who, &reply),
                (Some(Question::Info), _, Frame::Bulk(info)) => self.hear_info(cx, who, info),
                (Some(question @ (Question::IsDown | Question::Vote(_))), Who::Peer(at), reply) => {
                    self.peers[at].hear_opinion(cx, question, &reply);
                }
                (Some(Question::Primary), Who::Peer(at), reply) => {
                    self.hear_peers_primary(cx, at, &reply);
                }
                (Some(Question::Handover), _, reply) => self.hear_handover_reply(cx, &reply),
                (Some(Question::ChangeRole), _, Frame::Error(error)) => {
                    let (subject, error) = (self.subject(cx, who), text(&error));
                    cx.log(LogLevel::Warning, format!("{subject} refused its new role: {error}"));
                }
                _ => {}
            }
        }
    }

    fn hear_pong(&mut self, cx: &mut Context, who: Who, reply: &Frame) {
        let health = &mut self[who].health;
        health.reply_ms = cx.now_ms;
        let (Frame::Simple(line) | Frame::Error(line)) = reply else { return };
        match line.split(|&byte| byte == b' ').next().unwrap_or_default() {
            // The last two show that the server is running, although it cannot serve yet.
            code @ (b"PONG" | b"LOADING" | b"MASTERDOWN") => {
                (health.valid_reply_ms, health.doubted_since_ms) = (cx.now_ms, None);
                health.rebooted_ms.take_if(|_| code == b"PONG");
                self[who].commands.lost_ms = None;
            }
            // Ending a runaway script is cheaper than a failover.
            b"BUSY" if health.is_down && !health.was_told_to_kill_script => {
                health.was_told_to_kill_script = true;
                self.send(cx, who, Question::Other, &["SCRIPT", "KILL"]);
            }
            _ => {}
        }
    }

    fn hear_info(&mut self, cx: &mut Context, who: Who, info: Vec<u8>) {
        let minds_reboots = who == Who::Primary && self.options.reboot_down_after_ms > 0;
        let member = &mut self[who];
        let Some(new) = member.report.updated(&text(&info)) else { return };
        let (old, role) = (std::mem::replace(&mut member.report, new), member.report.role);
        member.info = Some((cx.now_ms, info));
        let has_restarted = member.remember_report();
        let has_moved = (old.role, &old.upstream) != (role, &member.report.upstream);
        if has_moved || has_restarted {
            member.upstream_since_ms = cx.now_ms;
            member.has_role_from_restart = has_restarted;
        }
        if old.run_id.is_some() && old.run_id != member.report.run_id {
            member.health.rebooted_ms = minds_reboots.then_some(cx.now_ms);
            self.note(cx, "+reboot", who);
        }
        if old.role != role {
            self[who].role_since_ms = cx.now_ms;
            let is_expected = (who == Who::Primary) == (role == Role::Primary);
            let channel = if is_expected { "+role-change" } else { "-role-change" };
            let message = format!("{} new reported role is {}", self.subject(cx, who), role.name());
            self.emit(cx, LogLevel::Verbose, channel, message);
        }
        if who == Who::Primary {
            let is_stopping = role == Role::Primary && self.primary.report.is_stopping;
            self.stopping_ms = is_stopping.then(|| self.stopping_ms.unwrap_or(cx.now_ms));
            self.note_handover_report();
            self.examine_primary(cx, has_restarted);
            return self.discover_replicas(cx);
        }
        if !self.follows(cx, who, Who::Primary) {
            self[who].stray_id = self[who].report.id().cloned();
        }
        let report = &self[who].report;
        let copied = report.id().filter(|_| report.is_linked()).cloned();
        cx.is_unsaved |= copied.as_ref().is_some_and(|id| self.lineage.note_copy(id));
        // A change on this replica may have come from the primary.
        let has_new_id =
            old.id() != copied.as_ref() && copied.is_some_and(|id| !self.lineage.has_seen(&id));
        if has_restarted || old.role != role || has_new_id {
            self.primary.info_asked_ms = None;
        }
        if cx.tilt_since_ms.is_none() {
            self.correct_role(cx, who);
        }
    }

    #[doc(alias = "sentinelRefreshInstanceInfo")]
    pub(crate) fn discover_replicas(&mut self, cx: &mut Context) {
        for address in self.primary.report.replicas.clone() {
            if cx.knows(&address)
                && let Some(replica) = self.add_replica(cx, address)
            {
                cx.is_unsaved = true;
                self.note(cx, "+slave", replica);
            }
        }
    }

    /// Decides whether a member is down in our own view.
    #[doc(alias("sentinelCheckSubjectivelyDown", "SRI_S_DOWN", "down_after_period"))]
    pub(crate) fn judge_health(&mut self, cx: &mut Context, who: Who) {
        let disqualification = if who == Who::Primary { self.disqualification(cx) } else { None };
        let (member, options) = self.member_and_options(who);
        let denies_its_role = who == Who::Primary && member.report.role == Role::Replica;
        let faults = [
            (member.health.doubted_since_ms, options.down_after_ms),
            (member.health.rebooted_ms, options.reboot_down_after_ms),
            (
                denies_its_role.then_some(member.role_since_ms),
                options.down_after_ms + 2 * cx.timing.info_period_ms,
            ),
        ];
        let is_down = disqualification.is_some()
            || faults.into_iter().any(|(since_ms, limit_ms)| {
                since_ms.is_some_and(|since_ms| cx.has_passed(since_ms, limit_ms))
            });
        let health = &mut member.health;
        if health.is_down == is_down {
            return;
        }
        (health.is_down, health.was_told_to_kill_script) = (is_down, false);
        if is_down {
            health.went_down_ms = Some(cx.now_ms);
        }
        if let Some(reason) = disqualification {
            cx.log(LogLevel::Warning, format!("{} {reason}.", self.subject(cx, who)));
        }
        self.warn(cx, if is_down { "+sdown" } else { "-sdown" }, who);
    }
}
