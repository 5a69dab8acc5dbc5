import json
import lzma
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

HERE = Path(__file__).parent
SAMPLES = HERE / "samples"


@pytest.fixture(scope="session")
def writer():
    """The script that wrote 0.1.0's samples, for its objective and its ways to drive each host."""
    return SimpleNamespace(**runpy.run_path(str(HERE / "make_samples.py")))


@pytest.fixture
def sample(tmp_path):
    """Unpacks a sample, and returns its path and what its release reported about it."""

    def unpack(host, name):
        path = tmp_path / name
        path.write_bytes(lzma.decompress((SAMPLES / host / f"{name}.xz").read_bytes()))
        reports = json.loads((SAMPLES / host / "reported.json").read_text())
        return path, SimpleNamespace(**reports[name])

    return unpack
