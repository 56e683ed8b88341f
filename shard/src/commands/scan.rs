//! SCAN, and what it shares with the scans of hashes, sets and sorted sets.

use crate::ShardId;
use crate::command::OwnedArgs;
use crate::command::prelude::*;
use crate::dict::{Dict, Keyed};
use crate::text::glob;

pub const COMMANDS: &[DataCommand] = &[DataCommand::new("scan", AtLeast(2), scan)
    .about(Group::Generic, "2.8.0", "Walks the database's keys, a few in each call.")
    .syntax("cursor [MATCH pattern] [COUNT count] [TYPE type]")
    .flags(&[ReadOnly])
    .route(Route::Scan(1))
    .tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"])];

client_errors! {
    enum ScanError {
        NoValuesMisplaced => "ERR NOVALUES option can only be used in HSCAN",
    }
}

/// Like C's `strtoull`, this takes leading space, a plus sign and leading zeros.
pub fn parse_cursor(arg: &[u8]) -> Result<u64, ClientError> {
    let text = str::from_utf8(arg).map(|text| text.trim_ascii_start());
    text.ok().and_then(|text| text.parse().ok()).ok_or(ClientError::InvalidCursor)
}

/// What a scan walks, which decides the options that it takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scanned {
    Keys,
    Fields,
    Members,
}

pub struct ScanOptions<'a> {
    pub no_values: bool,
    pub pattern: Option<&'a [u8]>,
    pub count: usize,
    type_name: Option<&'a [u8]>,
}

impl<'a> ScanOptions<'a> {
    pub fn parse(
        mut options: impl Iterator<Item = &'a [u8]>,
        scanned: Scanned,
    ) -> CommandResult<Self> {
        let mut parsed = Self { no_values: false, pattern: None, count: 10, type_name: None };
        while let Some(option) = options.next() {
            let mut value = || options.next().ok_or(ClientError::Syntax);
            if option.is("count") {
                let count = usize::try_from(value()?.integer()?).ok();
                parsed.count = count.filter(|&count| count > 0).ok_or(ClientError::Syntax)?;
            } else if option.is("match") {
                parsed.pattern = Some(value()?);
            } else if option.is("type") && scanned == Scanned::Keys {
                parsed.type_name = Some(value()?);
            } else if !option.is("novalues") {
                return Err(ClientError::Syntax.into());
            } else if scanned == Scanned::Fields {
                parsed.no_values = true;
            } else {
                return Err(ScanError::NoValuesMisplaced.into());
            }
        }
        Ok(parsed)
    }

    pub fn selects(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::selects(pattern, name))
    }

    /// One call's walk of a dict: the next cursor, and the items that match the pattern.
    pub fn walk<'d, T: Keyed>(&self, dict: &'d Dict<T>, cursor: u64) -> (u64, Vec<&'d T>) {
        let (cursor, mut items) = visit(dict, cursor, self.count);
        items.retain(|item| self.selects(item.key()));
        (cursor, items)
    }
}

/// The next cursor, and about `count` items.
fn visit<T: Keyed>(dict: &Dict<T>, mut cursor: u64, count: usize) -> (u64, Vec<&T>) {
    let mut items = Vec::new();
    // Empty buckets cost time too.
    for _ in 0..count.saturating_mul(10) {
        cursor = dict.scan(cursor, |item| {
            item.prefetch();
            items.push(item);
        });
        if cursor == 0 || items.len() >= count {
            break;
        }
    }
    (cursor, items)
}

/// Starts a scan's reply; the array of results comes next.
pub fn reply_cursor(cursor: u64, reply: &mut Reply) {
    reply.array(2);
    reply.bulk(itoa::Buffer::new().format(cursor).as_bytes());
}

/// Where a walk of the keys stopped.
pub struct Stop {
    cursor: u64,
    /// Keys that the call has yet to see, if it stopped only because the next shard is not at hand.
    count_left: Option<usize>,
}

impl Stop {
    /// Starts the reply; the results come next. A count that is left goes first, as an integer, and
    /// tells the client's thread to go on: see [`Route::Scan`].
    pub fn begin_reply(&self, reply: &mut Reply) {
        self.count_left.inspect(|&count| reply.count(count));
        reply_cursor(self.cursor, reply);
    }
}

/// Walks the keys, one shard after another, until it has seen the options' count of them or the
/// end of the shard `last`. Gives the live keys that the options select.
pub fn walk_keys(
    db: &mut Db,
    cursor: u64,
    last: ShardId,
    options: &ScanOptions,
) -> (Stop, OwnedArgs) {
    let ((mut shard, mut cursor), mut count) = (db.map().split_cursor(cursor), options.count);
    let mut keys = OwnedArgs::default();
    let stop = loop {
        let Some(dict) = db.dict_of(shard) else {
            break Stop { cursor: db.map().join_cursor(shard, cursor), count_left: Some(count) };
        };
        let entries;
        (cursor, entries) = visit(dict, cursor, count);
        count = count.saturating_sub(entries.len());
        let names = entries.into_iter().map(Keyed::key);
        names.filter(|key| options.selects(key)).for_each(|key| keys.push(key));
        if cursor == 0 && shard >= last {
            break Stop { cursor: 0, count_left: None };
        } else if cursor == 0 {
            shard = ShardId::new(shard.index() + 1);
        }
        if cursor != 0 || count == 0 {
            break Stop { cursor: db.map().join_cursor(shard, cursor), count_left: None };
        }
    };
    let wanted = keys.args().iter().filter(|key| {
        let value_type = db.peek(key).map(|entry| entry.value_type().name());
        value_type.is_some_and(|found| options.type_name.is_none_or(|wanted| wanted.is(found)))
    });
    (stop, wanted.collect())
}

/// SCAN from `cursor` to the end of the shard `last`.
pub fn reply_keys(
    db: &mut Db,
    cursor: u64,
    last: ShardId,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let options = ScanOptions::parse(args.from(2), Scanned::Keys)?;
    let (stop, keys) = walk_keys(db, cursor, last, &options);
    stop.begin_reply(reply);
    reply.array(keys.args().len());
    keys.args().iter().for_each(|key| reply.bulk(key));
    Ok(())
}

fn scan(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply_keys(db, parse_cursor(&args[1])?, db.map().last(), args, reply)
}
