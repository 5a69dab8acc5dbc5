"""Every point that a strategy gives out meets its linear constraints."""

import functools
import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from qcom_adapters import (
    AutoSettings,
    Categorical,
    Integer,
    PaperSettings,
    QCOMStrategy,
    Real,
    minimize,
)

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(0, 1)] * 4
SHARES = LinearConstraint(np.ones(4), 1, 1)
MIX = {
    "a": Real(0, 1),
    "kind": Categorical(["x", "y", "z"]),
    "b": Real(0, 1, step=0.1),
    "trace": Real(1e-4, 1, log=True),
    "n": Integer(1, 9),
    "fixed": Real(0.1, 0.1),
}
MIX_RULES = [
    LinearConstraint([1, 0, 1, 1, 0, 1], 1, 1),
    LinearConstraint(sparse.csr_matrix([[0, 0, 10, 0, -1, 0]]), ub=-1),
]


def meets_mix(p):
    total = p["a"] + p["b"] + p["trace"] + p["fixed"]
    return abs(total - 1) < 1e-12 and round(10 * p["b"]) < p["n"]


def run(strategy, fun, n=None):
    points = []
    while not strategy.done:
        batch = strategy.ask(n)
        strategy.tell(batch.ids, [fun(x) for x in batch.x])
        points += list(batch.x)
    return points


@pytest.mark.parametrize("search", [None, "annealing", "swarm", "cloud"])
def test_every_search_meets_them_in_a_mixed_space(search):
    settings = AutoSettings(search=search)
    strategy = QCOMStrategy(MIX, 30, seed=0, settings=settings, constraints=MIX_RULES)
    points = [strategy.peek(0), strategy.peek(7)]
    points += run(strategy, lambda p: (p["a"] - 0.3) ** 2 + p["n"] + (p["kind"] != "y"))
    assert all(map(meets_mix, [*points, strategy.result().recommended_x]))


def test_several_objectives_and_noise_meet_them():
    front = QCOMStrategy(BOX, 24, seed=0, constraints=SHARES, n_objectives=2)
    noisy = QCOMStrategy(BOX, 150, seed=0, constraints=SHARES, settings=AutoSettings(
        noisy=True, search="annealing"))  # fmt: skip
    rng = np.random.default_rng(0)
    points = run(front, lambda x: x[:2], 6) + run(noisy, lambda x: x @ x + rng.normal(0, 0.01))
    points.append(noisy.result().recommended_x)
    assert np.sum(points, axis=1) == pytest.approx(1, abs=1e-12)


def test_a_small_grid_is_asked_once_through_before_any_repeat():
    rule = LinearConstraint(np.ones(3), 4, 4)
    strategy = QCOMStrategy([(0, 4)] * 3, 20, integrality=True, seed=0, constraints=rule)
    x = np.array(run(strategy, lambda x: x[0], 1))
    assert (x.sum(axis=1) == 4).all()
    assert len(np.unique(x[:15], axis=0)) == 15


@pytest.mark.parametrize(
    ("x0", "first"), [([0.1, 0.2, 0.3, 0.4], None), ([0.2, 0.3, 0.4, 0.5], [0.1, 0.2, 0.3, 0.4])]
)
def test_x0_is_moved_only_if_it_must_be(x0, first):
    asked = QCOMStrategy(BOX, x0=x0, constraints=SHARES).ask(1).x[0].tolist()
    assert asked == (x0 if first is None else pytest.approx(first))


def test_a_saved_run_goes_on_exactly(tmp_path):
    strategy = QCOMStrategy(MIX, 18, seed=0, constraints=MIX_RULES)
    batch = strategy.ask(12)
    strategy.tell(batch.ids, [p["a"] for p in batch.x])
    strategy.save(tmp_path / "run.json")
    copies = [QCOMStrategy.load(tmp_path / "run.json"), pickle.loads(pickle.dumps(strategy))]
    points = run(strategy, lambda p: p["a"])
    assert [run(copy, lambda p: p["a"]) for copy in copies] == [points, points]


