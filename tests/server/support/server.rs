//! Server processes: Shardis and its peers, each on loopback in a temporary folder.
//!
//! Dropping a [`Server`] kills it. If it had died by itself or panicked, the test fails; and a
//! failing test shows the log of each of its servers.

use std::ffi::OsString;
use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::{env, thread};

use tempfile::TempDir;

use super::ports::free_ports;
use super::{Client, os, wait_until};

const READY: &str = "Ready to accept connections";

#[derive(Clone, Copy, Debug)]
pub enum Peer {
    /// Redis 7.4, or 8.2 where conda-forge is not at hand.
    Redis,
    /// Redis 8, for the commands that Shardis takes from it.
    NewRedis,
    Valkey,
    /// The system's `redis-server`. In Debian 12 that is 7.0, which reads RDB up to version 10.
    OldRedis,
}

impl Peer {
    /// The pinned binary. `SHARDIS_REFERENCE` names another one to stand in for Redis.
    pub fn program(self) -> PathBuf {
        let name = match (self, env::var_os("SHARDIS_REFERENCE")) {
            (Self::Redis, Some(path)) => return path.into(),
            (Self::Redis, None) => "redis",
            (Self::NewRedis, _) => "new-redis",
            (Self::Valkey, _) => "valkey",
            (Self::OldRedis, _) => return on_path("redis-server"),
        };
        installed(name)
    }
}

fn on_path(name: &str) -> PathBuf {
    let folders = env::var_os("PATH").unwrap_or_default();
    let found =
        env::split_paths(&folders).map(|folder| folder.join(name)).find(|path| path.exists());
    found.unwrap_or_else(|| panic!("{name} is not on the PATH: run scripts/install-peers"))
}

/// The path of something that `scripts/install-peers` puts in the peers folder.
pub fn installed(name: &str) -> PathBuf {
    let folder = |variable| env::var_os(variable).map(PathBuf::from);
    let cache = folder("XDG_CACHE_HOME").or_else(|| Some(folder("HOME")?.join(".cache")));
    let peers = folder("SHARDIS_PEERS").or_else(|| Some(cache?.join("shardis/peers")));
    let path = peers.unwrap_or_default().join(name);
    assert!(path.exists(), "{} is missing: run scripts/install-peers", path.display());
    path
}

/// How to start a server. Starting it again reuses the folder, and so finds the files left there.
#[derive(Clone)]
pub struct Launcher {
    program: PathBuf,
    /// What comes before the config file and the settings.
    leading_arguments: Vec<PathBuf>,
    dir: Arc<TempDir>,
    config_file: Option<PathBuf>,
    settings: Vec<(String, Vec<OsString>)>,
    /// Settings that get free ports at each start, and how many in a row.
    port_settings: Vec<(&'static str, u16)>,
    prepare: Option<Arc<PrepareCommand>>,
}

type PrepareCommand = dyn Fn(&mut Command) + Send + Sync;

impl Launcher {
    pub fn shardis(shards: usize) -> Self {
        Self::shardis_with_default_shards().set("shards", shards.to_string())
    }

    pub fn shardis_with_default_shards() -> Self {
        Self::new(Self::shardis_program())
    }

    /// The one that was built with the tests, unless `SHARDIS_PROGRAM` names another.
    pub fn shardis_program() -> PathBuf {
        env::var_os("SHARDIS_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_shardis").into()).into()
    }

    pub fn peer(peer: Peer) -> Self {
        Self::new(peer.program())
    }

