"""Tiles on Dask workers. They need no shared disk: a turn carries its state there and back."""

import contextlib
import logging
import multiprocessing
import os
import signal
import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any

from jbandit.controllers.protocol import Controller
from jbandit.errors import InputError
from jbandit.execution import parcel, pools
from jbandit.execution.cache import use_compilation_cache
from jbandit.execution.fingerprint import code_version
from jbandit.execution.machine import Machine, this_machine
from jbandit.execution.tiles import Chunk, Tile, play
from jbandit.problem.problem import Problem

CONNECT_SECONDS = 15
INLINE_BYTES = 2**17  # a larger problem, such as one with a long trace, is sent once and not with every turn
TURNS_PER_SECOND = 50  # on a large cluster turns get longer, so that the scheduler and the client keep up

_LOCAL_SETTINGS = {
    # Forking after JAX has started can hang.
    "distributed.worker.multiprocessing-method": "spawn",
    # Dask gives up on a dead worker after 15 s, which a busy machine may need to start the next one.
    "distributed.deploy.lost-worker-timeout": "10 minutes",
}
_LOST = "The Dask scheduler was lost, or cancelled the work. Run the same command to carry on."
_log = logging.getLogger("jbandit")


@contextlib.contextmanager
def connect(workers: int | None = None, scheduler: str | None = None) -> Iterator[Any]:
    """A client for `workers` new processes on loopback, or for the running `scheduler`. With neither, None."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers or --scheduler, not both.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}.")
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError(
            "--workers and --scheduler need Dask. Install jbandit with its extra `cluster`, "
            'or run: pip install "dask[distributed]"'
        ) from None
    with contextlib.ExitStack() as stack:
        if workers is not None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            cluster = stack.enter_context(distributed.LocalCluster(n_workers=workers, **_local_options()))
            yield stack.enter_context(distributed.Client(cluster, set_as_default=False))
            return
        _require_certificates(str(scheduler))
        try:
            client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"--scheduler: cannot reach {scheduler} ({error}). Give the address that `dask scheduler` prints."
            ) from error
        yield stack.enter_context(client)


def _require_certificates(scheduler: str) -> None:
    """Without both a certificate and its authority's, Dask makes no TLS context and then fails on that."""
    import dask
    import distributed

    encrypted = scheduler.lower().startswith(("tls://", "wss://"))
    if dask.config.get("distributed.comm.require-encryption") and "://" in scheduler and not encrypted:
        raise InputError(
            f"--scheduler: Dask's distributed.comm.require-encryption is on, but {scheduler} is not tls://."
        )
    files = {key: dask.config.get(f"distributed.comm.tls.{key}") for key in ("ca-file", "client.cert", "client.key")}
    missing = [key for key, file in files.items() if not file]
    if encrypted and set(missing) - {"client.key"} and not dask.config.get("distributed.client.security-loader", None):
        names = [f"distributed.comm.tls.{key}" for key in missing]
        variable = "DASK_" + names[0].upper().replace(".", "__").replace("-", "_")
        raise InputError(
            f"--scheduler: {scheduler} needs certificates, and Dask's settings lack {', '.join(names)}. Give their "
            f"paths in Dask's configuration, or in variables such as {variable}. The key may be in the certificate."
        )
    try:
        distributed.Security().get_connection_args("client")
    except (OSError, ValueError) as error:
        given = ", ".join(f"{key} = {_path(file)}" for key, file in files.items() if file)
        raise InputError(f"--scheduler: Dask cannot use distributed.comm.tls ({given}): {error}") from None


def _path(setting: str) -> str:
    """A setting of several lines is the key itself, which no message may show."""
    return "(inline)" if "\n" in setting else setting


def _local_options() -> dict[str, Any]:
    return {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        # Without a dashboard Dask still serves health checks, by default on the fixed port 8787.
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "threads_per_worker": 1,
        "memory_limit": 0,
        "silence_logs": logging.ERROR,
        "preload": ["jbandit.study.cluster"],
    }


