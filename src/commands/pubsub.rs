//! Subscribing and publishing.

use shardis_shard::command::{Channels, Flag, KeyFlag, KeySpec, Merge};
use shardis_shard::text::glob::{self, Case};

use super::prelude::*;
use super::server::ServerHandler;
use crate::features::cluster::packet::Publication;
use crate::state::pubsub::{self, PubSubTable, tracking};
use crate::state::subscriptions::Topic;

const QUERY: &[Flag] = &[PubSub, Loading, Stale];
const SHARD_CHANNELS: &[KeySpec] = &[KeySpec::rest(1, &[KeyFlag::NotKey])];

/// Each shard runs it alone. The first to do so makes the change and the reply.
const fn listening(name: &'static str, least_args: usize, run: ServerHandler) -> ServerCommand {
    let command = ServerCommand::new(name, AtLeast(least_args), run);
    command
        .flags(&[PubSub, NoScript, Loading, Stale, WhileSubscribed, Listens, Flag::Light])
        .route(Route::EveryShard(Merge::Same))
}

pub const COMMANDS: &[ServerCommand] = &[
    listening("subscribe", 2, |runner, args, reply| subscribe(runner, args, reply, Topic::Channel))
        .about(Group::PubSub, "2.0.0", "Listens to channels.")
        .syntax("channel [channel ...]")
        .channels(Channels::All),
    listening("psubscribe", 2, |runner, args, reply| {
        subscribe(runner, args, reply, Topic::Pattern)
    })
    .about(Group::PubSub, "2.0.0", "Listens to the channels that match patterns.")
    .syntax("pattern [pattern ...]")
    .channels(Channels::Patterns),
    listening("ssubscribe", 2, |runner, args, reply| {
        subscribe(runner, args, reply, Topic::ShardChannel)
    })
    .about(Group::PubSub, "7.0.0", "Listens to shard channels.")
    .syntax("shardchannel [shardchannel ...]")
    .channels(Channels::All)
    .keys(SHARD_CHANNELS),
    listening("unsubscribe", 1, |runner, args, reply| {
        unsubscribe(runner, args, reply, Topic::Channel)
    })
    .about(Group::PubSub, "2.0.0", "Stops listening to channels, or to all of them.")
    .syntax("[channel ...]"),
    listening("punsubscribe", 1, |runner, args, reply| {
        unsubscribe(runner, args, reply, Topic::Pattern)
    })
    .about(Group::PubSub, "2.0.0", "Stops listening to patterns, or to all of them.")
    .syntax("[pattern ...]"),
    listening("sunsubscribe", 1, |runner, args, reply| {
        unsubscribe(runner, args, reply, Topic::ShardChannel)
    })
    .about(Group::PubSub, "7.0.0", "Stops listening to shard channels, or to all of them.")
    .syntax("[shardchannel ...]")
    .keys(SHARD_CHANNELS),
    ServerCommand::new("publish", Exactly(3), |runner, args, reply| {
        publish(runner, args, reply, Topic::Channel)
    })
    .about(Group::PubSub, "2.0.0", "Sends a message to a channel, and counts its receivers.")
    .syntax("channel message")
    .flags(&[PubSub, Loading, Stale, Fast, Journalled])
    .channels(Channels::First),
    ServerCommand::new("spublish", Exactly(3), |runner, args, reply| {
        publish(runner, args, reply, Topic::ShardChannel)
    })
    .about(Group::PubSub, "7.0.0", "Sends a message to a shard channel, and counts its receivers.")
    .syntax("shardchannel message")
    .flags(&[PubSub, Loading, Stale, Fast, Journalled])
    .channels(Channels::First)
    .keys(&[KeySpec::at(1, &[KeyFlag::NotKey])]),
    ServerCommand::container("pubsub").about(Group::PubSub, "2.8.0", "Inspects subscriptions."),
    ServerCommand::new("pubsub|channels", AtLeast(2), |runner, args, reply| {
        channels(runner, args, reply, Topic::Channel)
    })
    .about(Group::PubSub, "2.8.0", "Names the channels that have subscribers.")
    .syntax("[pattern]")
    .flags(QUERY),
    ServerCommand::new("pubsub|shardchannels", AtLeast(2), |runner, args, reply| {
        channels(runner, args, reply, Topic::ShardChannel)
    })
    .about(Group::PubSub, "7.0.0", "Names the shard channels that have subscribers.")
    .syntax("[pattern]")
    .flags(QUERY),
    ServerCommand::new("pubsub|numsub", AtLeast(2), |runner, args, reply| {
        numsub(runner, args, reply, Topic::Channel)
    })
    .about(Group::PubSub, "2.8.0", "Counts channels' subscribers.")
    .syntax("[channel ...]")
    .flags(QUERY),
    ServerCommand::new("pubsub|shardnumsub", AtLeast(2), |runner, args, reply| {
        numsub(runner, args, reply, Topic::ShardChannel)
    })
    .about(Group::PubSub, "7.0.0", "Counts shard channels' subscribers.")
    .syntax("[shardchannel ...]")
    .flags(QUERY),
    ServerCommand::new("pubsub|numpat", Exactly(2), numpat)
        .about(Group::PubSub, "2.8.0", "Counts the patterns that have subscribers.")
        .flags(QUERY),
];

