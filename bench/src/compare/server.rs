//! A server process on loopback, in a temporary folder, and what can be read from it.
//! Dropping it kills it.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use super::client::Client;
use crate::os;

const DUMP: &str = "dump.rdb";
const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Server {
    pub name: String,
    pub address: SocketAddr,
    child: Child,
    folder: TempDir,
}

impl Server {
    /// Runs `command` on `cores`, with `dump` as its RDB file, and waits until it answers.
    pub fn start(
        name: String,
        mut command: Command,
        cores: &[usize],
        dump: Option<&Path>,
    ) -> Result<Self> {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let folder = tempfile::tempdir()?;
        dump.map(|dump| fs::hard_link(dump, folder.path().join(DUMP))).transpose()?;
        let log_path = folder.path().join("server.log");
        let log = File::create(&log_path)?;
        command.args(["--port", &address.port().to_string(), "--bind", "127.0.0.1", "--save", ""]);
        command.arg("--dir").arg(folder.path());
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        os::confine_child(&mut command, cores)?;
        let child = command
            .spawn()
            .with_context(|| format!("starting {}", command.get_program().display()))?;
        let mut server = Self { name, address, child, folder };
        let started = Instant::now();
        while server.call("PING").is_err() {
            if let Some(status) = server.child.try_wait()? {
                bail!("{} ended at start-up ({status}) {}", server.name, server.log()?.trim());
            }
            ensure!(started.elapsed() < TIMEOUT, "{} does not answer PING", server.name);
            thread::sleep(Duration::from_millis(10));
        }
        Ok(server)
    }

    fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.folder.path().join("server.log"))?)
    }

    pub fn dump_path(&self) -> PathBuf {
        self.folder.path().join(DUMP)
    }

    pub fn connect(&self) -> Result<Client> {
        let socket = TcpStream::connect(self.address)
            .with_context(|| format!("connecting to {}", self.name))?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        socket.set_nodelay(true)?;
        Ok(Client::new(socket))
    }

    pub fn call(&self, command: &str) -> Result<String> {
        self.connect()?.call(command).with_context(|| format!("{command} on {}", self.name))
    }

    pub fn info(&self, section: &str, field: &str) -> Result<f64> {
        let info = self.call(&format!("INFO {section}"))?;
        number_after(&info, field).with_context(|| format!("{} reports no {field}", self.name))
    }

    pub fn cpu(&self) -> Result<Duration> {
        Ok(os::process_cpu(self.child.id())?)
    }

    /// Waits until the process uses under a tenth of a core.
    pub fn await_rest(&self) -> Result<()> {
        const SAMPLE: Duration = Duration::from_millis(50);
        let started = Instant::now();
        loop {
            let before = self.cpu()?;
            thread::sleep(SAMPLE);
            if self.cpu()? - before < SAMPLE / 10 {
                return Ok(());
            }
            ensure!(started.elapsed() < TIMEOUT, "{} stays busy without load", self.name);
        }
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        // Counted from the page tables; the figure in `status` is only approximate.
        let rollup = fs::read_to_string(format!("/proc/{}/smaps_rollup", self.child.id()))?;
        Ok(1024.0 * number_after(&rollup, "Rss").context("the server has no memory")?)
    }

    pub fn peak_resident_bytes(&self) -> Result<f64> {
        self.status_bytes("VmHWM")
    }

    /// A size from `/proc/PID/status`, which is read without holding the server up.
    pub fn status_bytes(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        Ok(1024.0 * number_after(&status, field).context("the server has no memory")?)
    }

    /// Resident memory once it has held still for a second, or after ten.
    pub fn settled_resident_bytes(&self) -> Result<f64> {
        let mut resident = self.resident_bytes()?;
        for _ in 0..10 {
            thread::sleep(Duration::from_secs(1));
            let earlier = std::mem::replace(&mut resident, self.resident_bytes()?);
            if (resident - earlier).abs() < earlier / 1000.0 {
                break;
            }
        }
        Ok(resident)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // These fail only if the process is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The number on the line that starts with `field:`.
pub fn number_after(text: &str, field: &str) -> Option<f64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
    rest.split_whitespace().next()?.parse().ok()
}
