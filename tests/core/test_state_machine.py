"""Ask, tell, observe, save and load in any order, with hostile values."""

import math
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.internal.conjecture import providers
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from qcom_adapters import AutoSettings, PaperSettings, QCOMStrategy
from qcom_adapters.space import Categorical, Integer, Real, Space

pytestmark = pytest.mark.filterwarnings("error")

DIMENSIONS = st.sampled_from(
    [
        Real(-5, 5),
        Real(1e6, 1e6 + 1e-3),
        Real(0, 1e-200),
        Real(-1e200, 1e200),
        Real(2, 2),
        Real(1e-8, 1e3, log=True),
        Real(0, 1, step=0.25),
        Integer(0, 1),
        Integer(-3, 1000),
        Integer(1, 64, log=True),
        Categorical("abcd"),
    ]
)
SETTINGS = st.sampled_from(
    [
        None,
        AutoSettings(search="annealing", n_points=3, polish=True, noisy=True),
        AutoSettings(search="descent", radius=1, polish=True),
        PaperSettings(0.1, k_max=3, n_points=2, clip_probes=True),
        PaperSettings(1e6, k_max=20, n_points=1, brake=False, clip_probes=True),
    ]
)
EXTREMES = [math.nan, math.inf, -math.inf, 1.7e308, -1.7e308, 1e20, 5e-324, 0.0]
NUMBERS = st.sampled_from(EXTREMES) | st.floats(-10, 10) | st.floats()


@pytest.fixture(autouse=True)
def _same_examples_whatever_ran_before(monkeypatch):
    """Even when derandomized, Hypothesis draws literals from the project's imported modules."""
    if hasattr(providers, "_get_local_constants"):
        nothing = type(providers._local_constants)()
        monkeypatch.setattr(providers, "_get_local_constants", lambda: nothing)


