//! DEBUG: what tests need in order to look inside the server or to disturb it.
//!
//! Redis lists DEBUG as one command, so its subcommands have a table of their own. Each runs with
//! every shard at hand.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use shardis_shard::Db;
use shardis_shard::command::Arity;
use shardis_shard::commands::options::at_least;
use shardis_shard::dict::Keyed;
use shardis_shard::digest::Digest;
use shardis_shard::keyspace::{Entry, Event, Ttl};
use shardis_shard::rdb;
use shardis_shard::text::glob::{self, Case};
use shardis_shard::text::{Text, double};
use shardis_shard::types::list::{List, QuicklistSummary};

use super::introspection::reply_help;
use super::prelude::*;
use super::server::ServerHandler;
use crate::config::Config;
use crate::config::formats::{Bytes, Format};

pub const COMMANDS: &[ServerCommand] = &[ServerCommand::new("debug", AtLeast(2), debug)
    .about(Group::Server, "1.0.0", "Inspects or disturbs the server, for testing.")
    .syntax("subcommand [argument ...]")
    .flags(&[Admin, NoScript, Loading, Stale, Protected])
    .route(Route::AllShards)];

struct Subcommand {
    name: &'static str,
    /// It counts DEBUG and the subcommand's name.
    arity: Arity,
    syntax: &'static str,
    summary: &'static str,
    run: ServerHandler,
}

/// In alphabetical order.
const SUBCOMMANDS: &[Subcommand] = &[
    Subcommand {
        name: "change-repl-id",
        arity: Exactly(2),
        syntax: "",
        summary: "Gives the replication stream a new id, so that replicas need a full sync.",
        run: super::replication::change_id,
    },
    Subcommand {
        name: "digest",
        arity: Exactly(2),
        syntax: "",
        summary: "Gives a fingerprint of all the data, the same as Redis's.",
        run: digest,
    },
    Subcommand {
        name: "digest-value",
        arity: AtLeast(2),
        syntax: "[key ...]",
        summary: "Gives a fingerprint of each key's value.",
        run: digest_value,
    },
    Subcommand {
        name: "error",
        arity: Exactly(3),
        syntax: "text",
        summary: "Answers with this error.",
        run: |_, args, _| Err(CommandError::worded(&[&args[2]])),
    },
    Subcommand {
        name: "help",
        arity: Exactly(2),
        syntax: "",
        summary: "Lists the subcommands.",
        run: help,
    },
    Subcommand {
        name: "loadaof",
        arity: Exactly(2),
        syntax: "",
        summary: "Replaces the data with what the append-only file holds.",
        run: super::persistence::load_aof,
    },
    Subcommand {
        name: "log",
        arity: Exactly(3),
        syntax: "message",
        summary: "Writes to the server's log.",
        run: write_to_log,
    },
    Subcommand {
        name: "object",
        arity: Exactly(3),
        syntax: "key",
        summary: "Describes how a value is stored.",
        run: object,
    },
    Subcommand {
        name: "panic",
        arity: Exactly(2),
        syntax: "",
        summary: "Crashes the server.",
        run: |_, _, _| panic!("DEBUG PANIC"),
    },
    Subcommand {
        name: "pause-cron",
        arity: Exactly(3),
        syntax: "0|1",
        summary: "Stops or restarts the periodic sweeps of keys and of idle clients.",
        run: |runner, args, reply| switch(&runner.context.core.debug.pauses_upkeep, args, reply),
    },
    Subcommand {
        name: "populate",
        arity: AtLeast(3),
        syntax: "count [prefix [size]]",
        summary: "Makes the strings prefix:0, prefix:1 and so on, where those keys are free.",
        run: populate,
    },
    Subcommand {
        name: "protocol",
        arity: Exactly(3),
        syntax: "type",
        summary: "Answers with a sample of a RESP3 type, for testing clients.",
        run: protocol,
    },
    Subcommand {
        name: "quicklist-packed-threshold",
        arity: Exactly(3),
        syntax: "bytes",
        summary: "In new quicklists, gives each element this long a node to itself; 0 for none.",
        run: set_lone_element_bytes,
    },
    Subcommand {
        name: "reload",
        arity: AtLeast(2),
        syntax: "[NOSAVE] [NOFLUSH] [MERGE]",
        summary: "Saves the RDB file, and replaces the data with what it holds.",
        run: super::persistence::reload,
    },
    Subcommand {
        name: "set-active-expire",
        arity: Exactly(3),
        syntax: "0|1",
        summary: "Stops or restarts the removal of expired keys that no command meets.",
        run: set_active_expire,
    },
    Subcommand {
        name: "set-disable-deny-scripts",
        arity: Exactly(3),
        syntax: "0|1",
        summary: "Lets scripts call the subcommands that leave the data alone.",
        run: |runner, args, reply| switch(&runner.context.core.debug.opens_to_scripts, args, reply),
    },
    Subcommand {
        name: "sleep",
        arity: Exactly(3),
        syntax: "seconds",
        summary: "Holds every shard for this long.",
        run: sleep,
    },
    Subcommand {
        name: "stringmatch-test",
        arity: Exactly(2),
        syntax: "",
        summary: "Runs the glob matcher on random patterns.",
        run: fuzz_globs,
    },
];

