//! What saving, rewriting, loading and digesting need of a value that is not a string.

use super::object::Object;
use crate::Limits;
use crate::codec::{Cause, CommandWriter, DigestBuilder, Input, RecordType, Sink, SkippedItems};

/// How many items a collection visits at a time, when it is written out in steps.
pub const BATCH_LEN: usize = 64;

/// A collection is written in *units* of about [`BATCH_LEN`] items, so that a large one does not
/// hold up its shard. Each method that writes one returns the cursor of the next, if there is one.
/// When a step ends inside a unit, that unit is run again, and must make the same calls on its
/// [`Sink`].
pub trait Collection: Object {
    /// Redis's number for the type, with which a digest starts.
    const DIGEST_CODE: u32;
    /// Every layout that [`Collection::read_rdb`] takes.
    const RECORD_TYPES: &[RecordType];

    /// Names a unit. It borrows nothing, since the value may move between steps.
    type Cursor: Default + Send;

    /// The oldest layout that holds this value.
    fn record_type(&self) -> RecordType;

    /// Writes what goes before the items, or the whole of a value that is one string.
    fn write_rdb_start(&self, record_type: RecordType, sink: &mut Sink) -> Option<Self::Cursor>;

    fn write_rdb_unit(
        &self,
        record_type: RecordType,
        cursor: &Self::Cursor,
        sink: &mut Sink,
    ) -> Option<Self::Cursor>;

    /// Writes a unit of the commands that would make the value again. The default cursor is first.
    fn write_commands(
        &self,
        cursor: &Self::Cursor,
        out: &mut CommandWriter,
    ) -> Option<Self::Cursor>;

    /// Passes over what [`Collection::read_rdb`] would take, without decoding it. It may call
    /// [`Input::skip_items`] once.
    fn skip_rdb(
        record_type: RecordType,
        input: &mut Input,
        skipped: &mut SkippedItems,
    ) -> Result<(), Cause>;

    /// Nothing in the bytes is trusted. Whatever its layout in the file, the value takes the
    /// encoding that `limits` give it.
    fn read_rdb(record_type: RecordType, input: &mut Input, limits: &Limits)
    -> Result<Self, Cause>;

    /// Adds the contents, in a way that does not depend on the encoding.
    fn digest(&self, digest: &mut DigestBuilder);
}
