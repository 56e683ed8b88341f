//! Whether scripts, job queues, INFO and subscriptions leave the shards to work in parallel.

mod hop;
mod pattern;
mod polling;
mod queues;
mod speedup;
mod stops;
mod subscribing;

use super::report::Target::{AtLeast, AtMost, ReportOnly};
use super::scenario::Scenario;
use speedup::{Work, two_shards_over_one};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::custom("speedup-eval", "two shards against one, a script on 1,000 hash tags", |it| {
        two_shards_over_one(it, Work::Script, AtLeast(1.6))
    }),
    Scenario::custom("speedup-fcall", "two shards against one, that script as a function", |it| {
        two_shards_over_one(it, Work::Function, AtLeast(1.6))
    }),
    Scenario::custom("speedup-queue", "two shards against one, a queue script, scope tag", |it| {
        two_shards_over_one(it, Work::TaggedQueue, AtLeast(1.6))
    }),
    Scenario::custom("speedup-queue-any", "two shards against one, that script, scope any", |it| {
        two_shards_over_one(it, Work::Queue, ReportOnly)
    }),
    Scenario::custom("stops-bullmq", "all-shard stops, BullMQ's pattern, scope tag", |it| {
        stops::count(it, &queues::BULLMQ_TAGGED, AtMost(0.0))
    }),
    Scenario::custom("stops-bullmq-any", "all-shard stops, BullMQ's pattern, scope any", |it| {
        stops::count(it, &queues::BULLMQ, ReportOnly)
    }),
    Scenario::custom("stops-celery", "all-shard stops, Celery's pattern with results", |it| {
        stops::count(it, &queues::CELERY, AtMost(0.0))
    }),
    Scenario::custom("stops-rq", "all-shard stops, RQ's pattern", |it| {
        stops::count(it, &queues::RQ, ReportOnly)
    }),
    Scenario::custom("stops-sidekiq", "all-shard stops, Sidekiq's pattern", |it| {
        stops::count(it, &queues::SIDEKIQ, ReportOnly)
    }),
    Scenario::custom("stops-connect", "all-shard stops, connecting as ioredis does", |it| {
        stops::count(it, &queues::CONNECT, AtMost(0.0))
    }),
    Scenario::custom("info", "INFO with 8,000 idle clients, and GET beside a poller", |it| {
        polling::beside_idle_clients(it, AtMost(1.5))
    }),
    Scenario::custom("subscribe", "CPU for 20,000 pipelined SUBSCRIBEs", |it| {
        subscribing::pipeline_cpu(it, AtMost(3.0))
    }),
    Scenario::custom(
        "subscribe-race",
        "PUBLISH just after another connection's unawaited SUBSCRIBE",
        subscribing::lost_messages,
    ),
    Scenario::custom("hop", "16 shards against two, pipeline 32, 200 connections", |it| {
        hop::sixteen_shards_over_two(it, AtLeast(0.7))
    }),
];
