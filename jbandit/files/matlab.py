"""MATLAB files up to v7, through SciPy. It can crash on a damaged file, so call this through isolated.py."""

import io
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque, varmats_from_mat

from jbandit.errors import InputError
from jbandit.files import limits
from jbandit.files.variables import Contents, numeric, opaque, other, stored

_HEADER = 128
_COMPRESSED = 15


def read_matlab(path: Path) -> Contents:
    data = limits.read_bytes(path)
    parts: list[Any] = [io.BytesIO(data)]
    if 0 not in data[:4]:  # v4 has no header and no compression
        _require_small_when_inflated(path, data)
        # One variable at a time: SciPy may give every object the same name, and would keep only the last.
        parts = [part for name, part in varmats_from_mat(parts[0]) if name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Otherwise SciPy returns numbers from a format that it does not know, with only a warning.
        warnings.filterwarnings("error", message="We do not support byte ordering")
        loaded = [item for part in parts for item in scipy.io.loadmat(part).items()]
    contents = Contents(path)
    for name, value in loaded:
        if not name.startswith("__"):
            _add(contents, name, value, 0)
    return contents


def _require_small_when_inflated(path: Path, data: bytes) -> None:
    """The sizes in the file may lie, so inflate each variable piece by piece and only count."""
    order = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    position, total = _HEADER, 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        start, position = position + 8, position + 8 + size
        if kind != _COMPRESSED:
            continue
        inflater, end = zlib.decompressobj(), min(position, len(data))
        for piece in range(start, end, 4096):  # which inflates to 4 MB at most
            total += len(inflater.decompress(data[piece : min(piece + 4096, end)]))
            if total > limits.MAX_BYTES:
                raise InputError(
                    f"{path} takes over {limits.MAX_BYTES / 2**20:g} MB once decompressed, which is the limit. "
                    "Save only the variables that you need."
                )
            if inflater.eof:
                break


def _add(contents: Contents, name: str, value: Any, depth: int) -> None:
    if hasattr(value, "toarray"):  # sparse
        contents.add(name, numeric(value.shape, lambda: dense(value)), depth)
    elif isinstance(value, MatlabOpaque):
        name, class_name = _identify(name, value)
        contents.add(name, opaque(name, class_name), depth)
    elif isinstance(value, MatlabFunction) or not isinstance(value, np.ndarray):
        contents.add(name, other("function" if isinstance(value, MatlabFunction) else "unreadable"), depth)
    elif value.dtype.names and value.size == 1:
        kind = f"{value.classname} object" if isinstance(value, MatlabObject) else "struct"
        contents.add(name, other(kind), depth)
        for field in value.dtype.names:
            _add(contents, f"{name}.{field}", value[field].flat[0], depth + 1)
    elif value.dtype.kind in "biufc":
        contents.add(name, stored(value), depth)
    else:
        contents.add(name, other({"U": "text", "V": "struct array"}.get(value.dtype.kind, "cell array")), depth)


def _identify(name: str, value: Any) -> tuple[str, str]:
    """The name and class of an object. Some versions of SciPy file it under "None" and keep its name inside."""
    record = value.flat[0]
    texts = [item.decode("latin-1") if isinstance(item, bytes) else item for item in record]
    if value.dtype.names[0] == "s0":
        return texts[0] or name, str(texts[2])
    return name, str(texts[1])


def dense(matrix: Any) -> np.ndarray:
    if matrix.format == "csc":
        matrix.check_format(full_check=True)  # toarray writes wherever the indices point
    return matrix.toarray()
