"""Learning curves, pruning, the clock and earlier studies, in one's own loop."""

import json
import time

import numpy as np
import pytest

from qcom_adapters import AutoSettings, Categorical, PaperSettings, QCOMStrategy, Real, minimize
from qcom_adapters.core import Curve, stopping_rule

pytestmark = pytest.mark.filterwarnings("error")

SQUARE = [(0, 1)] * 2
SPACE = {"a": Real(0, 1), "b": Real(0, 1), "c": Real(0, 1), "d": Real(0, 1)}
LAST_STEP = 27


def bowl(x):
    return float(((np.asarray(x) - [0.2, 0.7]) ** 2).sum())


def train(strategy):
    """Run one training, and return its point and the steps that it took."""
    batch = strategy.ask(1)
    for step in range(1, LAST_STEP):
        strategy.report(batch.ids[0], step, bowl(batch.x[0]) + 1 / step - 1 / LAST_STEP)
        if strategy.should_prune(batch.ids[0]):
            strategy.prune(batch.ids)
            return batch.x[0].tolist(), step
    strategy.report(batch.ids[0], LAST_STEP, bowl(batch.x[0]))
    strategy.tell(batch.ids, bowl(batch.x[0]))
    return batch.x[0].tolist(), LAST_STEP


def curve(values, state="finished", steps=None):
    return Curve(state=state).extended(dict(zip(steps or range(1, 999), values, strict=False)))


def test_pruning_saves_steps_and_the_result_is_a_finished_training():
    strategy = QCOMStrategy(SQUARE, 30, seed=0)
    trainings = [train(strategy) for _ in range(30)]
    result = strategy.result()
    assert (strategy.done, result.nfev, result.nfail) == (True, 30, 0)
    assert (result.x.tolist(), LAST_STEP) in trainings
    assert result.fun == bowl(result.x) < 0.05
    assert sum(steps for _, steps in trainings) < 0.8 * 30 * LAST_STEP


@pytest.mark.slow
def test_on_smooth_curves_pruning_costs_no_precision():
    def error(seed):
        strategy = QCOMStrategy(SQUARE, seed=seed)
        steps = [train(strategy)[1] for _ in range(35)]
        assert min(steps) < LAST_STEP
        return strategy.result().fun

    assert np.median([error(seed) for seed in range(3)]) < 1e-10


def test_the_search_learns_from_pruned_trainings_alone():
    def nearest(seed):
        strategy, misses = QCOMStrategy(SQUARE, seed=seed), []
        for _ in range(25):
            batch = strategy.ask(1)
            misses.append(bowl(batch.x[0]))
            strategy.report(batch.ids[0], 1, misses[-1])
            strategy.prune(batch.ids)
        assert strategy.result().x is None
        return min(misses)

    assert np.median([nearest(seed) for seed in range(3)]) < 1e-3


def test_a_running_training_s_curve_informs_the_next_proposals():
    strategy = QCOMStrategy(SQUARE, seed=0, settings=AutoSettings(search="guided"))
    for _ in range(12):
        train(strategy)
    running, other = strategy.ask(2).ids
    twin = QCOMStrategy.from_state(strategy.to_state())
    for each, value in (strategy, 0.0), (twin, 9.0):
        each.report(running, 1, value)
        each.tell(other, 0.5)
    assert (strategy.ask(1).x != twin.ask(1).x).any()


def test_a_run_with_curves_hints_and_a_clock_goes_on_exactly():
    earlier = [([[0.1, 0.5], [0.9, 0.9], [0.5, 0.1]], [1, 3, 2])]
    unbroken, broken = (QCOMStrategy(SQUARE, seed=0, earlier=earlier, max_time=99) for _ in "ab")
    for count in range(16):
        for strategy in unbroken, broken:
            batch = strategy.ask(1)
            strategy.report(batch.ids[0], 3, bowl(batch.x[0]) + 1)
        broken = QCOMStrategy.from_state(json.loads(json.dumps(broken.to_state(), allow_nan=False)))
        for strategy in unbroken, broken:
            if count % 3:
                strategy.prune(batch.ids, seconds=0.1)
            else:
                strategy.tell(batch.ids, bowl(batch.x[0]), seconds=1 + batch.x[0, 0])
    assert broken.to_state() == unbroken.to_state()


