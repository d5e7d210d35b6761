"""Small files in each format that jbandit.files reads, all holding one plant."""

import json
import struct

import h5py
import numpy as np
import scipy.io
import scipy.sparse

A = np.array([[0.9, 0.5], [0.0, 0.8]])  # not symmetric, so a transposed read shows
B = np.array([[20.0, 1.0], [0.0, 3.0]])

OCTAVE = """# Created by Octave 8.4.0
# name: note
# type: string
# elements: 1
# length: 5
hello


# name: A
# type: matrix
# rows: 2
# columns: 2
 0.9 0.5
 0 0.8


# name: B
# type: uint8 matrix
# ndims: 2
 2 2
  20
  0
  1
  3


# name: sys
# type: scalar struct
# ndims: 2
 1 1
# length: 3
# name: F
# type: sparse matrix
# nnz: 3
# rows: 2
# columns: 2
1 1 0.9
1 2 0.5
2 2 0.8


# name: G
# type: diagonal matrix
# rows: 2
# columns: 2
4
5


# name: Ts
# type: scalar
0.25


# name: list
# type: cell
# rows: 1
# columns: 1
# name: <cell-element>
# type: scalar
7
"""
WEATHER = """Station 7,"Oslo, Blindern",59.9
date,Température (°C),load,site
2020-01-13 01:00,1.5,1200.25,Zürich
2020-01-13 02:00,-2.25,1350.5,Zürich
2020-01-14 03:00,3,980,Genève
"""


def save_v73(path, fill):
    """MATLAB's layout: a 512-byte header before the HDF5."""
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def put(group, name, matrix, class_name="double", **options):
    node = group.create_dataset(name, data=np.atleast_2d(matrix).T, **options)
    node.attrs["MATLAB_class"] = np.bytes_(class_name)


def _v73_plain(file):
    put(file, "A", A, compression="gzip")
    put(file, "B", B.astype("uint8"), "uint8")


def _v73_struct(file):
    system = file.create_group("sys")
    system.attrs["MATLAB_class"] = np.bytes_("struct")
    sparse = system.create_group("A")
    sparse.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(2))
    sparse.update(data=[0.9, 0.5, 0.8], ir=np.uint64([0, 0, 1]), jc=np.uint64([0, 1, 3]))
    put(system, "B", B)


def v5_element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def v5_file(*elements):
    return b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + b"".join(elements)


def v5_matrix(array_class, shape, name, data):
    head = v5_element(6, struct.pack("<II", array_class, 0)) + v5_element(5, struct.pack("<ii", *shape))
    return v5_element(14, head + v5_element(1, name) + data)


def v5_object(name, class_name):
    """How MATLAB saves an instance of a class: three names, and a reference to data kept elsewhere."""
    names = b"".join(v5_element(1, text) for text in (name, b"MCOS", class_name))
    reference = v5_matrix(13, (6, 1), b"", v5_element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)))
    return v5_element(14, v5_element(6, struct.pack("<II", 17, 0)) + names + reference)


_MIXED = {"A": scipy.sparse.csc_array(A), "B": B.astype("uint8"), "note": "text"}
PLANTS = {
    "v4.mat": lambda path: scipy.io.savemat(path, _MIXED, format="4"),
    "v5.mat": lambda path: scipy.io.savemat(path, _MIXED),
    "v7_struct.mat": lambda path: scipy.io.savemat(path, {"model": {"sys": {"a": A, "b": B}}}, do_compression=True),
    "v73.mat": lambda path: save_v73(path, _v73_plain),
    "v73_struct.mat": lambda path: save_v73(path, _v73_struct),
    "octave.mat": lambda path: path.write_text(OCTAVE),
    "plain.npz": lambda path: np.savez(path, A=np.asfortranarray(A), B=B.astype(">i2")),
    "compressed.npz": lambda path: np.savez_compressed(path, A=A, B=B),
    "plant.json": lambda path: path.write_text(json.dumps({"plant": {"A": A.tolist(), "B": B.tolist()}, "dt": None})),
}
TRACES = {
    "weather.csv": lambda path: path.write_text(WEATHER, "utf-8"),
    "german.csv": lambda path: path.write_text(WEATHER.replace(",", ";").replace(".", ","), "utf-16"),
    "block.txt": lambda path: path.write_text("% log\n1 2.5 3e-2\n4 5 6\n\nerror: 0.1\n"),
    "array.npy": lambda path: np.save(path, np.hstack([A, B])),
}
