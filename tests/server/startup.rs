//! The command line, hosts that cannot run the server, and the ways in which the process ends.

use std::net::{Ipv4Addr, TcpListener};
use std::process::Command;
use std::thread;

use crate::support::{Launcher, Server, Value, assert_script_matches_redis, key_on_each_shard, os};

fn output_of(flag: &str) -> String {
    let output = Command::new(Launcher::shardis_program()).arg(flag).output().unwrap();
    assert!(output.status.success(), "{flag}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The server must exit with code 1 and say all of `phrases` on standard error.
#[track_caller]
fn assert_refuses_to_start(launcher: &Launcher, phrases: &[&str]) {
    let (code, stderr) = launcher.start_and_fail();
    assert_eq!(code, Some(1), "{stderr}");
    for phrase in phrases {
        assert!(stderr.contains(phrase), "no {phrase:?} in: {stderr}");
    }
}

#[test]
fn help_names_the_main_settings() {
    let help = output_of("--help");
    for setting in ["port", "bind", "shards", "requirepass"] {
        assert!(help.contains(setting), "no {setting} in: {help}");
    }
}

#[test]
fn version_is_the_package_version() {
    assert!(output_of("--version").contains(env!("CARGO_PKG_VERSION")));
}

#[test]
fn flags_override_the_config_file() {
    let file = "# A comment\n\nmaxclients 50\n  DATABASES 2\ndatabases 4\n\
                requirepass \"two words\"\r\nproto-max-bulk-len 2mb\n";
    let server = Launcher::shardis(2).config_file(file).set("maxclients", "60").start();
    let mut client = server.client();
    client.ok(request!["AUTH", "two words"]);
    for (name, value) in
        [("maxclients", "60"), ("databases", "4"), ("proto-max-bulk-len", "2097152")]
    {
        assert_eq!(client.call(request!["CONFIG", "GET", name]), Value::bulks([name, value]));
    }
}

#[test]
fn an_unknown_setting_or_a_bad_value_is_named() {
    let launcher = || Launcher::shardis(1);
    assert_refuses_to_start(&launcher().set("no-such-setting", "1"), &["no-such-setting"]);
    assert_refuses_to_start(&launcher().config_file("no-such-setting 1\n"), &["no-such-setting"]);
    assert_refuses_to_start(&launcher().set("maxclients", "many"), &["maxclients"]);
    assert_refuses_to_start(&launcher().set("port", "65536"), &["port"]);
    assert_refuses_to_start(&launcher().set("shards", "100000"), &["shards"]);
}

#[test]
fn the_default_shard_count_follows_the_affinity_mask() {
    let cores: Vec<_> = core_affinity::get_core_ids().unwrap().iter().map(|core| core.id).collect();
    // This is below the number of cores where a cgroup has a CPU quota.
    let usable = thread::available_parallelism().unwrap().get();
    for count in [1, usable.min(2)] {
        let allowed = cores[cores.len() - count..].to_vec();
        let launcher = Launcher::shardis_with_default_shards();
        let server =
            launcher.prepare(move |command| os::confine_to_cores(command, &allowed)).start();
        assert_eq!(server.client().info_number("shards"), count as u64);
    }
}

#[test]
fn more_shards_than_cores_work() {
    let core = core_affinity::get_core_ids().unwrap()[0].id;
    let launcher = Launcher::shardis(16);
    let server = launcher.prepare(move |command| os::confine_to_cores(command, &[core])).start();
    let mut client = server.client();
    assert_eq!(client.info_number("shards"), 16);
    let keys = key_on_each_shard("key", 16);
    let pairs = keys.iter().flat_map(|key| [key, key]);
    assert_eq!(client.call(request!["MSETNX"].with(pairs)), Value::Int(1));
    assert_eq!(client.call(request!["MGET"].with(&keys)), Value::bulks(&keys));
}

#[test]
fn a_taken_port_is_reported() {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    // Also by another Shardis, with which SO_REUSEPORT would quietly share it.
    let other = Server::shardis(2);
    for port in [listener.local_addr().unwrap().port(), other.port()] {
        let port = port.to_string();
        assert_refuses_to_start(
            &Launcher::shardis(2).set("port", &port),
            &["already in use", &port],
        );
    }
}

#[test]
fn a_host_that_refuses_io_uring_is_reported_with_the_remedy() {
    for (errno, phrases) in [
        (libc::EPERM, &["seccomp", "io_uring_disabled"][..]),
        (libc::ENOSYS, &["seccomp", "io_uring_disabled"]),
        (libc::EINVAL, &["Linux 6.1"]),
        (libc::ENOMEM, &["locked memory"]),
    ] {
        let launcher =
            Launcher::shardis(2).prepare(move |command| os::deny_io_uring(command, errno));
        assert_refuses_to_start(&launcher, phrases);
    }
}

#[test]
fn shutdown_ends_the_process_without_a_reply() {
    for request in ["SHUTDOWN", "SHUTDOWN NOSAVE", "shutdown nosave now force"] {
        let mut server = Server::shardis(4);
        let (mut client, mut bystander) = (server.client(), server.client());
        bystander.ok("MSET a 1 b 2");
        client.send(request);
        assert_eq!(client.read_until_closed(), []);
        assert_eq!(bystander.read_until_closed(), []);
        assert_eq!(server.wait_for_exit().code(), Some(0), "{request}");
    }
}

#[test]
fn a_refused_shutdown_leaves_the_server_running() {
    assert_script_matches_redis(
        &[("requirepass", "secret")],
        "SHUTDOWN; AUTH secret; SHUTDOWN LATER; SHUTDOWN SAVE NOSAVE; SHUTDOWN ABORT;
         SHUTDOWN ABORT NOW; PING",
    );
}

#[test]
fn sigterm_and_sigint_end_the_process_cleanly() {
    for signal in [libc::SIGTERM, libc::SIGINT] {
        let launcher = Launcher::shardis(4);
        let socket = launcher.dir().join("shardis.sock");
        let mut server = launcher.set("unixsocket", &socket).start();
        let mut client = server.client();
        client.ok("SET k v");
        server.signal(signal);
        assert_eq!(server.wait_for_exit().code(), Some(0));
        assert_eq!(client.read_until_closed(), []);
        assert!(!socket.exists(), "the socket file was left behind");
    }
}

#[test]
fn a_panic_in_one_thread_ends_the_whole_process() {
    let mut server = Launcher::shardis(4).set("enable-debug-command", "yes").start();
    server.client().send("DEBUG PANIC");
    assert!(!server.wait_for_exit().success());
    assert!(server.log().contains("panicked"), "{}", server.log());
}

#[test]
fn debug_is_refused_unless_enabled() {
    let server = Server::shardis(2);
    let reply = server.client().call("DEBUG PANIC");
    assert!(reply.is_error("ERR DEBUG command not allowed"), "{reply:?}");
}

#[test]
fn whatever_stops_the_start_is_in_the_log_file_too() {
    let taken = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let taken_port = taken.local_addr().unwrap().port().to_string();
    for (file, settings) in [
        ("maxclinets 5\nport many", &[][..]),
        ("include absent.conf", &[]),
        ("", &[("dir", "absent")]),
        ("", &[("port", &*taken_port)]),
        ("", &[("aclfile", "absent.acl")]),
        ("", &[("tls-replication", "yes")]),
        ("", &[("dbfilename", "server.conf"), ("loglevel", "nothing")]),
    ] {
        let launcher = Launcher::shardis(1).config_file(file).set_all(settings);
        let path = launcher.dir().join("server.log");
        let (code, stderr) = launcher.clone().set("logfile", &path).start_and_fail();
        let log = std::fs::read_to_string(path).unwrap_or_default();
        let complaint = stderr.strip_prefix("shardis: ").expect("a complaint");
        assert_eq!(code, Some(1));
        assert!(complaint.lines().all(|line| log.contains(line)), "{stderr} is not in: {log}");
    }
}
