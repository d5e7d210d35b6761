"""Write a file in one step."""

import contextlib
import errno
import os
import uuid
from pathlib import Path
from typing import BinaryIO


def replace(path: Path, content: bytes | memoryview) -> None:
    """Whatever happens, `path` holds its old content or all of the new. Missing folders are made."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(content)
            sync(file)
        os.replace(draft, path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def sync(file: BinaryIO) -> None:
    """Push a file to the disk, on the file systems that can."""
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
            raise