client_errors! {
    enum DebugError {
        PushInResp2 => "ERR RESP2 is not supported by this command",
        Threshold => "ERR argument must be a memory value bigger than 1 and smaller than 4gb",
        UnknownType => "ERR Wrong protocol type name. Please use one of the following: string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
    }
}

fn debug(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let is_meant = |known: &&Subcommand| args[1].is(known.name) && known.arity.allows(args.len());
    let subcommand = SUBCOMMANDS.iter().find(is_meant);
    (subcommand.ok_or_else(|| CommandError::subcommand_syntax(args))?.run)(runner, args, reply)
}

fn help(_: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    let rows = SUBCOMMANDS.iter().map(|known| [known.name, known.syntax, known.summary]);
    reply_help("debug", rows, reply);
    Ok(())
}

/// A key's entry, even if it has expired. Looking at it changes nothing.
fn stored<'a>(db: &'a Db, key: &[u8]) -> Option<&'a Entry> {
    db.dict_of(db.map().owner(key))?.get(key)
}

fn digest(runner: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    reply.simple(&Digest::of_keyspace(&mut runner.db).to_string());
    Ok(())
}

fn digest_value(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.array(args.len() - 2);
    for key in args.from(2) {
        let digest = stored(&runner.db, key).map(Digest::of_value);
        reply.simple(&digest.unwrap_or_default().to_string());
    }
    Ok(())
}

fn write_to_log(_: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    log::warn!("DEBUG LOG: {}", String::from_utf8_lossy(&args[2]));
    reply.ok();
    Ok(())
}

fn object(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let entry = stored(&runner.db, &args[2]).ok_or(ClientError::NoSuchKey)?;
    let now = runner.db.now();
    let idle_seconds = entry.idle_seconds(now);
    /// The type, the version and the checksum.
    const PAYLOAD_FRAME_BYTES: usize = 11;
    let payload = rdb::dump(entry, runner.db.limits().rdb_compression);
    let mut description = format!(
        "Value at:{:p} refcount:1 encoding:{} serializedlength:{} lru:{} lru_seconds_idle:{}",
        entry.key().as_ptr(),
        entry.encoding().name(),
        payload.len() - PAYLOAD_FRAME_BYTES,
        super::info::lru_clock(now.0 / 1000 - i64::from(idle_seconds)),
        idle_seconds,
    );
    if let Ok(List::Quick(list)) = entry.object() {
        let QuicklistSummary { nodes, len, chunk_size, compresses, uncompressed_bytes } =
            list.summary();
        description += &format!(
            " ql_nodes:{nodes} ql_avg_node:{:.2} ql_listpack_max:{chunk_size} ql_compressed:{} \
             ql_uncompressed_size:{uncompressed_bytes}",
            len as f64 / nodes as f64,
            u8::from(compresses),
        );
    }
    reply.simple(&description);
    Ok(())
}

fn switch(switch: &AtomicBool, args: &Args, reply: &mut Reply) -> CommandResult {
    switch.store(args[2].integer()? != 0, Relaxed);
    reply.ok();
    Ok(())
}

