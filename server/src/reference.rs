//! The manual's two generated pages, the sample configuration, and the test that they are up to date.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

use command::syntax::without_types;

const GENERATED: &str = "`cargo xtask docs` writes this page from the server's own table.";

fn commands_page() -> String {
    let mut page = format!("# Commands\n\n{GENERATED}\n");
    let table = crate::commands::Commands::matching(|_| true).table;
    let groups: BTreeSet<_> = table.all().iter().map(|&command| table.family(command)).collect();
    for group in groups {
        let _ = write!(page, "\n## {group}\n\n| Command | Does |\n| --- | --- |\n");
        let mut rows = table.all().to_vec();
        rows.retain(|&command| table.family(command) == group);
        rows.sort_by_key(|row| row.name);
        for row in rows {
            let usage =
                row.name.to_uppercase().replace('|', " ") + " " + &without_types(row.syntax);
            let _ =
                writeln!(page, "| `{}` | {} |", usage.trim_end().replace('|', "\\|"), row.summary);
        }
    }
    page
}

fn directives_page() -> String {
    format!("# Directives\n\n{GENERATED}\n\n{}", config::markdown_reference())
}

#[test]
fn the_pages_are_up_to_date() {
    for (name, page) in [
        ("../docs/commands.md", commands_page()),
        ("../docs/directives.md", directives_page()),
        ("packaging/kermes.conf", config::sample_file()),
    ] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(name);
        if env::var_os("KERMES_WRITE_DOCS").is_some() {
            fs::write(&path, &page).unwrap();
        }
        let written = fs::read_to_string(&path).unwrap();
        assert!(written == page, "{name} is out of date: run `cargo xtask docs`");
    }
}
