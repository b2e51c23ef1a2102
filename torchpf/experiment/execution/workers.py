"""Grid points on this machine: one after another, or in several processes."""

import dataclasses
import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Sequence
from multiprocessing.connection import Connection, wait

import torch

from torchpf.experiment.execution.job import Job, attempt, record_failure


def in_turn(jobs: Sequence[Job], progress: bool | None) -> Generator[Job, None, None]:
    for job in jobs:
        attempt(dataclasses.replace(job, progress=progress))
        yield job


def in_processes(jobs: Sequence[Job], count: int) -> Generator[Job, None, None]:
    """Yield each job as it ends. A worker that dies fails only its own point.

    A `ProcessPoolExecutor` would fail every point then, and cannot tie a worker to a device.
    """
    waiting, count = list(reversed(jobs)), min(count, len(jobs))
    threads = max(1, torch.get_num_threads() // max(count, 1))
    idle = [_Worker(number, threads) for number in range(count)]
    workers, busy = list(idle), dict[object, tuple[_Worker, Job]]()
    try:
        while waiting or busy:
            while waiting and idle:
                worker, job = idle.pop(), waiting.pop()
                busy[worker.send(job)] = worker, job
            for connection in wait([worker.connection for worker, _ in busy.values()]):
                worker, job = busy.pop(connection)
                worker.collect(job)
                idle.append(worker)
                yield job
    finally:
        for worker in workers:
            worker.stop()


def device_for(requested: str | None, number: int, gpus: int) -> str | None:
    """Workers take the GPUs in turn, when the configuration asks for just "cuda"."""
    return f"cuda:{number % gpus}" if requested == "cuda" and gpus else requested


class _Worker:
    def __init__(self, number: int, threads: int) -> None:
        self.number, self.threads = number, threads
        self.process: multiprocessing.process.BaseProcess | None = None

    def send(self, job: Job) -> Connection:
        if self.process is None or not self.process.is_alive():
            context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
            self.connection, child_end = context.Pipe()
            self.process = context.Process(target=_serve, args=(child_end, self.threads))
            self.process.start()
            child_end.close()
        if device := device_for(job.config.get("device"), self.number, torch.cuda.device_count()):
            job = dataclasses.replace(job, config=job.config | {"device": device})
        self.connection.send(job)
        return self.connection

    def collect(self, job: Job) -> None:
        assert self.process is not None
        try:
            error = self.connection.recv()
        except (EOFError, ConnectionError):
            self.process.join()
            code = self.process.exitcode or 0
            hint = (
                "It was killed, perhaps for lack of memory"
                if code < 0
                else 'A script must call sweep under `if __name__ == "__main__":`'
            )
            record_failure(job, ChildProcessError(f"its worker ended with code {code}. {hint}"))
        else:
            if error is not None:
                raise error

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()  # safe, because files are written atomically
            self.process.join()
            self.connection.close()


def _serve(connection: Connection, threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops its workers
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    torch.set_num_threads(threads)
    while True:
        try:
            attempt(connection.recv())
            connection.send(None)
        except EOFError:
            return
        except OSError as error:  # not even the failure could be written
            connection.send(error)


def _exit_with_parent() -> None:
    """Exit when the parent dies, or this worker could write into a restarted sweep's folder."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
