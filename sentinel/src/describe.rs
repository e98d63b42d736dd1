//! The sentinel's view as clients read it: `SENTINEL MASTER`, `REPLICAS` and `SENTINELS`, and
//! `INFO`.

use std::fmt::Display;

use resp::Frame;

use crate::context::Context;
use crate::failover::Progress;
use crate::group::{Group, Who};
use crate::{Sentinel, text};

type Fields = Vec<(&'static str, Frame)>;

pub(crate) fn bulk(value: impl Display) -> Frame {
    Frame::Bulk(value.to_string().into())
}

pub(crate) fn fields(pairs: impl IntoIterator<Item = (&'static str, Frame)>) -> Frame {
    Frame::Map(pairs.into_iter().map(|(name, value)| (bulk(name), value)).collect())
}

impl Group {
    pub(crate) fn describe(&self, cx: &Context, who: Who) -> Frame {
        let (member, health) = (&self[who], &self[who].health);
        let age = |since_ms: Option<u64>| bulk(since_ms.map_or(0, |since_ms| cx.age_ms(since_ms)));
        let (kind, name) = self.kind_and_name(cx, who);
        let run_id = match who {
            Who::Peer(_) => &name,
            _ => member.report.run_id.as_deref().unwrap_or_default(),
        };
        let mut all = vec![
            ("name", bulk(&name)),
            ("ip", bulk(cx.host_of(&member.address))),
            ("port", bulk(member.address.port)),
            ("runid", bulk(run_id)),
            ("flags", bulk(self.flags(who, kind))),
            ("link-pending-commands", bulk(member.commands.questions.len())),
            ("link-refcount", bulk(1)),
        ];
        let group = Some(self).filter(|_| who == Who::Primary);
        all.extend(
            group.and_then(|it| it.failover).map(|it| ("failover-state", bulk(it.stage.name()))),
        );
        all.extend([
            ("last-ping-sent", age(health.doubted_since_ms)),
            ("last-ok-ping-reply", age(Some(health.valid_reply_ms))),
            ("last-ping-reply", age(Some(health.reply_ms))),
        ]);
        all.extend(health.down_since_ms().map(|at| ("s-down-time", age(Some(at)))));
        all.extend(group.and_then(|it| it.agreed_down_ms).map(|at| ("o-down-time", age(Some(at)))));
        all.push(("down-after-milliseconds", bulk(self.options.down_after_ms)));
        if !matches!(who, Who::Peer(_)) {
            all.extend([
                ("info-refresh", age(member.info_ms())),
                ("role-reported", bulk(member.report.role.name())),
                ("role-reported-time", age(Some(member.role_since_ms))),
            ]);
        }
        all.extend(match who {
            Who::Primary => self.primary_fields(),
            Who::Replica(_) => self.replica_fields(who),
            Who::Peer(at) => {
                let peer = &self.peers[at];
                vec![
                    ("last-hello-message", age(Some(peer.hello_ms))),
                    ("voted-leader", bulk(peer.opinion.leader.as_deref().unwrap_or("?"))),
                    ("voted-leader-epoch", bulk(peer.opinion.leader_epoch)),
                ]
            }
        });
        fields(all)
    }

    fn primary_fields(&self) -> Fields {
        let mut all = vec![
            ("config-epoch", bulk(self.config_epoch)),
            ("num-slaves", bulk(self.replicas.len())),
            ("num-other-sentinels", bulk(self.peers.len())),
            ("quorum", bulk(self.options.quorum)),
            ("failover-timeout", bulk(self.options.failover_timeout_ms)),
            ("parallel-syncs", bulk(self.options.parallel_syncs)),
        ];
        let options = self.options.list().into_iter();
        let scripts = options.filter(|(name, path)| name.ends_with("-script") && !path.is_empty());
        all.extend(scripts.map(|(name, path)| (name, Frame::Bulk(path))));
        all
    }

    fn replica_fields(&self, who: Who) -> Fields {
        let (report, upstream) = (&self[who].report, self[who].report.upstream.as_ref());
        vec![
            ("master-link-down-time", bulk(report.link_down_ms)),
            ("master-link-status", bulk(if report.is_link_up { "ok" } else { "err" })),
            ("master-host", bulk(upstream.map_or("?", |it| &it.host))),
            ("master-port", bulk(upstream.map_or(0, |it| it.port))),
            ("slave-priority", bulk(report.priority)),
            ("slave-repl-offset", bulk(report.offset)),
            ("replica-announced", bulk(u8::from(report.is_announced))),
        ]
    }

    fn flags(&self, who: Who, kind: &str) -> String {
        let (member, is_primary) = (&self[who], who == Who::Primary);
        let opinion = if let Who::Peer(at) = who { Some(&self.peers[at].opinion) } else { None };
        let is_linked = member.commands.is_open() && (opinion.is_some() || member.is_subscribed());
        let failover = self.failover.filter(|_| is_primary);
        let flags = [
            ("s_down", member.health.is_down),
            ("o_down", is_primary && self.agreed_down_ms.is_some()),
            (kind, true),
            ("disconnected", !is_linked),
            ("master_down", opinion.is_some_and(|opinion| opinion.is_down)),
            ("failover_in_progress", failover.is_some()),
            ("promoted", self.chosen() == Some(who)),
            ("reconf_sent", matches!(member.progress, Progress::Told(_))),
            ("reconf_inprog", member.progress == Progress::Syncing),
            ("reconf_done", member.progress == Progress::Done),
            ("force_failover", failover.is_some_and(|failover| !failover.cause.needs_votes())),
            ("script_kill_sent", member.health.was_told_to_kill_script),
            ("master_reboot", member.health.rebooted_ms.is_some()),
        ];
        let set: Vec<_> = flags.into_iter().filter(|flag| flag.1).map(|flag| flag.0).collect();
        set.join(",")
    }

    /// This group's two elements of `SENTINEL INFO-CACHE`.
    pub(crate) fn cached_info(&self, cx: &Context) -> [Frame; 2] {
        let of = |who: Who| match &self[who].info {
            Some((at, info)) => [Frame::Integer(cx.age_ms(*at) as i64), bulk(text(info))],
            None => [Frame::Integer(0), Frame::Null],
        };
        let servers = self.servers().map(|who| Frame::Array(of(who).into()));
        [bulk(&self.name), Frame::Array(servers.collect())]
    }
}

impl Sentinel {
    /// Gives `field` each name and value of the `Sentinel` section of `INFO`.
    pub fn info(&self, mut field: impl FnMut(&str, &dyn Display)) {
        let cx = &self.cx;
        let tilt_seconds = cx.tilt_since_ms.map_or(-1, |at| cx.age_ms(at) as i64 / 1000);
        let crashes =
            u8::from(cx.crashes_after_election) + 2 * u8::from(cx.crashes_after_promotion);
        field("sentinel_masters", &self.groups.len());
        field("sentinel_tilt", &u8::from(cx.tilt_since_ms.is_some()));
        field("sentinel_tilt_since_seconds", &tilt_seconds);
        field("sentinel_running_scripts", &cx.scripts.running());
        field("sentinel_scripts_queue_length", &cx.scripts.len());
        field("sentinel_simulate_failure_flags", &crashes);
        for (at, group) in self.groups.iter().enumerate() {
            let status = match (group.agreed_down_ms, group.primary.health.is_down) {
                (Some(_), _) => "odown",
                (None, true) => "sdown",
                (None, false) => "ok",
            };
            let (name, address) = (&group.name, cx.words_of(&group.primary.address).join(":"));
            let counts =
                format!("slaves={},sentinels={}", group.replicas.len(), group.peers.len() + 1);
            field(
                &format!("master{at}"),
                &format!("name={name},status={status},address={address},{counts}"),
            );
        }
    }
}
