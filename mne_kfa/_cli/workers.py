"""Analyse recordings here, in several processes, or on a Dask cluster."""

import logging
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager

import joblib

from .._recording.checks import warn
from .analysis import Job, Outcome, analyse
from .messages import explain, missing_extra

CONNECT_SECONDS = 10.0
CRASHED = "Its process died, probably for lack of memory. Give each worker more memory."


def run_here(jobs: list[Job], n_jobs: int) -> Iterator[Outcome]:
    """Yield outcomes as they come. A recording that kills its process fails alone."""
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
                    yield Outcome(job.source.name, error=CRASHED)


def run_on_cluster(jobs: list[Job], address: str) -> Iterator[Outcome]:
    """Yield outcomes as they come. Dask gives a lost worker's jobs to the others."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise missing_extra("--scheduler", "dask") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address}. Check that it is running and that "
            "--scheduler gives its address, such as tcp://127.0.0.1:8786."
        ) from error
    with _without_error_logs(), client:
        if not client.nthreads():
            warn("The cluster has no workers yet. Waiting for them.")
        futures = {client.submit(analyse, job, pure=False): job.source.name for job in jobs}
        for future in as_completed(futures, loop=client.loop):
            name = futures.pop(future)  # Dask would redo a kept result if its worker died
            try:
                yield future.result()
            except KilledWorker:
                yield Outcome(name, error=CRASHED)
            except CancelledError:
                raise ValueError(
                    f"The scheduler at {address} went away. Start it and run the same command "
                    "again; finished recordings are kept."
                ) from None
            except Exception as error:  # the job's own errors come back as outcomes
                problem = f"The cluster could not run it. {explain(error)}"
                yield Outcome(name, error=problem)


@contextmanager
def _without_error_logs() -> Iterator[None]:
    """Keep Dask from logging a traceback for each lost connection."""
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
