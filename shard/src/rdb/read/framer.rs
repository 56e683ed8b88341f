//! Finding where each item of a file ends, without decoding values.

use super::record::Prefix;
use super::record_types;
use crate::codec::codes::opcode;
use crate::codec::input::Decoded;
use crate::codec::{Cause, Damage, Dialect, Input, SkippedItems};
use crate::rdb::file::HEADER_BYTES;
use crate::types::{Collection, with_collection_type};

/// The first version whose files end with a checksum.
const CHECKSUM_VERSION_MIN: u16 = 5;

#[derive(Clone, Debug)]
pub enum Item<'a> {
    Header {
        version: u16,
    },
    Aux {
        name: Decoded<'a>,
        value: Decoded<'a>,
    },
    SelectDb(u64),
    /// A hint, which nothing has checked.
    ResizeDb {
        keys: u64,
    },
    /// The source of a library.
    Function(Decoded<'a>),
    /// The item's bytes are what [`super::load_record`] takes.
    Record {
        key: Decoded<'a>,
    },
    /// A checksum, if one was computed, is the item's last eight bytes and covers all before them.
    End {
        checksum: Option<u64>,
    },
}

#[derive(Default)]
pub struct Framer {
    /// Known once the header has been read.
    version: Option<u16>,
    dialect: Dialect,
    skipped: SkippedItems,
}

impl Framer {
    /// For a whole file.
    pub fn new() -> Self {
        Self::default()
    }

    /// For items with no header before them, such as the body of FUNCTION DUMP's payload.
    pub fn without_header(dialect: Dialect) -> Self {
        Self { version: Some(CHECKSUM_VERSION_MIN), dialect, skipped: SkippedItems::default() }
    }

    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// The item that `input` starts with, and its length. `None` asks for the same bytes again
    /// with more after them; the items of a large collection are not read twice.
    #[inline]
    pub fn next<'a>(&mut self, input: &'a [u8]) -> Result<Option<(Item<'a>, usize)>, Damage> {
        let mut rest = Input(input);
        match self.item(&mut rest) {
            Ok(item) => Ok(Some((item, input.len() - rest.0.len()))),
            Err(Damage { cause: Cause::Truncated, .. }) => Ok(None),
            Err(damage) => Err(damage),
        }
    }

    #[inline]
    fn item<'a>(&mut self, input: &mut Input<'a>) -> Result<Item<'a>, Damage> {
        let Some(version) = self.version else { return Ok(self.header(input)?) };
        let prefix = Prefix::read(input)?;
        if prefix.code >= opcode::SLOT_IMPORT {
            return Ok(self.other_item(prefix, version, input)?);
        }
        let key = input.string().map_err(|cause| match cause {
            Cause::Truncated => cause,
            _ if record_types::find(prefix.code, self.dialect).is_some() => cause,
            _ => Cause::UnknownType(prefix.code),
        })?;
        match self.skip_value(prefix.code, input) {
            Ok(()) => Ok(Item::Record { key }),
            Err(cause) => Err(cause.in_key(&key)),
        }
    }

    #[cold]
    fn header(&mut self, input: &mut Input) -> Result<Item<'static>, Cause> {
        let header: [u8; HEADER_BYTES] = input.array()?;
        let (dialect, digits) = match header.strip_prefix(b"VALKEY") {
            Some(digits) => (Dialect::Valkey, digits),
            None => (Dialect::Redis, header.strip_prefix(b"REDIS").ok_or(Cause::NotRdb)?),
        };
        let version = digits.iter().try_fold(0, |number, &digit| {
            digit.is_ascii_digit().then(|| number * 10 + u16::from(digit - b'0'))
        });
        let version = version.ok_or(Cause::NotRdb)?;
        if version == 0 || Dialect::of_version(version) != Some(dialect) {
            return Err(Cause::UnknownVersion(version));
        }
        (self.version, self.dialect) = (Some(version), dialect);
        Ok(Item::Header { version })
    }

    #[cold]
    fn other_item<'a>(
        &self,
        prefix: Prefix,
        version: u16,
        input: &mut Input<'a>,
    ) -> Result<Item<'a>, Cause> {
        if prefix.describes_key() {
            return Err(Cause::MisplacedOpcode(prefix.code));
        }
        Ok(match prefix.code {
            opcode::AUX => Item::Aux { name: input.string()?, value: input.string()? },
            opcode::SELECT_DB => Item::SelectDb(input.length()?),
            opcode::RESIZE_DB => {
                let (keys, _with_deadline) = (input.length()?, input.length()?);
                Item::ResizeDb { keys }
            }
            opcode::FUNCTION => Item::Function(input.string()?),
            opcode::END if version < CHECKSUM_VERSION_MIN => Item::End { checksum: None },
            opcode::END => {
                let stored = u64::from_le_bytes(input.array()?);
                Item::End { checksum: (stored != 0).then_some(stored) }
            }
            opcode::FUNCTION_PRE_RELEASE => return Err(Cause::PreReleaseFunction),
            opcode::MODULE_AUX => return Err(Cause::Module(input.length()?)),
            opcode::SLOT_IMPORT if self.dialect == Dialect::Valkey => {
                return Err(Cause::SlotImport);
            }
            code => return Err(Cause::UnknownType(code)),
        })
    }

    #[inline]
    fn skip_value(&mut self, code: u8, input: &mut Input) -> Result<(), Cause> {
        let (value_type, record_type) = record_types::identify(code, self.dialect, input)?;
        with_collection_type!(
            value_type,
            T => T::skip_rdb(record_type, input, &mut self.skipped)?,
            String => return input.skip_string()
        );
        self.skipped = SkippedItems::default();
        Ok(())
    }
}