def test_resuming_compares_the_constraints_by_name(tmp_path):
    path, space = tmp_path / "run.json", {"a": (0, 1), "b": (0, 1)}
    turned, rule = dict(reversed(space.items())), LinearConstraint([1, 2], ub=1)
    QCOMStrategy(space, constraints=rule).save(path)
    same = QCOMStrategy(turned, constraints=LinearConstraint([2, 1], ub=1)).resume(path)
    assert all(p["a"] + 2 * p["b"] <= 1 for p in same.ask(9).x)
    for other, constraints, message in [
        (turned, rule, "names in another order"),
        (space, (), "a run with a LinearConstraint"),
        (space, LinearConstraint([1, 2], ub=2), "limits"),
        (space, LinearConstraint([1, 3], ub=1), "matrix"),
    ]:
        with pytest.raises(ValueError, match=message):
            QCOMStrategy(other, constraints=constraints).resume(path)
    QCOMStrategy(space).save(path)
    with pytest.raises(ValueError, match="no LinearConstraint"):
        QCOMStrategy(space, constraints=rule).resume(path)


@pytest.mark.parametrize(
    ("bounds", "constraints", "options", "message"),
    [
        (BOX, LinearConstraint(np.ones(4), 100, 100), {}, "row 0 .* 100 to 100.* allow 0 to 4"),
        (BOX, [SHARES, LinearConstraint([1, 1, 0, 0], 1.5)], {}, "No point exists"),
        (BOX, LinearConstraint([2] * 4, 3, 3), {"integrality": True}, "exists.* its integers"),
        (BOX, LinearConstraint([0] * 4, 1), {}, "No point exists"),
        (BOX, [SHARES, LinearConstraint([1, 1], 1)], {}, r"constraints\[1\] is for 2 variables"),
        (BOX, LinearConstraint([1, np.nan, 0, 0], 1), {}, "NaN"),
        (BOX, LinearConstraint([1, 0, 0, 0], 1, 0), {}, "lb <= ub"),
        (BOX, NonlinearConstraint(sum, 1, 1), {}, "tell its violations"),
        (BOX, SHARES, {"settings": PaperSettings.named("M-QCOM", 9)}, "PaperSettings"),
        (MIX, LinearConstraint(np.ones(6), 1), {}, "'kind', which is a category"),
    ],
)
def test_what_cannot_be_met_is_refused_at_once(bounds, constraints, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        QCOMStrategy(bounds, constraints=constraints, **options)


def test_too_many_entries_are_refused_in_any_number_of_pieces():
    row = LinearConstraint(sparse.eye(1, 12_000), ub=1)
    for begin in (QCOMStrategy, functools.partial(minimize, sum)):
        with pytest.raises(ValueError, match="12,000 rows for 12,000 variables, and the limit is"):
            begin([(0, 1)] * 12_000, constraints=[row] * 12_000)


@pytest.mark.slow
@pytest.mark.parametrize(("weight", "top"), [(1e-200, 1), (1e200, 1), (1, 1e-200)])
def test_extreme_units_give_the_same_answer(weight, top):
    rules = LinearConstraint(
        weight * np.array([[1, 1, 1], [1, -1, 0]]), [weight * top, 0], [weight * top, np.inf]
    )
    strategy = QCOMStrategy([(0, top)] * 3, 40, seed=0, constraints=rules)
    run(strategy, lambda x: ((x / top - [0.1, 0.5, 0.9]) ** 2).sum(), 1)
    assert strategy.best.x / top == pytest.approx([2 / 15, 2 / 15, 11 / 15], abs=1e-3)


@pytest.mark.parametrize("whole", [False, True])
def test_a_box_that_is_far_too_wide_is_searched_as_the_tight_one(tmp_path, whole):
    options = {"constraints": LinearConstraint(np.ones(4), ub=20), "integrality": whole, "seed": 0}
    tight, wide = (QCOMStrategy([(0, top)] * 4, 12, **options) for top in (20, 1e9))
    wide.save(tmp_path / "run.json")
    wide = QCOMStrategy.load(tmp_path / "run.json")
    assert wide.ask(8).x == pytest.approx(tight.ask(8).x, abs=1e-6)


def test_ranges_that_differ_by_many_digits_are_not_refused():
    rule = LinearConstraint([0, 3.94, 0.849], ub=3.94e-8)
    x = QCOMStrategy([(0, 1e8), (0, 1e-8), (0, 1e7)], constraints=rule, seed=0).ask(9).x
    assert (x @ rule.A.T <= rule.ub).all()
    assert len(np.unique(x[:, 2])) > 4
