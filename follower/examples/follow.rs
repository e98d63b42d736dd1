//! Prints a server's keys and then its writes. Give it a position that it has printed, and it resumes.

use kermes_follower::{Event, Follower, Options, Position};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let address = arguments.next().ok_or("usage: follow HOST:PORT [POSITION]")?;
    let saved: Option<Position> = arguments.next().map(|text| text.parse()).transpose()?;

    let mut follower = Follower::connect(address, Options::new().resume_from(saved))?;
    loop {
        match follower.next_event()? {
            Event::FullSync { key_count, .. } => println!("starting over, with {key_count} keys"),
            Event::Library(code) => println!("a library of {} bytes", code.len()),
            Event::Key(key) => println!("db{} has {}", key.database(), key.name().escape_ascii()),
            Event::Command(command) => println!("db{}: {command}", command.database),
            Event::Checkpoint(position) => println!("at {position}"),
        }
    }
}
