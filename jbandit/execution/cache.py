"""The folder of compiled programs. Only the command line and our own workers turn it on."""

import contextlib
import importlib
import json
import os
import zlib
from pathlib import Path

import jax
import platformdirs

from jbandit import atomic

_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def use_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been given one or it cannot be written."""
    given = jax.config.values["jax_compilation_cache_dir"]
    folder = Path(given) if given else platformdirs.user_cache_path("jbandit") / "compiled"
    with contextlib.suppress(OSError):
        if not given:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not given and os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        drop_torn_entries(folder)


def drop_torn_entries(folder: Path) -> None:
    """JAX writes an entry in place and never replaces one, so it would keep for ever what a kill cut short.

    A list of the entries that were found whole saves reading them all at every start.
    """
    record, whole = folder / "jbandit-checked.json", {}
    try:
        checked = dict(json.loads(record.read_bytes()))
    except (OSError, ValueError, TypeError):
        checked = {}
    for entry in folder.glob("jit_*-cache"):
        with contextlib.suppress(OSError):  # another run may be doing the same
            status = entry.stat()
            mark = [status.st_size, status.st_mtime_ns]
            if checked.get(entry.name) == mark or _is_whole(entry.read_bytes()):
                whole[entry.name] = mark
            else:
                entry.unlink()
    if whole != checked:
        atomic.replace(record, json.dumps(whole).encode())


def _is_whole(data: bytes) -> bool:
    """JAX compresses with Zstandard where it is installed, and otherwise with zlib. Both notice a missing end."""
    decompress = zlib.decompress
    if data.startswith(_ZSTANDARD):
        for name in ("compression.zstd", "zstandard"):
            with contextlib.suppress(ImportError):
                decompress = importlib.import_module(name).decompress
                break
        else:
            return True  # from another environment, which can read it
    try:
        decompress(data)
    except Exception:  # each library has its own error
        return False
    return True
