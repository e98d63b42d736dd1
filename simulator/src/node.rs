//! What a simulated process is told, and what it can do.

use std::fmt;

use rand::rngs::SmallRng;

use crate::network::Network;

/// A machine's address. They are numbered from 0, in the order in which they were added.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub usize);

/// One end of a connection. No number is used twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub usize);

/// Something that happens to a node.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Event {
    /// About a tenth of a second has passed.
    Tick,
    /// The link that [`Io::connect`] returned is open.
    Connected(LinkId),
    /// Another node has connected. A running node accepts on every port.
    Accepted {
        /// This end.
        link: LinkId,
        /// Who connected.
        from: NodeId,
        /// The port that it asked for.
        port: u16,
    },
    /// Some bytes have arrived.
    Received(LinkId, Vec<u8>),
    /// The link was refused, reset, or closed by the other end.
    Closed(LinkId),
}

/// A process. A crash drops it, and a restart makes a new one from its disk.
pub trait Node {
    /// All that survives a crash, the configuration included.
    type Disk;

    /// Starts the process.
    fn start(disk: &Self::Disk, io: &mut Io<'_, Self::Disk>) -> Self;

    /// Takes one step.
    fn handle(&mut self, event: Event, io: &mut Io<'_, Self::Disk>);
}

pub(crate) enum Output<Disk> {
    Send(LinkId, Vec<u8>),
    Close(LinkId),
    Save(Disk),
}

/// A node's view of the world during one step. Its sends and saves take effect in order when the
/// step ends, and a crash can come between any two.
pub struct Io<'a, Disk> {
    pub(crate) id: NodeId,
    pub(crate) uptime_ms: u64,
    pub(crate) unix_ms: u64,
    pub(crate) disk: &'a Disk,
    pub(crate) rng: &'a mut SmallRng,
    pub(crate) network: &'a mut Network,
    pub(crate) outputs: Vec<Output<Disk>>,
}

impl<Disk> fmt::Debug for Io<'_, Disk> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Io")
            .field("id", &self.id)
            .field("uptime_ms", &self.uptime_ms)
            .finish_non_exhaustive()
    }
}

impl<Disk> Io<'_, Disk> {
    /// This node.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// The monotonic clock, which starts again with the process.
    pub fn uptime_ms(&self) -> u64 {
        self.uptime_ms
    }

    /// The wall clock, which differs between nodes and can jump either way.
    pub fn unix_ms(&self) -> u64 {
        self.unix_ms
    }

    /// Randomness that the seed decides.
    pub fn rng(&mut self) -> &mut SmallRng {
        self.rng
    }

    /// What was on the disk when this step began.
    pub fn disk(&self) -> &Disk {
        self.disk
    }

    /// Replaces what is on the disk, atomically and durably.
    pub fn save(&mut self, disk: Disk) {
        self.outputs.push(Output::Save(disk));
    }

    /// Starts to connect. [`Event::Connected`] or [`Event::Closed`] follows, or across a partition,
    /// nothing. Bytes that are sent meanwhile wait.
    pub fn connect(&mut self, to: NodeId, port: u16) -> LinkId {
        self.network.connect(self.id, to, port)
    }

    /// Sends bytes. On a closed link they are lost.
    pub fn send(&mut self, link: LinkId, bytes: impl Into<Vec<u8>>) {
        self.outputs.push(Output::Send(link, bytes.into()));
    }

    /// Closes a link after what was sent on it. No further event mentions it.
    pub fn close(&mut self, link: LinkId) {
        self.outputs.push(Output::Close(link));
    }
}