def dask_setup(worker: Any) -> None:
    """Dask calls this when a worker starts with `--preload jbandit.study.cluster`."""
    # Workers on one machine may share a GPU, and JAX would give most of it to the first.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Ctrl-C reaches every process of the terminal. The parent closes its workers in good order.
    if multiprocessing.parent_process() is not None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    use_compilation_cache()


class Workers:
    """The `Pool` of a Dask client."""

    def __init__(self, client: Any, problem: Problem, controllers: Sequence[Controller]) -> None:
        if not client.nthreads():
            _log.warning("The Dask scheduler has no workers yet. Waiting for one.")
        self._client = client
        self._tasks: dict[Future[Any], Any] = {}
        self._first = client.submit(_describe, code_version(), pure=False).result()
        self._machine, self._counted = self._first, -float("inf")
        self._parcel: Any = parcel.pack((problem, list(controllers)))
        if len(self._parcel) > INLINE_BYTES:
            # Dask would advise scattering, but scattered data dies with its worker. A task is computed again.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._parcel = client.submit(bytes, self._parcel, key=f"jbandit-parcel-{uuid.uuid4().hex}")

    def machine(self) -> Machine:
        """Workers come and go, so they are counted again every few seconds."""
        if time.monotonic() - self._counted > 5 and self._client.status == "running":
            threads, self._counted = self._client.nthreads(), time.monotonic()
            devices = 1 if self._first.platform == "cpu" else max(1, len(threads))
            self._machine = self._first._replace(devices=devices, slots=max(1, sum(threads.values())))
        return self._machine

    def submit(self, tile: Tile, chunk: Chunk, pace: int) -> Future[tuple[Chunk, int]]:
        seconds = pools.TURN_SECONDS * max(1, self._machine.slots / TURNS_PER_SECOND)
        turn = _Turn(code_version(), tile, chunk, pace, seconds)
        if self._client.status != "running":
            raise InputError(_LOST)
        # Dask's own executor takes a result for an error if the worker dies just after sending it.
        ended: Future[Any] = Future()
        self._tasks[ended] = self._client.submit(_take, turn, self._parcel, pure=False)
        self._tasks[ended].add_done_callback(lambda task: ended.set_result(None))
        return ended

    def result(self, turn: Future[tuple[Chunk, int]]) -> tuple[Chunk, int]:
        from distributed import KilledWorker

        if self._client.status != "running":
            raise InputError(_LOST)
        try:
            return self._tasks.pop(turn).result()
        except KilledWorker as error:
            raise InputError(
                "Several Dask workers in a row died on the same seeds. See their logs, and check their memory. "
                "Then run the same command to carry on."
            ) from error
        except CancelledError as error:
            raise InputError(_LOST) from error

    def close(self) -> None:
        self._parcel = None
        if self._client.status == "running":
            self._client.cancel(list(self._tasks.values()))
        self._tasks.clear()


class _Turn:
    """No tuple, because Dask searches those for tasks and keys."""

    def __init__(self, version: str, tile: Tile, chunk: Chunk, pace: int, seconds: float) -> None:
        self.version, self.tile, self.chunk, self.pace, self.seconds = version, tile, chunk, pace, seconds


def _take(turn: _Turn, packed: bytes) -> tuple[Chunk, int]:
    _require_version(turn.version)
    problem, controllers = parcel.unpack(packed)
    return play(problem, controllers[turn.tile.controller], turn.tile, turn.chunk, turn.pace, turn.seconds)


def _describe(version: str) -> Machine:
    _require_version(version)
    return this_machine()


def _require_version(version: str) -> None:
    if version != code_version():
        raise InputError(
            "A Dask worker has another version of jbandit or JAX, so its numbers could differ. "
            "Install the same versions on every machine, and restart the workers."
        )
