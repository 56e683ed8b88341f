//! Saving, loading and digesting a list.

use super::{End, List, ListBuilder, StoredNode};
use crate::Limits;
use crate::codec::codes::mark;
use crate::codec::lzf::write_literals;
use crate::codec::output::write_length;
use crate::codec::packed::{Packing, with_listpack};
use crate::codec::{Cause, CommandWriter, DigestBuilder, Input, RecordType, Sink, SkippedItems};
use crate::listpack::{FRAME_BYTES, frame};
use crate::types::{BATCH_LEN, Collection};

const PLAIN: RecordType = RecordType::new(1);
const ZIPLIST: RecordType = RecordType::new(10);
const QUICKLIST_OF_ZIPLISTS: RecordType = RecordType::new(14);
const QUICKLIST: RecordType = RecordType::new(18);

/// What a node of a [`QUICKLIST`] holds.
mod container {
    pub const ELEMENT: u64 = 1;
    pub const LISTPACK: u64 = 2;
}

impl Collection for List {
    const DIGEST_CODE: u32 = 1;
    const RECORD_TYPES: &[RecordType] = &[PLAIN, ZIPLIST, QUICKLIST_OF_ZIPLISTS, QUICKLIST];

    /// The index of a node.
    type Cursor = usize;

    fn record_type(&self) -> RecordType {
        QUICKLIST
    }

    fn write_rdb_start(&self, _: RecordType, sink: &mut Sink) -> Option<usize> {
        sink.count(self.node_count());
        Some(0)
    }

    fn write_rdb_unit(&self, _: RecordType, &place: &usize, sink: &mut Sink) -> Option<usize> {
        write_node(self, place, sink).map(|()| place + 1)
    }

    fn write_commands(&self, &place: &usize, out: &mut CommandWriter) -> Option<usize> {
        let chunk = self.node_elements(place)?;
        for (index, element) in chunk.iter().enumerate() {
            if index.is_multiple_of(BATCH_LEN) {
                out.start_adding(b"RPUSH", BATCH_LEN.min(chunk.len() - index));
            }
            out.argument(&element.bytes());
        }
        Some(place + 1)
    }

    fn skip_rdb(
        record_type: RecordType,
        input: &mut Input,
        skipped: &mut SkippedItems,
    ) -> Result<(), Cause> {
        match record_type {
            ZIPLIST => input.skip_string(),
            QUICKLIST => {
                input.skip_items(skipped, |input| input.length().and_then(|_| input.skip_string()))
            }
            _ => input.skip_items(skipped, Input::skip_string),
        }
    }

    fn read_rdb(
        record_type: RecordType,
        input: &mut Input,
        limits: &Limits,
    ) -> Result<Self, Cause> {
        let packing = if record_type == QUICKLIST { Packing::Listpack } else { Packing::Ziplist };
        let mut list = ListBuilder::new((*limits).into());
        let nodes = if record_type == ZIPLIST { 1 } else { input.length()? };
        for _ in 0..nodes {
            let container = match record_type {
                PLAIN => container::ELEMENT,
                QUICKLIST => input.length()?,
                _ => container::LISTPACK,
            };
            match container {
                container::ELEMENT => list.push(&input.string()?),
                container::LISTPACK => with_listpack(packing, input, |listpack| {
                    list.append(listpack);
                    Ok(())
                })?,
                _ => return Err(Cause::Container),
            }
        }
        Ok(list.finish())
    }

    fn digest(&self, digest: &mut DigestBuilder) {
        self.each(End::Head, 0, self.len(), |element| digest.chain(&element.bytes()));
    }
}

fn write_node(list: &List, place: usize, sink: &mut Sink) -> Option<()> {
    let node = list.stored_node(place)?;
    let (len, element_bytes) = match node {
        StoredNode::Open(chunk) => (chunk.len(), chunk.elements().len()),
        StoredNode::Compressed { len, element_bytes, .. } => (len, element_bytes),
    };
    if len == 1 && frame::is_disputed_size(element_bytes) {
        sink.length(container::ELEMENT);
        sink.text(list.node_elements(place)?.iter().next()?);
        return Some(());
    }
    sink.length(container::LISTPACK);
    match node {
        StoredNode::Open(chunk) => sink.listpack(len, chunk.elements()),
        // It goes out as it is, with the frame around it as two runs of literals.
        StoredNode::Compressed { lzf, .. } => {
            sink.piece(|out| {
                out.push(mark::LZF);
                write_length((lzf.len() + FRAME_BYTES + 2) as u64, out);
                write_length((element_bytes + FRAME_BYTES) as u64, out);
                write_literals(&frame::head(len, element_bytes), out);
            });
            sink.verbatim(lzf);
            sink.piece(|out| write_literals(&[frame::END], out));
        }
    }
    Some(())
}
