//! Shows the slow log as commands enter it, are cut short and fall off its end.

use kermes_observe::{SlowLog, SlowLogLimits};

/// `slowlog-log-slower-than`.
const SLOW_MICROSECONDS: u64 = 10_000;

/// What the server does when a command has ended.
fn finish(slow_log: &mut SlowLog, request: &str, microseconds: u64) {
    println!("{request} takes {microseconds} µs");
    if microseconds < SLOW_MICROSECONDS {
        return println!("    It is not slow.");
    }
    let args: Vec<_> = request.split(' ').map(str::as_bytes).collect();
    slow_log.add(&args, microseconds, 1_700_000_000, "10.0.0.7:5000".into(), String::new());
    for call in slow_log.iter() {
        let args: Vec<_> = call.args.iter().map(|arg| String::from_utf8_lossy(arg)).collect();
        println!("    id {}  {:>6} µs  {args:?}", call.number, call.amount);
    }
}

fn main() {
    let mut slow_log = SlowLog::default();
    slow_log.set_limits(SlowLogLimits { entries: 3, arguments: 4, argument_len: 12 });
    println!("This slow log keeps 3 entries, 4 arguments of each, and 12 bytes of an argument.\n");
    finish(&mut slow_log, "GET greeting", 2);
    finish(&mut slow_log, "KEYS *", 25_000);
    finish(&mut slow_log, "SUNIONSTORE week mon tue wed thu fri", 48_000);
    finish(&mut slow_log, "SET page <html>a-very-long-value</html>", 11_200);

    println!("\nThe list is full, so the oldest entry goes, however slow it was.");
    finish(&mut slow_log, "SORT orders", 10_000);

    println!("\nAfter SLOWLOG RESET, the ids go on.");
    slow_log.clear();
    finish(&mut slow_log, "KEYS user:*", 31_000);
}
