//! The numbers that the format is made of, and what a type byte means under each header.

use object::module::ModuleType;
use object::{Kind, Release};

use crate::array::ARRAY;

/// The last version that Redis 7.2, Redis 8 and Valkey all read.
pub(crate) const COMMON_VERSION: u16 = 11;
pub(crate) const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;
const REDIS_VERSION_MAX: u16 = 15;
pub(crate) const VALKEY_VERSION: u16 = 80;

/// The bytes that announce something other than a key.
pub(crate) mod opcode {
    /// In Valkey's dumps only.
    pub(crate) const SLOT_IMPORT: u8 = 243;
    pub(crate) const SLOT_INFO: u8 = 244;
    pub(crate) const LIBRARY: u8 = 245;
    pub(crate) const MODULE_AUX: u8 = 247;
    pub(crate) const IDLE: u8 = 248;
    pub(crate) const FREQUENCY: u8 = 249;
    pub(crate) const AUX: u8 = 250;
    pub(crate) const SIZE_HINT: u8 = 251;
    pub(crate) const DEADLINE_MS: u8 = 252;
    pub(crate) const DEADLINE_SECONDS: u8 = 253;
    pub(crate) const SELECT: u8 = 254;
    pub(crate) const END: u8 = 255;
}

/// The first bytes of a length that does not fit in 14 bits, and of strings that are not plain.
pub(crate) mod prefix {
    pub(crate) const LENGTH_32: u8 = 0x80;
    pub(crate) const LENGTH_64: u8 = 0x81;
    pub(crate) const INT_8: u8 = 0xc0;
    pub(crate) const INT_16: u8 = 0xc1;
    pub(crate) const INT_32: u8 = 0xc2;
    pub(crate) const LZF: u8 = 0xc3;
}

/// What a node of a list holds.
pub(crate) const NODE_PLAIN: u64 = 1;
pub(crate) const NODE_PACKED: u64 = 2;

const ARRAY_VALUE: u8 = 28;
/// The type byte of a module's value.
const MODULE_VALUE: u8 = 7;
/// That of release candidates of Redis 4.0, whose items do not say their types.
const OLD_MODULE_VALUE: u8 = 6;

macro_rules! layouts {
    ($($layout:ident = $byte:literal: $kind:ident,)*) => {
        /// How a value is laid out.
        #[doc(alias("REDIS_RDB_VERSION", "RDB_VERSION", "rdbLoadObjectType"))]
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Layout {
            $($layout,)*
            Array,
            /// The items of a module's type, in some version of its encoding.
            Module { module_type: ModuleType, encoding_version: u16 },
        }

        impl Layout {
            #[inline]
            fn from_byte(byte: u8) -> Option<Self> {
                match byte { $($byte => Some(Self::$layout),)* _ => None }
            }

            /// The type byte. Valkey's own layout, which we never write, has a made-up one.
            #[inline]
            pub(crate) fn byte(self) -> u8 {
                match self { $(Self::$layout => $byte,)* Self::Array => ARRAY_VALUE, Self::Module { .. } => MODULE_VALUE }
            }

            #[inline]
            pub(crate) fn kind(self) -> Kind {
                match self {
                    $(Self::$layout => Kind::$kind,)*
                    Self::Array => Kind::Module(ARRAY),
                    Self::Module { module_type, .. } => Kind::Module(module_type),
                }
            }
        }
    };
}

layouts! {
    String = 0: String,
    ListItems = 1: List,
    SetMembers = 2: Set,
    SortedSetTextScores = 3: SortedSet,
    HashFields = 4: Hash,
    SortedSetMembers = 5: SortedSet,
    HashZipmap = 9: Hash,
    ListZiplist = 10: List,
    SetIntset = 11: Set,
    SortedSetZiplist = 12: SortedSet,
    HashZiplist = 13: Hash,
    ListOfZiplists = 14: List,
    Stream1 = 15: Stream,
    HashListpack = 16: Hash,
    SortedSetListpack = 17: SortedSet,
    ListOfNodes = 18: List,
    Stream2 = 19: Stream,
    SetListpack = 20: Set,
    Stream3 = 21: Stream,
    TimedHashFieldsOld = 22: Hash,
    TimedHashListpackOld = 23: Hash,
    TimedHashFields = 24: Hash,
    TimedHashListpack = 25: Hash,
    Stream4 = 26: Stream,
    Stream5 = 27: Stream,
    TimedHashOfValkey = 128: Hash,
}

