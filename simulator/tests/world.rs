//! The simulator keeps its own promises.

use kermes_simulator::{Event, Io, LinkId, Node, NodeId, Simulation, for_each_seed};

const SENDER: NodeId = NodeId(0);
const RECEIVER: NodeId = NodeId(1);

/// The sender counts on its link, a byte a tick, and saves each number after it has sent it.
#[derive(Default)]
struct Counter {
    link: Option<LinkId>,
    sent: u8,
    heard: Vec<u8>,
    closings: usize,
}

impl Node for Counter {
    type Disk = u8;

    fn start(_: &u8, io: &mut Io<'_, u8>) -> Self {
        Self { link: (io.id() == SENDER).then(|| io.connect(RECEIVER, 1)), ..Self::default() }
    }

    fn handle(&mut self, event: Event, io: &mut Io<'_, u8>) {
        match (event, self.link) {
            (Event::Tick, Some(link)) => {
                self.sent = self.sent.wrapping_add(1);
                io.send(link, [self.sent]);
                io.save(self.sent);
            }
            (Event::Received(_, bytes), _) => self.heard.extend(bytes),
            (Event::Closed(_), _) => self.closings += 1,
            _ => {}
        }
    }
}

fn world(seed: u64) -> Simulation<Counter> {
    let mut world = Simulation::new(seed);
    world.add(0);
    world.add(0);
    world.run_for(1000);
    world
}

fn receiver(world: &Simulation<Counter>) -> &Counter {
    world.node(RECEIVER).unwrap()
}

#[test]
fn a_partition_or_a_pause_delays_bytes_and_loses_none() {
    for_each_seed(50, |seed| {
        let mut world = world(seed);
        if seed % 2 == 0 {
            world.partition(&[SENDER])
        } else {
            world.pause(RECEIVER, 60_000)
        }
        let before = receiver(&world).heard.len();
        world.run_for(3000);
        assert_eq!(receiver(&world).heard.len(), before);
        world.recover();
        assert!(world.run_until(500, |world| receiver(world).heard.len() >= 39));
        assert!(receiver(&world).heard.iter().zip(1..).all(|(&heard, sent)| heard == sent));
    });
}

#[test]
fn a_reset_reaches_both_ends() {
    let mut world = world(1);
    world.reset_random_link();
    world.run_for(1000);
    assert!(world.nodes().all(|(_, node)| node.closings == 1));
}

#[test]
fn a_crash_closes_links_and_a_power_cut_does_not() {
    for (stop, closings) in [(Simulation::crash as fn(&mut _, _), 1), (Simulation::cut_power, 0)] {
        let mut world = world(2);
        stop(&mut world, SENDER);
        world.run_for(1000);
        assert_eq!(receiver(&world).closings, closings);
        world.restart(SENDER);
        assert_eq!((world.node(SENDER).unwrap().sent, *world.disk(SENDER) > 5), (0, true));
    }
}

#[test]
fn a_crash_can_come_between_a_send_and_a_save() {
    let is_caught = |seed| {
        let mut world = world(seed);
        world.crash_at_next_save(SENDER);
        world.run_for(1000);
        receiver(&world).heard.last() > Some(world.disk(SENDER))
    };
    assert!((0..30).any(is_caught));
}

#[test]
fn only_the_wall_clock_jumps() {
    let mut world = world(3);
    let read =
        |world: &mut Simulation<_>| world.with(SENDER, |_, io| (io.uptime_ms(), io.unix_ms()));
    let (uptime_ms, unix_ms) = read(&mut world).unwrap();
    world.jump_clock(SENDER, -5000);
    assert_eq!(read(&mut world), Some((uptime_ms, unix_ms - 5000)));
}

#[test]
fn a_seed_replays_its_run() {
    let run = |seed| {
        let mut world = world(seed);
        for _ in 0..100 {
            world.disturb(500);
            world.run_for(200);
        }
        world.fingerprint()
    };
    assert_eq!(run(7), run(7));
    assert_ne!(run(7), run(8));
}
