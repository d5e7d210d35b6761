"""Write a file in one step."""

import contextlib
import os
import uuid
from pathlib import Path


def replace(path: Path, content: bytes | memoryview) -> None:
    """Whatever happens, `path` holds its old content or all of the new. Missing folders are made."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
