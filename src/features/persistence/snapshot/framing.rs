//! What surrounds the keys in a snapshot.

use std::io;
use std::os::unix::fs::FileExt;

use shardis_shard::command::write_request;
use shardis_shard::rdb::{self, Checksum, Format, Version};
use shardis_shard::{Db, DbIndex, UnixMs};

use crate::base::files::TempFile;
use crate::base::version::{REDIS_VERSION, VERSION};
use crate::features::scripting::functions;

/// Named facts for the head of an RDB file.
pub type Facts = Vec<(&'static str, String)>;

pub fn write_select(format: Format, db: DbIndex, out: &mut Vec<u8>) {
    match format {
        Format::Rdb => rdb::write_select_db(db, out),
        Format::Commands => write_request(&["SELECT", &db.get().to_string()], out),
    }
}

fn write_libraries(format: Format, out: &mut Vec<u8>) {
    for library in functions::catalogue().libraries.values() {
        match format {
            Format::Rdb => rdb::write_function(&library.source, out),
            Format::Commands => {
                write_request::<&[u8]>(&[b"FUNCTION", b"LOAD", &library.source], out)
            }
        }
    }
}

/// What is known of the data at the cut, with every shard at hand.
pub struct DataSummary {
    pub keys: u64,
    pub changes: u64,
    /// No value needs a later one.
    pub version_max: Version,
    /// The functions, and each database's size.
    pub preamble: Vec<u8>,
    /// The database that the preamble leaves selected.
    pub selected: Option<DbIndex>,
}

impl DataSummary {
    pub fn take(db: &Db, format: Format) -> Self {
        let has_groups = db.shards().iter().any(|shard| shard.has_had_stream_groups());
        let mut summary = Self {
            keys: 0,
            changes: db.shards().iter().map(|shard| shard.changes()).sum(),
            version_max: if has_groups { Version::V11 } else { Version::V10 },
            preamble: Vec::new(),
            selected: None,
        };
        write_libraries(format, &mut summary.preamble);
        let mut per_shard: Vec<_> = db.shards().iter().map(|shard| shard.databases()).collect();
        for index in (0..).map_while(|number| db.database(number).ok()) {
            let (mut keys, mut keys_with_deadline) = (0, 0);
            for database in per_shard.iter_mut().filter_map(Iterator::next) {
                keys += database.keys;
                keys_with_deadline += database.keys_with_deadline;
                if database.keys_with_expiring_fields > 0 {
                    summary.version_max = Version::V12;
                }
            }
            summary.keys += keys as u64;
            if keys > 0 && format == Format::Rdb {
                rdb::write_select_db(index, &mut summary.preamble);
                rdb::write_resize_db(keys, keys_with_deadline, &mut summary.preamble);
                summary.selected = Some(index);
            }
        }
        summary
    }
}

/// The facts that every RDB file starts with, then `more`.
pub fn encode_facts(unix_seconds: i64, more: Facts) -> Vec<u8> {
    let facts = [
        ("redis-ver", REDIS_VERSION.into()),
        ("shardis-ver", VERSION.into()),
        ("redis-bits", usize::BITS.to_string()),
        ("ctime", unix_seconds.to_string()),
    ];
    let mut bytes = Vec::new();
    for (name, value) in facts.into_iter().chain(more) {
        rdb::write_aux(name.as_bytes(), value.as_bytes(), &mut bytes);
    }
    bytes
}

/// A whole RDB with no keys, with every shard at hand.
pub fn functions_only(now: UnixMs) -> Vec<u8> {
    let (mut body, mut trailer) = (encode_facts(now.0 / 1000, Facts::new()), RdbTrailer::new(true));
    write_libraries(Format::Rdb, &mut body);
    trailer.follow(&body);
    [&rdb::header(Version::V10)[..], &body, &trailer.footer(Version::V10)].concat()
}

/// Follows an RDB file's body as it is written. The header is left out until the end, when the
/// oldest version that holds the data is known.
pub struct RdbTrailer(Option<Checksum>);

impl RdbTrailer {
    pub fn new(has_checksum: bool) -> Self {
        Self(has_checksum.then(Checksum::new))
    }

    pub fn follow(&mut self, body: &[u8]) {
        self.0.iter_mut().for_each(|checksum| checksum.update(body));
    }

    /// The end of a file that has this version in its header.
    pub fn footer(mut self, version: Version) -> Vec<u8> {
        let mut footer = Vec::new();
        rdb::write_end(&mut footer);
        self.follow(&footer);
        let checksum = self.0.map_or(0, |body| {
            let mut whole = Checksum::of(&rdb::header(version));
            whole.combine(&body);
            whole.value()
        });
        footer.extend(checksum.to_le_bytes());
        footer
    }

    /// Ends a file that starts with a header of any version.
    pub fn close(self, temp_file: &mut TempFile, version: Version) -> io::Result<()> {
        temp_file.append(&self.footer(version))?;
        temp_file.file.write_all_at(&rdb::header(version), 0)
    }
}