    fn new(program: PathBuf) -> Self {
        let dir = Arc::new(TempDir::new().expect("a temporary folder"));
        let path = dir.path().to_owned();
        let (settings, port_settings) = (Vec::new(), vec![("port", 1)]);
        Self {
            program,
            leading_arguments: Vec::new(),
            dir,
            config_file: None,
            settings,
            port_settings,
            prepare: None,
        }
        .set("bind", "127.0.0.1")
        .set("save", "")
        .set("dir", path)
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Passes `--name value`, in place of any earlier value.
    pub fn set(self, name: &str, value: impl Into<OsString>) -> Self {
        self.set_words(name, [value])
    }

    /// Passes `--name` with several arguments.
    pub fn set_words(mut self, name: &str, words: impl IntoIterator<Item: Into<OsString>>) -> Self {
        self.settings.retain(|(earlier, _)| earlier != name);
        self.port_settings.retain(|&(earlier, _)| earlier != name);
        self.settings.push((name.to_owned(), words.into_iter().map(Into::into).collect()));
        self
    }

    pub fn set_all(self, settings: &[(&str, &str)]) -> Self {
        settings.iter().fold(self, |launcher, (name, value)| launcher.set(name, value))
    }

    pub fn set_free_port(self, name: &'static str) -> Self {
        self.set_free_ports(name, 1)
    }

    /// For a setting that names the first of `count` ports.
    pub fn set_free_ports(mut self, name: &'static str, count: usize) -> Self {
        self.port_settings.push((name, count as u16));
        self
    }

    pub fn config_file(mut self, content: &str) -> Self {
        let path = self.dir().join("server.conf");
        fs::write(&path, content).expect("a writable temporary folder");
        self.config_file = Some(path);
        self
    }

    /// Runs `wrapper arguments... server settings...`. The wrapper must become the server.
    pub fn wrapped_in(mut self, wrapper: PathBuf, arguments: &[PathBuf]) -> Self {
        self.leading_arguments =
            [arguments, &[std::mem::replace(&mut self.program, wrapper)]].concat();
        self
    }

    /// Lets `prepare` change the process's environment or limits before it starts.
    pub fn prepare(mut self, prepare: impl Fn(&mut Command) + Send + Sync + 'static) -> Self {
        self.prepare = Some(Arc::new(prepare));
        self
    }

    /// Starts the server and waits until it accepts connections.
    #[track_caller]
    pub fn start(&self) -> Server {
        let server = self.launch();
        assert!(server.exit.is_none(), "the server did not start: {:?}", server.exit);
        server
    }

    /// For a server that may refuse to run. If it does, this gives its exit code and its log.
    pub fn try_start(&self) -> Result<Server, (Option<i32>, String)> {
        let server = self.launch();
        match server.exit {
            Some(exit) => Err((exit.code(), server.log())),
            None => Ok(server),
        }
    }

    /// Starts a server that must refuse to run. Returns its exit code and standard error.
    #[track_caller]
    pub fn start_and_fail(&self) -> (Option<i32>, String) {
        let server = self.launch();
        let exit = server.exit.expect("the server should have refused to start");
        (exit.code(), server.output("stderr"))
    }

    fn launch(&self) -> Server {
        let ports = self.port_settings.iter().map(|&(name, count)| (name, free_ports(count)));
        let mut settings = self.settings.clone();
        settings.extend(ports.map(|(name, port)| (name.into(), vec![port.to_string().into()])));

        let logs = TempDir::new().expect("a temporary folder");
        let log_file = |name| File::create(logs.path().join(name)).expect("a log file");
        let mut command = Command::new(&self.program);
        command.args(&self.leading_arguments);
        command.args(&self.config_file).current_dir(self.dir()).stdin(Stdio::null());
        command.stdout(log_file("stdout")).stderr(log_file("stderr"));
        for (name, words) in &settings {
            command.arg(format!("--{name}")).args(words);
        }
        if let Some(prepare) = &self.prepare {
            prepare(&mut command);
        }
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let mut server = Server { launcher: self.clone(), settings, child, logs, exit: None };
        wait_until("the server is ready or gone", || {
            server.output("stdout").contains(READY) || server.has_exited()
        });
        server
    }
}

pub struct Server {
    launcher: Launcher,
    settings: Vec<(String, Vec<OsString>)>,
    child: Child,
    logs: TempDir,
    /// Set once the test knows that the process has ended.
    exit: Option<ExitStatus>,
}

impl Server {
    #[track_caller]
    pub fn shardis(shards: usize) -> Self {
        Launcher::shardis(shards).start()
    }

    #[track_caller]
    pub fn peer(peer: Peer) -> Self {
        Launcher::peer(peer).start()
    }

    pub fn port(&self) -> u16 {
        self.port_for("port")
    }

    /// The port that the setting `name` was given.
    pub fn port_for(&self, name: &str) -> u16 {
        let (_, words) = self.settings.iter().find(|setting| setting.0 == name).expect("a setting");
        words[0].to_string_lossy().parse().expect("a port number")
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn dir(&self) -> &Path {
        self.launcher.dir()
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect((Ipv4Addr::LOCALHOST, self.port())).expect("the server should accept")
    }

    /// Standard output, then standard error.
    pub fn log(&self) -> String {
        self.output("stdout") + &self.output("stderr")
    }

    fn output(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.logs.path().join(name)).unwrap_or_default()).into()
    }

    /// A size from `/proc/PID/status`, such as `VmRSS`.
    pub fn memory_bytes(&self, field: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("a process");
        let kibibytes = status.lines().find_map(|line| {
            line.strip_prefix(field)?.trim_matches([':', '\t', ' ', 'k', 'B']).parse::<usize>().ok()
        });
        kibibytes.unwrap_or_else(|| panic!("no {field} in {status}")) * 1024
    }

    pub fn signal(&self, signal: libc::c_int) {
        assert!(self.exit.is_none(), "the process is gone, and its id may be another's");
        os::send_signal(self.pid(), signal);
    }

    /// Waits for an exit that the test has caused.
    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the server exits", || self.has_exited());
        self.exit.expect("it has exited")
    }

    pub fn has_exited(&mut self) -> bool {
        self.exit = self.child.try_wait().expect("a child process");
        self.exit.is_some()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let should_be_running = self.exit.is_none();
        let died = self.has_exited();
        if !died {
            self.child.kill().and_then(|()| self.child.wait()).expect("a child process");
        }
        let (program, log) = (self.launcher.program.display(), self.log());
        if thread::panicking() {
            eprintln!("--- log of {program} (exit: {:?}) ---\n{log}", self.exit);
        } else if should_be_running && (died || log.contains("panicked")) {
            panic!("{program} died or panicked (exit: {:?}):\n{log}", self.exit);
        }
    }
}
