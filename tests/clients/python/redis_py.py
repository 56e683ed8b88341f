"""redis-py, used as applications use it. The keys of each test are spread over the shards."""

import unittest
from concurrent.futures import ThreadPoolExecutor

import redis
from redis.cache import CacheConfig

from harness import PATIENCE_SECONDS, connect, wait_for

KEYS = [f"key:{number}" for number in range(16)]


def in_threads(work, count=4):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, range(count)))


class Case(unittest.TestCase):
    def setUp(self):
        self.client = self.connect()
        self.client.flushall()

    def connect(self, **options):
        client = connect(decode_responses=True, **options)
        self.addCleanup(client.close)
        return client


class Commands(Case):
    def test_a_session_is_stored_with_its_deadline(self):
        session = {"user": "7", "theme": "dark"}
        self.assertEqual(self.client.hset("session", mapping=session), 2)
        self.assertTrue(self.client.expire("session", 1000))
        self.assertEqual(self.client.hgetall("session"), session)
        self.assertIn(self.client.ttl("session"), range(900, 1001))

    def test_replies_of_every_shape_are_understood(self):
        self.client.zadd("ranking", {"a": 1.5, "b": 2})
        self.assertEqual(self.client.zscore("ranking", "a"), 1.5)
        self.client.sadd("tags", "x", "y")
        self.assertEqual(set(self.client.smembers("tags")), {"x", "y"})
        self.assertIsNone(self.client.get("missing"))
        self.assertEqual(self.client.info("keyspace")["db0"]["keys"], 2)
        self.assertEqual(sorted(self.client.scan_iter(count=1)), ["ranking", "tags"])

    def test_a_pipeline_answers_in_order(self):
        pipeline = self.client.pipeline(transaction=False)
        for key in KEYS * 50:
            pipeline.incr(key)
        self.assertEqual(pipeline.execute(), [lap + 1 for lap in range(50) for _ in KEYS])


class Transactions(Case):
    def test_a_failing_command_does_not_stop_the_others(self):
        pipeline = self.client.pipeline().set("a", "text").incr("a").set("b", 1).mget("a", "b")
        first, second, *rest = pipeline.execute(raise_on_error=False)
        self.assertIsInstance(second, redis.ResponseError)
        self.assertEqual([first, *rest], [True, True, ["text", "1"]])

    def test_a_malformed_command_discards_them_all(self):
        with self.assertRaisesRegex(redis.ResponseError, "wrong number of arguments"):
            self.client.pipeline().set("a", 1).execute_command("GET").execute()
        self.assertIsNone(self.client.get("a"))

    def test_a_write_to_any_watched_key_aborts(self):
        for key in KEYS:
            with self.client.pipeline() as pipeline, self.assertRaises(redis.WatchError):
                pipeline.watch(*KEYS)
                self.client.incr(key)
                pipeline.multi()
                pipeline.set("result", 1).execute()
        self.assertIsNone(self.client.get("result"))

    def test_optimistic_retries_lose_no_update(self):
        def increment(pipeline):
            values = pipeline.mget(KEYS)
            pipeline.multi()
            for key, value in zip(KEYS, values):
                pipeline.set(key, int(value or 0) + 1)

        in_threads(lambda _: [self.client.transaction(increment, *KEYS) for _ in range(10)])
        self.assertEqual(self.client.mget(KEYS), ["40"] * len(KEYS))


