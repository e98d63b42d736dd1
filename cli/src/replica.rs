//! `--replica`: prints each write that the server sends to its replicas.

use anyhow::Result;
use follower::{Event, Follower};
use resp::Frame;

use crate::connection::Connection;
use crate::format::Format;
use crate::options::Options;
use crate::output::{complain, print};

pub(crate) fn run(connection: Connection, options: &Options) -> Result<()> {
    let format = if options.has("json") { Format::Json } else { Format::Csv };
    let show = |words: Vec<Vec<u8>>| {
        print(&format.render(&Frame::Array(words.into_iter().map(Frame::Bulk).collect())));
    };
    let only_commands = follower::Options::new().without_keys();
    let mut follower = Follower::new(connection.into_stream(), only_commands)?;
    complain!("SYNC done. Logging commands from master.");
    let mut selected = None;
    loop {
        if let Event::Command(command) = follower.next_event()? {
            if selected.replace(command.database) != Some(command.database) {
                show(vec!["SELECT".into(), command.database.to_string().into()]);
            }
            show(command.words);
        }
    }
}
