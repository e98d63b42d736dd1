//! The line that `MONITOR` shows for a command (book chapter 24).

/// The text of that line. `source` is the client's address, or `lua`. Each argument is quoted and
/// escaped, so that no client can forge a line.
#[doc(alias = "replicationFeedMonitors")]
pub fn monitor_line(unix_us: i64, db: usize, source: &str, args: &[&[u8]]) -> Vec<u8> {
    let (seconds, microseconds) = (unix_us / 1_000_000, unix_us % 1_000_000);
    let mut line = format!("{seconds}.{microseconds:06} [{db} {source}]").into_bytes();
    for arg in args {
        line.push(b' ');
        resp::push_quoted(&mut line, arg);
    }
    line
}
