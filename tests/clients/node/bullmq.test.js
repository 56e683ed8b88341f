// BullMQ. Its scripts make up most of their key names, and use cmsgpack and cjson throughout.

const assert = require('node:assert/strict');
const { setMaxListeners } = require('node:events');
const { test } = require('node:test');
const { FlowProducer, Queue, QueueEvents, Worker } = require('bullmq');

const connection = { host: '127.0.0.1', port: Number(process.env.SERVER_PORT) };

// Each awaited job adds a listener to its queue.
setMaxListeners(100);

/** A queue, a way to start its workers, and a way to await a job's result. */
async function open(t, name) {
  const errors = [];
  const parts = [];
  const own = (part) => {
    parts.unshift(part.on('error', (error) => errors.push(error)));
    return part;
  };
  t.after(async () => {
    for (const part of parts) await part.close();
    assert.deepEqual(errors, []);
  });
  const events = own(new QueueEvents(name, { connection, lastEventId: '0' }));
  await events.waitUntilReady();
  return {
    own,
    queue: own(new Queue(name, { connection })),
    work: (run, options) => own(new Worker(name, run, { connection, ...options })),
    result: (job) => job.waitUntilFinished(events),
  };
}

test('two workers run each job once, with its data intact', async (t) => {
  const { queue, work, result } = await open(t, 'plain');
  const inputs = Array.from({ length: 40 }, (_, id) => ({ id, text: 'é/"\n', list: [id / 4] }));
  const seen = [];
  const echo = async (job) => {
    seen.push(job.data.id);
    return job.data;
  };
  work(echo, { concurrency: 4 });
  work(echo, { concurrency: 4 });
  const jobs = await queue.addBulk(inputs.map((data) => ({ name: 'echo', data })));
  assert.deepEqual(await Promise.all(jobs.map(result)), inputs);
  assert.deepEqual(seen.sort((a, b) => a - b), inputs.map(({ id }) => id));
  const counts = await queue.getJobCounts('completed', 'active', 'failed');
  assert.deepEqual(counts, { completed: 40, active: 0, failed: 0 });
});

test('a delayed job waits for its time', async (t) => {
  const { queue, work, result } = await open(t, 'delayed');
  const job = await queue.add('later', {}, { delay: 400 });
  const distant = await queue.add('distant', {}, { delay: 3_600_000 });
  work(async () => Date.now());
  assert.ok((await result(job)) >= job.timestamp + 400);
  assert.equal(await distant.getState(), 'delayed');
  await distant.promote();
  assert.ok((await result(distant)) >= job.timestamp + 400);
});

test('a job is retried with backoff until it succeeds or runs out of attempts', async (t) => {
  const { queue, work, result } = await open(t, 'retried');
  work(async (job) => {
    if (job.attemptsMade < 2) throw new Error(`attempt ${job.attemptsMade + 1}`);
    return Date.now();
  });
  const backoff = { type: 'exponential', delay: 50 };
  const lucky = await queue.add('lucky', {}, { attempts: 3, backoff });
  const doomed = await queue.add('doomed', {}, { attempts: 2, backoff });
  assert.ok((await result(lucky)) >= lucky.timestamp + 50 + 100);
  await assert.rejects(result(doomed), /attempt 2/);
  assert.equal((await queue.getJob(lucky.id)).attemptsMade, 3);
  assert.deepEqual((await queue.getFailed()).map(({ id }) => id), [doomed.id]);
});

test('jobs run by priority, and a repeated id is dropped', async (t) => {
  const { queue, work, result } = await open(t, 'ranked');
  const jobs = [];
  for (const priority of [3, 1, 2, 1]) {
    jobs.push(await queue.add('ranked', {}, { priority, jobId: `rank-${priority}` }));
  }
  const order = [];
  work(async (job) => order.push(job.id));
  await Promise.all(jobs.map(result));
  assert.deepEqual(order, ['rank-1', 'rank-2', 'rank-3']);
});

test('a parent runs after its children, and sees their results', async (t) => {
  const { own, queue, work, result } = await open(t, 'flow');
  work(async (job) => {
    const values = Object.values(await job.getChildrenValues());
    return values.reduce((sum, value) => sum + value, job.data.value);
  });
  const node = (value, children) => ({ name: 'sum', queueName: 'flow', data: { value }, children });
  const flow = await own(new FlowProducer({ connection })).add(node(1, [node(20), node(300)]));
  assert.equal(await result(flow.job), 321);
  await queue.obliterate({ force: true });
  assert.equal(await queue.getJob(flow.job.id), undefined);
});
