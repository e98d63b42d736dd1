//! Checks an append-only log, and repairs it on request.

fn main() -> std::process::ExitCode {
    kermes_server::check_aof(&std::env::args_os().skip(1).collect::<Vec<_>>())
}
