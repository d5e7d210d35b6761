"""NumPy's .npy and .npz. Headers are read first, so nothing is unpickled and nothing too large is allocated."""

import io
import math
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from jbandit.errors import InputError
from jbandit.files import limits
from jbandit.files.variables import Contents, decoding, numeric, other, too_large

_MAX_HEADER = 2**14


def read_npy(path: Path) -> Contents:
    contents = Contents(path)
    with decoding(path):
        _add(contents, path.stem, partial(io.BytesIO, limits.read_bytes(path)))
    return contents


def read_npz(path: Path) -> Contents:
    contents = Contents(path)
    with decoding(path):
        archive = zipfile.ZipFile(io.BytesIO(limits.read_bytes(path)))
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(f"{path} is a spreadsheet or a zip archive. Save the sheet as CSV, or unpack the archive.")
        for member in members:
            # zipfile inflates the other methods without a bound, and NumPy never writes them.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{path} is not compressed as NumPy does it. Save it again with numpy.savez.")
            _add(contents, member.filename.removesuffix(".npy"), partial(archive.open, member))
    return contents


def _add(contents: Contents, name: str, open_array: Callable[[], IO[bytes]]) -> None:
    with open_array() as file:
        head = io.BytesIO(file.read(_MAX_HEADER))
    first_version = np.lib.format.read_magic(head) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):
        shape, _, dtype = read_header(head)

    def load(field: str | None = None) -> np.ndarray:
        with open_array() as file, warnings.catch_warnings(action="ignore"):
            value = np.lib.format.read_array(file, allow_pickle=False)
            # Reading to the end also makes zipfile check its checksum.
            if file.read(1):
                raise ValueError("there is more data than the header says")
        return value if field is None else value[field]

    if dtype.hasobject:
        contents.add(name, other("pickled Python objects, which are never loaded"))
    elif math.prod(shape) * dtype.itemsize > limits.MAX_BYTES:
        contents.add(name, too_large("x".join(map(str, shape))))
    elif dtype.names:
        contents.add(name, other("struct"))
        for field in dtype.names:
            is_numeric = dtype[field].kind in "biufc"
            contents.add(f"{name}.{field}", numeric(shape, partial(load, field)) if is_numeric else other("text"))
    else:
        contents.add(name, numeric(shape, load) if dtype.kind in "biufc" else other("text"))
