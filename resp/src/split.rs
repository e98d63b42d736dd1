//! Splits a typed line into arguments: inline requests, configuration files and the AOF manifest.

/// A quote was never closed, or its closing mark was not followed by a space.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
#[non_exhaustive]
pub struct UnbalancedQuotes;

/// Splits `line` at white space, honouring quotes as Redis does.
///
/// Double quotes understand `\n`, `\r`, `\t`, `\b`, `\a` and `\xHH`; a backslash before any other
/// byte stands for that byte. Single quotes understand only `\'`. A zero byte ends the line.
///
/// # Errors
/// If a quote is left open, or its closing mark is not followed by white space.
///
/// # Examples
/// ```
/// let words = kermes_resp::split_line(br#"SET 'a b' "\x41\n""#).unwrap();
/// assert_eq!(words, [&b"SET"[..], b"a b", b"A\n"]);
/// ```
pub fn split_line(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut rest = &line[..memchr::memchr(0, line).unwrap_or(line.len())];
    let mut words = Vec::new();
    while let Some(start) = rest.iter().position(|&byte| !is_space(byte)) {
        rest = &rest[start..];
        let bare_len = rest.iter().take_while(|byte| !b" \t\r\n\"'".contains(byte)).count();
        let mut word = rest[..bare_len].to_vec();
        rest = match &rest[bare_len..] {
            [quote @ (b'"' | b'\''), quoted @ ..] => read_quoted(*quote, quoted, &mut word)?,
            after => after,
        };
        words.push(word);
    }
    Ok(words)
}

/// Appends `word` in double quotes, as printable ASCII that [`split_line`] reads back unchanged.
pub fn push_quoted(out: &mut Vec<u8>, word: &[u8]) {
    out.push(b'"');
    for &byte in word {
        match byte {
            b'\'' => out.push(byte),
            0x07 => out.extend_from_slice(b"\\a"),
            0x08 => out.extend_from_slice(b"\\b"),
            _ => out.extend(byte.escape_ascii()),
        }
    }
    out.push(b'"');
}

/// Appends `word` for [`split_line`] to read back, in quotes only if it needs them.
pub fn push_word(out: &mut Vec<u8>, word: &[u8]) {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
    if !word.is_empty() && word.iter().all(is_plain) {
        out.extend_from_slice(word);
    } else {
        push_quoted(out, word);
    }
}

/// C's `isspace`, which counts the vertical tab where Rust's does not.
fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

/// Moves the text up to the closing `quote` into `word`, and returns what follows the quote.
fn read_quoted<'a>(
    quote: u8,
    mut rest: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], UnbalancedQuotes> {
    loop {
        let (byte, after) = match rest {
            [] => return Err(UnbalancedQuotes),
            [b'\\', escaped, after @ ..] if quote == b'"' => unescape(*escaped, after),
            [b'\\', b'\'', after @ ..] => (b'\'', after),
            [byte, after @ ..] if *byte == quote => {
                let ends_word = after.first().is_none_or(|&next| is_space(next));
                return if ends_word { Ok(after) } else { Err(UnbalancedQuotes) };
            }
            [byte, after @ ..] => (*byte, after),
        };
        word.push(byte);
        rest = after;
    }
}

fn unescape(escaped: u8, after: &[u8]) -> (u8, &[u8]) {
    let digit = |index: usize| char::from(*after.get(index)?).to_digit(16);
    match (escaped, digit(0), digit(1)) {
        (b'x', Some(high), Some(low)) => ((high * 16 + low) as u8, &after[2..]),
        (b'n', ..) => (b'\n', after),
        (b'r', ..) => (b'\r', after),
        (b't', ..) => (b'\t', after),
        (b'b', ..) => (0x08, after),
        (b'a', ..) => (0x07, after),
        _ => (escaped, after),
    }
}
