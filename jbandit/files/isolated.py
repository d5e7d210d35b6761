"""MATLAB files are decoded in a child process, because a damaged one can crash or hang SciPy's and HDF5's C code.

The child answers with one line of JSON that lists the variables, then their arrays in .npy format.
"""

import contextlib
import io
import json
import math
import os
import subprocess
import sys
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jbandit.errors import InputError
from jbandit.files import limits
from jbandit.files.variables import Contents, Variable, damaged, decoding, stored, too_large

_MEMORY = 2 * 2**30
_SECONDS, _SECONDS_PER_MB = 30, 0.5
_STARTED = b"started\n"


def read_isolated(path: Path) -> Contents:
    answer = io.BytesIO(ask_child(path))
    listing = json.loads(answer.readline())
    if isinstance(listing, str):
        raise InputError(listing)
    contents = Contents(path)
    for name, kind, problem in listing:
        array = None if problem else np.lib.format.read_array(answer, allow_pickle=False)
        contents.add(name, Variable(kind, problem=problem) if array is None else stored(array))
    return contents


def ask_child(path: Path) -> bytes:
    # -P keeps the user's folder, which may hold any .py file, off the child's path.
    command = [sys.executable, "-P", "-c", "from jbandit.files.isolated import main; main()", str(path)]
    search = [*filter(None, sys.path), str(Path(__file__).parents[2])]
    settings = {"PYTHONPATH": os.pathsep.join(search), "OPENBLAS_NUM_THREADS": "1", "HDF5_PLUGIN_PRELOAD": "::"}
    seconds = _SECONDS + _SECONDS_PER_MB * path.stat().st_size / 2**20
    try:
        child = subprocess.run(
            command, env=os.environ | settings, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        raise damaged(path, f"reading it did not end in {seconds:.0f} s") from None
    _, started, answer = child.stdout.partition(_STARTED)
    if not started:
        raise RuntimeError(f"Python could not start to read {path}: {child.stderr.decode(errors='replace')}")
    if child.returncode:
        raise damaged(path, "it crashed the library that reads it")
    return answer


def main() -> None:
    sys.stdout.buffer.write(_STARTED)
    sys.stdout.buffer.flush()
    restrict()
    answer(Path(sys.argv[1]), sys.stdout.buffer)


def restrict() -> None:
    """Make the allocations that a damaged size asks for fail at once, and leave no core file behind."""
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system has these limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY, _MEMORY))


def answer(path: Path, out: BinaryIO) -> None:
    try:
        with decoding(path):
            variables = _loaded(_decode(path))
    except InputError as error:
        out.write(json.dumps(str(error)).encode() + b"\n")
        return
    out.write(json.dumps([(name, item.kind, item.problem) for name, item in variables.items()]).encode() + b"\n")
    for variable in variables.values():
        if variable.load:
            buffer = io.BytesIO()  # NumPy asks a real file for its position, which a pipe does not have
            np.lib.format.write_array(buffer, variable.load(), allow_pickle=False)
            out.write(buffer.getbuffer())


def _decode(path: Path) -> Contents:
    if limits.read_bytes(path, 516)[512:] == b"\x89HDF":
        from jbandit.files.matlab_hdf5 import read_matlab_hdf5

        return read_matlab_hdf5(path)
    from jbandit.files.matlab import read_matlab

    return read_matlab(path)


def _loaded(contents: Contents) -> dict[str, Variable]:
    """Smallest first, so that a large log saved beside the plant does not use up the limit."""
    variables, room = dict(contents.variables), limits.MAX_NUMBERS
    for name, variable in sorted(variables.items(), key=lambda item: math.prod(item[1].shape)):
        if variable.load:
            room -= math.prod(variable.shape)
            variables[name] = stored(np.asarray(variable.load())) if room >= 0 else too_large(variable.kind)
    return variables
