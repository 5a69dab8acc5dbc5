"""Every call that 0.1.0 took is still taken, and means the same."""

import json
import pkgutil
from pathlib import Path

import pytest

RELEASED = json.loads((Path(__file__).parent / "samples" / "signatures.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_keeps_its_parameters(writer, name):
    value = pkgutil.resolve_name(name)
    if RELEASED[name] is None:
        assert not callable(value)
        return
    released, today = RELEASED[name], writer.parameters(value)
    positional = [each for each in released if "POSITIONAL" in each]
    assert today[: len(positional)] == positional
    assert set(released) <= set(today)
    for added in set(today) - set(released):
        _, kind, *default = added.split()
        assert default or kind.startswith("VAR_"), f"{added} is required"
