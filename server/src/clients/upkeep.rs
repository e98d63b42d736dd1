//! The cron's look at each client: idle timeouts, soft limits, and buffers that have grown.

use super::{ClientClass, ClientFlags, ClientId};
use crate::server::Server;

/// What an idle client's reply buffer shrinks to.
const IDLE_REPLY_BUFFER: usize = 1024;

#[derive(Debug, Default)]
pub(crate) struct Upkeep {
    /// The number of the client that is looked at next.
    next_client: u64,
    /// The biggest input and output buffers that were seen in each of the last seconds, latest first.
    buffer_peaks: [(usize, usize); 8],
    /// `DEBUG REPLYBUFFER RESIZING 0`.
    pub(crate) keeps_reply_buffers: bool,
}

impl Upkeep {
    pub(crate) fn recent_buffer_peaks(&self) -> (usize, usize) {
        let both = |most: (usize, usize), &(input, output)| (most.0.max(input), most.1.max(output));
        self.buffer_peaks.iter().fold((0, 0), both)
    }

    pub(crate) fn begin_second(&mut self) {
        self.buffer_peaks.rotate_right(1);
        self.buffer_peaks[0] = (0, 0);
    }
}

impl Server {
    /// Looks at enough clients that each has its turn about once a second.
    pub(crate) fn check_on_clients(&mut self) {
        let count = (self.clients.len() / self.hz() as usize).max(50);
        let turn: Vec<_> =
            self.clients.iter_from(self.upkeep.next_client).take(count).map(|(id, _)| id).collect();
        self.upkeep.next_client =
            turn.get(count - 1).map_or(0, |&last| self.clients[last].number + 1);
        turn.into_iter().for_each(|id| self.check_on_client(id));
    }

    fn check_on_client(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        let idle_ms = (self.clock.uptime_ms() - client.last_active_ms) as u64;
        let can_time_out = self.config.timeout > 0
            && client.class() == ClientClass::Normal
            && !client.has(ClientFlags::MONITOR)
            && client.blocked.is_none();
        if can_time_out && idle_ms / 1000 > self.config.timeout {
            self.log.verbose("Closing idle client");
            return self.close_after_backlog(id);
        }
        let Some(link) = &mut client.link else { return };
        if crate::serving::has_stalled(link.stream(), &self.config) {
            self.log.verbose(format_args!("The TLS handshake of {} timed out", link.peer()));
            return self.clients.close(id);
        }
        let peaks = &mut self.upkeep.buffer_peaks[0];
        peaks.0 = peaks.0.max(link.input().map_or(0, |input| input.memory_usage()));
        peaks.1 = peaks.1.max(link.output().len());
        let output = link.output_mut();
        if output.is_empty() && !self.upkeep.keeps_reply_buffers {
            let capacity = output.capacity();
            let is_idle = idle_ms > 2000 || self.pacing.was_tight();
            output.shrink_to(if is_idle { IDLE_REPLY_BUFFER } else { 256 * 1024 });
            self.stats.reply_buffer_shrinks += u64::from(output.capacity() < capacity);
        }
        let waiting = output.len();
        self.clients.enforce_output_limit(id, waiting);
        self.keep_to_maxmemory_clients(id);
    }
}
