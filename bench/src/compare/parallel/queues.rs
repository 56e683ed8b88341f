//! What job queues send for one job to an idle worker, as MONITOR shows it, with short payloads.

use super::pattern::Role::{Fetcher, Producer, Subscriber, Worker};
use super::pattern::Step::{Block, Call, Receive, Reconnect};
use super::pattern::{Pattern, Step};

const fn plain(steps: &'static [Step]) -> Pattern {
    Pattern { options: &[], scripts: &[], steps }
}

/// ioredis 5.11 names itself, and then sends INFO to learn whether the server is still loading.
pub const CONNECT: Pattern = plain(&[
    Reconnect(Producer),
    Call(Producer, "CLIENT SETINFO LIB-NAME bench ; CLIENT SETINFO LIB-VER 1", "OK OK"),
    Call(Producer, "INFO", "?"),
]);

const AWAIT_MARKER: &str = "BZPOPMIN bull:{mail}:marker 5";
const MARKER: &str = "bull:{mail}:marker ready 0";
const TAKE: &str = "EVALSHA <take> 4 bull:{mail}:wait bull:{mail}:active bull:{mail}:events \
                    bull:{mail}:marker bull:{mail}: token";

/// BullMQ 6.7, with a queue named `{mail}`. Taking a job sets the marker again, so the worker
/// looks once more in vain before it blocks.
pub const BULLMQ: Pattern = Pattern {
    options: &[],
    scripts: &[
        ("<add>", include_str!("lua/job_add.lua")),
        ("<take>", include_str!("lua/job_take.lua")),
        ("<finish>", include_str!("lua/job_finish.lua")),
    ],
    steps: &[
        Block(Fetcher, AWAIT_MARKER),
        Call(
            Producer,
            "EVALSHA <add> 4 bull:{mail}:wait bull:{mail}:id bull:{mail}:events bull:{mail}:marker \
             bull:{mail}: payload-<job>",
            "<job>",
        ),
        Receive(Fetcher, MARKER),
        Call(Worker, TAKE, "<job> payload-<job>"),
        Call(
            Worker,
            "EVALSHA <finish> 3 bull:{mail}:active bull:{mail}:completed bull:{mail}:events \
             bull:{mail}: token <job>",
            "1",
        ),
        Call(Fetcher, AWAIT_MARKER, MARKER),
        Call(Worker, TAKE, "none"),
    ],
};

pub const BULLMQ_TAGGED: Pattern = Pattern { options: &[("--script-key-scope", "tag")], ..BULLMQ };

/// Celery 5.7, with Redis as broker and result store, and a caller that waits for the result.
/// The worker blocks on a list for each of four priorities.
pub const CELERY: Pattern = plain(&[
    Block(Fetcher, "BRPOP celery celery\x06\x163 celery\x06\x166 celery\x06\x169 5"),
    Call(Subscriber, "SUBSCRIBE celery-task-meta-<job>", "subscribe celery-task-meta-<job> 1"),
    Call(Producer, "LPUSH celery task-<job>", "1"),
    Call(Producer, "GET celery-task-meta-<job>", "nil"),
    Receive(Fetcher, "celery task-<job>"),
    Call(Worker, "MULTI ; ZADD unacked_index 1 <job> ; HSET unacked <job> task ; EXEC", "1 1"),
    Call(Worker, "GET celery-task-meta-<job>", "nil"),
    Call(
        Worker,
        "MULTI ; SETEX celery-task-meta-<job> 86400 done ; \
         PUBLISH celery-task-meta-<job> done ; EXEC",
        "OK 1",
    ),
    Call(Worker, "MULTI ; ZREM unacked_index <job> ; HDEL unacked <job> ; EXEC", "1 1"),
    Receive(Subscriber, "message celery-task-meta-<job> done"),
    Call(Subscriber, "UNSUBSCRIBE celery-task-meta-<job>", "unsubscribe celery-task-meta-<job> 0"),
]);

const RQ_IDLE: Step = Call(Worker, "HSET rq:worker:w state idle", "0");
const RQ_BEAT: Step = Call(Worker, "HSET rq:worker:w last_heartbeat <job>", "?");
const RQ_KEEP_WORKER: Step = Call(Worker, "EXPIRE rq:worker:w 480", "1");
const RQ_KEEP_EXECUTIONS: Step = Call(Worker, "EXPIRE rq:worker:w:executions 480", "0");

