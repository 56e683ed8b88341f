//! Stock Redis Sentinel, configured by `deploy/sentinel.conf`, supervising Shardis.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::process::{Child, Command};
use std::thread;
use std::time::Duration;

use tempfile::TempDir;

use super::*;
use crate::support::{Value, free_port};

struct Sentinel {
    child: Child,
    folder: TempDir,
    port: u16,
}

impl Sentinel {
    /// Alone, so that no election can be split, and quick to act.
    fn watching(primary: &Server) -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        let mut config = include_str!("../../../deploy/sentinel.conf").to_owned();
        for (sample, ours) in [
            ("port 26379", format!("port {port}")),
            ("127.0.0.1 6379 2", format!("127.0.0.1 {} 1", primary.port())),
            ("shardis 5000", "shardis 2000".into()),
        ] {
            assert!(config.contains(sample), "{sample}");
            config = config.replace(sample, &ours);
        }
        let path = folder.path().join("sentinel.conf");
        fs::write(&path, config).unwrap();
        let mut command = Command::new(Peer::Redis.program());
        command.arg(path).arg("--sentinel").current_dir(&folder);
        let child =
            command.stdout(File::create(folder.path().join("log")).unwrap()).spawn().unwrap();
        let sentinel = Self { child, folder, port };
        wait_until("Sentinel listens", || sentinel.log().contains("+monitor"));
        // Not the ping period: Sentinel passes over a replica whose INFO is five of those old.
        sentinel.call("SENTINEL DEBUG INFO-PERIOD 200 PUBLISH-PERIOD 200");
        sentinel
    }

    fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    fn call(&self, request: &str) -> Value {
        let reply = Client::connect((Ipv4Addr::LOCALHOST, self.port)).unwrap().call(request);
        assert!(!reply.is_error(""), "{request}: {reply:?}");
        reply
    }

    fn primary_port(&self) -> u16 {
        self.call("SENTINEL GET-MASTER-ADDR-BY-NAME shardis").items()[1].int() as u16
    }

    fn linked_replicas(&self) -> usize {
        let replicas = self.call("SENTINEL REPLICAS shardis");
        replicas.items().iter().filter(|it| it.field("master-link-status").text() == "ok").count()
    }
}

impl Drop for Sentinel {
    fn drop(&mut self) {
        _ = self.child.kill().and_then(|()| self.child.wait());
        if thread::panicking() {
            eprintln!("--- log of Sentinel ---\n{}", self.log());
        }
    }
}

/// Whether both replicas of the primary that Sentinel names have confirmed the number.
fn write(sentinel: &Sentinel, number: usize) -> Option<bool> {
    let mut client = Client::connect((Ipv4Addr::LOCALHOST, sentinel.primary_port())).ok()?;
    let requests = [request!["SET", number, 1].encode(), request!["WAIT", 2, 200].encode()];
    client.try_send_raw(&requests.concat()).ok()?;
    Some(client.try_read().ok()? == Value::ok() && client.try_read().ok()? == Value::Int(2))
}

#[test]
fn sentinel_promotes_a_replica_and_demotes_the_old_primary_and_no_confirmed_write_is_lost() {
    let launcher = shardis(2).config_file("");
    let mut old = launcher.start();
    let [heir, sibling] = ["10", "100"].map(|priority| {
        let replica = shardis(3).config_file("").set("replica-priority", priority).start();
        follow(&replica, old.port());
        replica.client().ok("CONFIG REWRITE");
        replica
    });
    let sentinel = Sentinel::watching(&old);
    wait_until("Sentinel knows both replicas", || sentinel.linked_replicas() == 2);

    let (mut confirmed, mut number) = (Vec::new(), 0);
    let mut write_until = |what: &str, is_done: &dyn Fn(usize) -> bool| {
        let earlier = confirmed.len();
        wait_until(what, || {
            number += 1;
            confirmed.extend(write(&sentinel, number).filter(|&it| it).map(|_| number));
            is_done(confirmed.len() - earlier)
        });
    };
    write_until("writes are confirmed", &|count| count >= 20);
    thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(Duration::from_millis(20));
            old.signal(libc::SIGKILL);
        });
        write_until("Sentinel has switched", &|_| sentinel.log().contains("+switch-master"));
    });
    old.wait_for_exit();
    assert_eq!(sentinel.primary_port(), heir.port());

    let returned = launcher.set("port", old.port().to_string()).start();
    write_until("the new primary has two replicas", &|count| count >= 20);
    assert_eq!(
        heir.client().call(request!["EXISTS"].with(&confirmed)).int(),
        confirmed.len() as i64
    );
    let config_of = |server: &Server| fs::read_to_string(server.dir().join("server.conf")).unwrap();
    assert!(!config_of(&heir).contains("replicaof"));
    for replica in [&sibling, &returned] {
        await_equal(&heir, replica);
        assert!(config_of(replica).contains(&format!("replicaof 127.0.0.1 {}", heir.port())));
    }
}
