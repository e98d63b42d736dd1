//! The cron's look at each client: idle timeouts, soft limits, and buffers that have grown.

use super::{ClientClass, ClientFlags, ClientId, Clients, Transfers};

/// What the reply buffer of an idle client shrinks to, and that of a busy one.
const IDLE_REPLY_BUFFER: usize = 1024;
const BUSY_REPLY_BUFFER: usize = 256 * 1024;

/// The biggest buffers that were seen.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct BufferPeaks {
    pub(crate) input: usize,
    pub(crate) output: usize,
}

impl BufferPeaks {
    fn max(self, other: Self) -> Self {
        Self { input: self.input.max(other.input), output: self.output.max(other.output) }
    }
}

#[derive(Debug, Default)]
pub(super) struct Upkeep {
    /// The number of the client that is looked at next.
    next_client: u64,
    /// For each of the last seconds, latest first.
    buffer_peaks: [BufferPeaks; 8],
    keeps_reply_buffers: bool,
}

impl Clients {
    pub(crate) fn recent_buffer_peaks(&self) -> BufferPeaks {
        self.upkeep.buffer_peaks.into_iter().fold(BufferPeaks::default(), BufferPeaks::max)
    }

    pub(crate) fn begin_second(&mut self) {
        self.upkeep.buffer_peaks.rotate_right(1);
        self.upkeep.buffer_peaks[0] = BufferPeaks::default();
    }

    /// `DEBUG REPLYBUFFER RESIZING`.
    pub(crate) fn set_shrinks_reply_buffers(&mut self, shrinks: bool) {
        self.upkeep.keeps_reply_buffers = !shrinks;
    }
}

impl Transfers<'_> {
    /// Looks at enough clients that, at `hz` calls a second, each has its turn about once a second.
    #[doc(alias = "clientsCron")]
    pub(crate) fn check_on_clients(&mut self, hz: u32) {
        let clients = &mut *self.clients;
        let count = (clients.len() / hz as usize).max(50);
        let due: Vec<_> =
            clients.iter_from(clients.upkeep.next_client).take(count).map(|(id, _)| id).collect();
        clients.upkeep.next_client = due.get(count - 1).map_or(0, |&last| clients[last].number + 1);
        for id in due {
            self.check_on_client(id);
        }
        self.clients.check_on_paced_clients();
    }

    #[doc(alias("clientsCronHandleTimeout", "lastinteraction", "maxidletime"))]
    fn check_on_client(&mut self, id: ClientId) {
        let client = &self.clients[id];
        let idle_ms = (self.clock.uptime_ms() - client.last_active_ms) as u64;
        let can_time_out = self.config.timeout > 0
            && client.class() == ClientClass::Normal
            && !client.has(ClientFlags::MONITOR)
            && client.blocked.is_none();
        if can_time_out && idle_ms / 1000 > self.config.timeout {
            self.log.verbose("Closing idle client");
            return self.clients.close_after_backlog(id, self.links);
        }
        if let Some(connection) = &client.connection
            && self.links.has_stalled(id, self.config)
        {
            self.log.verbose(format_args!("The TLS handshake of {} timed out", connection.peer));
            return self.clients.close(id);
        }
        let input = client.input.as_ref().map_or(0, |input| input.memory_usage());
        let seen = BufferPeaks { input, output: client.output.len() };
        let upkeep = &mut self.clients.upkeep;
        upkeep.buffer_peaks[0] = upkeep.buffer_peaks[0].max(seen);
        if seen.output == 0 && !upkeep.keeps_reply_buffers {
            let is_idle = idle_ms > 2000 || self.clients.pacing.was_tight();
            let output = &mut self.clients[id].output;
            let capacity = output.capacity();
            output.shrink_to(if is_idle { IDLE_REPLY_BUFFER } else { BUSY_REPLY_BUFFER });
            self.stats.reply_buffer_shrinks += u64::from(output.capacity() < capacity);
        }
        self.clients.enforce_output_limit(id, seen.output);
        self.clients.keep_to_maxmemory_clients(id);
    }
}
