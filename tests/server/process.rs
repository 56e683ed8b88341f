//! The server as a daemon, as a unit of systemd, and on the cores that it is given.

use std::fs;
use std::net::Ipv4Addr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use io_uring::{EnterFlags, IoUring};

use crate::support::{Client, Launcher, PATIENCE, Server, os, wait_until};

/// Returns once the parent has exited and the daemon has let go of its output.
fn daemonize(folder: &Path, flags: &[&str]) -> Output {
    let mut command = Command::new(Launcher::shardis_program());
    command.args(["--daemonize", "yes", "--shards", "2", "--save", "", "--bind", "127.0.0.1"]);
    command.args(["--pidfile", "pid", "--logfile", "log", "--dir"]).arg(folder);
    command.args(flags).output().unwrap()
}

struct Daemon(u32);

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            os::kill_group(self.0);
        }
    }
}

#[test]
fn a_daemon_is_ready_when_its_parent_exits_and_removes_its_pid_file() {
    let folder = tempfile::tempdir().unwrap();
    let output = daemonize(folder.path(), &["--port", "0", "--unixsocket", "socket"]);
    assert!(output.status.success(), "{output:?}");
    let pid_file = folder.path().join("pid");
    let daemon = Daemon(fs::read_to_string(&pid_file).unwrap().trim().parse().unwrap());
    let mut client = Client::connect_unix(&folder.path().join("socket")).unwrap();
    assert_eq!(client.info_number("process_id"), daemon.0.into());
    let stat = fs::read_to_string(format!("/proc/{}/stat", daemon.0)).unwrap();
    assert_eq!(stat.split(' ').nth(5), Some(&*daemon.0.to_string()), "it should lead a session");
    assert!(fs::read_to_string(folder.path().join("log")).unwrap().contains("Ready to accept"));
    client.send("SHUTDOWN");
    wait_until("the pid file is gone", || !pid_file.exists());
}

#[test]
fn a_daemon_that_cannot_start_says_so_and_leaves_the_pid_file_alone() {
    let running = Launcher::shardis(1).set("pidfile", "pid").start();
    let output = daemonize(running.dir(), &["--port", &running.port().to_string()]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("already in use"), "{output:?}");
    assert_eq!(
        fs::read_to_string(running.dir().join("pid")).unwrap(),
        format!("{}\n", running.pid())
    );
}

#[test]
fn systemd_hears_of_readiness_and_stopping_from_the_process_that_it_started() {
    for (supervised, is_abstract) in [("systemd", false), ("auto", true)] {
        let launcher = Launcher::shardis(2).set("supervised", supervised).set("daemonize", "yes");
        let path = launcher.dir().join("notify").display().to_string();
        let (address, name) = match is_abstract {
            true => (SocketAddr::from_abstract_name(&path), format!("@{path}")),
            false => (SocketAddr::from_pathname(&path), path),
        };
        let systemd = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        systemd.set_read_timeout(Some(PATIENCE)).unwrap();
        let await_line = |line: &str| {
            let mut message = [0; 256];
            wait_until(line, || {
                let len = systemd.recv(&mut message).expect(line);
                String::from_utf8_lossy(&message[..len]).lines().any(|found| found == line)
            });
        };
        let mut server =
            launcher.prepare(move |command| _ = command.env("NOTIFY_SOCKET", &name)).start();
        await_line("READY=1");
        let mut client = Client::connect((Ipv4Addr::LOCALHOST, server.port())).unwrap();
        assert_eq!(client.info_number("process_id"), server.pid().into());
        server.signal(libc::SIGTERM);
        await_line("STOPPING=1");
        assert!(server.wait_for_exit().success());
    }
}

#[test]
fn the_oom_score_follows_its_settings() {
    let score_of = |process: &str| -> i32 {
        fs::read_to_string(format!("/proc/{process}/oom_score_adj"))
            .unwrap()
            .trim()
            .parse()
            .unwrap()
    };
    let inherited = score_of("self");
    let launcher = Launcher::shardis(1).set("oom-score-adj", "yes");
    let server = launcher.set_words("oom-score-adj-values", ["3", "200", "800"]).start();
    let score = || score_of(&server.pid().to_string());
    assert_eq!(score(), (inherited + 3).min(1000));
    let primary = Server::shardis(1);
    server.client().ok(request!["REPLICAOF", "127.0.0.1", primary.port()]);
    wait_until("the replica's score", || score() == (inherited + 200).min(1000));
    server.client().ok("REPLICAOF NO ONE");
    wait_until("the primary's score", || score() == (inherited + 3).min(1000));
    server.client().ok(request![
        "CONFIG",
        "SET",
        "oom-score-adj",
        "absolute",
        "oom-score-adj-values",
        "2000 0 0"
    ]);
    assert_eq!(score(), 1000);
    server.client().ok("CONFIG SET oom-score-adj no");
    assert_eq!(score(), inherited);
}

/// A file of /proc about the first thread with this name.
fn about_thread(server: &Server, thread: &str, file: &str) -> String {
    let tasks = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
    let is_named = |task: &PathBuf| {
        fs::read_to_string(task.join("comm")).is_ok_and(|name| name.trim_end() == thread)
    };
    let task = tasks.filter_map(|task| Some(task.ok()?.path())).find(is_named).unwrap();
    fs::read_to_string(task.join(file)).unwrap()
}

fn cores_of(server: &Server, thread: &str) -> String {
    let status = about_thread(server, thread, "status");
    status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:\t")).unwrap().into()
}

/// The kernel counts iowait only for the whole machine, so this reads the flags of the waits.
#[test]
fn no_thread_sleeps_in_iowait_where_the_kernel_can_tell() {
    let kernel_can_tell = IoUring::new(1).unwrap().params().is_feature_no_iowait();
    let server = Server::shardis(1);
    for thread in ["shard-0", "service"] {
        let mut flags = None;
        wait_until("the thread waits on its ring", || {
            let call = about_thread(&server, thread, "syscall");
            if let [number, _, _, "0x1", bits, ..] = call.split(' ').collect::<Vec<_>>()[..]
                && number == libc::SYS_io_uring_enter.to_string()
            {
                flags = EnterFlags::from_bits(u32::from_str_radix(&bits[2..], 16).unwrap());
            }
            flags.is_some()
        });
        assert_eq!(flags.unwrap().contains(EnterFlags::NO_IOWAIT), kernel_can_tell, "{thread}");
    }
}

#[test]
fn cpu_lists_place_the_threads_and_set_the_shard_count() {
    let cores = core_affinity::get_core_ids().unwrap();
    let [first, last] = [cores[0], cores[cores.len() - 1]].map(|core| core.id.to_string());
    let launcher = Launcher::shardis_with_default_shards().set("server-cpulist", &last);
    let server = launcher.set("bio-cpulist", &first).start();
    assert_eq!(server.client().info_number("shards"), 1);
    assert_eq!([cores_of(&server, "shardis"), cores_of(&server, "shard-0")], [first, last]);

    let (_, complaint) = Launcher::shardis(1).set("server-cpulist", "1023").start_and_fail();
    assert!(complaint.contains("core 1023"), "{complaint}");
}