impl Layout {
    /// The layout in which values of this type are written.
    pub(crate) fn of_module(module_type: ModuleType) -> Self {
        if module_type == ARRAY {
            return Self::Array;
        }
        Self::Module { module_type, encoding_version: module_type.encoding_version() }
    }

    /// The layout of a module's value that starts with `id`, if its type is among `known`.
    pub(crate) fn of_module_id(id: u64, known: &[ModuleType]) -> Option<Self> {
        known.iter().find_map(|&module_type| {
            Some(Self::Module { module_type, encoding_version: module_type.version_in_id(id)? })
        })
    }

    /// The version of a module's encoding. Any other layout has only version 0.
    pub(crate) fn encoding_version(self) -> u16 {
        if let Self::Module { encoding_version, .. } = self { encoding_version } else { 0 }
    }

    /// Whether this layout of a stream has all that `older` has.
    pub(crate) fn is_at_least(self, older: Self) -> bool {
        self.byte() >= older.byte()
    }

    /// The layout of a stream that needs this release.
    pub(crate) fn of_stream(needs: Release) -> Self {
        match needs {
            Release::Redis7_2 | Release::Redis7_4 => Self::Stream3,
            Release::Redis8_6 => Self::Stream4,
            _ => Self::Stream5,
        }
    }

    /// The version to write a value of this layout in.
    #[inline]
    pub(crate) fn version(self) -> u16 {
        version_of(match self {
            Self::TimedHashFields => Release::Redis7_4,
            Self::Stream4 => Release::Redis8_6,
            Self::Stream5 | Self::Array => Release::Redis8_8,
            _ => Release::Redis7_2,
        })
    }
}

/// The version of a release's dumps.
#[inline]
pub(crate) fn version_of(release: Release) -> u16 {
    match release {
        Release::Redis7_2 => COMMON_VERSION,
        Release::Redis7_4 => 12,
        Release::Redis8_6 => 13,
        _ => 14,
    }
}

/// What a byte in the place of a type turns out to be.
pub(crate) enum Meaning {
    Value(Layout),
    /// A key whose value starts with the id of a module's type.
    ModuleValue,
    /// The same in a layout that not even Redis reads any more.
    OldModuleValue,
    /// A key with a value that we cannot hold.
    ForeignValue(&'static str),
    /// Something without a key that we cannot hold.
    Foreign(&'static str),
    Unknown,
}

/// Whether we read this version. Redis and Valkey went separate ways after 11.
pub(crate) fn is_known_version(version: u16) -> bool {
    matches!(version, 1..=REDIS_VERSION_MAX | VALKEY_VERSION)
}

#[inline]
pub(crate) fn meaning(byte: u8, version: u16) -> Meaning {
    match (byte, version == VALKEY_VERSION) {
        (MODULE_VALUE, _) => Meaning::ModuleValue,
        (OLD_MODULE_VALUE, _) => Meaning::OldModuleValue,
        (0..=21, _) | (22..=27, false) => {
            Layout::from_byte(byte).map_or(Meaning::Unknown, Meaning::Value)
        }
        (22, true) => Meaning::Value(Layout::TimedHashOfValkey),
        (ARRAY_VALUE, false) => Meaning::Value(Layout::Array),
        (29..=32, false) => Meaning::ForeignValue("a hash with a template of Redis 8"),
        (242, false) => Meaning::Foreign("a hash template of Redis 8"),
        (243, false) => Meaning::Foreign("a module's metadata for a key"),
        (246, _) => Meaning::Foreign("a function from a release candidate of Redis 7.0"),
        _ => Meaning::Unknown,
    }
}

#[doc(alias("crc64", "rdb_checksum", "check_sum"))]
pub(crate) fn new_checksum() -> crc_fast::Digest {
    crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Redis)
}
