//! Connections that are open when their user changes.

use super::client_of_new_user;
use crate::support::*;

#[test]
fn deleting_a_user_closes_its_connections_after_the_callers_reply() {
    on_one_and_four_shards(&[], |server| {
        let mut idle = client_of_new_user(server, "ann", "+@all ~*");
        let mut caller = client_of_new_user(server, "ann", "");
        let mut other = client_of_new_user(server, "bob", "+@all");
        caller.send_all(["ACL DELUSER ann", "SET a 1"]);
        assert_eq!(caller.read_until_closed(), [Value::Int(1)]);
        assert_eq!(idle.read_until_closed(), []);
        assert!(server.client().call("GET a").is_null());

        other.send_all(["MULTI", "ACL DELUSER bob", "EXEC"]);
        assert_eq!(other.read_until_closed()[2].items(), [Value::Int(1)]);
    });
}

#[test]
fn a_subscriber_is_closed_only_if_it_loses_one_of_its_own_channels() {
    on_one_and_four_shards(&[], |server| {
        let mut admin = server.client();
        for (subscribe, name) in [("SUBSCRIBE", "a1"), ("PSUBSCRIBE", "a*"), ("SSUBSCRIBE", "a1")] {
            let mut subscriber = client_of_new_user(server, "ann", "+@all allchannels");
            subscriber.call(request![subscribe, name]);
            admin.ok("ACL SETUSER ann resetchannels &b (&a*)");
            assert_eq!(subscriber.drain(), []);
            admin.pipeline(["ACL SETUSER ann clearselectors", "PUBLISH a1 x", "SPUBLISH a1 x"]);
            assert_eq!(subscriber.read_until_closed(), []);
        }
    });
}

#[test]
fn no_subscription_or_wait_slips_past_a_change_that_races_with_it() {
    let server = Server::shardis(4);
    let mut admin = server.client();
    for _ in 0..50 {
        let [mut subscriber, mut waiter] =
            [(); 2].map(|()| client_of_new_user(&server, "ann", "+@all allchannels allkeys"));
        subscriber.send("SUBSCRIBE news");
        waiter.send("BLPOP a b 0");
        admin.ok("ACL SETUSER ann resetchannels resetkeys");
        assert!(waiter.read().is_error("NOPERM"));
        if subscriber.read_unless_closed().is_some_and(|reply| !reply.is_error("NOPERM")) {
            assert_eq!(subscriber.read_until_closed(), []);
        }
    }
}

#[test]
fn a_blocked_client_that_loses_its_key_takes_no_element() {
    on_one_and_four_shards(&[], |server| {
        let mut admin = server.client();
        let [mut kept, mut refused] =
            [(); 2].map(|()| client_of_new_user(server, "ann", "+@all ~*"));
        kept.send("BLPOP a 0");
        refused.send("BLPOP a b 0");
        wait_until("both block", || admin.info_number("blocked_clients") == 2);
        admin.pipeline(["ACL SETUSER ann resetkeys ~a", "RPUSH b 1", "RPUSH a 1"]);
        assert_eq!(refused.read(), Value::error("NOPERM No permissions to access a key"));
        assert_eq!(kept.read(), Value::bulks(["a", "1"]));
        let statistics = admin.call("INFO commandstats").text();
        let line = statistics.lines().find(|line| line.starts_with("cmdstat_blpop:calls=1,"));
        assert!(
            line.is_some_and(|it| it.ends_with("rejected_calls=1,failed_calls=0")),
            "{statistics}"
        );
        assert_eq!(admin.call("LLEN b"), Value::Int(1));
        assert_eq!(refused.call("PING"), Value::simple("PONG"));
        assert_eq!(admin.info_number("acl_access_denied_key"), 1);
    });
}

#[test]
fn a_running_script_keeps_the_permissions_that_it_started_with() {
    let server = Server::shardis(4);
    let mut ann = client_of_new_user(&server, "ann", "+@all ~*");
    let mut admin = server.client();
    let script = "for i = 1, 200 do redis.call('incr', 'a') end";
    for _ in 0..30 {
        admin.ok("ACL SETUSER ann +incr");
        ann.send(request!["EVAL", script, 0]);
        admin.ok("ACL SETUSER ann -incr");
        ann.read();
        assert_eq!(admin.call("INCRBY a 0").int() % 200, 0);
    }
}

#[test]
fn changes_to_users_and_to_settings_do_not_undo_each_other() {
    let server = Server::shardis(4);
    std::thread::scope(|scope| {
        let (mut one, mut other) = (server.client(), server.client());
        scope.spawn(move || (0..200).for_each(|n| one.ok(request!["ACL", "SETUSER", n])));
        (0..200).for_each(|n| other.ok(request!["CONFIG", "SET", "acllog-max-len", n]));
    });
    let mut client = server.client();
    assert_eq!(client.call("ACL USERS").items().len(), 201);
    assert_eq!(client.call("CONFIG GET acllog-max-len").items()[1].text(), "199");
}

#[test]
fn clients_are_listed_and_killed_by_user() {
    let server = Server::shardis(4);
    let (mut ann, mut admin) = (client_of_new_user(&server, "ann", "+client"), server.client());
    assert_eq!([ann.own_info("user"), admin.own_info("user")], ["ann", "default"]);
    assert!(admin.call("CLIENT KILL USER bob").is_error("ERR No such user 'bob'"));
    assert_eq!(admin.call("CLIENT KILL USER ann"), Value::Int(1));
    assert_eq!(ann.read_until_closed(), []);
}

#[test]
fn deleting_a_user_cuts_its_replica_off() {
    let primary = Launcher::shardis(2).set("repl-diskless-sync-delay", "0").start();
    let mut admin = primary.client();
    admin.ok("ACL SETUSER link on >pw +psync +replconf +ping");
    let launcher = Launcher::shardis(1).set_all(&[("masteruser", "link"), ("masterauth", "pw")]);
    let replica = launcher.start();
    let mut follower = replica.client();
    follower.ok(request!["REPLICAOF", "127.0.0.1", primary.port()]);
    wait_until("the link is up", || follower.info("master_link_status") == "up");
    assert_eq!(admin.call("ACL DELUSER link"), Value::Int(1));
    admin.ok("SET later 1");
    wait_until("the link is down", || follower.info("master_link_status") == "down");
    assert!(follower.call("GET later").is_null());
}

#[test]
fn a_change_reaches_a_connection_through_the_user_that_it_is_now() {
    let server = Server::shardis(4);
    let mut admin = server.client();
    let [mut stayed, mut moved, mut reset] =
        [(); 3].map(|()| client_of_new_user(&server, "ann", "+@all"));
    admin.ok("ACL SETUSER bob on nopass +@all");
    stayed.ok("AUTH ann again");
    moved.ok("AUTH bob any");
    reset.call("RESET");
    admin.call("ACL DELUSER ann");
    assert_eq!(stayed.read_until_closed(), []);
    assert_eq!([&mut moved, &mut reset].map(|it| it.call("ACL WHOAMI").text()), ["bob", "default"]);
    admin.call("ACL DELUSER bob");
    assert_eq!(moved.read_until_closed(), []);
    reset.call("SUBSCRIBE news");
    admin.ok("ACL SETUSER default resetchannels");
    assert_eq!(reset.read_until_closed(), []);
}
