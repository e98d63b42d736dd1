//! Six cluster nodes move slots under writes, and lose a primary.

use std::time::Instant;

use anyhow::Result;
use kermes_tests::cluster::{
    OPTIONS, Writer, address, addresses, id, manage, text, wait_for_roles,
};
use kermes_tests::{Server, wait_until};

const SLOTS_MOVED: u16 = 200;
/// The lines of a log that belong to the story.
const TOPICS: &[&str] =
    &["FAIL", "failing", "election", "Failover", "Cluster state", "Reconfiguring"];

struct Story {
    nodes: Vec<Server>,
    ids: Vec<String>,
    /// How many lines of each node's log are behind us.
    lines_read: Vec<usize>,
}

pub(super) fn run() -> Result<()> {
    let nodes: Vec<_> = (0..6).map(|_| Server::start(OPTIONS)).collect();
    println!("kermes-cli joins six nodes. Three share the slots, and each gets a replica.");
    manage(&format!("create {} --cluster-replicas 1", addresses(&nodes))).success();
    wait_for_roles(&nodes, 3);
    let mut story = Story { ids: nodes.iter().map(id).collect(), lines_read: vec![0; 6], nodes };
    story.show_view_of(0);

    println!("\nA client writes without pause, while {SLOTS_MOVED} slots move from #0 to #1.");
    let writer = Writer::start(&story.nodes);
    writer.wait_for_more(3000);
    let (entry, ids) = (address(&story.nodes[0]), &story.ids);
    let way = format!("--cluster-from {} --cluster-to {}", ids[0], ids[1]);
    let report = manage(&format!("reshard {entry} {way} --cluster-slots {SLOTS_MOVED}")).success();
    println!("  {}", report.lines().last().unwrap_or_default());
    writer.wait_for_more(100);
    story.show_view_of(1);

    println!("\n#1 is killed. The node timeout is 2 seconds.");
    story.new_lines();
    story.nodes[1].kill();
    let killed = Instant::now();
    wait_until("#4 takes over", || {
        text(&story.nodes[4], "CLUSTER NODES").contains("myself,master")
    });
    let outage = killed.elapsed();
    writer.wait_for_more(100);
    story.new_lines().iter().for_each(|line| println!("  {line}"));
    println!("  #4 took over after {outage:.1?}.");

    println!("\n#1 starts again, and finds that it has been replaced.");
    story.nodes[1].try_start().map_err(|status| anyhow::anyhow!("#1 ended with {status}"))?;
    wait_for_roles(&story.nodes, 3);
    story.show_view_of(1);

    println!("\nAll {} writes that had reached a replica are there.", writer.verify());
    drop(story);
    println!("The nodes are stopped and their folders removed.");
    Ok(())
}

impl Story {
    fn with_short_names(&self, text: &str) -> String {
        let names = self.ids.iter().enumerate();
        names.fold(text.replace(" ()", ""), |text, (number, id)| {
            text.replace(id, &format!("#{number}"))
        })
    }

    fn show_view_of(&self, number: usize) {
        let view = self.with_short_names(&text(&self.nodes[number], "CLUSTER NODES"));
        let mut rows: Vec<Vec<_>> = view.lines().map(|line| line.split(' ').collect()).collect();
        rows.sort();
        for row in rows {
            if let [name, address, _, primary, _, _, epoch, _, slots @ ..] = &row[..] {
                match *primary {
                    "-" => println!("  {name} {address}  epoch {epoch}, slots {}", slots.join(" ")),
                    _ => println!("  {name} {address}  replica of {primary}"),
                }
            }
        }
    }

    /// What the nodes have logged since the last call, in the order of time.
    fn new_lines(&mut self) -> Vec<String> {
        let mut lines = Vec::new();
        for number in 0..self.nodes.len() {
            let log = self.with_short_names(&self.nodes[number].log());
            for line in log.lines().skip(self.lines_read[number]) {
                self.lines_read[number] += 1;
                if let [_, _, _, _, time, _, message] = line.splitn(7, ' ').collect::<Vec<_>>()[..]
                    && TOPICS.iter().any(|topic| message.contains(topic))
                {
                    lines.push(format!("{time} #{number}: {message}"));
                }
            }
        }
        lines.sort_by(|a, b| a.split(' ').next().cmp(&b.split(' ').next()));
        lines
    }
}
