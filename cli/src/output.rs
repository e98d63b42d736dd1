//! All that the program prints. A key, a value or an error is somebody else's text, and must not
//! be able to drive a terminal; a pipe gets every byte as it is.

use std::io::{self, IsTerminal, Write};
use std::process;
use std::sync::LazyLock;

/// Prints a line.
macro_rules! say {
    ($($part:tt)*) => { $crate::output::print((format!($($part)*) + "\n").as_bytes()) };
}

/// Prints a line on standard error.
macro_rules! complain {
    ($($part:tt)*) => { $crate::output::print_error((format!($($part)*) + "\n").as_bytes()) };
}
pub(crate) use complain;
pub(crate) use say;

static IS_TERMINAL: LazyLock<bool> = LazyLock::new(|| io::stdout().is_terminal());

pub(crate) fn print(bytes: &[u8]) {
    if *IS_TERMINAL { write(escape_controls(bytes).as_bytes()) } else { write(bytes) }
}

/// Sends our own control codes, if there is a terminal to obey them.
pub(crate) fn control(codes: &'static str) {
    if *IS_TERMINAL {
        write(codes.as_bytes());
    }
}

pub(crate) fn print_error(bytes: &[u8]) {
    let mut stderr = io::stderr();
    let _ = match stderr.is_terminal() {
        true => stderr.write_all(escape_controls(bytes).as_bytes()),
        false => stderr.write_all(bytes),
    };
}

fn write(bytes: &[u8]) {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Ok(()) => {}
        // `head` has seen enough. This is the status that `SIGPIPE` would give.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => process::exit(141),
        Err(error) => {
            complain!("Cannot write the output: {error}");
            process::exit(1)
        }
    }
}

/// The text with its line ends and tabs, and with other controls and stray bytes as `\xHH`.
pub(crate) fn escape_controls(bytes: &[u8]) -> String {
    let escaped =
        |bytes: &[u8]| bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>();
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().replace("\r\n", "\n").chars() {
            match character.is_control() && !matches!(character, '\n' | '\t') {
                true => text += &escaped(character.to_string().as_bytes()),
                false => text.push(character),
            }
        }
        text += &escaped(chunk.invalid());
    }
    text
}

/// In double quotes, as the prompt would read it back.
pub(crate) fn quoted(bytes: &[u8]) -> String {
    let mut text = Vec::new();
    resp::push_quoted(&mut text, bytes);
    String::from_utf8_lossy(&text).into_owned()
}

/// JSON is Unicode, so a byte that is not becomes the four letters `\xHH`.
pub(crate) fn json_text(bytes: &[u8]) -> String {
    bytes.utf8_chunks().map(|it| format!("{}{}", it.valid(), it.invalid().escape_ascii())).collect()
}

/// The last column is a name, of any length. The others are aligned on the right.
pub(crate) fn table<const N: usize>(titles: [&str; N], rows: impl Iterator<Item = [String; N]>) {
    let rows: Vec<_> = [titles.map(String::from)].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: Vec<_> = (0..N - 1).map(width).collect();
    say!("");
    for row in &rows {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:>width$}  "));
        say!("{}{}", cells.collect::<String>(), row[N - 1]);
    }
}

/// A bar on standard error, which is hidden off a terminal.
pub(crate) fn progress_bar(len: usize, unit: &str) -> indicatif::ProgressBar {
    let template = format!("[{{bar:40}}] {{pos}}/{{len}} {unit}, {{eta}} left {{msg}}");
    let style = indicatif::ProgressStyle::with_template(&template).expect("the template is sound");
    indicatif::ProgressBar::new(len as u64)
        .with_style(style.progress_chars("=> "))
        .with_finish(indicatif::ProgressFinish::Abandon)
}

/// The same for work of an unknown length.
pub(crate) fn counter(unit: &str) -> indicatif::ProgressBar {
    let style = indicatif::ProgressStyle::with_template(&format!("{{pos}} {unit}"));
    indicatif::ProgressBar::no_length().with_style(style.expect("the template is sound"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_text_and_line_ends_reach_a_terminal() {
        assert_eq!(escape_controls("é\tb\r\nc\n".as_bytes()), "é\tb\nc\n");
        assert_eq!(escape_controls(b"\x1b[2J\r\x9b\xc2\x9b\x7f"), r"\x1b[2J\x0d\x9b\xc2\x9b\x7f");
    }
}
