//! A connection's own state, and the CLIENT commands.

use crate::support::{
    Client, Peer, Protocol, Server, Value, assert_script_matches_redis, key_on_each_shard,
    wait_until,
};

#[test]
fn ping_echo_and_select_answer_as_in_redis() {
    assert_script_matches_redis(
        &[("databases", "4")],
        "PING; PING hello; PING a b; ECHO hello; ECHO; ECHO a b; SET k zero; SELECT 3; GET k;
         SET k three; SELECT 4; SELECT -1; SELECT x; SELECT 99999999999; GET k; SELECT 0; GET k",
    );
}

#[test]
fn names_and_library_details_are_checked_as_in_redis() {
    assert_script_matches_redis(
        &[],
        "CLIENT GETNAME; CLIENT SETNAME first; CLIENT GETNAME; CLIENT SETNAME café; CLIENT GETNAME;
         CLIENT SETNAME; CLIENT SETNAME a b; CLIENT SETINFO lib-name é; CLIENT SETINFO LIB-VER é;
         CLIENT SETINFO colour red; CLIENT SETINFO lib-name; CLIENT SETINFO lib-ver 1.0",
    );
}

#[test]
fn a_refused_hello_changes_nothing() {
    assert_script_matches_redis(
        &[],
        "HELLO 1; HELLO 4; HELLO x; HELLO 3 NOSUCH; HELLO 3 AUTH default; HELLO 3 SETNAME;
         HELLO 3 SETNAME café; HELLO 3 SETNAME name AUTH nobody x; GET missing; CLIENT GETNAME",
    );
}

#[test]
fn hello_switches_protocol_in_the_middle_of_a_pipeline() {
    let server = Server::shardis(4);
    let mut client = server.client();
    let id = client.call("CLIENT ID");
    let mget = "MGET a b c d";
    let replies = client.pipeline([mget, "HELLO 3 SETNAME me", mget, "HELLO", "HELLO 2", mget]);
    for (index, null) in [(0, Value::NullBulk), (2, Value::Null), (5, Value::NullBulk)] {
        assert_eq!(replies[index], Value::Array(vec![null; 4]));
    }
    for (hello, version) in [(&replies[1], 3), (&replies[3], 3), (&replies[4], 2)] {
        assert_eq!(matches!(hello, Value::Map(_)), version == 3, "{hello:?}");
        assert_eq!(hello.field("proto"), &Value::Int(version));
        assert_eq!(hello.field("id"), &id);
        assert_eq!(hello.field("server"), &Value::bulk("redis"));
        assert!(hello.field("version").text().starts_with("7.4."));
        assert_eq!(hello.field("mode"), &Value::bulk("standalone"));
        assert_eq!(hello.field("role"), &Value::bulk("master"));
        assert_eq!(hello.field("modules").items(), []);
    }
    assert_eq!(client.call("CLIENT GETNAME"), Value::bulk("me"));
}

#[test]
fn auth_without_a_password_set_answers_as_in_redis() {
    assert_script_matches_redis(&[], "AUTH x; AUTH default x; AUTH nobody x; AUTH; AUTH a b c");
}

#[test]
fn requirepass_admits_only_after_auth() {
    assert_script_matches_redis(
        &[("requirepass", "secret")],
        "PING; SET k v; MGET a b c; GET; NOSUCH; HELLO; HELLO 3; HELLO 3 AUTH default wrong;
         AUTH wrong; AUTH secre; AUTH secrets; AUTH nobody secret; GET k; AUTH secret; GET k;
         AUTH wrong; SET k v; RESET; GET k; AUTH default secret; GET k",
    );
}

#[test]
fn a_password_set_at_run_time_binds_new_connections_on_every_shard() {
    let server = Server::shardis(4);
    let mut admin = server.client();
    admin.ok("CONFIG SET requirepass secret");
    for _ in 0..12 {
        let mut client = server.client();
        assert!(client.call("GET k").is_error("NOAUTH"));
        assert_eq!(client.call("HELLO 3 AUTH default secret").field("proto"), &Value::Int(3));
        assert_eq!(client.call("GET k"), Value::Null);
    }
    admin.ok(request!["CONFIG", "SET", "requirepass", ""]);
    assert_eq!(server.client().call("GET k"), Value::NullBulk);
}

#[test]
fn reset_restores_database_and_protocol() {
    let server = Server::shardis(4);
    let mut client = server.client().speaking(Protocol::Resp3);
    let replies = client.pipeline(["SELECT 2", "SET k v", "RESET", "GET k"]);
    assert_eq!(replies, [Value::ok(), Value::ok(), Value::simple("RESET"), Value::NullBulk]);
}

#[test]
fn quit_closes_after_earlier_replies_and_runs_nothing_later() {
    let server = Server::shardis(4);
    let mut client = server.client();
    let writes = key_on_each_shard("key", 4).into_iter().map(|key| request!["SET", key, 1]);
    client.send_all(writes.chain(["QUIT".into(), "SET late 1".into()]));
    assert_eq!(client.read_until_closed(), vec![Value::ok(); 5]);
    assert_eq!(server.client().call("DBSIZE"), Value::Int(4));
}

