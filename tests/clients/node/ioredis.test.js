// ioredis, used as applications use it. The keys of each test are spread over the shards.

const assert = require('node:assert/strict');
const { on } = require('node:events');
const { test } = require('node:test');
const Redis = require('ioredis');

const KEYS = Array.from({ length: 16 }, (_, number) => `key:${number}`);

function connect(t, options) {
  const client = new Redis(Number(process.env.SERVER_PORT), '127.0.0.1', options);
  t.after(() => client.disconnect());
  return client;
}

async function emptied(t, options) {
  const client = connect(t, options);
  await client.flushall();
  return client;
}

test('automatic pipelining answers in order', async (t) => {
  const client = await emptied(t, { enableAutoPipelining: true });
  const laps = Array.from({ length: 50 }, (_, lap) => lap + 1);
  const replies = await Promise.all(laps.flatMap(() => KEYS.map((key) => client.incr(key))));
  assert.deepEqual(replies, laps.flatMap((lap) => KEYS.map(() => lap)));
});

test('a connection starts with its name and database, and keeps bytes whole', async (t) => {
  const client = await emptied(t, { db: 3, connectionName: 'third' });
  const bytes = Buffer.from([0, 255, 13, 10]);
  await client.set('bytes', bytes);
  assert.deepEqual(await client.getBuffer('bytes'), bytes);
  assert.equal(await client.client('GETNAME'), 'third');
  assert.equal(await connect(t).get('bytes'), null);
});

test('a scan stream finds every key', async (t) => {
  const client = await emptied(t);
  await client.mset(KEYS.flatMap((key) => [key, 1]));
  const batches = await client.scanStream({ count: 3 }).toArray();
  assert.deepEqual(new Set(batches.flat()), new Set(KEYS));
});

test('a transaction reports each result and each error', async (t) => {
  const client = await emptied(t);
  const results = await client.multi().set('a', 'x').incr('a').rename('a', 'b').get('b').exec();
  assert.deepEqual(results.map(([, result]) => result), ['OK', undefined, 'OK', 'x']);
  assert.match(results[1][0].message, /not an integer/);
});

test('a write to a watched key aborts the transaction', async (t) => {
  const client = await emptied(t);
  await client.watch('a');
  await connect(t).set('a', 1);
  assert.equal(await client.multi().set('b', 1).exec(), null);
  assert.equal(await client.exists('b'), 0);
});

test('a rate limiter admits exactly its quota from racing clients', async (t) => {
  const lua = `
    local used = redis.call('INCR', KEYS[1])
    if used == 1 then redis.call('EXPIRE', KEYS[1], 100) end
    return used <= tonumber(ARGV[1])`;
  const scripts = { admit: { numberOfKeys: 1, lua } };
  const clients = [await emptied(t, { scripts }), connect(t, { scripts }), connect(t, { scripts })];
  const attempts = clients.flatMap((client) => KEYS.map(() => client.admit('quota', 20)));
  assert.equal((await Promise.all(attempts)).filter(Boolean).length, 20);
  await clients[0].script('FLUSH');
  assert.equal(await clients[0].admit('quota', 100), 1);
});

test('a blocked pop gets what a transaction pushes', async (t) => {
  const client = await emptied(t);
  const popped = connect(t).blpop(KEYS, 0);
  while (!(await client.info('clients')).includes('blocked_clients:1'));
  await client.multi().rpush(KEYS[9], 'first').lpush(KEYS[9], 'second').exec();
  assert.deepEqual(await popped, [KEYS[9], 'second']);
});

test('a subscriber hears messages in order, and again after it is disconnected', async (t) => {
  const [publisher, subscriber] = [connect(t), connect(t)];
  const messages = on(subscriber, 'message');
  await subscriber.subscribe(...KEYS);
  for (const round of ['before', 'after']) {
    while ((await publisher.pubsub('CHANNELS')).length < KEYS.length);
    const counts = await Promise.all(KEYS.map((channel) => publisher.publish(channel, round)));
    assert.deepEqual(counts, KEYS.map(() => 1));
    for (const channel of KEYS) {
      assert.deepEqual((await messages.next()).value, [channel, round]);
    }
    if (round === 'before') {
      const reconnected = new Promise((resolve) => subscriber.once('ready', resolve));
      assert.equal(await publisher.client('KILL', 'TYPE', 'pubsub'), 1);
      await reconnected;
    }
  }
});
