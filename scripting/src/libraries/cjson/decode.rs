//! JSON as Lua values. Errors name tokens and positions as Redis's do.

use std::str;

use super::{ARRAY_MARK, Setting, exactly_one};
use crate::NESTING_MAX;
use crate::convert::before_nul;
use crate::lua::{Fault, Results, Stack, table_len};

#[derive(Clone, Copy, PartialEq)]
enum Token {
    /// One of `{}[]:,`.
    Mark(u8),
    /// Its bytes are in `Decoder::string`.
    String,
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Bad(&'static str),
}

impl Token {
    fn name(self) -> &'static str {
        match self {
            Self::Mark(b'{') => "T_OBJ_BEGIN",
            Self::Mark(b'}') => "T_OBJ_END",
            Self::Mark(b'[') => "T_ARR_BEGIN",
            Self::Mark(b']') => "T_ARR_END",
            Self::Mark(b':') => "T_COLON",
            Self::Mark(_) => "T_COMMA",
            Self::String => "T_STRING",
            Self::Number(_) => "T_NUMBER",
            Self::Boolean(_) => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::End => "T_END",
            Self::Bad(reason) => reason,
        }
    }
}

struct Decoder<'a> {
    json: &'a [u8],
    offset: usize,
    token: Token,
    /// Where `token` starts, or where it went bad.
    token_offset: usize,
    string: Vec<u8>,
    depth_max: usize,
    /// Whether `+1`, `01`, `0x1`, `inf` and `nan` are numbers.
    is_lenient: bool,
    marks_arrays: bool,
}

