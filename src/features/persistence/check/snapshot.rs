//! Checks an RDB file by loading each of its keys into a scratch shard, and removing it again.

use std::sync::Arc;

use shardis_shard::keyspace::{Event, Expiry};
use shardis_shard::rdb::{Cause, Checksum, Damage, Framer, Item, load_record};
use shardis_shard::{Db, Shard, ShardId, ShardMap, UnixMs};

use super::{Stop, Window};

/// Leaves the window just after the snapshot, and returns a summary of it.
pub fn check(window: &mut Window) -> Result<String, Stop> {
    let mut scratch = [Shard::new(ShardId::new(0), Arc::new(ShardMap::contiguous(1)), 1, || 0)];
    scratch[0].expiry = Expiry::Ignore;
    let mut db = Db::new(&mut scratch, UnixMs::default());
    let (mut framer, mut checksum) = (Framer::new(), Checksum::new());
    let (mut version, mut keys, mut libraries) = (0, 0u64, 0u64);
    loop {
        let offset = window.offset();
        let at_item = |damage: Damage| match damage.cause.is_unsupported() {
            true => Stop::Unsupported { offset, cause: damage.to_string() },
            false => Stop::Damaged { offset, cause: damage.to_string() },
        };
        let Some((item, len)) = framer.next(window.bytes()).map_err(at_item)? else {
            if window.grow()? {
                continue;
            }
            // If this is a record, loading it tells its key.
            let named = load_record(&mut db, framer.dialect(), window.bytes(), true).err();
            let named = named.filter(|damage| damage.cause == Cause::Truncated);
            return Err(at_item(named.unwrap_or(Cause::Truncated.into())));
        };
        let bytes = &window.bytes()[..len];
        match item {
            Item::Header { version: found } => version = found,
            Item::Function(_) => libraries += 1,
            Item::Record { key } => {
                load_record(&mut db, framer.dialect(), bytes, true).map_err(at_item)?;
                db.edit(&key).remove(Event::Silent);
                keys += 1;
            }
            Item::End { checksum: stored } => {
                checksum.update(&bytes[..1]);
                if stored.is_some_and(|stored| stored != checksum.value()) {
                    let cause = "the checksum does not match the bytes before it".into();
                    return Err(Stop::Damaged { offset: offset + 1, cause });
                }
                window.advance(len);
                let remark = if stored.is_some() { "" } else { ", no checksum" };
                return Ok(format!("RDB {version}, {keys} keys, {libraries} libraries{remark}"));
            }
            Item::Aux { .. } | Item::SelectDb(_) | Item::ResizeDb { .. } => {}
        }
        checksum.update(bytes);
        window.advance(len);
    }
}
