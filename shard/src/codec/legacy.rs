//! The packed encodings from before the listpack. Each is read by turning it into one.

use super::Cause;
use super::input::Input;
use crate::listpack::frame::Builder;
use crate::text::Text;

const END: u8 = 0xff;
/// In place of a length of one byte: four follow.
const LONG: u8 = 0xfe;

/// A ziplist is its size, the offset of its last entry and a count, then entries that each start
/// with the size of the one before.
pub(super) fn ziplist_to_listpack(ziplist: &[u8]) -> Result<Vec<u8>, Cause> {
    convert(ziplist, Cause::Ziplist, |input, listpack| {
        let [size, last] = [input.array()?, input.array()?].map(u32::from_le_bytes);
        let count = u16::from_le_bytes(input.array()?);
        let offset = |input: &Input| ziplist.len() - input.0.len();
        let mut last_start = offset(input);
        while input.0.first() != Some(&END) {
            let start = offset(input);
            if length(input)? != (start - last_start) as u64 {
                return Ok(false);
            }
            listpack.push(ziplist_entry(input)?);
            last_start = start;
        }
        let is_counted = count == u16::MAX || usize::from(count) == listpack.count();
        Ok(is_counted && size as usize == ziplist.len() && last as usize == last_start)
    })
}

fn ziplist_entry<'a>(input: &mut Input<'a>) -> Result<Text<'a>, Cause> {
    let first = input.byte()?;
    let len: u32 = match first {
        ..0x40 => first.into(),
        0x40..0x80 => u16::from_be_bytes([first & 0x3f, input.byte()?]).into(),
        0x80..0xc0 => u32::from_be_bytes(input.array()?),
        0xf1..=0xfd => return Ok(Text::Integer((first - 0xf1).into())),
        _ => {
            let width = match first {
                0xfe => 1,
                0xc0 => 2,
                0xf0 => 3,
                0xd0 => 4,
                0xe0 => 8,
                _ => return Err(Cause::Ziplist),
            };
            return Ok(Text::Integer(signed(input.take(width)?)));
        }
    };
    input.take(len.into()).map(Text::Bytes)
}

/// A zipmap is a count, then names and values with their lengths. A value may have spare bytes
/// after it, whose number comes before it.
pub(super) fn zipmap_to_listpack(zipmap: &[u8]) -> Result<Vec<u8>, Cause> {
    convert(zipmap, Cause::Zipmap, |input, listpack| {
        let count = input.byte()?;
        while input.0.first() != Some(&END) {
            let name_len = length(input)?;
            listpack.push(Text::Bytes(input.take(name_len)?));
            let (value_len, spare) = (length(input)?, input.byte()?);
            listpack.push(Text::Bytes(input.take(value_len)?));
            input.take(spare.into())?;
        }
        Ok(count >= LONG || usize::from(count) * 2 == listpack.count())
    })
}

/// `read` stops at the end mark, and says whether the head agrees with what it found.
fn convert(
    bytes: &[u8],
    malformed: Cause,
    read: impl FnOnce(&mut Input, &mut Builder) -> Result<bool, Cause>,
) -> Result<Vec<u8>, Cause> {
    let (mut input, mut converted) = (Input(bytes), Vec::with_capacity(bytes.len()));
    let mut listpack = Builder::new(&mut converted);
    if read(&mut input, &mut listpack) != Ok(true) || input.0 != [END] {
        return Err(malformed);
    }
    listpack.finish();
    Ok(converted)
}

fn length(input: &mut Input) -> Result<u64, Cause> {
    match input.byte()? {
        END => Err(Cause::Length),
        LONG => Ok(u32::from_le_bytes(input.array()?).into()),
        short => Ok(short.into()),
    }
}

/// A little-endian integer of one to eight bytes.
pub fn signed(bytes: &[u8]) -> i64 {
    let mut high = [0; 8];
    high[8 - bytes.len()..].copy_from_slice(bytes);
    i64::from_le_bytes(high) >> (64 - 8 * bytes.len())
}