pub(super) fn decode(lua: &mut Stack) -> Results {
    exactly_one(lua)?;
    let json = lua.string_argument(1)?;
    if matches!(json, [0, _, ..] | [_, 0, ..]) {
        return Err(Fault::message("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder {
        json: before_nul(json),
        offset: 0,
        token: Token::End,
        token_offset: 0,
        string: Vec::new(),
        depth_max: Setting::DecodeDepth.get(lua).min(NESTING_MAX),
        is_lenient: Setting::DecodeInvalid.get(lua) == 1,
        marks_arrays: Setting::MarkArrays.get(lua) == 1,
    };
    decoder.advance();
    decoder.value(lua, 0)?;
    if decoder.advance() == Token::End { Ok(1) } else { Err(decoder.expected("the end")) }
}

impl<'a> Decoder<'a> {
    #[cold]
    fn expected(&self, what: &str) -> Fault {
        let (found, position) = (self.token.name(), self.token_offset + 1);
        Fault::message(format!("Expected {what} but found {found} at character {position}"))
    }

    #[cold]
    fn too_deep(&self, depth: usize) -> Fault {
        Fault::message(format!(
            "Found too many nested data structures ({depth}) at character {}",
            self.offset
        ))
    }

    /// Pushes the value that starts with the present token.
    fn value(&mut self, lua: &mut Stack, depth: usize) -> Result<(), Fault> {
        match self.token {
            Token::String => lua.push_string(&self.string),
            Token::Number(number) => lua.push_number(number),
            Token::Boolean(value) => lua.push_boolean(value),
            Token::Null => lua.push_null(),
            Token::Mark(b'{' | b'[') if depth >= self.depth_max || !lua.reserve(4) => {
                return Err(self.too_deep(depth + 1));
            }
            Token::Mark(b'{') => self.table(lua, b'}', depth + 1)?,
            Token::Mark(b'[') => self.table(lua, b']', depth + 1)?,
            _ => return Err(self.expected("value")),
        }
        lua.need_memory(0)
    }

    fn table(&mut self, lua: &mut Stack, end: u8, depth: usize) -> Result<(), Fault> {
        let (table, is_object) = (lua.push_table(0, 0), end == b'}');
        if self.marks_arrays && !is_object {
            // Each array gets its own metatable, since a script can change it.
            let metatable = lua.push_table(0, 1);
            lua.set_field(metatable, ARRAY_MARK, |lua| lua.push_boolean(true));
            lua.set_metatable(table);
        }
        if self.advance() == Token::Mark(end) {
            return Ok(());
        }
        for position in 1.. {
            table_len(position as usize)?;
            if is_object {
                self.key(lua)?;
            }
            self.value(lua, depth)?;
            if is_object {
                lua.set_entry(table)
            } else {
                lua.set_item(table, position)
            }
            match self.advance() {
                Token::Mark(b',') => self.advance(),
                Token::Mark(mark) if mark == end => break,
                _ if is_object => return Err(self.expected("comma or object end")),
                _ => return Err(self.expected("comma or array end")),
            };
        }
        Ok(())
    }

    /// Pushes a key, and moves past its colon.
    fn key(&mut self, lua: &mut Stack) -> Result<(), Fault> {
        if self.token != Token::String {
            return Err(self.expected("object key string"));
        }
        lua.push_string(&self.string);
        if self.advance() != Token::Mark(b':') {
            return Err(self.expected("colon"));
        }
        self.advance();
        Ok(())
    }

    fn rest(&self) -> &'a [u8] {
        &self.json[self.offset..]
    }

    #[inline(never)]
    fn advance(&mut self) -> Token {
        self.offset += self
            .rest()
            .iter()
            .take_while(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r'))
            .count();
        self.token_offset = self.offset;
        let (token, len) = match self.rest() {
            [] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => (self.read_string().map_or_else(Token::Bad, |()| Token::String), 0),
            rest if rest.starts_with(b"true") => (Token::Boolean(true), 4),
            rest if rest.starts_with(b"false") => (Token::Boolean(false), 5),
            rest if rest.starts_with(b"null") => (Token::Null, 4),
            rest => number_token(rest, self.is_lenient),
        };
        self.offset += len;
        if let Token::Bad(_) = token {
            self.token_offset = self.offset;
        }
        self.token = token;
        token
    }

    fn read_string(&mut self) -> Result<(), &'static str> {
        self.string.clear();
        self.offset += 1;
        loop {
            let rest = self.rest();
            let plain = rest.iter().take_while(|byte| !matches!(byte, b'"' | b'\\')).count();
            self.string.extend_from_slice(&rest[..plain]);
            self.offset += plain;
            match &rest[plain..] {
                [] => return Err("unexpected end of string"),
                [b'"', ..] => break,
                escape @ [_, b'u', ..] => {
                    let (character, len) =
                        unicode_escape(escape).ok_or("invalid unicode escape code")?;
                    self.string.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    self.offset += len;
                }
                escape => {
                    let index =
                        b"\"\\/bfnrt".iter().position(|letter| escape.get(1) == Some(letter));
                    self.string.push(b"\"\\/\x08\x0c\n\r\t"[index.ok_or("invalid escape code")?]);
                    self.offset += 2;
                }
            }
        }
        self.offset += 1;
        Ok(())
    }
}

/// The character of one `\uXXXX`, or of a surrogate pair, and the length of its escapes.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |start: usize| {
        let digits = text.get(start..start + 6)?.strip_prefix(b"\\u")?;
        digits
            .iter()
            .try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    let character = char::decode_utf16([unit(0)?].into_iter().chain(unit(6))).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

fn starts_with_word(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}

fn number_token(text: &[u8], is_lenient: bool) -> (Token, usize) {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    let is_irregular = matches!(unsigned, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
        || text[0] == b'+'
        || ["inf", "nan"].iter().any(|word| starts_with_word(unsigned, word));
    let starts_as_number = matches!(text[0], b'-' | b'0'..=b'9');
    if !(starts_as_number || is_irregular && is_lenient) {
        return (Token::Bad("invalid token"), 0);
    }
    match leading_number(text).filter(|_| is_lenient || !is_irregular) {
        Some((number, len)) => (Token::Number(number), len),
        None => (Token::Bad("invalid number"), 0),
    }
}

/// C's `strtod`: the longest start of `text` that is a number, and its length.
fn leading_number(text: &[u8]) -> Option<(f64, usize)> {
    let sign_len = usize::from(matches!(text[0], b'+' | b'-'));
    let unsigned = &text[sign_len..];
    let decimal =
        |len: usize| Some((str::from_utf8(&unsigned[..len]).ok()?.parse::<f64>().ok()?, len));
    let (number, len) = match unsigned {
        [b'0', b'x' | b'X', digits @ ..] => {
            leading_hexadecimal(digits).map_or((0.0, 1), |(number, len)| (number, len + 2))
        }
        [b'0'..=b'9' | b'.', ..] => decimal(extent(unsigned, 10, b'e')?.1)?,
        _ => decimal(
            ["infinity", "inf", "nan"].iter().find(|word| starts_with_word(unsigned, word))?.len(),
        )?,
    };
    Some((if text[0] == b'-' { -number } else { number }, sign_len + len))
}

/// Where the digits and their point end, and where the exponent after them does.
fn extent(text: &[u8], radix: u32, exponent_mark: u8) -> Option<(usize, usize)> {
    let skip = |start: usize, radix| {
        start + text[start..].iter().take_while(|&&byte| char::from(byte).is_digit(radix)).count()
    };
    let whole_end = skip(0, radix);
    let has_point = text.get(whole_end) == Some(&b'.');
    let end = if has_point { skip(whole_end + 1, radix) } else { whole_end };
    let exponent_start = match text[end..] {
        [mark, b'+' | b'-', b'0'..=b'9', ..] if mark | 0x20 == exponent_mark => end + 2,
        [mark, b'0'..=b'9', ..] if mark | 0x20 == exponent_mark => end + 1,
        _ => end,
    };
    (end > usize::from(has_point)).then(|| (end, skip(exponent_start, 10)))
}

fn leading_hexadecimal(text: &[u8]) -> Option<(f64, usize)> {
    let (digits_end, end) = extent(text, 16, b'p')?;
    let digits = text[..digits_end].iter().filter_map(|&byte| char::from(byte).to_digit(16));
    let mantissa = digits.fold(0.0, |number, digit| number * 16.0 + f64::from(digit));
    let places = text[..digits_end].iter().skip_while(|&&byte| byte != b'.').skip(1).count();
    let exponent =
        text.get(digits_end + 1..end).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
    Some((mantissa * (exponent.unwrap_or(0.0) - 4.0 * places as f64).exp2(), end))
}
