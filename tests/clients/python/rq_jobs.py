"""RQ: jobs with results, dependencies, delays and retries, run by workers in other processes."""

import multiprocessing
import unittest
from datetime import datetime, timedelta, timezone

from rq import Queue, Retry, Worker, get_current_job
from rq.job import JobStatus
from rq.scheduler import RQScheduler

from harness import connect, wait_for


def record(name):
    return get_current_job().connection.rpush("order", name)


def succeed_at(attempt):
    job = get_current_job()
    if job.connection.incr(f"attempts:{job.id}") < attempt:
        raise RuntimeError("not yet")
    return attempt


def work():
    Worker(["jobs"], connection=connect()).work(logging_level="CRITICAL")


def schedule():
    scheduler = RQScheduler(["jobs"], connection=connect(), logging_level="CRITICAL")
    scheduler.acquire_locks()
    scheduler.work()


class Jobs(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.client = connect()
        cls.queue = Queue("jobs", connection=cls.client)
        for role in (work, work, schedule):
            process = multiprocessing.Process(target=role)
            process.start()
            cls.addClassCleanup(process.kill)
        wait_for("the workers", lambda: Worker.count(connection=cls.client) == 2)

    def setUp(self):
        self.client.delete("order")

    def finish(self, job, status=JobStatus.FINISHED):
        wait_for(f"{job.description} to be {status}", lambda: job.get_status() == status)
        return job

    def test_each_job_runs_once(self):
        jobs = [self.queue.enqueue("rq_jobs.record", number) for number in range(10)]
        lengths = [self.finish(job).return_value() for job in jobs]
        self.assertEqual(sorted(lengths), list(range(1, 11)))
        self.assertEqual(sorted(map(int, self.client.lrange("order", 0, -1))), list(range(10)))

    def test_a_job_waits_for_a_delayed_one_that_it_depends_on(self):
        due = datetime.now(timezone.utc).replace(microsecond=0) + timedelta(seconds=2)
        delayed = self.queue.enqueue_at(due, "rq_jobs.record", "delayed")
        self.finish(self.queue.enqueue("rq_jobs.record", "dependent", depends_on=delayed))
        self.assertEqual(self.client.lrange("order", 0, -1), [b"delayed", b"dependent"])
        delayed.refresh()
        self.assertGreaterEqual(delayed.started_at, due)

    def test_a_job_is_retried_until_it_succeeds(self):
        job = self.queue.enqueue("rq_jobs.succeed_at", 3, retry=Retry(max=5))
        self.assertEqual(self.finish(job).return_value(), 3)
        self.assertEqual(self.client.get(f"attempts:{job.id}"), b"3")

    def test_a_job_fails_when_its_retries_run_out(self):
        job = self.queue.enqueue("rq_jobs.succeed_at", 9, retry=Retry(max=1))
        wait_for("the failure", lambda: job in self.queue.failed_job_registry)
        self.assertIn("not yet", job.latest_result().exc_string)
        self.assertEqual(self.client.get(f"attempts:{job.id}"), b"2")


if __name__ == "__main__":
    unittest.main()
