"""Analyse recordings here, in several processes, or on a Dask cluster."""

import logging
import time
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import ExitStack, suppress
from typing import Any

from .._report.summary import Outcome
from .analysis import analyse
from .job import Job
from .messages import explain, is_full, say

CONNECT_SECONDS = 10.0
POLL_SECONDS = 2.0  # between looks at whether the cluster still has workers
REMINDER_SECONDS = 60.0
CRASHED = "Its process died, probably for lack of memory. Give each worker more memory."


def run_here(jobs: list[Job], n_jobs: int) -> Generator[Outcome, None, None]:
    """Yield outcomes as they come. A recording that kills its process fails alone."""
    if n_jobs == 1 or len(jobs) == 1:
        yield from map(analyse, jobs)
        return
    import joblib

    n_jobs = min(joblib.effective_n_jobs(n_jobs), len(jobs))
    pending = {job.source.name: job for job in jobs}

    def attempt(batch: list[Job]) -> Iterator[Outcome]:
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
        for outcome in parallel(map(joblib.delayed(analyse), batch)):
            del pending[outcome.name]
            yield outcome

    while pending:
        try:
            yield from attempt(list(pending.values()))
        except BrokenExecutor:
            # Any job under way may be to blame, so each is tried on its own.
            for job in list(pending.values())[:n_jobs]:
                try:
                    yield from attempt([job])
                except BrokenExecutor:
                    del pending[job.source.name]
                    yield job.outcome(error=CRASHED)


def run_on_cluster(jobs: list[Job], address: str) -> Generator[Outcome, None, None]:
    """Yield outcomes as they come. Dask gives a lost worker's jobs to the others."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        remedy = 'In a clone of mne-kfa: python -m pip install ".[dask]"'
        raise ValueError(f"--scheduler needs the dask extra. {remedy}") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address}. Check that it is running and that "
            "--scheduler gives its address, such as tcp://127.0.0.1:8786."
        ) from error
    with ExitStack() as stack:
        logging.disable(logging.ERROR)  # or Dask logs a traceback for each lost connection
        stack.callback(logging.disable, logging.NOTSET)
        stack.enter_context(client)
        futures = {client.submit(analyse, job, pure=False): job for job in jobs}
        for future in _as_they_finish(client, list(futures), address):
            job = futures.pop(future)  # Dask would redo a kept result if its worker died
            try:
                yield future.result()
            except KilledWorker:
                yield job.outcome(error=CRASHED)
            except CancelledError:
                raise ValueError(
                    f"The scheduler at {address} went away. Start it and run the same command "
                    "again; finished recordings are kept."
                ) from None
            except Exception as error:  # the job's own errors come back as outcomes
                if is_full(error):
                    raise
                yield job.outcome(error=f"The cluster could not run it. {explain(error)}")


def _as_they_finish(client: Any, futures: list[Any], address: str) -> Iterator[Any]:
    """Yield each future when it is done, and say so while no worker is there to do it."""
    from distributed import wait

    said = -REMINDER_SECONDS + time.monotonic()
    while futures:
        with client.as_current(), suppress(TimeoutError, CancelledError):
            wait(futures, POLL_SECONDS, "FIRST_COMPLETED")
        if done := next((future for future in futures if future.done()), None):
            futures.remove(done)
            yield done
        elif time.monotonic() - said >= REMINDER_SECONDS and _has_no_workers(client):
            said = time.monotonic()
            say(
                f"Waiting for a worker: the cluster at {address} has none, and {len(futures)} of "
                "the recordings are still to do. Start one with 'dask worker ADDRESS', or stop "
                "with Ctrl-C; finished recordings are kept.",
                problem=True,
            )


def _has_no_workers(client: Any) -> bool:
    try:
        return client.status == "running" and not client.nthreads()
    except OSError:  # the scheduler is gone too, and the futures will say so
        return False
