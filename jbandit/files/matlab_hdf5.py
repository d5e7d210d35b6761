"""MATLAB v7.3 files, which are HDF5. The library can crash on a damaged file, so call this through isolated.py."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from jbandit.errors import InputError
from jbandit.files import limits
from jbandit.files.matlab import dense
from jbandit.files.variables import Contents, Variable, numeric, opaque, other, stored

_NUMERIC = {"", "double", "single", "logical"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def read_matlab_hdf5(path: Path) -> Contents:
    """The arrays load lazily, and keep the file open for as long as the result lives."""
    contents = Contents(path)
    _add_members(contents, h5py.File(path, "r", locking=False), "", 0)
    return contents


def _add_members(contents: Contents, group: h5py.Group, prefix: str, depth: int) -> None:
    for key in group:
        if key.startswith("#"):  # MATLAB's own storage for cells and objects
            continue
        name, node = prefix + key, _member(contents.path, group, key)
        class_name = node.attrs.get("MATLAB_class", "")
        class_name = class_name.decode("latin-1") if isinstance(class_name, bytes) else str(class_name)
        if isinstance(node, h5py.Dataset):
            contents.add(name, _dataset(name, node, class_name), depth)
        elif "MATLAB_sparse" in node.attrs:
            contents.add(name, _sparse(contents.path, node), depth)
        else:
            contents.add(name, other("struct" if class_name in ("", "struct") else f"{class_name} object"), depth)
            _add_members(contents, node, name + ".", depth + 1)


def _member(path: Path, group: h5py.Group, key: str) -> Any:
    """A member whose data are all in this file. HDF5 has three ways to point into others, and MATLAB uses none."""
    if isinstance(group.get(key, getlink=True), h5py.HardLink):
        node = group[key]
        if not isinstance(node, h5py.Dataset) or not (node.external or node.is_virtual):
            return node
    raise InputError(f"{path}: {key!r} is a link, and links are not followed. Save the matrices in the file itself.")


def _dataset(name: str, node: h5py.Dataset, class_name: str) -> Variable:
    if class_name in ("char", "cell", "struct"):
        return other({"char": "text", "cell": "cell array", "struct": "struct array"}[class_name])
    if class_name not in _NUMERIC:
        return opaque(name, class_name)
    if node.attrs.get("MATLAB_empty", 0) or node.shape is None:  # its data are its dimensions
        return stored(np.zeros((0, 0)))
    if node.dtype.kind not in "biuf" and node.dtype.names != ("real", "imag"):
        return other("references or text")
    # MATLAB stores columns first, so HDF5 shows every array transposed.
    return numeric(node.shape[::-1], lambda: _values(node).T)


def _values(node: h5py.Dataset) -> np.ndarray:
    if max(math.prod(node.shape), math.prod(node.chunks or ())) > limits.MAX_NUMBERS or node.dtype.itemsize > 16:
        raise InputError(f"{node.file.filename}: {node.name} is past the limit of {limits.MAX_NUMBERS} numbers.")
    value = np.asarray(node[()])
    return value["real"] + 1j * value["imag"] if value.dtype.names else value


def _sparse(path: Path, group: h5py.Group) -> Variable:
    parts = {key: _member(path, group, key) for key in group}
    shape = (int(np.asarray(group.attrs["MATLAB_sparse"]).item()), parts["jc"].size - 1)

    def load() -> np.ndarray:
        starts = _values(parts["jc"]).ravel().astype(np.int64)
        if not starts.any():  # a matrix of zeros has no other parts
            return np.zeros(shape)
        data, rows = _values(parts["data"]).ravel(), _values(parts["ir"]).ravel().astype(np.int64)
        return dense(scipy.sparse.csc_array((data, rows, starts), shape=shape))

    return numeric(shape, load)
