//! Writes the table of directives as Markdown, for the manual.

use super::directive::{Directive, Flags};
use super::table::DIRECTIVES;

const NOTES: [(Flags, &str); 4] = [
    (Flags::IMMUTABLE, "Set at start only."),
    (Flags::PROTECTED, "`CONFIG SET` needs `enable-protected-configs`."),
    (Flags::HIDDEN, "For tests."),
    (Flags::NO_EFFECT, "Accepted, but has no effect in Kermes."),
];

/// A Markdown table with a row for every directive.
pub(crate) fn markdown_reference() -> String {
    let head = "| Directive | Default | Values | Meaning |\n| --- | --- | --- | --- |\n";
    DIRECTIVES.iter().fold(head.to_owned(), |table, directive| table + &row(directive))
}

fn row(directive: &Directive) -> String {
    let names = directive.names.join("`, `");
    let default = if directive.default.is_empty() { "\"\"" } else { directive.default };
    let notes = NOTES.iter().filter(|(flag, _)| directive.has(*flag));
    let meaning = notes.fold(directive.summary.to_owned(), |text, (_, note)| text + " " + note);
    format!("| `{names}` | `{default}` | {} | {meaning} |\n", (directive.describe)())
}
