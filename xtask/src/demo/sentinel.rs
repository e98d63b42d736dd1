//! Three sentinels replace a primary that was killed.

use anyhow::Result;
use kermes_tests::sentinel::Deployment;
use kermes_tests::{Server, binary, wait_until};

pub(super) fn run() -> Result<()> {
    let program = binary("redis-server");
    let mut all = Deployment::start(&program, [&*program; 3], 2);
    let ports = all.servers.each_ref().map(Server::port);
    println!(
        "Three sentinels watch the primary on {} and its replicas on {:?}.",
        ports[0],
        &ports[1..]
    );
    all.servers[0].connect().check("SET greeting hello \n WAIT 2 0 => 2");
    println!("Both replicas have confirmed a write. Killing the primary.\n");
    let known_lens = all.sentinels.each_ref().map(|sentinel| sentinel.log().len());
    let (successor, elapsed) = all.fail_over();
    wait_until("the failover ends", || {
        all.sentinels.iter().all(|it| it.log().contains("+switch-master"))
    });

    let mut story = Vec::new();
    for (number, (sentinel, known_len)) in (1..).zip(all.sentinels.iter().zip(known_lens)) {
        for line in sentinel.log()[known_len..].lines() {
            if let [_, _, _, _, time, _, event] = line.splitn(7, ' ').collect::<Vec<_>>()[..]
                && event.starts_with(['+', '-'])
            {
                story.push((time.to_owned(), number, event.to_owned()));
            }
        }
    }
    story.sort_by(|one, other| one.0.cmp(&other.0));
    story.iter().for_each(|(time, number, event)| println!("{time}  sentinel {number}  {event}"));
    let value = all.servers[successor].connect().call("GET greeting");
    println!("\nAfter {elapsed:.2?} all name {}, which has the write: {value}.", ports[successor]);
    Ok(())
}
