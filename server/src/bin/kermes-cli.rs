//! The command-line client. All that it takes from the server is a constant, so none of the
//! server's code is linked into it.

fn main() -> std::process::ExitCode {
    cli::run(std::env::args_os(), &kermes_server::MANUAL)
}