def test_a_long_curve_is_kept_short():
    steps = range(1000)
    whole, bit_by_bit = Curve().extended({step: -step for step in steps}), Curve()
    for step in steps:
        bit_by_bit = bit_by_bit.extended({step: -step})
    assert len(whole.steps) <= 12
    assert whole.steps[[0, -1]].tolist() == [0, 999]
    np.testing.assert_array_equal(bit_by_bit.values, whole.values)


def test_a_curve_keeps_its_lowest_value_between_rungs_and_its_last_as_reported():
    bit_by_bit = Curve()
    for step, value in enumerate([9, 8, 7, 8, 2, 9, 9, 9, 9, 5], 1):
        bit_by_bit = bit_by_bit.extended({step: value})
    assert [bit_by_bit.lowest_by(step) for step in (1, 2, 4, 8, 10)] == [9, 8, 7, 2, 2]
    assert bit_by_bit.values[-1] == 5


GOOD = [curve([level + 1 / step for step in range(1, 33)]) for level in (0.1, 0.2, 0.3, 0.4)]


@pytest.mark.parametrize(
    ("values", "number", "finished", "verdict"),
    [
        ([9.0], 1, GOOD, False),  # one value shows no trend
        ([np.nan], 1, GOOD, False),  # a score may be undefined at first
        ([np.nan] * 2, 1, GOOD, True),
        ([-np.inf] * 4, 4, GOOD, True),
        ([1.5, 1.49], 1, GOOD, True),
        ([1.5, 1.49], 4, GOOD, False),  # one in four is spared its first judgement
        ([1.5, 1.49, 1.48, 1.47], 4, GOOD, True),
        ([3.0, 2.7], 1, GOOD, False),  # far behind, but on a line that gets there
        ([1.7, 1.2, 1.03, 0.95], 1, GOOD, True),  # it falls as the best one did, and is behind
        ([0.5, 0.5], 1, GOOD, False),  # it is flat, but ahead
        ([0.5] * 4, 1, GOOD, True),
        ([0.3, 9.0, 9.0, 9.0], 1, GOOD, False),  # its lowest value counts
        ([9.0] * 32, 1, GOOD, False),  # it is done
        ([2.0, 2.0], 1, [curve([2.5] * 9 + [0.0] * 23), *GOOD], False),  # the best began worse
        ([2.0, 2.0], 1, [curve([1.0, 1.0, np.nan])], False),  # none has finished with a value
        ([np.nan], 1, [curve([np.nan] + [1.0] * 31)], False),  # it is NaN there for all
        ([1e308, 1e308], 1, [curve([-1e308] * 32)], True),
        ([], 1, GOOD, False),
    ],
)
def test_the_pruning_rule(values, number, finished, verdict):
    assert stopping_rule(None, finished).should_prune(curve(values, "running"), number) is verdict


def test_trainings_that_report_at_other_steps_are_compared_between_them():
    for value, verdict in (0.2, False), (0.9, True):
        running = curve([value, value], "running", [3, 7])
        assert stopping_rule(None, GOOD).should_prune(running, 1) is verdict


def test_the_forecast_is_the_gap_to_the_best_or_what_a_slow_start_leaves():
    rule = stopping_rule(None, GOOD)
    assert rule.gap(curve([1.7, 1.2, 1.03, 0.95])) == pytest.approx(0.6)
    assert rule.gap(curve([1.2, 1.2])) == pytest.approx(1.2 - GOOD[0].values[-1])


def test_a_value_near_the_largest_number_is_pruned_and_modelled_in_silence():
    strategy = QCOMStrategy(SQUARE, seed=0)
    for count in range(14):
        batch = strategy.ask(1)
        for step in range(1, 5):
            huge = (-1) ** step * 1e308 if count % 3 == 2 else 0
            strategy.report(batch.ids[0], step, bowl(batch.x[0]) + huge)
            strategy.should_prune(batch.ids[0])
        strategy.prune(batch.ids) if huge else strategy.tell(batch.ids, bowl(batch.x[0]))
    assert strategy.result().fun < 0.1


