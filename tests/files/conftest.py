import io

import pytest

from jbandit.files import isolated


@pytest.fixture
def in_process(monkeypatch):
    """Decode MATLAB files here instead of in a child: it is quicker, and patched limits apply."""

    def ask(path):
        out = io.BytesIO()
        isolated.answer(path, out)
        return out.getvalue()

    monkeypatch.setattr(isolated, "ask_child", ask)


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write
