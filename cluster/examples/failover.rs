//! Six simulated nodes lose a primary, and each step is drawn as every one of them sees it.
//!
//! `cargo run -p kermes-cluster --example failover -- SEED`. A seed always tells the same story.

#[path = "../tests/world/mod.rs"]
mod world;

use kermes_cluster::{Cluster, Node, NodeId, SLOTS};
use world::{Disk, World, agree, form, host, id, view};

const NODES: usize = 6;
const MAP_CELLS: usize = 18;

struct Story {
    world: World,
    disk: Disk,
    ids: Vec<NodeId>,
    start_ms: u64,
}

fn node_of(cluster: &Cluster, id: NodeId) -> &Node {
    cluster.nodes().find(|node| node.id() == id).expect("all the nodes have met")
}

impl Story {
    /// Prints the nodes' logs until `is_reached`, and then draws them.
    fn run_until(&mut self, title: &str, is_reached: impl Fn(&World) -> bool) {
        let Self { world, disk, ids, start_ms } = self;
        let is_met = world.run_until(60_000, |world| {
            for (host, line) in disk.record.borrow_mut().log.drain(..) {
                let short = |line: String, (number, id): (usize, &NodeId)| {
                    line.replace(&format!("{id} ()"), &format!("#{number}"))
                };
                let line = ids.iter().enumerate().fold(line, short);
                println!("{:>6} ms  #{}: {line}", world.now_ms() - *start_ms, host.0);
            }
            is_reached(world)
        });
        assert!(is_met, "it never happened that: {title}");
        println!("\n{:>6} ms  {title}", self.world.now_ms() - self.start_ms);
        self.draw();
    }

    /// A row is one node's belief. A cell of its map has the owner of a slot there.
    fn draw(&self) {
        println!("           node  state  epoch  slots 0..16383        #0 is           #3 is");
        for number in 0..NODES {
            let Some(member) = self.world.node(host(number)) else {
                println!("           #{number}    (off)");
                continue;
            };
            let cluster = &member.cluster;
            let owner = |cell| {
                let owner = cluster.owner(((2 * cell + 1) * SLOTS / (2 * MAP_CELLS)) as u16);
                let number =
                    owner.and_then(|owner| self.ids.iter().position(|&id| id == owner.id()));
                number.map_or(".".into(), |number| number.to_string())
            };
            let map: String = (0..MAP_CELLS).map(owner).collect();
            let [old, new] = [0, 3].map(|number| describe(node_of(cluster, self.ids[number])));
            let (state, epoch) =
                (if cluster.is_up() { "ok" } else { "fail" }, cluster.current_epoch());
            println!("           #{number}    {state:<5}  {epoch:>5}  [{map}]  {old:<16}{new}");
        }
        println!();
    }
}

fn describe(node: &Node) -> String {
    let role = if node.is_replica() {
        "replica".into()
    } else {
        format!("primary@{}", node.config_epoch())
    };
    match (node.has_failed(), node.is_suspected()) {
        (true, _) => role + " FAIL",
        (_, true) => role + " PFAIL",
        _ => role,
    }
}

fn main() -> Result<(), &'static str> {
    let seed =
        std::env::args().nth(1).map_or(Ok(1), |seed| seed.parse().or(Err("a seed is a number")))?;
    let disk = Disk::new(2000);
    let mut world = form(seed, &disk, 3, NODES);
    world.run_for(3000);
    disk.record.borrow_mut().log.clear();
    let ids: Vec<_> = (0..NODES).map(|number| id(&world, number)).collect();
    let (old, mut story) = (ids[0], Story { start_ms: world.now_ms(), world, disk, ids });
    let anybody = |world: &World, has: fn(&Node) -> bool| {
        world.nodes().any(|(_, member)| has(node_of(&member.cluster, old)))
    };

    println!("Seed {seed}. #0, #1 and #2 are primaries, and #3, #4 and #5 their replicas.");
    println!("The node timeout is 2 s. After @ is the config epoch of a primary's claim.");
    story.run_until("All is well, and #0 is about to lose power.", agree);
    story.world.cut_power(host(0));
    story
        .run_until("One node's silence is only a suspicion.", |it| anybody(it, Node::is_suspected));
    story.run_until("Most primaries agree, and all will be told.", |it| {
        anybody(it, Node::has_failed)
    });
    story.run_until("#3 has won an epoch, and claims the slots under it.", |world| {
        !view(world, 3).myself().is_replica()
    });
    story.run_until("The greater epoch wins everywhere.", agree);
    story.world.restart(host(0));
    story.run_until("#0 starts again from its file, and waits before it serves.", |_| true);
    story.run_until("It has heard of the greater epoch, and follows #3.", agree);
    Ok(())
}