def test_an_infeasible_training_is_no_rival():
    strategy = QCOMStrategy(SQUARE, seed=0)
    for level, violation, verdict in (0, 1, False), (5, 0, False), (9, 0, True):
        (key,) = strategy.ask(1).ids
        for step in range(1, 21):
            strategy.report(key, step, level)
            assert step != 2 or strategy.should_prune(key) is verdict
        strategy.tell(key, level, violation)


def cross_validate(strategy, rng):
    """Run one trial over five folds of very unequal difficulty, and return its mean and fits."""
    (key,), (x,) = (batch := strategy.ask(1)).ids, batch.x
    scores = bowl(x) + np.array([3, -2, 1, -4, 2]) + 1e-3 * rng.normal(size=5)
    for fold, score in enumerate(scores):
        strategy.report(key, fold, score)
        if strategy.should_prune(key):
            strategy.prune(key)
            return scores.mean(), fold + 1
    strategy.tell(key, scores.mean())
    return scores.mean(), 5


def test_a_race_over_folds_saves_fits_and_goes_on_after_a_save():
    strategy, rng, trials = QCOMStrategy(SQUARE, 25, seed=0, folds=5), np.random.default_rng(0), []
    while not strategy.done:
        trials.append(cross_validate(strategy, rng))
        strategy = QCOMStrategy.from_state(strategy.to_state())
    means, fits = np.transpose(trials)
    assert strategy.result().fun == means[fits == 5].min() < 2e-3
    is_hopeless = means[2:] > np.minimum.accumulate(means)[2:] + 0.01
    assert is_hopeless.sum() >= 3
    assert set(fits[2:][is_hopeless]) == {1}  # the first two trials show the noise


def test_a_race_stops_a_trial_that_is_behind_by_more_than_the_folds_disagree():
    finished = [Curve().extended(dict(enumerate(s)), 4) for s in ([9, 1, 9, 1], [11, 1, 11, 1])]
    rule = stopping_rule(4, finished)  # a difference has a deviation of 1.15
    for scores, verdict in ({0: 9.2}, False), ({0: 11}, True), ({1: 3}, True), ({2: np.nan}, True):
        assert rule.should_prune(Curve().extended(scores, 4), 1) is verdict
    assert rule.gap(Curve().extended({0: 10, 3: 4}, 4)) == 2


