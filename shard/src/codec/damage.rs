//! Why bytes cannot be loaded, in words for an operator.

use std::fmt;

const QUOTED_KEY_LEN_MAX: usize = 256;

/// A cause, and the key that it was met in, if any.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damage {
    /// Only the start of a long key.
    key: Option<Box<[u8]>>,
    pub cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Truncated,
    NotRdb,
    UnknownVersion(u16),
    UnknownType(u8),
    /// With the id of the module's data type.
    Module(u64),
    PreReleaseFunction,
    SlotImport,
    MisplacedOpcode(u8),
    Length,
    TooLong,
    Lzf,
    Listpack,
    Ziplist,
    Zipmap,
    Intset,
    Container,
    Score,
    FieldDeadline,
    DuplicateKey,
    DuplicateMember,
    StreamNode,
    StreamLastId,
    StreamGroup,
    Surplus,
}

impl Cause {
    /// Whether another server may well have written it so, and could load it.
    pub fn is_unsupported(self) -> bool {
        matches!(
            self,
            Self::UnknownVersion(1..)
                | Self::Module(_)
                | Self::PreReleaseFunction
                | Self::SlotImport
        )
    }

    #[cold]
    pub fn in_key(self, key: &[u8]) -> Damage {
        Damage { key: Some(key[..key.len().min(QUOTED_KEY_LEN_MAX)].into()), cause: self }
    }
}

impl From<Cause> for Damage {
    fn from(cause: Cause) -> Self {
        Self { key: None, cause }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if let Some(key) = &self.key {
            write!(f, "key \"{}\": ", key.escape_ascii())?;
        }
        self.cause.fmt(f)
    }
}

impl std::error::Error for Damage {}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match *self {
            Self::UnknownVersion(number) => {
                return write!(f, "RDB version {number} is not one of 1 to 12, or Valkey's 80");
            }
            Self::UnknownType(code) => return write!(f, "unknown type or opcode {code}"),
            Self::MisplacedOpcode(code) => return write!(f, "opcode {code} where a key is due"),
            Self::Module(id) => {
                let name = module_type_name(id);
                return write!(f, "data of the module type '{name}', and Shardis has no modules");
            }
            Self::Truncated => "the data ends too early",
            Self::NotRdb => {
                "not an RDB file: it starts with neither REDIS nor VALKEY and a version"
            }
            Self::PreReleaseFunction => {
                "a function in the format of Redis 7.0's release candidates"
            }
            Self::SlotImport => {
                "an unfinished import of slots: let Valkey finish it and save again"
            }
            Self::Length => "a length or a string in an unknown encoding",
            Self::TooLong => "a string that is too long to hold",
            Self::Lzf => "a compressed string that does not decompress to its length",
            Self::Listpack => "a malformed listpack",
            Self::Ziplist => "a malformed ziplist",
            Self::Zipmap => "a malformed zipmap",
            Self::Intset => "a malformed intset",
            Self::Container => "a list node of an unknown kind",
            Self::Score => "a score that is not a number",
            Self::FieldDeadline => "a hash field's deadline that is out of range",
            Self::DuplicateKey => "the key appears twice",
            Self::DuplicateMember => "a member or field that appears twice",
            Self::StreamNode => "a stream node that is malformed or out of order",
            Self::StreamLastId => "a stream's last ID that is below one of its entries",
            Self::StreamGroup => "a consumer group whose names or pending entries disagree",
            Self::Surplus => "bytes after the end of the value",
        })
    }
}

/// An id is nine characters of six bits each, then ten bits of version.
fn module_type_name(id: u64) -> String {
    const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    (0..9).map(|place| char::from(ALPHABET[(id >> (58 - 6 * place)) as usize & 63])).collect()
}
