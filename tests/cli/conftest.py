import io
import sys

import pytest

from jaxmono.cli.main import main
from jaxmono.cli.reading import Dialect, read_column


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """A command line and its standard input, to its status and its two outputs."""
    monkeypatch.chdir(tmp_path)

    def run(line, given=""):
        if "--plot" in line or line.startswith(("study", "paper")):
            pytest.importorskip("matplotlib")
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(given.encode())))
        return main(line.split()), *capsys.readouterr()

    return run


@pytest.fixture
def read(tmp_path):
    def read(content, column=None, **dialect):
        path = tmp_path / "input"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_column(str(path), column, Dialect(**{"unit_interval": True} | dialect))

    return read
