"""`save`, `load` and pickling."""

import copy
import json
import os
import pickle
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from qcom_adapters import PaperSettings, QCOMStrategy
from qcom_adapters.storage import checkpoint

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)] * 3
SAMPLES = Path(__file__).parent / "samples"


def sphere(x):
    return ((x - 1.25) ** 2).sum(axis=-1)


@pytest.fixture
def path(tmp_path):
    """The checkpoint of a run that has results and pending candidates."""
    strategy = QCOMStrategy(BOX, 100, seed=0)
    batch = strategy.ask(8)
    strategy.tell(batch.ids[:5], sphere(batch.x[:5]))
    strategy.save(tmp_path / "run.json")
    return tmp_path / "run.json"


def test_a_copy_is_a_run_of_its_own(path):
    strategy = QCOMStrategy.load(path)
    before, twin = strategy.__getstate__(), copy.deepcopy(strategy)
    twin.tell(twin.pending.ids, [0, 0, 0])
    assert strategy.__getstate__() == before


def test_a_larger_budget_extends_the_run(path):
    strategy = QCOMStrategy.load(path, budget=5)
    assert strategy.done
    strategy.save(path)
    assert not QCOMStrategy.load(path, budget=6).done
    with pytest.raises(ValueError, match="budget=0"):
        QCOMStrategy.load(path, budget=0)


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, checkpoint.VERSION + 1))
@pytest.mark.usefixtures("plain_seeds")
def test_the_sample_of_each_version_opens_and_runs_on(version):
    strategy = QCOMStrategy.load(SAMPLES / f"checkpoint_v{version}.json")
    result, pending = strategy.result(), strategy.pending
    assert (result.x.tolist(), result.fun) == ([1.5, 4, 2], 0.25)
    assert (result.nfev, result.nfail, strategy.budget) == (42, 1, 400)
    assert pending.ids.tolist() == [40, 42, 43]
    strategy.tell(pending.ids, [9, 9, 9])
    while not strategy.done:
        batch = strategy.ask()
        strategy.tell(batch.ids, ((batch.x - [1, 4, 2]) ** 2).sum(axis=1))
    assert strategy.result().fun < 0.01


def test_the_sample_of_a_fit_keeps_its_residuals_and_its_covariance():
    strategy = QCOMStrategy.load(SAMPLES / "fit_v4.json")
    result, design = strategy.result(), np.vander(np.arange(4), 2, increasing=True)
    np.testing.assert_allclose(result.residuals, [-0.1, -0.2, 0.7, -0.4], atol=1e-6)
    np.testing.assert_allclose(result.covariance, 0.35 * np.linalg.inv(design.T @ design), 1e-6)
    with pytest.raises(ValueError, match="an earlier result had 4"):
        strategy.tell(strategy.pending.ids, np.ones(5))


def test_version_3_gets_its_measured_rows_and_its_constraints_back():
    strategy = QCOMStrategy.load(SAMPLES / "measured_v3.json")
    first, second = strategy.pending.ids
    strategy.tell(
        first, 9, [-1, -1]
    )  # the second column held only zeros, and was told all the same
    with pytest.raises(ValueError, match="earlier results had 2"):
        strategy.tell(second, 9)
    result = strategy.result()
    assert (result.x, result.fun, result.constraints.tolist()) == ({"t": 50.2}, 2, [-2, 0])


def test_a_run_saved_by_another_search_keeps_what_lasts_and_begins_a_new_round(path):
    before, state = QCOMStrategy.load(path), checkpoint.read(path)
    state.update(revision=-1, search={"phase": {"class": "Unknown"}})
    checkpoint.write(path, state)
    after = QCOMStrategy.load(path)
    assert (after.nfev, after.result().fun) == (5, before.result().fun)
    np.testing.assert_array_equal(after.pending.x, before.pending.x)
    batch = after.pending
    while len(batch):
        after.tell(batch.ids, sphere(batch.x))
        batch = after.ask()
    assert (after.nfev, after.result().fun < 1e-3) == (100, True)


