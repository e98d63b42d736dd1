//! Writes the table of directives as Markdown, for the manual.

use super::directive::{Directive, Flags};
use super::foreign::{HARMLESS, ONLY_AT_DEFAULT};
use super::table::DIRECTIVES;

const NOTES: [(Flags, &str); 4] = [
    (Flags::IMMUTABLE, "Set at start only."),
    (Flags::PROTECTED, "`CONFIG SET` needs `enable-protected-configs`."),
    (Flags::HIDDEN, "For tests."),
    (Flags::NO_EFFECT, "Accepted, but has no effect in Kermes."),
];

/// A Markdown table with a row for every directive, and then the names that only other servers know.
pub(crate) fn markdown_reference() -> String {
    let head = "| Directive | Default | Values | Meaning |\n| --- | --- | --- | --- |\n";
    let table = DIRECTIVES.iter().fold(head.to_owned(), |table, directive| table + &row(directive));
    let names =
        |rows: &[(&str, &str)]| rows.iter().map(|row| row.0).collect::<Vec<_>>().join("`, `");
    format!(
        "{table}\n## From Redis 8 and Valkey\n\nA file may hold these, but `CONFIG` does not know them. \
         They have no effect, and log a line unless they are at their defaults:\n\n`{}`.\n\n\
         These stop the start unless they are at their defaults:\n\n`{}`.\n",
        names(HARMLESS),
        names(ONLY_AT_DEFAULT)
    )
}

fn row(directive: &Directive) -> String {
    let names = directive.names.join("`, `");
    let default = if directive.default.is_empty() { "\"\"" } else { directive.default };
    let notes = NOTES.iter().filter(|(flag, _)| directive.has(*flag));
    let meaning = notes.fold(directive.summary.to_owned(), |text, (_, note)| text + " " + note);
    format!("| `{names}` | `{default}` | {} | {meaning} |\n", (directive.describe)())
}