/// What a connection's thread runs for it before RESET or closing. It has no reply.
pub const STOP_LISTENING: ServerCommand = listening("stop-listening", 1, stop_listening);

fn confirm(topic: Topic, action: &str, name: Option<&[u8]>, count: usize, reply: &mut Reply) {
    reply.push(3);
    reply.bulk([topic.prefix(), action].concat().as_bytes());
    reply.text_or_null(name.map(shardis_shard::text::Text::Bytes));
    reply.count(count);
}

fn subscribe(runner: &mut Runner, args: &Args, reply: &mut Reply, topic: Topic) -> CommandResult {
    let (db, client) = runner.db_and_caller();
    PubSubTable::change(db, |table| {
        let subscriptions = &mut client.profile().subscriptions;
        for name in args.from(1) {
            table.subscribe(subscriptions, client.address(), topic, name);
            confirm(topic, "subscribe", Some(name), subscriptions.count_with(topic), reply);
        }
    });
    Ok(())
}

fn unsubscribe(runner: &mut Runner, args: &Args, reply: &mut Reply, topic: Topic) -> CommandResult {
    let (db, client) = runner.db_and_caller();
    PubSubTable::change(db, |table| {
        let subscriptions = &mut client.profile().subscriptions;
        let all =
            if args.len() == 1 { subscriptions.of(topic).clone() } else { Default::default() };
        if args.len() == 1 && all.is_empty() {
            confirm(topic, "unsubscribe", None, subscriptions.count_with(topic), reply);
        }
        for name in
            all.iter().map(|name| &name[..]).chain((1..args.len()).map(|index| &args[index]))
        {
            table.unsubscribe(subscriptions, client.address(), topic, name);
            confirm(topic, "unsubscribe", Some(name), subscriptions.count_with(topic), reply);
        }
    });
    Ok(())
}

fn stop_listening(runner: &mut Runner, _: &Args, _: &mut Reply) -> CommandResult {
    let monitoring = &runner.context.core.monitoring;
    let (db, client) = runner.db_and_caller();
    PubSubTable::change(db, |table| {
        let subscriptions = std::mem::take(&mut client.profile().subscriptions);
        table.unsubscribe_from_all(subscriptions, client.address());
        tracking::set(table, client, None);
        // A monitor's thread has asked for all shards together.
        if client.profile().is_monitor {
            monitoring.set_monitor(client, false);
        }
    });
    Ok(())
}

fn publish(runner: &mut Runner, args: &Args, reply: &mut Reply, topic: Topic) -> CommandResult {
    reply.count(pubsub::publish(
        &runner.db,
        &mut runner.context.pushes,
        runner.order_key,
        topic,
        &args[1],
        &args[2],
    ));
    let server = Server::of(runner.context);
    if let Some(cluster) = &server.cluster {
        let (channel, message) = (args[1].into(), args[2].into());
        let is_sharded = topic == Topic::ShardChannel;
        cluster.publish(Publication { is_sharded, channel, message });
    } else {
        // In a cluster, the bus takes it to the replicas.
        runner.db.journal_as_sent();
    }
    Ok(())
}

fn channels(runner: &mut Runner, args: &Args, reply: &mut Reply, topic: Topic) -> CommandResult {
    if args.len() > 3 {
        return Err(CommandError::subcommand_syntax(args));
    }
    let names = PubSubTable::of(&runner.db).topics[topic as usize].names();
    let matches = |name: &[u8]| {
        args.get(2).is_none_or(|pattern| glob::matches(pattern, name, Case::Sensitive))
    };
    reply.bulks(&names.filter(|name| matches(name)).collect::<Vec<_>>());
    Ok(())
}

fn numsub(runner: &mut Runner, args: &Args, reply: &mut Reply, topic: Topic) -> CommandResult {
    let channels = &PubSubTable::of(&runner.db).topics[topic as usize];
    reply.array(2 * (args.len() - 2));
    for name in args.from(2) {
        reply.bulk(name);
        reply.count(channels.subscriber_count(name));
    }
    Ok(())
}

fn numpat(runner: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(PubSubTable::of(&runner.db).topics[Topic::Pattern as usize].count());
    Ok(())
}
