"""Grid points on a Dask cluster. All files pass through the client, so no disk is shared."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import sys
import tempfile
import threading
import uuid
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from torchpf.experiment.execution.job import Job, attempt, record_failure
from torchpf.experiment.execution.workers import device_for
from torchpf.experiment.output import layout
from torchpf.run.monitor import FLUSH_SECONDS
from torchpf.support.files import write_file

# Points cannot share a process: warning filters, plot styles, CPU time and the compiler are global.
ONE_POINT_AT_A_TIME = threading.Lock()


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            'a scheduler needs Dask: run `pip install "dask[distributed]"`'
        ) from error
    if isinstance(scheduler, Client):
        yield scheduler
        return
    try:
        client = Client(scheduler, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        yield client


def on_cluster(jobs: Sequence[Job], client: Any) -> Generator[Job, None, None]:
    """Yield each job as it ends. Dask starts a point again elsewhere if its worker is lost."""
    from distributed import as_completed

    topic, lock = f"torchpf-{uuid.uuid4().hex}", threading.Lock()
    running = dict(enumerate(jobs))

    def receive(event: tuple[float, Any]) -> None:
        number, name, offset, content = event[1]
        with lock:
            if number in running:
                _append(running[number].folder, Path(name).name, offset, content)

    sources = functools.cache(_own_sources)
    payloads = [_Payload(job, sources(job.config.get("import_from"))) for job in jobs]
    client.subscribe_topic(topic, receive)
    # As tasks, not scattered, so that the scheduler can supply them again to a new worker.
    data = {
        path: client.submit(bytes, path.read_bytes(), pure=False)
        for path in {job.input for job in jobs}
    }
    futures = {
        client.submit(_work, payload, data[payload.job.input], topic, number, pure=False): number
        for number, payload in enumerate(payloads)
    }
    try:
        for future in as_completed(list(futures), loop=client.loop):
            with lock:
                job = running.pop(futures.pop(future))
            try:
                files = future.result()
            except Exception as error:
                record_failure(job, error)
            else:
                _unpack(job.folder, files)
            future.release()
            yield job
    finally:
        running.clear()
        client.unsubscribe_topic(topic)
        client.cancel([*futures, *data.values()])


class _Payload:
    """A job with the user's own modules. It is no dataclass, as Dask searches those for tasks."""

    def __init__(self, job: Job, modules: dict[str, bytes]) -> None:
        self.job, self.modules = job, modules

    def local_job(self, storage: Path) -> Job:
        """The job, set to import from copies in `storage` if this machine lacks the originals."""
        home = self.job.config.get("import_from", "")
        originals = {Path(home, name): code for name, code in self.modules.items()}
        if all(path.is_file() and path.read_bytes() == code for path, code in originals.items()):
            return self.job
        folder = storage / hashlib.sha256(repr(self.modules).encode()).hexdigest()[:16]
        for name, code in self.modules.items():
            write_file(folder / name, code)
        return dataclasses.replace(self.job, config=self.job.config | {"import_from": str(folder)})


def _own_sources(folder: str | None) -> dict[str, bytes]:
    """The source, by relative path, of each module that was imported from the user's folder."""
    sources = {}
    for name, module in list(sys.modules.items()) if folder else ():
        path = Path(getattr(module, "__dict__", {}).get("__file__") or "")
        if path.suffix == ".py" and path.is_relative_to(str(folder)) and path.is_file():
            relative = path.relative_to(str(folder))
            top = relative.parts[0].removesuffix(".py")
            if name.startswith(top) and top != "torchpf":  # skip a virtual environment there
                sources[relative.as_posix()] = path.read_bytes()
    return sources


def _work(payload: _Payload, data: bytes, topic: str, number: int) -> dict[str, bytes]:
    """Run one job on a worker, stream its event files to the client, and return all its files."""
    from distributed import get_worker

    worker, ended = get_worker(), threading.Event()
    job = payload.local_job(Path(worker.local_directory))
    if job.config.get("device") == "cuda" and (gpus := torch.cuda.device_count()) > 1:
        device = device_for("cuda", place_among_neighbours(), gpus)
        job = dataclasses.replace(job, config=job.config | {"device": device})
    with ONE_POINT_AT_A_TIME, tempfile.TemporaryDirectory(dir=worker.local_directory) as scratch:
        folder, source = Path(scratch, "point"), Path(scratch, "input.pt")
        source.write_bytes(data)

        def relay() -> None:
            sent: dict[Path, int] = {}
            while not ended.wait(FLUSH_SECONDS):
                for path in folder.glob(layout.EVENTS):
                    offset = sent.get(path, 0)
                    if content := path.read_bytes()[offset:]:
                        worker.log_event(topic, (number, path.name, offset, content))
                        sent[path] = offset + len(content)

        relaying = threading.Thread(target=relay, daemon=True)
        relaying.start()
        try:
            attempt(
                dataclasses.replace(
                    job, folder=folder, input=source, out=Path(scratch), checkpoint=False
                )
            )
        finally:
            ended.set()
            relaying.join()
        files = [path for path in folder.rglob("*") if path.is_file() and not path.is_symlink()]
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def place_among_neighbours() -> int:
    """This worker's number among those of its machine that see the same GPUs."""
    from distributed import get_client, get_worker
    from distributed.comm import get_address_host

    client, own = get_client(), get_worker().address
    near = [each for each in client.nthreads() if get_address_host(each) == get_address_host(own)]
    # dask-cuda, and some launchers, give each worker a GPU of its own through this variable.
    visible = client.run(os.getenv, "CUDA_VISIBLE_DEVICES", workers=near, on_error="ignore")
    mine = os.getenv("CUDA_VISIBLE_DEVICES")
    return sum(address < own and seen == mine for address, seen in visible.items())


def _append(folder: Path, name: str, offset: int, content: bytes) -> None:
    """Append a streamed piece of an event file, unless an earlier piece is missing."""
    if offset == 0:  # a new attempt, whose curves take the place of any earlier ones
        folder.mkdir(parents=True, exist_ok=True)
        layout.remove_events(folder)
    with (folder / name).open("ab") as file:
        if file.tell() == offset:
            file.write(content)


def _unpack(folder: Path, files: dict[str, bytes]) -> None:
    """Write the files that a worker returned. The summary marks the end, so it goes last."""
    layout.remove_events(folder, but=files)
    for name in sorted(files, key=lambda name: name == layout.SUMMARY):
        path = folder / name
        if path.match(layout.EVENTS) and path.exists():  # TensorBoard is following this very file
            with path.open("r+b") as file:
                file.write(files[name])
        else:
            write_file(path, files[name])
    if layout.RESULT in files:
        (folder / layout.CHECKPOINT).unlink(missing_ok=True)
