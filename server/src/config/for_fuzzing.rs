//! Configuration text for the fuzz targets, without the lines that lead to other files.

use super::directive::Directive;
use super::file::{Loader, lines_of, words_of_line};
use super::table::{Config, DIRECTIVES};

/// A line for each directive, with its default.
pub fn config_lines() -> Vec<Vec<u8>> {
    let text = Config::default().rewrite(b"", true, &[]);
    lines_of(&text).map(Vec::from).collect()
}

/// The value of each directive after `text` is read, and the text after `CONFIG REWRITE`.
pub fn rewrite_config(text: &[u8]) -> Result<(Vec<String>, Vec<u8>), String> {
    let mut loader = Loader::default();
    let own_dir = [loader.config.dir.as_os_str().as_encoded_bytes()];
    for words in lines_of(text).flat_map(words_of_line) {
        if let [name, rest @ ..] = &words[..]
            && (name == b"include" || (name == b"dir" && rest != own_dir))
        {
            return Err("the text names a path that would be looked at".into());
        }
    }
    loader.read_text(text, "the input").map_err(|error| error.to_string())?;
    let show =
        |row: &Directive| format!("{} {}", row.name(), (row.show)(&loader.config).escape_ascii());
    Ok((DIRECTIVES.iter().map(show).collect(), loader.config.rewrite(text, false, &[])))
}