def test_the_file_is_strict_json_that_other_tools_may_reformat(path):
    document = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert document["version"] == 4
    path.write_text(json.dumps(document, indent=2))
    assert QCOMStrategy.load(path).nfev == 5


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "truncated"),
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda data: pickle.dumps({"a": 1}), "not JSON"),
        (lambda data: b"[" * 100_000, "not JSON"),
        (lambda data: b"[1, 2]", "not a checkpoint"),
        (lambda data: b'{"version": 1}', "not a checkpoint"),
        (lambda data: data.replace(b'"next_id":8', b'"next_id":9'), "checksum"),
        (lambda data: data.replace(b'"next_id":8', b'"next_id":NaN'), "damaged|not JSON"),
        (lambda data: data.replace(b'"version":4', b'"version":5', 1), "version 5.*upgrade"),
    ],
)
def test_a_bad_file_is_named_and_left_alone(path, damage, message):
    path.write_bytes(data := damage(path.read_bytes()))
    with pytest.raises(ValueError, match=rf"run\.json.*({message})"):
        QCOMStrategy.load(path)
    assert path.read_bytes() == data


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ("version", 5),
        ("variables.low.shape", [10**12]),
        ("variables.low.array", "O"),
        ("run.settings.n_points", 10**12),
        ("run.settings.class", "Popen"),
        ("search.issued", 10**7),
        ("run.best", None),
        ("run.best.value", None),
        ("run.nfev", -1),
        ("run.budget", "many"),
        ("ledger.pending.x.shape", [10**9, 10**9]),
        ("ledger.pending.x.shape", [9, 1]),
        ("ledger.next_id", 0),
        ("journal", []),
    ],
)
def test_absurd_contents_are_refused_before_anything_is_allocated(path, keys, value):
    part = state = checkpoint.read(path)
    *parents, last = keys.split(".")
    for key in parents:
        part = part[key]
    assert last in part
    part[last] = value
    checkpoint.write(path, state)  # with a checksum to match
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"run\.json.* cannot be read"):
            QCOMStrategy.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_a_file_beyond_the_limit_is_neither_read_nor_written(path, monkeypatch):
    before = path.read_bytes()
    with (huge := path.with_name("huge.json")).open("wb") as file:
        file.truncate(8 * 10**9)  # sparse, so it takes no room
    with pytest.raises(ValueError, match="limit of 4 GB"):
        QCOMStrategy.load(huge)
    huge.unlink()
    strategy = QCOMStrategy.load(path)
    monkeypatch.setattr(checkpoint, "_MAX_BYTES", len(before) - 1)
    with pytest.raises(ValueError, match=r"run\.json.* cannot be written.*limit"):
        strategy.save(path)
    assert path.read_bytes() == before


def test_scratch_files_of_a_killed_run_are_removed_and_others_left(path):
    ours, others = [".run.json.0a1b2c3d.tmp"], [".other.json.0a1b2c3d.tmp", ".run.json.notes.tmp"]
    for name in ours + others:
        path.with_name(name).write_text("{")
    QCOMStrategy.load(path).save(path)
    assert {file.name for file in path.parent.iterdir()} == {"run.json", *others}


def test_notes_are_saved_with_the_state(path):
    strategy = QCOMStrategy.load(path)
    strategy.notes["job"] = {"id": [1, "a"]}
    strategy.save(path)
    assert QCOMStrategy.load(path).notes == {"job": {"id": [1, "a"]}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": [(-5, 5)] * 2}, "bounds for 3 variables, not 2"),
        ({"bounds": [(-5, 5), (-5, 5), (-5, 6)]}, r"bounds\[2\]=\(-5.0, 5.0\), not \(-5.0, 6.0\)"),
        ({"bounds": dict.fromkeys("abc", (-5, 5))}, "the space bounds, not"),
        ({"integrality": [0, 1, 0]}, r"integrality\[1\]=False"),
        ({"n_objectives": 2}, "n_objectives=1, not 2"),
        ({"settings": PaperSettings(1)}, "settings=AutoSettings"),
    ],
)
def test_resume_refuses_another_problem(path, change, message):
    with pytest.raises(ValueError, match=message):
        QCOMStrategy(**{"bounds": BOX, **change}).resume(path)


def test_a_missing_file_or_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"run\.json"):
        QCOMStrategy.load(tmp_path / "run.json")
    with pytest.raises(FileNotFoundError, match=r"run\.json.*create its folder"):
        QCOMStrategy(BOX).save(tmp_path / "missing" / "run.json")
    with pytest.raises(OSError, match="a folder or a device"):
        QCOMStrategy(BOX).save(tmp_path)


def test_a_write_that_fails_leaves_the_old_file_and_no_litter(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"run\.json.*No space"):
        QCOMStrategy(BOX).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links and modes")
def test_saving_keeps_a_link_and_the_file_s_mode(path):
    path.chmod(0o600)
    (link := path.with_name("latest.json")).symlink_to(path)
    QCOMStrategy(BOX).save(link)
    assert link.is_symlink()
    assert (QCOMStrategy.load(path).nfev, path.stat().st_mode & 0o777) == (0, 0o600)
