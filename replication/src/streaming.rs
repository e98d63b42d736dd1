//! The stream: writes go into the backlog once, and each replica is sent them from there.

use crate::spilling::WAITING_LIMIT_MIN;
use crate::{PeerId, Replica, Replication, request};

/// Whether an encoded command is one of the few in a stream that change no data.
#[inline]
fn leaves_data_alone(command: &[u8]) -> bool {
    let [b'*', count, b'\r', b'\n', b'$', name_len, b'\r', b'\n', rest @ ..] = command else {
        return false;
    };
    let is = |name: &[u8]| rest.get(..name.len()).is_some_and(|it| it.eq_ignore_ascii_case(name));
    match (count, name_len) {
        (b'1', b'4') => is(b"ping"),
        (b'2', b'6') => is(b"select"),
        (b'3', b'7') => is(b"publish"),
        (b'3', b'8') => is(b"spublish") || is(b"replconf"),
        _ => false,
    }
}

impl Replication {
    /// Adds a command that is already encoded, and is to be run on `database`. A replica passes on
    /// only what its primary sent, so there this does nothing.
    #[doc(alias = "replicationFeedSlaves")]
    #[inline]
    pub fn feed(&mut self, database: Option<usize>, command: &[u8]) {
        if self.upstream.is_some() {
            return;
        }
        if let Some(database) =
            database.filter(|&wanted| self.must_select || wanted != self.history.now.database)
        {
            self.select(database);
        }
        self.append_command(command);
    }

    #[inline]
    pub(crate) fn append_command(&mut self, command: &[u8]) {
        self.append(command);
        if !leaves_data_alone(command) {
            self.written_offset = self.offset();
        }
    }

    #[cold]
    fn select(&mut self, database: usize) {
        self.append(&request(&["SELECT", &database.to_string()]));
        (self.history.now.database, self.must_select) = (database, false);
    }

    /// Without a backlog the offset still grows, so that `WAITAOF` can name a write by it.
    #[inline]
    pub(crate) fn append(&mut self, bytes: &[u8]) {
        self.history.now.offset += bytes.len() as u64;
        if let Some(backlog) = &mut self.backlog {
            backlog.append(bytes);
        }
    }

    /// Asks all replicas to acknowledge at once.
    pub fn ask_for_acknowledgements(&mut self) {
        if !self.replicas.is_empty() {
            self.feed(None, &request(&["REPLCONF", "GETACK", "*"]));
        }
    }

    /// Stops or resumes the pings, which move the offset that a replica is trying to reach.
    pub fn hold_pings(&mut self, held: bool) {
        self.holds_pings = held;
    }

    /// The bytes of the stream that are kept for `replica`, which is one of ours.
    #[inline]
    pub fn backlog_len_for(&self, replica: &Replica) -> u64 {
        replica.kept_offset().map_or(0, |kept| self.offset() - kept)
    }

    /// What may be sent to `replica` now, as slices that are not empty. There is nothing while the
    /// driver still holds bytes that were [`spilled`](Self::spilled) for it.
    ///
    /// # Panics
    /// It may, if `replica` is another machine's.
    #[inline]
    pub fn unsent(&self, replica: &Replica) -> impl Iterator<Item = &[u8]> + use<'_> {
        let offset = replica.sent_offset.filter(|&sent| {
            (replica.spilled_offset..self.offset()).contains(&sent) && replica.takes_stream()
        });
        self.backlog
            .as_ref()
            .zip(offset)
            .into_iter()
            .flat_map(|(backlog, offset)| backlog.slices_from(offset))
    }

    /// The first `len` bytes of what [`unsent`](Self::unsent) gave have been sent.
    #[inline]
    pub fn sent(&mut self, peer: PeerId, len: usize) {
        let offset = self.offset();
        if let Some(sent) = self.replica_mut(peer).and_then(|replica| replica.sent_offset.as_mut())
        {
            *sent = offset.min(sent.saturating_add(len as u64));
        }
    }

    /// Drops the replicas that are too far behind, and frees what nobody needs. Call it after each
    /// round of sending.
    pub fn trim_backlog(&mut self) {
        let (offset, settings, now_ms) = (self.offset(), &self.settings, self.now_ms);
        let mut too_slow = Vec::new();
        for replica in &mut self.replicas {
            // What the backlog would hold anyway costs nothing.
            let behind = replica.kept_offset().map_or(0, |kept| offset - kept);
            let limit_min = if replica.may_spill { WAITING_LIMIT_MIN } else { 0 };
            let passes = |limit: u64| {
                limit != 0 && behind >= limit.max(limit_min) && behind > settings.backlog_bytes
            };
            let since_ms = &mut replica.over_soft_limit_since_ms;
            *since_ms = passes(settings.soft_limit_bytes).then(|| since_ms.unwrap_or(now_ms));
            if passes(settings.hard_limit_bytes)
                || since_ms.is_some_and(|since_ms| now_ms - since_ms > settings.soft_limit_ms)
            {
                let line = format!(
                    "Replica {}, {behind} bytes behind, closed for overcoming of output buffer limits.",
                    replica.address
                );
                too_slow.push((replica.peer, line));
            }
        }
        for (peer, line) in too_slow {
            self.counters.dropped_at_limit += 1;
            self.warn(line);
            self.drop_replica(peer);
        }
        let needs = self.replicas.iter().filter_map(Replica::kept_offset);
        let needed = needs.fold(offset.saturating_sub(self.settings.backlog_bytes), u64::min);
        if let Some(backlog) = &mut self.backlog {
            backlog.release_before(needed);
        }
    }

    pub(crate) fn tick_stream(&mut self) {
        let (now_ms, ttl_ms) = (self.now_ms, self.settings.backlog_ttl_ms);
        if self.replicas.is_empty() {
            self.pinged_ms = now_ms;
            // A replica keeps its backlog, since it may be promoted.
            if self.upstream.is_none()
                && self.backlog.is_some()
                && ttl_ms != 0
                && now_ms - self.had_replicas_ms > ttl_ms
            {
                self.forget_history();
                self.notice(format!(
                    "Replication backlog freed after {} seconds without connected replicas.",
                    ttl_ms / 1000
                ));
            }
        } else if now_ms - self.pinged_ms >= self.settings.ping_period_ms
            && !self.holds_pings
            && self.handover.is_none()
        {
            self.pinged_ms = now_ms;
            self.feed(None, &request(&["ping"]));
        }
        self.trim_backlog();
        if let Some(backlog) = &mut self.backlog {
            backlog.free_spare_blocks();
        }
    }
}
