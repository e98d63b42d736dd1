//! What a script declares about itself, and the `#!` line that it does so in.

use crate::LoadError;
use crate::error::refuse;

bitflags::bitflags! {
    /// What a script or a function promises and asks for. It is for the host to act on them.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
    pub struct ScriptFlags: u32 {
        /// `no-writes`: it only reads.
        const NO_WRITES = 1;
        /// `allow-oom`: it may run, and write, when memory is full.
        const ALLOW_OOM = 1 << 1;
        /// `allow-stale`: it may run on a replica that has lost its primary.
        const ALLOW_STALE = 1 << 2;
        /// `no-cluster`: it must not run in a cluster.
        const NO_CLUSTER = 1 << 3;
        /// `allow-cross-slot-keys`: its keys may be in several slots.
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const NAMES: [(&str, ScriptFlags); 5] = [
    ("no-writes", ScriptFlags::NO_WRITES),
    ("allow-oom", ScriptFlags::ALLOW_OOM),
    ("allow-stale", ScriptFlags::ALLOW_STALE),
    ("no-cluster", ScriptFlags::NO_CLUSTER),
    ("allow-cross-slot-keys", ScriptFlags::ALLOW_CROSS_SLOT_KEYS),
];

impl ScriptFlags {
    /// The flags as scripts spell them.
    pub fn words(self) -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().filter(move |&(_, flag)| self.contains(flag)).map(|(name, _)| name)
    }

    pub(crate) fn named(word: &[u8]) -> Option<Self> {
        NAMES.into_iter().find(|(name, _)| name.as_bytes() == word).map(|(_, flag)| flag)
    }

    /// What a script's source declares; `None` if it has no `#!` line.
    ///
    /// # Errors
    /// If the line names another engine, or an option or a flag that is unknown.
    pub fn declared_by(source: &[u8]) -> Result<Option<Self>, LoadError> {
        if !source.starts_with(b"#!") {
            return Ok(None);
        }
        let (line, _) = split_shebang(source).ok_or_else(|| refuse!("Invalid script shebang"))?;
        let words = resp::split_line(line).unwrap_or_default();
        let (engine, options) =
            words.split_first().ok_or_else(|| refuse!("Invalid engine in script shebang"))?;
        if engine != b"#!lua" {
            return Err(refuse!("Unexpected engine in script shebang: {}", engine));
        }
        let mut flags = Self::empty();
        for option in options {
            let list = option
                .strip_prefix(b"flags=")
                .ok_or_else(|| refuse!("Unknown lua shebang option: {}", option))?;
            for word in list.split(|&byte| byte == b',').filter(|_| !list.is_empty()) {
                flags |= Self::named(word)
                    .ok_or_else(|| refuse!("Unexpected flag in script shebang: {}", word))?;
            }
        }
        Ok(Some(flags))
    }
}

/// The `#!` line and the code. The code keeps the line break, so that its lines keep their numbers.
pub(crate) fn split_shebang(source: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = source.strip_prefix(b"#!")?.iter().position(|&byte| byte == b'\n')?;
    Some(source.split_at(2 + end))
}
