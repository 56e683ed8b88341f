//! Snapshots, the append-only file and shutting down.

use std::path::PathBuf;

use shardis_shard::command::Arg;

use super::prelude::*;
use crate::base::files::TEMPORARY_MARK;

settings! {
    persistence: Persistence, "Persistence";

    /// Pairs of seconds and changes: save when both have been reached; empty for never.
    save_points: Vec<SavePoint> = SavePoint::DEFAULTS.into(), ["save"], Live, SavePoints, List;
    /// The RDB file's name, in `dir`.
    dbfilename: String = "dump.rdb".into(), ["dbfilename"], Live, FileName("dbfilename"), Protected;
    /// Refuse writes while the last background save has failed.
    stops_writes_on_failure: bool = true, ["stop-writes-on-bgsave-error"], Live, YES_NO;
    /// Compress strings in RDB files and DUMP payloads.
    compresses: bool = true, ["rdbcompression"], Live, YES_NO;
    /// Write and check the RDB file's checksum.
    has_checksum: bool = true, ["rdbchecksum"], AtStart, YES_NO;
    /// Start writing the RDB file back to disk every 4 MiB.
    flushes_rdb_as_it_goes: bool = true, ["rdb-save-incremental-fsync"], Live, YES_NO;
    /// For tests: microseconds that each saved key holds a snapshot back.
    key_save_delay_us: u64 = 0, ["rdb-key-save-delay"], Live, Integer(0..=INT_MAX), Hidden;
    /// For tests: microseconds to wait after each key loaded from an RDB.
    key_load_delay_us: u64 = 0, ["key-load-delay"], Live, Integer(0..=INT_MAX), Hidden;
    /// Keep an append-only file, and load it at start. The RDB file is loaded only if there is none yet.
    appendonly: bool = false, ["appendonly"], Live, YES_NO, NotDuringLoad;
    /// What the append-only files' names start with.
    appendfilename: String = "appendonly.aof".into(), ["appendfilename"], AtStart, FileName("appendfilename");
    /// Their folder, in `dir`.
    appenddirname: String = "appendonlydir".into(), ["appenddirname"], AtStart, FileName("appenddirname");
    /// When they are synced: always (before the reply), everysec or no.
    fsync: Fsync = Fsync::EverySecond, ["appendfsync"], Live, FSYNC;
    /// Do not sync them while a snapshot is being written.
    skips_fsync_while_saving: bool = false, ["no-appendfsync-on-rewrite"], Live, YES_NO;
    /// Rewrite when they have grown by this much since the last time; 0 for never.
    rewrite_percentage: u64 = 100, ["auto-aof-rewrite-percentage"], Live, Integer(0..=INT_MAX);
    /// But not while they are smaller than this.
    rewrite_bytes_min: usize = 64 << 20, ["auto-aof-rewrite-min-size"], Live, ANY_SIZE;
    /// At start, trim an unfinished command or transaction from the last file's end.
    loads_truncated: bool = true, ["aof-load-truncated"], Live, YES_NO;
    /// Write the base as RDB rather than as commands.
    has_rdb_preamble: bool = true, ["aof-use-rdb-preamble"], Live, YES_NO;
    /// Note each second's start among the commands.
    has_timestamps: bool = false, ["aof-timestamp-enabled"], Live, YES_NO;
    /// Start writing a new base back to disk every 4 MiB.
    flushes_base_as_it_goes: bool = true, ["aof-rewrite-incremental-fsync"], Live, YES_NO;
    /// Keep the files that a rewrite has replaced.
    keeps_history: bool = false, ["aof-disable-auto-gc"], Live, YES_NO;
    /// What SIGINT does: default, or any of SHUTDOWN's save, nosave, now and force.
    on_sigint: ShutdownOptions = ShutdownOptions::default(), ["shutdown-on-sigint"], Live, ShutdownWords, List;
    /// The same for SIGTERM.
    on_sigterm: ShutdownOptions = ShutdownOptions::default(), ["shutdown-on-sigterm"], Live, ShutdownWords, List;
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Fsync {
    Always,
    #[default]
    EverySecond,
    No,
}

const FSYNC: Choice<Fsync> =
    Choice(&[("everysec", Fsync::EverySecond), ("always", Fsync::Always), ("no", Fsync::No)]);

#[derive(Clone, Copy)]
pub struct SavePoint {
    pub seconds: i64,
    pub changes: u64,
}

impl SavePoint {
    const DEFAULTS: [Self; 3] = [
        Self { seconds: 3600, changes: 1 },
        Self { seconds: 300, changes: 100 },
        Self { seconds: 60, changes: 10_000 },
    ];
}

struct SavePoints;

impl Format<Vec<SavePoint>> for SavePoints {
    fn parse(&self, word: &[u8]) -> Result<Vec<SavePoint>, String> {
        let point = |pair: &[&[u8]]| {
            let seconds = pair[0].integer().ok().filter(|&seconds| seconds > 0)?;
            Some(SavePoint { seconds, changes: pair.get(1)?.integer().ok()?.try_into().ok()? })
        };
        let points = Vec::from_iter(words_of(word)).chunks(2).map(point).collect::<Option<_>>();
        points.ok_or("Invalid save parameters".into())
    }

    fn parse_words(&self, words: &[&[u8]]) -> Result<Vec<SavePoint>, String> {
        self.parse(&words.join(&b' '))
    }

    /// Each line adds points, but an empty one clears them.
    fn repeat(&self, points: &mut Vec<SavePoint>, words: &[&[u8]]) -> Result<(), String> {
        let more = self.parse_words(words)?;
        if more.is_empty() {
            points.clear()
        } else {
            points.extend(more)
        }
        Ok(())
    }

    fn render(&self, points: &Vec<SavePoint>) -> Vec<u8> {
        let pairs = points.iter().map(|point| format!("{} {}", point.seconds, point.changes));
        pairs.collect::<Vec<_>>().join(" ").into()
    }

    fn lines(&self, points: &Vec<SavePoint>) -> Lines {
        let line =
            |it: &SavePoint| vec![it.seconds.to_string().into(), it.changes.to_string().into()];
        if points.is_empty() { vec![vec![Vec::new()]] } else { points.iter().map(line).collect() }
    }
}

/// A name with no folder in it, for the setting named.
struct FileName(&'static str);

impl Format<String> for FileName {
    fn parse(&self, word: &[u8]) -> Result<String, String> {
        match str::from_utf8(word) {
            Ok("") => Err(format!("{} can't be empty", self.0)),
            Ok(name) if name.contains(['/', '\\', '\0']) || [".", ".."].contains(&name) => {
                Err(format!("{} can't be a path, just a filename", self.0))
            }
            name => name.map(String::from).map_err(|_| format!("{} must be UTF-8", self.0)),
        }
    }

    fn render(&self, name: &String) -> Vec<u8> {
        name.as_bytes().into()
    }
}

struct ShutdownWords;

impl Format<ShutdownOptions> for ShutdownWords {
    fn parse(&self, word: &[u8]) -> Result<ShutdownOptions, String> {
        let words = Vec::from_iter(words_of(word));
        let options =
            ShutdownOptions::parse(words.iter().copied().filter(|word| !word.is("default")));
        options.filter(|_| !words.is_empty()).ok_or_else(|| {
            "argument(s) must be one of the following: default, save, nosave, now, force; and not both save and nosave".into()
        })
    }

    fn parse_words(&self, words: &[&[u8]]) -> Result<ShutdownOptions, String> {
        self.parse(&words.join(&b' '))
    }

    fn render(&self, options: &ShutdownOptions) -> Vec<u8> {
        let names = Vec::from_iter(options.names()).join(" ");
        if names.is_empty() { "default".into() } else { names.into() }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ShutdownOptions {
    pub save: bool,
    pub no_save: bool,
    /// Without waiting for replicas.
    pub now: bool,
    /// Even if data is lost.
    pub force: bool,
}

impl ShutdownOptions {
    pub const NAMES: [&str; 4] = ["save", "nosave", "now", "force"];

    pub fn parse<'a>(words: impl Iterator<Item = &'a [u8]> + Clone) -> Option<Self> {
        let [save, no_save, now, force] =
            Self::NAMES.map(|name| words.clone().any(|it| it.is(name)));
        let are_known = words.clone().all(|word| Self::NAMES.iter().any(|name| word.is(name)));
        (are_known && !(save && no_save)).then_some(Self { save, no_save, now, force })
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let chosen = [self.save, self.no_save, self.now, self.force];
        Self::NAMES
            .into_iter()
            .zip(chosen)
            .filter_map(|(name, is_chosen)| is_chosen.then_some(name))
    }
}

impl Config {
    pub fn rdb_path(&self) -> PathBuf {
        self.dir.join(&self.persistence.dbfilename)
    }

    pub fn temporary_path(&self, prefix: &str, extension: &str) -> PathBuf {
        self.dir.join(format!("{prefix}-{}{TEMPORARY_MARK}{extension}", std::process::id()))
    }
}
