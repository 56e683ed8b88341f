//! What scripts and functions leave in the stream and in the append-only file.

use super::links::MockPrimary;
use super::*;
use crate::support::Value;

fn keys(server: &Server) -> Vec<String> {
    let mut keys = Vec::from_iter(server.client().call("KEYS *").items().iter().map(Value::text));
    keys.sort();
    keys
}

#[test]
fn set_repl_chooses_who_hears_of_a_scripts_writes() {
    const SCRIPT: &str = "
        redis.call('set', 'first', 1)
        for _, name in ipairs{'ALL', 'AOF', 'REPLICA', 'NONE'} do
            redis.set_repl(redis['REPL_' .. name])
            redis.call('incr', name)
            redis.call('incrbyfloat', name .. '-rewritten', 1)
        end
        redis.call('get', 'expired')";
    for launcher in [peer(Peer::Redis), shardis(1), shardis(3)] {
        let primary = launcher.set_all(&[("appendonly", "yes"), ("appendfsync", "always")]).start();
        let (replica, mut client) = (replica_of(&primary, shardis(2)), primary.client());
        client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET expired 1 PX 1", "DEBUG SLEEP 0.005"]);
        client.pipeline([request!["MULTI"], request!["EVAL", SCRIPT, 0]]);
        client.pipeline(["SET last 1", "EXEC"]);
        assert_eq!(client.call("WAIT 1 0").int(), 1);
        let with = |name: &str| {
            let names = ["ALL", name].map(|it| [it.to_owned(), format!("{it}-rewritten")]);
            [names.concat(), vec!["first".into(), "last".into()]].concat()
        };
        assert_eq!(keys(&replica), with("REPLICA"));
        assert_eq!(replica.client().call("DBSIZE").int(), 6, "the expired key is still there");
        client.ok("DEBUG LOADAOF");
        assert_eq!(keys(&primary), with("AOF"));
    }
}

#[test]
fn a_library_from_the_primary_loads_though_the_replica_stalls() {
    const LIBRARY: &str = "#!lua name=slow
        for i = 1, 1e4 do end
        redis.log(redis.LOG_WARNING, 'the library is loading')
        for i = 1, 2e7 do end
        redis.register_function{function_name='f', callback=function() return 1 end, flags={'no-writes'}}";
    let mock = MockPrimary::new();
    let replica = following(shardis(2), mock.port).start();
    let mut link = mock.sync(MockPrimary::EMPTY_RDB);
    link.send(request!["FUNCTION", "LOAD", LIBRARY]);
    await_log(&replica, "the library is loading");
    replica.signal(libc::SIGSTOP);
    std::thread::sleep(std::time::Duration::from_millis(600));
    replica.signal(libc::SIGCONT);
    assert_eq!(replica.client().call("FCALL_RO f 0"), Value::Int(1));
}