@pytest.mark.parametrize("step", [5, 0.5])
def test_a_step_that_is_no_fold_is_refused(step):
    strategy = QCOMStrategy(SQUARE, folds=5)
    with pytest.raises(ValueError, match=r"does not fit folds=5: .* from 0 to 4"):
        strategy.report(strategy.ask(1).ids[0], step, 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.report(5, 1, 0.5), "ids holds 5, which is unknown"),
        (lambda s: s.report([0, 1], 1, 0.5), "one at a time"),
        (lambda s: s.report(0, -1, 0.5), "step=-1.0 is not usable"),
        (lambda s: s.report(0, 1, None), "value=.* is not made of real numbers"),
        (lambda s: s.report(0, 1, (1, 2)), "one number for the step"),
        (lambda s: s.prune(0, seconds=-1), "seconds=-1 is not usable"),
        (lambda s: s.tell([0, 1], [1, 2], seconds=3), "seconds=3 is not usable for 2"),
        (lambda s: s.attach([0, 0], [0.5]), "a dict from steps to values"),
        (lambda s: setattr(s, "max_time", 0), "max_time=0 is not usable"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    strategy = QCOMStrategy(SQUARE, seed=0)
    strategy.ask(2)
    before = strategy.to_state()
    with pytest.raises((TypeError, ValueError), match=message):
        call(strategy)
    assert strategy.to_state() == before


def test_max_time_ends_a_run_and_can_be_raised():
    strategy = QCOMStrategy(SQUARE, seed=0, max_time=10)
    for max_time, nfev in (10, 5), (15, 8):
        strategy.max_time = max_time
        while not strategy.done:
            batch = strategy.ask(1)
            strategy.tell(batch.ids, bowl(batch.x[0]), seconds=2)
        assert (strategy.nfev, strategy.budget, len(strategy.ask())) == (nfev, None, 0)
    assert strategy.result().message == "The max_time of 15 s is spent."


def test_max_time_measures_the_seconds_that_are_not_told():
    strategy = QCOMStrategy(SQUARE, seed=0, max_time=0.01)
    batch = strategy.ask(1)
    time.sleep(0.02)
    strategy.tell(batch.ids, 1.0)
    assert strategy.done


@pytest.mark.long
def test_of_points_that_are_equally_good_the_cheap_ones_are_tried():
    def usual_size(seed):
        strategy, sizes = QCOMStrategy(SQUARE, seed=seed, max_time=1e9), []
        rng = np.random.default_rng(seed)
        for _ in range(25):
            batch = strategy.ask(1)
            sizes.append(batch.x[0, 1])
            value = abs(batch.x[0, 0] - 0.4) + 0.02 * rng.random()
            strategy.tell(batch.ids, value, seconds=1e6 ** sizes[-1])
        return np.mean(sizes[10:])

    assert np.mean([usual_size(seed) for seed in range(30)]) < 0.4  # 0.5 if costs are ignored


def loss(p):
    return sum(
        (p[name] - best) ** 2 for name, best in zip("abcd", (0.1, 0.8, 0.3, 0.9), strict=True)
    )


def earlier_study(count=60, sign=1):
    """It lacks d, has a further parameter, a wider range of a, and another scale."""
    rows = np.random.default_rng(0).random((count, 4)) * [2, 1, 1, 1]
    points = [dict(zip(["a", "b", "c", "old"], row, strict=True)) for row in rows]
    return points, [sign * 1e3 * loss({**point, "d": 0.8}) - 5e4 for point in points]


def median_best(budget, earlier):
    runs = (minimize(loss, SPACE, budget=budget, seed=s, earlier=earlier) for s in range(5))
    return np.median([result.fun for result in runs])


def test_an_earlier_study_in_another_space_gives_a_head_start():
    assert median_best(10, [earlier_study()]) < median_best(10, None) / 2


def test_a_misleading_one_is_soon_ignored():
    assert median_best(35, [earlier_study(sign=-1)]) < 0.01


def test_hints_are_never_results_and_take_bounded_room():
    strategy = QCOMStrategy(SPACE, seed=0, earlier=earlier_study(10_000))
    assert (strategy.nfev, strategy.result().x) == (0, None)
    assert len(json.dumps(strategy.to_state())) < 10_000


def test_a_result_with_its_log_is_a_hint_and_a_checkpoint_keeps_it(tmp_path):
    first = minimize(bowl, SQUARE, budget=15, seed=0, log=True)
    QCOMStrategy(SQUARE, seed=1, earlier=first).save(tmp_path / "run.json")
    np.testing.assert_allclose(QCOMStrategy.load(tmp_path / "run.json").ask(1).x[0], first.x)


def test_a_category_that_is_gone_does_no_harm():
    earlier = [{"kind": "z", "a": 0.2}, {"kind": "x", "a": 0.9}], [0, 1]
    space = {"kind": Categorical("xy"), "a": (0, 1)}
    assert QCOMStrategy(space, seed=0, earlier=earlier).ask(1).x[0]["a"] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("space", "earlier", "message"),
    [
        (SPACE, [([{"z": 1}], [1])], "shares no parameter"),
        (SQUARE, [([{"a": 1}], [1])], "bounds has no names"),
        (SQUARE, [([[1, 2, 3]], [1])], "for 2 variables"),
        (SPACE, [([{"a": 1}], [1, 2])], "1 points and 2 values"),
        (SPACE, [([{"a": 1}], [np.nan])], "no feasible result with a finite value"),
        (SPACE, [{"nfev": 3}], "log=True"),
        (SPACE, "study.db", "is not usable: pass a list of Optuna studies"),
    ],
)
def test_an_earlier_study_that_cannot_help_is_refused(space, earlier, message):
    with pytest.raises((TypeError, ValueError), match=message):
        QCOMStrategy(space, earlier=earlier)


def test_the_paper_s_method_takes_no_hints():
    with pytest.raises(ValueError, match="no effect with PaperSettings"):
        QCOMStrategy(SPACE, settings=PaperSettings(0.1), earlier=[earlier_study()])
