"""The spaces of `BayesSearchCV` and of `RandomizedSearchCV`, as skopt's dimensions."""

from __future__ import annotations

import itertools
import numbers
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats
from skopt import space as sk

from qcom_adapters._checks import shown, whole_number
from qcom_adapters.skopt._dimensions import Constraint, Point, hashable, own_space

# The probability cut off at each end of a distribution, whose tails may have no end.
_TAIL = 1e-3
# The same for uniform and loguniform. Their very ends are never drawn, and may be invalid: C=0.
_EDGE = 1e-9
# Draws that stand for a distribution of which we know only `rvs`.
_DRAWS = 500
# skopt's Categorical lists its values, so it cannot hold a much longer range with a step.
_MAX_LEVELS = 100_000


def counted_spaces(search_spaces: Any, n_iter: int) -> list[tuple[Mapping[str, Any], int]]:
    """Each space with its number of candidates."""
    is_many = isinstance(search_spaces, list) or (
        isinstance(search_spaces, tuple) and all(isinstance(s, Mapping) for s in search_spaces)
    )
    listed = search_spaces if is_many else [search_spaces]
    pairs = [each if isinstance(each, tuple) else (each, n_iter) for each in listed]
    if not pairs or not all(len(p) == 2 and isinstance(p[0], Mapping) for p in pairs):
        raise ValueError(
            f"search_spaces is {shown(search_spaces)}. Pass a dict from parameter names to "
            "dimensions, or a list of such dicts and of (dict, n_iter) pairs."
        )
    pairs = [(space, whole_number("n_iter", count, 0)) for space, count in pairs]
    # An empty dict stands for the estimator as it is, which is one candidate.
    pairs = [(space, count if space else min(count, 1)) for space, count in pairs]
    if not any(count for _, count in pairs):
        raise ValueError("Every space has n_iter=0. Give at least one of them a candidate.")
    return pairs


def skopt_spaces(
    spaces: Sequence[Mapping[str, Any]], constraint: Constraint | None
) -> list[sk.Space]:
    """A Space for each dict, with its dimensions in the order of their sorted names."""
    # To skopt the list [3, 5] is a range, and to scikit-learn it is two values. Spaces that skopt
    # would refuse were written for scikit-learn.
    for_skopt = all(_skopt_reading(value) for space in spaces for value in space.values())
    result = []
    for space in spaces:
        if not space:  # skopt has no Space without a dimension
            result.append(own_space([sk.Categorical([None])], None))
            continue
        names = sorted(space)
        named = own_space([_dimension(name, space[name], for_skopt) for name in names], constraint)
        named.dimension_names = [d.name or name for d, name in zip(named, names, strict=True)]
        result.append(named)
    return result


def misread_pairs(given: Mapping[str, Any], space: sk.Space, point: Point) -> str:
    """Advice for a failed fit, if the point lies between two numbers that were perhaps a list."""
    advice = ""
    for name, dimension, value in zip(sorted(given), space, point, strict=False):
        pair = given[name]
        if isinstance(dimension, sk.Categorical) or not isinstance(pair, list | tuple | np.ndarray):
            continue
        is_plain_range = isinstance(pair, tuple) and type(pair[0]) is type(pair[1])
        if len(pair) == 2 and not is_plain_range and value not in pair:
            advice += (
                f"\nsearch_spaces[{name!r}] is {pair!r}, which is read as a range, as in "
                f"BayesSearchCV, and so {value} was tried. For just these two values, pass "
                f"skopt.space.Categorical([{pair[0]}, {pair[1]}])."
            )
    return advice


def widen_to(dimension: sk.Dimension, given: Any, value: Any) -> None:
    """Take in a start that lies in the tail that was cut off the distribution `given`."""
    if isinstance(dimension, sk.Real) and hasattr(given, "support") and _is_number(value):
        low, high = given.support()
        if low <= value <= high and np.isfinite(value) and value not in dimension:
            dimension.low, dimension.high = min(dimension.low, value), max(dimension.high, value)
            dimension.prior = dimension.prior if dimension.low > 0 else "uniform"
            dimension.set_transformer("normalize")


def _skopt_reading(value: Any) -> sk.Dimension | None:
    """The dimension that BayesSearchCV would search, if it could."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            dimension = sk.check_dimension(value)
        except (ValueError, TypeError, ZeroDivisionError):
            return None
    # skopt lets an infinite or NaN end pass, and fails on it later.
    is_usable = not isinstance(dimension, sk.Real) or np.isfinite(dimension.bounds).all()
    return dimension if is_usable else None


def _dimension(name: str, value: Any, for_skopt: bool) -> sk.Dimension:
    try:
        if isinstance(value, sk.Dimension):
            return value
        if hasattr(value, "rvs"):
            return _from_distribution(value)
        if isinstance(value, range) and value.step == 1 and value[1:]:
            return sk.Integer(value[0], value[-1])
        if not isinstance(value, Iterable) or isinstance(value, str | Mapping):
            raise ValueError("it is neither a range of numbers nor a list of values")
        is_range = isinstance(_skopt_reading(value), sk.Real | sk.Integer)
        if (is_range and (for_skopt or isinstance(value, tuple))) or _has_prior(value):
            return sk.check_dimension(value)
        return _from_values(list(itertools.islice(value, _MAX_LEVELS + 1)))
    except ValueError as error:
        raise ValueError(
            f"search_spaces[{name!r}] is {shown(value)}: {error}. Pass a dimension from "
            "skopt.space, a distribution from scipy.stats, a range or a list."
        ) from None


def _has_prior(value: Any) -> bool:
    """Whether it can only be meant as skopt's (low, high, prior), be it valid or not."""
    is_long = isinstance(value, tuple) and len(value) > 2 and all(map(_is_number, value[:2]))
    return is_long and value[2] in ("uniform", "log-uniform")


def _from_values(values: list[Any]) -> sk.Categorical:
    if not 0 < len(values) <= _MAX_LEVELS:
        raise ValueError(f"it must hold between 1 and {_MAX_LEVELS:,} values")
    numeric = all(map(_is_number, values))
    values = sorted(values) if numeric else values
    dimension = sk.Categorical(values, transform="onehot" if hashable(values) else "identity")
    dimension.qcom_ordered = numeric
    return dimension


def _from_distribution(distribution: Any) -> sk.Dimension:
    family = getattr(distribution, "dist", distribution)
    if isinstance(family, stats.rv_continuous | stats.rv_discrete):
        low, high = distribution.support()
        if not low <= high:
            raise ValueError("its parameters are not valid")
        if family.name == "randint" and low < high:
            return sk.Integer(int(low), int(high))
    if not isinstance(family, stats.rv_continuous):
        rng = np.random.RandomState(0)
        draws = [distribution.rvs(random_state=rng) for _ in range(_DRAWS)]
        return _from_values(list(dict.fromkeys(draws)) if hashable(draws) else draws)
    tail = _EDGE if family.name in ("uniform", "loguniform", "reciprocal") else _TAIL
    low, median, high = map(float, distribution.ppf([tail, 0.5, 1 - tail]))
    # The scale on which the median lies nearer to the middle of the range.
    shares = [(median - low) / (high - low)]
    if low > 0:
        shares.append(np.log(median / low) / np.log(high / low))
    return sk.Real(low, high, ["uniform", "log-uniform"][np.abs(np.subtract(shares, 0.5)).argmin()])


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value
