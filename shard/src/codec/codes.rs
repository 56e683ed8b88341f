//! The format's numbers: versions, opcodes, types of record and the marks that start a length.

/// A version that Shardis writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// Redis 7.0.
    #[default]
    V10 = 10,
    /// Redis 7.2, which added a consumer's active time.
    V11,
    /// Redis 7.4, which added deadlines of hash fields.
    V12,
}

impl Version {
    pub fn number(self) -> u16 {
        self as u16
    }
}

/// Who wrote the bytes. Redis and Valkey give different meanings to the types from 22 on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Redis,
    Valkey,
}

impl Dialect {
    /// The dialect of a version that can be read.
    pub fn of_version(number: u16) -> Option<Self> {
        match number {
            ..=12 => Some(Self::Redis),
            80 => Some(Self::Valkey),
            _ => None,
        }
    }
}

/// What can stand in place of a record's type.
pub mod opcode {
    /// Only in Valkey's dialect.
    pub const SLOT_IMPORT: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const FUNCTION_PRE_RELEASE: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const RESIZE_DB: u8 = 251;
    pub const DEADLINE_MS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

/// First bytes of a length, or of a string that has none.
pub mod mark {
    /// With the high six bits of the length.
    pub const LENGTH_14: u8 = 0x40;
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INTEGER_8: u8 = 0xc0;
    pub const INTEGER_16: u8 = 0xc1;
    pub const INTEGER_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

/// The types of a module's value.
pub const MODULE_TYPES: [u8; 2] = [6, 7];

/// How a record's value is laid out. Each value type declares its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordType {
    pub code: u8,
    /// Set if only one dialect gives the code this meaning.
    pub dialect: Option<Dialect>,
}

impl RecordType {
    pub const STRING: Self = Self::new(0);

    pub const fn new(code: u8) -> Self {
        Self { code, dialect: None }
    }

    pub const fn only_in(dialect: Dialect, code: u8) -> Self {
        Self { code, dialect: Some(dialect) }
    }

    /// The oldest version that Shardis writes and that has this type.
    #[inline]
    pub fn version(self) -> Version {
        match self.code {
            ..20 => Version::V10,
            20..22 => Version::V11,
            22.. => Version::V12,
        }
    }
}
