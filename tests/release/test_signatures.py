"""Every call that a release took is still taken, and means the same."""

import json
import pkgutil
from pathlib import Path

import pytest

SAMPLES = Path(__file__).parent / "samples"
RELEASED = [
    pytest.param(name, parameters, id=f"{release}-{name}")
    for release, folder in {"0.1.0": SAMPLES, "0.2.0": SAMPLES / "0.2.0"}.items()
    for name, parameters in json.loads((folder / "signatures.json").read_text()).items()
]


@pytest.mark.parametrize(("name", "released"), RELEASED)
def test_a_released_name_keeps_its_parameters(writer, name, released):
    value = pkgutil.resolve_name(name)
    if released is None:
        assert not callable(value)
        return
    today = writer.parameters(value)
    positional = [each for each in released if "POSITIONAL" in each]
    assert today[: len(positional)] == positional
    assert set(released) <= set(today)
    for added in set(today) - set(released):
        _, kind, *default = added.split()
        assert default or kind.startswith("VAR_"), f"{added} is required"
