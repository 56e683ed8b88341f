//! The log, in Redis's line format so that existing parsers read it.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use log::{Level, Log, Metadata, Record};

use crate::base::{clock, os};
use crate::config::Config;

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

static LOGGER: OnceLock<Logger> = OnceLock::new();
static IS_REPLICA: AtomicBool = AtomicBool::new(false);

/// Chooses the letter after the process id: S on a replica, and M otherwise.
pub fn show_role(is_replica: bool) {
    IS_REPLICA.store(is_replica, Relaxed);
}

/// Writes to standard output, or to a file that is opened for each line so that it can be rotated.
struct Logger {
    file: Option<PathBuf>,
    syslog: Option<Syslog>,
}

/// The system log. The C library's client would block a shard's thread while its daemon is slow;
/// this one drops the line instead.
struct Syslog {
    socket: UnixDatagram,
    path: PathBuf,
    ident: String,
    facility: u8,
}

impl Syslog {
    fn new(path: PathBuf, config: &Config) -> io::Result<Self> {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        let ident = config.process.syslog_ident.escape_ascii().to_string();
        Ok(Self { socket, path, ident, facility: config.process.syslog_facility })
    }

    fn send(&self, level: Level, message: &str) -> io::Result<usize> {
        let severity = match level {
            Level::Trace => libc::LOG_DEBUG,
            Level::Debug => libc::LOG_INFO,
            Level::Info => libc::LOG_NOTICE,
            Level::Warn | Level::Error => libc::LOG_WARNING,
        };
        let priority = i32::from(self.facility) * 8 + severity;
        let line = format!("<{priority}>{}[{}]: {message}", self.ident, std::process::id());
        self.socket.send_to(line.as_bytes(), &self.path)
    }
}

impl Logger {
    fn write(&self, line: &str) -> io::Result<()> {
        match &self.file {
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
            "{}:{} {:02} {} {} {:02}:{:02}:{:02}.{:03} {mark} {message}\n",
            std::process::id(),
            if IS_REPLICA.load(Relaxed) { 'S' } else { 'M' },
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
        self.syslog.iter().for_each(|syslog| _ = syslog.send(record.level(), &message));
    }

    fn flush(&self) {}
}

pub fn start(config: &Config) -> io::Result<()> {
    // `dir` may change later.
    let file = (!config.logfile.as_os_str().is_empty()).then(|| config.dir.join(&config.logfile));
    let syslog = config.process.syslog_enabled.then(|| Syslog::new("/dev/log".into(), config));
    let logger = Logger { file, syslog: syslog.transpose()? };
    let logger = LOGGER.get_or_init(|| logger);
    logger.write("")?;
    log::set_max_level(config.loglevel);
    log::set_logger(logger).map_err(io::Error::other)
}

/// Tells standard error, and whatever `loglevel` says, a log that goes elsewhere.
pub fn report_failed_start(failure: &str) {
    if let Some(logger) = LOGGER.get().filter(|it| it.file.is_some() || it.syslog.is_some()) {
        for line in failure.lines() {
            let message = format_args!("The server does not start: {line}");
            logger.log(&Record::builder().level(Level::Error).args(message).build());
        }
    }
    _ = writeln!(io::stderr(), "shardis: {failure}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_system_log_gets_the_priority_and_never_holds_the_server_up() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let daemon = UnixDatagram::bind(&path).unwrap();
        let syslog = Syslog::new(path, &Config::default()).unwrap();
        assert!((0..100_000).any(|_| syslog.send(Level::Warn, "Trouble").is_err()));
        let mut line = [0; 64];
        let len = daemon.recv(&mut line).unwrap();
        assert_eq!(line[..len], *format!("<132>redis[{}]: Trouble", std::process::id()).as_bytes());
    }
}