fn local_address(client: &Client) -> String {
    client.socket().local_addr().unwrap().as_socket().unwrap().to_string()
}

#[test]
fn client_info_describes_the_connection() {
    let server = Server::shardis(4);
    let mut client = server.client().speaking(Protocol::Resp3);
    for setup in [
        "SELECT 5",
        "CLIENT SETNAME me",
        "CLIENT SETINFO LIB-NAME lib",
        "CLIENT SETINFO lib-ver 1.2",
    ] {
        client.ok(setup);
    }
    let (id, address) = (client.call("CLIENT ID").int(), local_address(&client));
    let expected = format!(
        "id={id} addr={address} laddr=127.0.0.1:{} name=me flags=N db=5 sub=0 multi=-1 \
         cmd=client|info user=default resp=3 lib-name=lib lib-ver=1.2",
        server.port()
    );
    for (field, value) in expected.split(' ').map(|pair| pair.split_once('=').unwrap()) {
        assert_eq!(client.own_info(field), value, "{field}");
    }
    client.ok(request!["CLIENT", "SETNAME", ""]);
    assert_eq!(client.call("CLIENT GETNAME"), Value::Null);
}

#[test]
fn client_info_has_the_fields_of_redis_7_4_in_order() {
    let fields = |server: Server| -> Vec<String> {
        let line = server.client().call("CLIENT INFO").text();
        line.split_whitespace().map(|pair| pair.split('=').next().unwrap().to_owned()).collect()
    };
    let mut theirs = fields(Server::peer(Peer::Redis));
    // Later versions append to the line.
    theirs.truncate(theirs.iter().position(|field| field == "lib-ver").unwrap() + 1);
    let mut ours = fields(Server::shardis(1));
    ours.retain(|field| field != "shard");
    assert_eq!(ours, theirs);
}

fn listed_ids(list: &Value) -> Vec<i64> {
    let id = |line: &str| line.split(['=', ' ']).nth(1).unwrap().parse().unwrap();
    let mut ids: Vec<_> = list.text().lines().map(id).collect();
    ids.sort_unstable();
    ids
}

#[test]
fn client_list_covers_every_shard() {
    let server = Server::shardis(4);
    let connect = |_| {
        let mut client = server.client();
        (client.call("CLIENT ID").int(), client)
    };
    let (ids, mut clients): (Vec<_>, Vec<_>) = (0..12).map(connect).unzip();
    assert!(ids.is_sorted_by(|a, b| a < b), "ids should grow: {ids:?}");
    let admin = &mut clients[0];
    assert_eq!(listed_ids(&admin.call("CLIENT LIST")), ids);
    assert_eq!(listed_ids(&admin.call("CLIENT LIST TYPE normal")), ids);
    assert_eq!(listed_ids(&admin.call("CLIENT LIST TYPE pubsub")), []);
    let chosen = admin.call(request!["CLIENT", "LIST", "ID", ids[3], ids[6], 999_999]);
    assert_eq!(listed_ids(&chosen), [ids[3], ids[6]]);
    clients.truncate(2);
    wait_until("closed connections leave the list", || {
        listed_ids(&clients[0].call("CLIENT LIST")) == ids[..2]
    });
}

#[test]
fn client_list_and_kill_refuse_bad_filters_as_in_redis() {
    assert_script_matches_redis(
        &[],
        "CLIENT LIST TYPE x; CLIENT LIST ID x; CLIENT LIST x; CLIENT KILL; CLIENT KILL 127.0.0.1:1;
         CLIENT KILL ID 0; CLIENT KILL ID x; CLIENT KILL ID 999; CLIENT KILL TYPE x;
         CLIENT KILL USER nobody; CLIENT KILL SKIPME maybe; CLIENT KILL MAXAGE 0; CLIENT KILL a b;
         CLIENT KILL MAXAGE 1000 SKIPME no; CLIENT KILL ID 1 TYPE; CLIENT KILL TYPE normal; PING",
    );
}

#[test]
fn client_kill_closes_the_matching_connections_on_any_shard() {
    let server = Server::shardis(4);
    let mut admin = server.client();
    let mut victims: Vec<_> = (0..10).map(|_| server.client()).collect();
    let ids: Vec<_> = victims.iter_mut().map(|victim| victim.call("CLIENT ID").int()).collect();
    let kill = || request!["CLIENT", "KILL"];

    assert_eq!(admin.call(kill().with(["ID"]).with([ids[0]])), Value::Int(1));
    admin.ok(kill().with([local_address(&victims[1])]));
    assert_eq!(admin.call(kill().with(["ADDR", &local_address(&victims[2])])), Value::Int(1));
    for mut victim in victims.drain(..3) {
        assert_eq!(victim.read_until_closed(), []);
    }
    let listener = format!("127.0.0.1:{}", server.port());
    assert_eq!(admin.call(kill().with(["LADDR", &listener, "USER", "default"])), Value::Int(7));
    for mut victim in victims {
        assert_eq!(victim.read_until_closed(), []);
    }
    admin.send("CLIENT KILL TYPE normal SKIPME no");
    assert_eq!(admin.read_until_closed(), [Value::Int(1)]);
}
