//! Checks a dump file.

fn main() -> std::process::ExitCode {
    kermes_server::check_rdb(&std::env::args_os().skip(1).collect::<Vec<_>>())
}