class Machine(RuleBasedStateMachine):
    """`strategy` is saved, loaded and given bad calls. `twin` is not, and must stay its equal."""

    @initialize(
        dimensions=st.lists(DIMENSIONS, min_size=1, max_size=4),
        options=SETTINGS,
        budget=st.sampled_from([None, 1, 30, 150, 10**5]),
        constraints=st.sampled_from([0, 0, 1, 2]),
        seed=st.integers(0, 9),
    )
    def begin(self, dimensions, options, budget, constraints, seed):
        self.box = Space(dimensions).variables
        self.strategy, self.twin = (
            QCOMStrategy(self.box, budget, seed=seed, settings=options) for _ in range(2)
        )
        self.constraints = constraints
        self.pending, self.asked, self.told = {}, 0, 0
        self.results, self.is_ordinary = [], True

    def draw_results(self, data, n):
        table = [[data.draw(NUMBERS) for _ in range(1 + self.constraints)] for _ in range(n)]
        return np.array(table)

    def report(self, method, first, points, table, can_be_result=True, **options):
        """Call both strategies, and keep the results that may be the best."""
        for strategy in (self.strategy, self.twin):
            violations = table[:, 1:] if self.constraints else None
            getattr(strategy, method)(first, table[:, 0], violations, **options)
        self.told += len(table)
        sizes = np.abs(table[:, 1:])  # ratios beyond 1e150 are not told apart
        self.is_ordinary &= not ((sizes > 1e70) | ((sizes > 0) & (sizes < 1e-70))).any()
        for x, (value, *violations) in zip(points, table.tolist(), strict=True):
            if math.isfinite(value) and not any(map(math.isnan, violations)):
                excess = np.clip(violations, 0, 1e150)
                self.results += [(excess, value, list(x))] * bool(can_be_result)

    def tell(self, ids, table):
        self.report("tell", ids, [self.pending.pop(key) for key in ids], table)

    @rule(n=st.none() | st.integers(0, 20))
    def ask(self, n):
        done, batch, box = self.strategy.done, self.strategy.ask(n), self.box
        assert (len(batch) == 0) == done if n is None else len(batch) == n
        assert batch.ids.tolist() == list(range(self.asked, self.asked + len(batch)))
        assert ((box.low <= batch.x) & (batch.x <= box.high)).all()  # so finite too
        grid = box.step > 0
        assert not ((batch.x - box.low)[:, grid] % box.step[grid]).any()
        np.testing.assert_array_equal(batch.x, self.twin.ask(n).x)
        self.asked += len(batch)
        self.pending |= dict(zip(batch.ids.tolist(), batch.x.tolist(), strict=True))

    @precondition(lambda self: self.pending)
    @rule(data=st.data())
    def tell_hostile_values(self, data):
        keys = st.sampled_from(list(self.pending))
        ids = data.draw(st.lists(keys, min_size=1, max_size=6, unique=True))
        self.tell(ids, self.draw_results(data, len(ids)))

    @rule(generations=st.integers(1, 10), scale=st.sampled_from([1, 1, 0, 1e-300, 1e300]))
    def run_on_a_bowl(self, generations, scale):
        """Without this, few examples would get as far as a polish or a second round."""
        for _ in range(generations):
            first = self.asked
            self.ask(self.strategy.generation_size + 2)
            ids = list(range(first, self.asked))
            u = self.box.encode(np.array([self.pending[key] for key in ids]))
            edges = [u.sum(axis=1) - 0.2, 0.1 - u[:, 0]][: self.constraints]
            self.tell(ids, np.column_stack([scale * ((u - 0.3) ** 2).sum(axis=1), *edges]))

    @rule(data=st.data(), share=st.sampled_from([0, 0.37, 1, -3, 1e9]))
    def observe(self, data, share):
        x = self.box.low + share * (self.box.high - self.box.low)
        is_close = 0 <= share <= 1 or (self.box.low == self.box.high).all()
        self.report("observe", x, [x], self.draw_results(data, 1), is_close, warn=False)

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.strategy.save(Path(folder) / "run.json")
            self.strategy = QCOMStrategy.load(Path(folder) / "run.json")

    @rule(data=st.data())
    def a_rejected_call_changes_nothing(self, data):
        strategy, ids = self.strategy, list(self.pending)[:3]
        zeros = [0.0] * len(ids)
        calls = [
            lambda: strategy.tell([*ids, self.asked], [*zeros, 0]),
            lambda: strategy.tell([*ids, *(ids or [-1])], [*zeros, *(zeros or [0])]),
            lambda: strategy.tell(ids, [*zeros, 0]),
            lambda: strategy.tell(ids or [0], [*zeros[1:], None]),
            lambda: strategy.tell(ids, zeros, np.zeros((len(ids) + 1, 2))),
            lambda: strategy.observe(self.box.low * np.nan, 0),
            lambda: strategy.observe(self.box.low, [0, 0]),
            lambda: strategy.ask(-1),
        ]
        with pytest.raises((TypeError, ValueError)):
            calls[data.draw(st.integers(0, len(calls) - 1))]()
        assert strategy.__getstate__() == self.twin.__getstate__()

    @invariant()
    def the_result_is_the_best_of_all_that_was_told(self):
        result = self.strategy.result()
        assert result.nfev == self.told
        assert (np.diff(result.history[:, 0]) > 0).all()
        assert (result.history[1:, 1] < result.history[:-1, 1]).all()
        if not self.results:
            assert result.x is None
            return
        assert np.isfinite(result.recommended_x).all()
        ours = np.maximum(result.constraints, 0)
        told = [(excess.tolist(), value, x) for excess, value, x in self.results]
        assert (ours.tolist(), result.fun, result.x.tolist()) in told
        assert result.violation == ours.sum()
        for excess, value, _ in self.results:
            assert not (excess == ours).all() or result.fun <= value
            assert excess.any() or not ours.any()
            # Of infeasible points, the constraints' sizes decide, so only dominance is certain.
            assert not (excess < ours * (1 - 1e-9)).all() or not self.is_ordinary or not ours.size

    @invariant()
    def what_was_asked_and_not_told_is_pending(self):
        pending = self.strategy.pending
        assert dict(zip(pending.ids.tolist(), pending.x.tolist(), strict=True)) == self.pending


TestMachine = pytest.mark.long(Machine.TestCase)
TestMachine.settings = settings(
    max_examples=40,
    stateful_step_count=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],  # shrinking a failure of this size takes minutes
)
