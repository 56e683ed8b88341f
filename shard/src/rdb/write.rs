//! Writing keys, whole or in steps.

use crate::UnixMs;
use crate::codec::codes::opcode;
use crate::codec::output::{write_length, write_marked};
use crate::codec::sink::{ResumePoint, Scratch};
use crate::codec::{CommandWriter, RecordType, Sink, Version};
use crate::dict::Keyed;
use crate::keyspace::{Access, Entry, MemorySettings};
use crate::text::Text;
use crate::types::{AnyCursor, Collection, Registered, Stored, ValueType, with_collection_type};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Rdb,
    /// The RESP commands that would make the key again.
    Commands,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub format: Format,
    /// `rdbcompression`.
    pub compresses: bool,
    /// The shard's. Under an LRU or LFU policy each record has its key's idle time or frequency.
    pub memory: MemorySettings,
}

pub struct Encoder {
    options: Options,
    version: Version,
    scratch: Scratch,
}

/// How much of a key has been written. It borrows nothing, so the entry is free to move.
pub struct RecordProgress {
    value_type: ValueType,
    /// Chosen at the start.
    record_type: RecordType,
    /// The key's deadline at the start.
    deadline: Option<UnixMs>,
    writes_key: bool,
    /// The next unit, if there is one.
    place: Option<Place>,
    resume_point: ResumePoint,
}

/// Names a unit of a value: see [`crate::codec::sink`].
enum Place {
    Start,
    Items(AnyCursor),
    /// After the value.
    Deadline,
}

impl Encoder {
    pub fn new(options: Options) -> Self {
        Self { options, version: Version::default(), scratch: Scratch::default() }
    }

    /// The oldest version that holds every key begun so far.
    pub fn version(&self) -> Version {
        self.version
    }

    /// Appends a key's whole record.
    #[inline]
    pub fn write(&mut self, entry: &Entry, now: UnixMs, out: &mut Vec<u8>) {
        let mut progress = self.begin(entry, now, out);
        self.resume(entry, &mut progress, out, usize::MAX);
    }

    /// Starts a record, to be finished by [`Encoder::resume`]. Until then the value must not
    /// change, and the record must stay contiguous, but the encoder may write others elsewhere.
    #[inline]
    pub fn begin(&mut self, entry: &Entry, now: UnixMs, out: &mut Vec<u8>) -> RecordProgress {
        if self.options.format == Format::Rdb {
            if let Some(deadline) = entry.deadline() {
                write_marked(opcode::DEADLINE_MS, deadline.0.to_le_bytes(), out);
            }
            match entry.access(now, &self.options.memory) {
                None => {}
                Some(Access::Frequency(count)) => out.extend([opcode::FREQUENCY, count]),
                Some(Access::IdleSeconds(seconds)) => {
                    out.push(opcode::IDLE);
                    write_length(seconds, out);
                }
            }
        }
        self.begin_value(entry, true, out)
    }

    /// Appends a record without its key or what goes before its type.
    pub(super) fn write_value(&mut self, entry: &Entry, out: &mut Vec<u8>) {
        let mut progress = self.begin_value(entry, false, out);
        self.resume(entry, &mut progress, out, usize::MAX);
    }

    #[inline]
    fn begin_value(
        &mut self,
        entry: &Entry,
        writes_key: bool,
        out: &mut Vec<u8>,
    ) -> RecordProgress {
        let value_type = entry.value_type();
        let record_type = with_collection_type!(
            value_type, T => object::<T>(entry).record_type(), String => RecordType::STRING
        );
        if self.options.format == Format::Rdb {
            self.version = self.version.max(record_type.version());
            out.push(record_type.code);
        }
        let (deadline, place) = (entry.deadline(), Some(Place::Start));
        RecordProgress {
            value_type,
            record_type,
            deadline,
            writes_key,
            place,
            resume_point: ResumePoint::default(),
        }
    }

    /// Does about `bytes_goal` bytes of work, and at most 32 KiB or so more. Returns whether the
    /// record is complete. A step that measures a long string may append nothing.
    #[inline]
    pub fn resume(
        &mut self,
        entry: &Entry,
        progress: &mut RecordProgress,
        out: &mut Vec<u8>,
        bytes_goal: usize,
    ) -> bool {
        let Options { format, compresses, .. } = self.options;
        let sink =
            &mut Sink::new(out, &mut self.scratch, compresses, progress.resume_point, bytes_goal);
        while let Some(place) = &progress.place {
            let next = match format {
                Format::Rdb => {
                    if progress.writes_key && matches!(place, Place::Start) {
                        sink.string(entry.key());
                    }
                    with_collection_type!(
                        progress.value_type,
                        T => write_rdb::<T>(entry, progress.record_type, place, sink),
                        String => {
                            sink.text(string(entry));
                            None
                        }
                    )
                }
                Format::Commands => write_commands(entry, progress, place, sink),
            };
            if let Some(resume_point) = sink.end_unit() {
                progress.resume_point = resume_point;
                return false;
            }
            progress.place = next;
        }
        true
    }
}

/// Returns the place of the next unit.
#[inline(never)]
fn write_rdb<T: Registered>(
    entry: &Entry,
    record_type: RecordType,
    place: &Place,
    sink: &mut Sink,
) -> Option<Place> {
    let value = object::<T>(entry);
    let next = match place {
        Place::Start => value.write_rdb_start(record_type, sink),
        Place::Items(cursor) => value.write_rdb_unit(record_type, T::unwrap_cursor(cursor), sink),
        Place::Deadline => unreachable!("a record's deadline goes before its type"),
    };
    next.map(T::wrap_cursor).map(Place::Items)
}

/// Returns the place of the next unit.
fn write_commands(
    entry: &Entry,
    progress: &RecordProgress,
    place: &Place,
    sink: &mut Sink,
) -> Option<Place> {
    let out = &mut CommandWriter { key: entry.key(), sink };
    let cursor = match place {
        Place::Start => None,
        Place::Items(cursor) => Some(cursor),
        Place::Deadline => {
            out.command(&[b"PEXPIREAT", out.key, &Text::Integer(progress.deadline?.0).bytes()]);
            return None;
        }
    };
    let next = with_collection_type!(progress.value_type, T => {
        let first = Default::default();
        let cursor = cursor.map_or(&first, T::unwrap_cursor);
        object::<T>(entry).write_commands(cursor, out).map(T::wrap_cursor)
    }, String => {
        out.command(&[b"SET", out.key, &string(entry).bytes()]);
        None
    });
    next.map(Place::Items).or(progress.deadline.map(|_| Place::Deadline))
}

const SAME_TYPE: &str = "a value keeps its type while it is written";

fn object<T: Stored>(entry: &Entry) -> &T {
    entry.object().expect(SAME_TYPE)
}

#[inline]
fn string(entry: &Entry) -> Text<'_> {
    entry.string().expect(SAME_TYPE)
}
