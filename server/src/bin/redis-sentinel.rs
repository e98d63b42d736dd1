//! The server, in sentinel mode.

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: kermes_server::Allocator = kermes_server::Allocator;

fn main() -> ExitCode {
    kermes_server::redis_sentinel_main()
}
