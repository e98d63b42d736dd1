//! The few settings that data commands read.

use command::{Arg, CommandError, Outcome};
use rdb::Compression;

/// What data commands need of a server's configuration. The default is Redis's.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// How many databases there are (`databases`).
    pub databases: usize,
    /// The longest string that a command may make (`proto-max-bulk-len`).
    pub string_len_max: usize,
    /// A key that a command removes in passing is propagated as `UNLINK`, not as `DEL`
    /// (`lazyfree-lazy-server-del`).
    pub unlinks_replaced_keys: bool,
    /// The same for a key that is given a deadline in the past (`lazyfree-lazy-expire`).
    pub unlinks_expired_keys: bool,
    /// The server is a node of a cluster (`cluster-enabled`).
    pub is_cluster: bool,
    /// Whether `DUMP` compresses strings (`rdbcompression`).
    pub compression: Compression,
    /// A deadline that has passed is stored, since the source of an import will delete its key
    /// (`import-mode`).
    pub imports: bool,
    /// `SCAN` and `RANDOMKEY` delete the expired keys that they meet also in a transaction or a
    /// script (`lazyexpire-nested-arbitrary-keys`).
    pub nested_scans_expire: bool,
    /// `RESTORE` takes a payload whatever its checksum (`DEBUG SET-SKIP-CHECKSUM-VALIDATION`).
    pub skips_checksums: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            databases: 16,
            string_len_max: 512 << 20,
            unlinks_replaced_keys: false,
            unlinks_expired_keys: false,
            is_cluster: false,
            compression: true.into(),
            imports: false,
            nested_scans_expire: true,
            skips_checksums: false,
        }
    }
}

impl Settings {
    /// `index`, if there is such a database.
    pub fn database(&self, index: i64) -> Outcome<usize> {
        let index = usize::try_from(index).ok().filter(|&index| index < self.databases);
        index.ok_or(CommandError::NO_SUCH_DATABASE)
    }

    /// The database that an argument names.
    pub fn database_index(&self, arg: &Arg<'_>) -> Outcome<usize> {
        self.database(arg.integer_in(i32::MIN.into()..=i32::MAX.into())?)
    }
}