class Scripts(Case):
    def test_a_script_is_loaded_again_after_a_flush(self):
        add = self.client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
        self.assertEqual(add(["sum"], [2]), 2)
        self.client.script_flush()
        self.assertEqual(add(["sum"], [3]), 5)
        self.client.script_flush()
        pipeline = self.client.pipeline()
        add(["sum"], [4], client=pipeline)
        self.assertEqual(pipeline.get("sum").execute(), [9, "9"])

    def test_a_function_is_there_for_other_connections(self):
        source = "redis.register_function('total', function(keys) return #keys end)"
        self.assertEqual(self.client.function_load(f"#!lua name=sums\n{source}"), "sums")
        self.assertEqual(self.connect().fcall("total", len(KEYS), *KEYS), len(KEYS))

    def test_a_lock_has_one_owner(self):
        lock, rival = (self.client.lock("lock", timeout=100) for _ in range(2))
        self.assertTrue(lock.acquire(blocking=False))
        self.assertFalse(rival.acquire(blocking=False))
        lock.extend(100)
        self.assertGreater(self.client.ttl("lock"), 100)
        self.client.delete("lock")
        self.assertTrue(rival.acquire(blocking=False))
        self.assertRaises(redis.exceptions.LockNotOwnedError, lock.release)
        rival.release()
        self.assertFalse(rival.locked())

    def test_a_lock_protects_a_counter(self):
        def count(_):
            for _ in range(20):
                with self.client.lock("lock", sleep=0.001, blocking_timeout=PATIENCE_SECONDS):
                    self.client.set("count", int(self.client.get("count") or 0) + 1)

        in_threads(count)
        self.assertEqual(self.client.get("count"), "80")


class Messages(Case):
    def setUp(self):
        super().setUp()
        self.listener = self.client.pubsub()
        self.addCleanup(self.listener.close)

    def receive(self):
        message = wait_for("a message", lambda: self.listener.get_message(timeout=1))
        return message["type"], message["channel"], message["data"]

    def test_messages_arrive_in_order(self):
        self.listener.subscribe("news")
        self.listener.psubscribe("key:*")
        self.assertEqual(self.receive(), ("subscribe", "news", 1))
        self.assertEqual(self.receive(), ("psubscribe", "key:*", 2))
        for key in KEYS:
            self.assertEqual([self.client.publish(name, key) for name in ("news", key)], [1, 1])
        for key in KEYS:
            self.assertEqual(self.receive(), ("message", "news", key))
            self.assertEqual(self.receive(), ("pmessage", key, key))
        self.listener.unsubscribe("news")
        self.assertEqual(self.receive(), ("unsubscribe", "news", 1))
        self.assertEqual(self.client.publish("news", "unheard"), 0)

    def test_an_expiry_is_announced(self):
        channel = "__keyevent@0__:expired"
        self.client.config_set("notify-keyspace-events", "Ex")
        self.addCleanup(self.client.config_set, "notify-keyspace-events", "")
        self.listener.subscribe(channel)
        self.assertEqual(self.receive(), ("subscribe", channel, 1))
        self.client.set("brief", 1, px=10)
        self.assertEqual(self.receive(), ("message", channel, "brief"))


class Caching(Case):
    """Needs RESP3."""

    def setUp(self):
        super().setUp()
        self.cached = self.connect(cache_config=CacheConfig())
        self.client.mset(dict.fromkeys(KEYS, "old"))
        self.assertEqual(self.values(), {"old"})

    def values(self):
        return {self.cached.get(key) for key in KEYS}

    def test_a_second_read_stays_in_the_client(self):
        hits = self.client.info("stats")["keyspace_hits"]
        self.assertGreaterEqual(hits, len(KEYS))
        self.assertEqual(self.values(), {"old"})
        self.assertEqual(self.client.info("stats")["keyspace_hits"], hits)

    def test_a_write_by_another_client_invalidates(self):
        self.client.mset(dict.fromkeys(KEYS, "new"))
        wait_for("the new values", lambda: self.values() == {"new"})

    def test_an_expiry_invalidates(self):
        self.client.set("brief", "here", px=300)
        self.cached.get("brief")
        wait_for("the key to go", lambda: self.cached.get("brief") is None)

    def test_a_flush_invalidates(self):
        self.client.flushall()
        wait_for("the keys to go", lambda: self.values() == {None})


if __name__ == "__main__":
    unittest.main()
