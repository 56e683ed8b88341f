//! The log, in Redis's line format so that existing parsers read it.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::PathBuf;

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::{clock, os};

/// Redis's levels; its `verbose` is the `log` crate's `Debug`, and its `notice` is `Info`.
pub const LEVELS: &[(&str, LevelFilter)] = &[
    ("debug", LevelFilter::Trace),
    ("verbose", LevelFilter::Debug),
    ("notice", LevelFilter::Info),
    ("warning", LevelFilter::Warn),
    ("nothing", LevelFilter::Off),
];

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/// Writes to standard output, or to a file that is opened for each line so that it can be rotated.
struct Logger(Option<PathBuf>);

impl Logger {
    fn write(&self, line: &str) -> io::Result<()> {
        match &self.0 {
            Some(path) => {
                OpenOptions::new().append(true).create(true).open(path)?.write_all(line.as_bytes())
            }
            None => io::stdout().write_all(line.as_bytes()),
        }
    }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &Record) {
        let ms = clock::now().unix.0;
        let time = os::local_time(ms / 1000);
        let mark = match record.level() {
            Level::Trace => '.',
            Level::Debug => '-',
            Level::Info => '*',
            Level::Warn | Level::Error => '#',
        };
        // One record is one line, whatever a client or a file put into it.
        let message = record.args().to_string().replace(char::is_control, " ");
        let line = format!(
            "{}:M {:02} {} {} {:02}:{:02}:{:02}.{:03} {mark} {message}\n",
            std::process::id(),
            time.tm_mday,
            MONTHS[time.tm_mon as usize],
            time.tm_year + 1900,
            time.tm_hour,
            time.tm_min,
            time.tm_sec,
            ms % 1000,
        );
        // A log that cannot be written has nowhere to say so, and is no reason to stop serving.
        _ = self.write(&line);
    }

    fn flush(&self) {}
}

pub fn start(file: Option<PathBuf>, level: LevelFilter) -> io::Result<()> {
    let logger = Logger(file);
    logger.write("")?;
    log::set_max_level(level);
    log::set_boxed_logger(Box::new(logger)).map_err(io::Error::other)
}
