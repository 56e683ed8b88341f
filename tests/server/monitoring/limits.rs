//! `timeout`, `maxmemory-clients`, the soft output limit, and closing clients by user.

use super::{field_of, listing};
use crate::support::{Client, Launcher, MIB, Server, Value, on_one_and_four_shards, wait_until};

fn client_after(server: &Server, request: &str) -> (Client, i64) {
    let mut client = server.client();
    let id = client.call("CLIENT ID").int();
    client.send(request);
    (client, id)
}

fn total_memory(admin: &mut Client, id: i64) -> Option<usize> {
    listing(admin, id).map(|line| field_of(&line, "tot-mem").parse().unwrap())
}

/// Leaves a request unfinished, with this much of it in the server's buffer.
fn hoard(server: &Server, admin: &mut Client, first: &str, bytes: usize) -> (Client, i64) {
    let (mut client, id) = client_after(server, first);
    client.read();
    // A longer claim would get spare room, and how much depends on how the bytes arrive.
    let echo = request!["ECHO", vec![b'x'; bytes]].encode();
    // The server may close it midway.
    _ = client.try_send_raw(&echo[..echo.len() - 3]);
    wait_until("the server has it all", || {
        listing(admin, id)
            .is_none_or(|line| field_of(&line, "qbuf").parse::<usize>().unwrap() >= bytes)
    });
    (client, id)
}

#[test]
fn only_clients_that_wait_for_nothing_time_out() {
    let server = Server::shardis(4);
    let mut admin = server.client();
    admin.ok("CLIENT PAUSE 600000 WRITE");
    let spared = ["SUBSCRIBE news", "XREAD BLOCK 0 STREAMS a $", "MONITOR", "SET a 1"]
        .map(|request| client_after(&server, request));
    let (mut idle, id) = client_after(&server, "PING");
    admin.ok("CONFIG SET timeout 2");
    wait_until("the idle client is closed", || listing(&mut admin, id).is_none());
    assert_eq!(idle.read_until_closed(), [Value::simple("PONG")]);
    for (_, id) in &spared {
        assert!(listing(&mut admin, *id).is_some(), "client {id} timed out");
    }
}

#[test]
fn a_silent_client_that_has_stopped_reading_meets_the_soft_limit() {
    let server = Launcher::shardis(2).set("client-output-buffer-limit", "normal 0 1mb 1").start();
    let mut admin = server.client();
    admin.call(request!["SETRANGE", "a", 32 * MIB, "x"]);
    let (_client, id) = client_after(&server, "GET a");
    wait_until("the client is closed", || listing(&mut admin, id).is_none());
    assert_eq!(admin.info_number("client_output_buffer_limit_disconnections"), 1);
    assert!(admin.info_number("client_recent_max_output_buffer") > MIB as u64);
}

#[test]
fn the_greediest_clients_are_evicted_whatever_their_thread() {
    on_one_and_four_shards(&[], |server| {
        let mut admin = server.client();
        let held =
            [("PING", MIB / 8), ("PING", MIB), ("CLIENT NO-EVICT ON", 4 * MIB), ("PING", MIB / 8)]
                .map(|(first, bytes)| hoard(server, &mut admin, first, bytes));
        let sizes = held.each_ref().map(|(_, id)| total_memory(&mut admin, *id).unwrap());
        admin.ok(request![
            "CONFIG",
            "SET",
            "maxmemory-clients",
            sizes.iter().sum::<usize>() - MIB / 2
        ]);
        assert_eq!(admin.info_number("evicted_clients"), 1);
        let left = held.each_ref().map(|(_, id)| listing(&mut admin, *id).is_some());
        assert_eq!(left, [true, false, true, true]);

        let (_late, id) = hoard(server, &mut admin, "PING", 4 * MIB);
        wait_until("the newcomer is evicted", || listing(&mut admin, id).is_none());
        assert_eq!(admin.info_number("evicted_clients"), 2);
    });
}

#[test]
fn queues_subscriptions_and_watches_count_toward_a_share_of_maxmemory() {
    let server = Launcher::shardis(2)
        .set_all(&[("maxmemory", "100mb"), ("maxmemory-clients", "1%")])
        .start();
    let mut admin = server.client();
    for (first, command) in [("MULTI", "GET"), ("PING", "SUBSCRIBE"), ("PING", "WATCH")] {
        let (mut client, id) = client_after(&server, first);
        admin.ok("CONFIG SET maxmemory 10gb");
        client.read();
        client.call(request![command, vec![b'x'; 2 * MIB]]);
        assert!(total_memory(&mut admin, id) > Some(2 * MIB), "{command}");
        admin.ok("CONFIG SET maxmemory 100mb");
        wait_until("the client is evicted", || listing(&mut admin, id).is_none());
    }
}

#[test]
fn clients_are_listed_and_killed_by_user() {
    let server = Server::shardis(4);
    let mut admin = server.client();
    admin.ok("ACL SETUSER guest on nopass +@all");
    let (mut guest, mut other) = (server.client(), server.client());
    guest.pipeline(["AUTH guest x", "CLIENT NO-EVICT ON", "CLIENT NO-TOUCH ON"]);
    assert_eq!([guest.own_info("user"), guest.own_info("flags")], ["guest", "eT"]);
    assert_eq!(admin.call("CLIENT KILL USER guest"), Value::Int(1));
    assert_eq!(guest.read_until_closed(), []);
    assert_eq!(other.own_info("user"), "default");
}

#[test]
fn a_client_is_not_idle_while_its_own_command_runs() {
    let settings = [("timeout", "1"), ("enable-debug-command", "yes")];
    let server = Launcher::shardis(1).set_all(&settings).start();
    let mut client = server.client();
    client.ok("DEBUG SLEEP 1.2");
    assert_eq!(client.own_info("idle"), "0");
}

#[test]
fn a_request_just_past_the_query_buffer_limit_does_not_run() {
    let server = Launcher::shardis(2).set("client-query-buffer-limit", "1mb").start();
    for request in [request!["SET", "a", vec![b'x'; MIB]], request!["ECHO", vec![b'x'; MIB]]] {
        let mut client = server.client();
        // The server may close it midway.
        _ = client.try_send_raw(&request.encode());
        assert!(client.read_unless_closed().is_none());
    }
    let mut admin = server.client();
    assert_eq!(admin.info_number("client_query_buffer_limit_disconnections"), 2);
    assert_eq!(admin.call("EXISTS a"), Value::Int(0));
}

#[test]
fn a_tiny_output_limit_lets_short_replies_through() {
    let server = Launcher::shardis(2).set("client-output-buffer-limit", "normal 1 0 0").start();
    let (mut admin, mut greedy) = (server.client(), server.client());
    admin.call(request!["SETRANGE", "a", MIB, "x"]);
    greedy.send("GET a");
    assert!(greedy.read_unless_closed().is_none());
    assert_eq!(admin.info_number("client_output_buffer_limit_disconnections"), 1);
}

#[test]
fn the_buffers_of_a_burst_of_replies_do_not_stay_in_used_memory() {
    let server = Server::shardis(1);
    let mut admin = server.client();
    admin.call(request!["SETRANGE", "a", MIB, "x"]);
    let before = admin.info_number("used_memory");
    let readers = [(); 3].map(|()| client_after(&server, "GET a").0);
    readers.into_iter().for_each(|mut reader| assert_eq!(reader.read().bytes().len(), MIB + 1));
    wait_until("they are freed", || admin.info_number("used_memory") < before + MIB as u64 / 2);
}