/// RQ 3.1, with one queue, and a caller that waits for the result.
pub const RQ: Pattern = plain(&[
    Block(Worker, "BLMOVE rq:queue:default rq:queue:default:intermediate LEFT RIGHT 5"),
    Call(Producer, "MULTI ; SADD rq:queues rq:queue:default ; EXEC", "?"),
    Call(
        Producer,
        "MULTI ; HSET rq:job:<job> status queued ; HSET rq:job:<job> data payload ; \
         RPUSH rq:queue:default <job> ; EXEC",
        "1 1 1",
    ),
    Block(Producer, "XREAD BLOCK 5000 STREAMS rq:results:<job> 0-0"),
    Receive(Worker, "<job>"),
    Call(Worker, "HGETALL rq:job:<job>", "status queued data payload"),
    RQ_BEAT,
    RQ_KEEP_WORKER,
    RQ_KEEP_EXECUTIONS,
    Call(
        Worker,
        "MULTI ; HSET rq:execution:<job>:e job_id <job> ; EXPIRE rq:execution:<job>:e 240 ; \
         ZADD rq:executions:<job> 1 e ; EXPIRE rq:executions:<job> 300 ; \
         ZADD rq:wip:default 1 <job>:e ; SADD rq:worker:w:executions <job>:e ; \
         EXPIRE rq:worker:w:executions 300 ; HSET rq:worker:w state busy ; EXEC",
        "1 1 1 1 1 1 1 ?",
    ),
    Call(
        Worker,
        "MULTI ; HSET rq:worker:w last_heartbeat <job> ; EXPIRE rq:worker:w 240 ; \
         EXPIRE rq:worker:w:executions 240 ; HSET rq:job:<job> last_heartbeat 1 ; \
         HSET rq:job:<job> status started ; PERSIST rq:job:<job> ; \
         LREM rq:queue:default:intermediate 1 <job> ; EXEC",
        "0 1 1 1 0 0 1",
    ),
    Call(Worker, "HSET rq:job:<job> last_heartbeat 2", "0"),
    Call(Worker, "WATCH rq:job:<job>:dependents", "OK"),
    Call(Worker, "SMEMBERS rq:job:<job>:dependents", ""),
    Call(
        Worker,
        "MULTI ; HINCRBY rq:worker:w successful_job_count 1 ; \
         HINCRBYFLOAT rq:worker:w total_working_time 1 ; HSET rq:job:<job> status finished ; \
         HSET rq:job:<job> data payload ; XADD rq:results:<job> MAXLEN ~ 10 * return_value done ; \
         EXPIRE rq:results:<job> 500 ; ZADD rq:finished:default 1 <job> ; \
         EXPIRE rq:job:<job> 500 ; EXPIRE rq:job:<job>:dependents 500 ; \
         EXPIRE rq:job::<job>:dependencies 500 ; DEL rq:execution:<job>:e ; \
         ZREM rq:wip:default <job>:e ; ZREM rq:executions:<job> e ; \
         SREM rq:worker:w:executions <job>:e ; EXEC",
        "<job> <job> 0 0 ? 1 1 1 0 0 1 1 1 1",
    ),
    Receive(Producer, "rq:results:<job> ? return_value done"),
    RQ_IDLE,
    RQ_BEAT,
    RQ_KEEP_WORKER,
    RQ_KEEP_EXECUTIONS,
    Call(
        Worker,
        "MULTI ; HSET rq:worker:w last_heartbeat <job> ; EXPIRE rq:worker:w 480 ; \
         EXPIRE rq:worker:w:executions 480 ; EXISTS rq:suspended ; EXEC",
        "0 1 0 0",
    ),
    RQ_IDLE,
    RQ_BEAT,
    RQ_KEEP_WORKER,
    RQ_KEEP_EXECUTIONS,
]);

/// Sidekiq 6.4, with one queue. Its statistics go out with its heartbeat, not with each job.
pub const SIDEKIQ: Pattern = plain(&[
    Block(Fetcher, "BRPOP queue:default 5"),
    Call(Producer, "SADD queues default ; LPUSH queue:default job-<job>", "? 1"),
    Receive(Fetcher, "queue:default job-<job>"),
]);
