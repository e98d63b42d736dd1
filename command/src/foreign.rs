//! Commands and categories that Redis 8 or Valkey has and Kermes lacks.
//!
//! Their ACL rules and `rename-command` lines may name these. Allowing, forbidding or renaming what
//! nobody can run changes nothing, so such a line is accepted, while a mistyped name is still refused.

const NAMES: &str = "\
    @bloom @cms @cuckoo @json @search @tdigest @timeseries @topk \
    vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim";

/// What comes before the dot in the commands of the modules that ship with those servers.
const MODULES: &str = "_ft bf cf cms ft json search tdigest timeseries topk ts";

/// Whether only Redis 8 or Valkey has `name`, which is that of a command, or of a category with its `@`.
pub fn is_foreign(name: &[u8]) -> bool {
    let is_in = |list: &str, word: &[u8]| {
        list.split(' ').any(|known| known.as_bytes().eq_ignore_ascii_case(word))
    };
    match name.iter().position(|&byte| byte == b'.') {
        Some(dot) => {
            let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._|".contains(byte);
            is_in(MODULES, &name[..dot]) && name.iter().all(is_plain)
        }
        None => is_in(NAMES, name),
    }
}