fn set_lone_element_bytes(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let bytes = Bytes(0..=u32::MAX.into()).parse(&args[2]).map_err(|_| DebugError::Threshold)?;
    // Kept with the settings, since every CONFIG SET gives the shards their limits anew.
    let mut config = Config::clone(&runner.context.core.config());
    config.limits.list_lone_element_bytes = bytes as u32;
    runner.db.shards_mut().iter_mut().for_each(|shard| shard.limits = config.shard_limits());
    runner.context.core.config.set(config.into());
    reply.ok();
    Ok(())
}

fn populate(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 5 {
        return Err(CommandError::subcommand_syntax(args));
    }
    let count = at_least(&args[2], 0, ClientError::NotPositive)?;
    let size = args.get(4).map_or(Ok(0), |size| at_least(size, 0, ClientError::NotPositive))?;
    if size > runner.db.limits().proto_max_bulk_len {
        return Err(ClientError::StringTooLong.into());
    }
    for number in 0..count {
        let suffix = format!(":{number}");
        let key = [args.get(3).unwrap_or(b"key"), suffix.as_bytes()].concat();
        let mut value = [b"value", suffix.as_bytes()].concat();
        if size > 0 {
            value.resize(size, 0);
        }
        let mut edit = runner.db.edit(&key);
        if !edit.exists() {
            edit.set_string(Text::Bytes(&value), Ttl::Clear, Event::Silent);
            runner.db.journal_as([&b"SET"[..], &key, &value]);
        }
    }
    reply.ok();
    Ok(())
}

/// The samples are those that client libraries' tests expect of Redis.
fn protocol(_: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    const BIG_NUMBER: &[u8] = b"1234567999999999999999999999999999999";
    let boolean = |reply: &mut Reply, value: bool| match reply.is_resp3() {
        true => reply.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        false => reply.flag(value),
    };
    match &args[2].to_ascii_lowercase()[..] {
        b"string" => reply.bulk(b"Hello World"),
        b"integer" => reply.integer(12345),
        b"double" => reply.printed_double(b"3.141"),
        b"bignum" if reply.is_resp3() => reply.raw(&[b"(", BIG_NUMBER, b"\r\n"].concat()),
        b"bignum" => reply.bulk(BIG_NUMBER),
        b"null" => reply.null(),
        kind @ (b"array" | b"set") => {
            if kind == b"set" {
                reply.set(3)
            } else {
                reply.array(3)
            };
            (0..3).for_each(|number| reply.count(number));
        }
        b"map" => {
            reply.map(3);
            for number in 0..3 {
                reply.count(number);
                boolean(reply, number == 1);
            }
        }
        b"attrib" => {
            if reply.is_resp3() {
                reply.raw(b"|1\r\n");
                reply.bulk(b"key-popularity");
                reply.array(2);
                reply.bulk(b"key:123");
                reply.count(90);
            }
            reply.bulk(b"Some real reply following the attribute");
        }
        b"push" if !reply.is_resp3() => return Err(DebugError::PushInResp2.into()),
        b"push" => {
            reply.bulk(b"Some real reply following the push reply");
            reply.push(2);
            reply.bulk(b"server-cpu-usage");
            reply.count(42);
        }
        kind @ (b"true" | b"false") => boolean(reply, kind == b"true"),
        b"verbatim" => reply.verbatim(b"This is a verbatim\nstring"),
        _ => return Err(DebugError::UnknownType.into()),
    }
    Ok(())
}

fn set_active_expire(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let is_active = args[2].integer()? != 0;
    runner.db.shards_mut().iter_mut().for_each(|shard| shard.sweeps_expired = is_active);
    reply.ok();
    Ok(())
}

fn sleep(_: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let time = double::parse(&args[2]).and_then(|time| Duration::try_from_secs_f64(time).ok());
    std::thread::sleep(time.ok_or(ClientError::NotFloat)?);
    reply.ok();
    Ok(())
}

fn fuzz_globs(_: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    const ROUNDS: usize = 10_000;
    let random_text = || -> Vec<u8> {
        (0..fastrand::usize(..32)).filter_map(|_| fastrand::choice(*br"*?[]^-\abc")).collect()
    };
    for _ in 0..ROUNDS {
        std::hint::black_box(glob::matches(&random_text(), &random_text(), Case::Ignored));
    }
    reply.simple("Apparently Redis did not crash: test passed");
    Ok(())
}
