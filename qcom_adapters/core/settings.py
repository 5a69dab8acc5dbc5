"""The two kinds of settings: the tuning-free default, and the method as published."""

# Annotations are evaluated here, since Python 3.10 cannot resolve "KW_ONLY" from a string.
import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np

from qcom_adapters._checks import flag, real_number, shown, whole_number
from qcom_adapters.space import Variables
from qcom_adapters.storage.fields import Range

# Far more points than any run can use; refusing more keeps a typo from filling the memory.
_MAX_POINTS = 100_000
# Points times variables: a generation of this size takes gigabytes.
_MAX_CELLS = 10**8
#: With more objectives nearly every point is on the front, so such a count is a slip.
MAX_OBJECTIVES = 64

_SEARCHES = ("guided", "swarm", "annealing", "cloud", "descent")
_SLOPES = ("probes", "gradient", "differences")
_ALONE = {"n_points": 1, "c_max": 0.0}
_PLAIN = {"brake": False, "y_max": math.inf}
# The paper's methods, by what they change in M-QCOM.
_METHODS: dict[str, dict[str, Any]] = {
    "M-QCOM": {},
    "parallel Q-COM": {"c_max": 0.0},
    "Q-COM": {**_ALONE, "brake": False},
    "SPSA": {**_ALONE, **_PLAIN},
    "M-COM": {"slope": "gradient", **_PLAIN},
    "M-COM/FDGA": {"slope": "differences", **_PLAIN},
    "DGCM": {"slope": "gradient", **_ALONE, **_PLAIN},
}


@dataclass(frozen=True, kw_only=True)
class AutoSettings:
    """The default: a plan that chooses among searches. It fills in whatever is ``None``.

    Args:
        n_points: The number of search points of annealing, the cloud and the swarm, whenever one
            of them runs. A generation asks three times as many candidates.
        radius: The probes' first distance from their centre, as a share of each variable's range.
        polish: ``False`` turns the local searches off. ``True`` adds the polish to a named search.
        noisy: Whether the same point can give different values. With ``None``, a point is
            asked again now and then to find out.
        search: ``"guided"``, ``"swarm"``, ``"annealing"``, ``"cloud"`` or ``"descent"`` runs
            that search alone, at any budget. It has no polish unless you ask for one, and the
            guided search never.
    """

    n_points: int | None = None
    radius: float | None = None
    polish: bool | float | None = None  # stored settings may hold a share, which counts as True
    noisy: bool | None = None
    search: Literal["guided", "swarm", "annealing", "cloud", "descent"] | None = None

    def __post_init__(self) -> None:
        if self.n_points is not None:
            _set(self, n_points=whole_number("n_points", self.n_points, 1, _MAX_POINTS))
        if self.radius is not None:
            _set(self, radius=real_number("radius", self.radius, 0, 1, "(]"))
        if isinstance(self.polish, bool | np.bool_):
            _set(self, polish=bool(self.polish))
        elif self.polish is not None:
            _set(self, polish=real_number("polish", self.polish, 0, 1, "[)") or False)
        if self.search is not None:
            _one_of("search", self.search, _SEARCHES)
        if self.noisy is not None:
            _set(self, noisy=flag("noisy", self.noisy))


@dataclass(frozen=True)
class PaperSettings:
    """M-QCOM exactly as Okamoto and Hirata published it (Eq. 23), with the defaults of Eq. 25.

    ``PaperSettings.named`` gives the paper's other methods.

    Args:
        t_max: The first gain T. It depends on the scale of f and has to be tuned by hand.
        k_max: The number of generations before the polish.
        n_points: The number of search points, P.
        c_max: The strongest pull to the elite points.
        gamma: The exponent with which the probe radius falls.
        beta: The exponent with which the gain falls; by default ``gamma + 0.501``. With a
            ``slope`` other than probes the default is a straight line down to 0 (Eq. 6).
        period: The period K of the coupling, in generations; by default ``k_max / 10``.
        dx_max: The first probe radius; by default the box's widest side.
        y_max: The clip on each component of the braked slope.
        brake: Whether a point slows down near the walls (Eq. 26).
        clip_probes: Whether probes are kept in the box. As published they leave it.
        polish: Whether the quasi-Newton polish follows the last generation.
        slope: Where the slope comes from: two ``"probes"``, forward ``"differences"``, or a
            ``"gradient"`` that you pass to ``tell`` or, as ``jac``, to ``minimize``.
    """

    t_max: float
    _: KW_ONLY
    k_max: int = 5000
    n_points: int = 10
    c_max: float = 0.02
    gamma: float = 0.25
    beta: float | None = None
    period: float | None = None
    dx_max: float | None = None
    y_max: Annotated[float, Range(0)] = 100.0
    brake: bool = True
    clip_probes: bool = False
    polish: bool = True
    slope: Literal["probes", "gradient", "differences"] = "probes"

    @classmethod
    def named(cls, method: str, t_max: float, **changes: Any) -> "PaperSettings":
        """Return the settings of one of the paper's methods.

        Args:
            method: "M-QCOM", "parallel Q-COM", "Q-COM", "SPSA", "M-COM", "M-COM/FDGA" or "DGCM".
            t_max: The first gain T.
            changes: Any other fields, such as ``k_max``. They win over the method's own.
        """
        return cls(t_max, **{**_METHODS[_one_of("method", method, tuple(_METHODS))], **changes})

    def __post_init__(self) -> None:
        _one_of("slope", self.slope, _SLOPES)
        _set(
            self,
            t_max=real_number("t_max", self.t_max, 0, math.inf, "()"),
            k_max=whole_number("k_max", self.k_max, 1),
            n_points=whole_number("n_points", self.n_points, 1, _MAX_POINTS),
            c_max=real_number("c_max", self.c_max, 0, 0.5),
            gamma=real_number("gamma", self.gamma, 0, 1),
            y_max=real_number("y_max", self.y_max, 0, math.inf, "(]"),
            brake=flag("brake", self.brake),
            clip_probes=flag("clip_probes", self.clip_probes),
            polish=flag("polish", self.polish),
        )
        if self.beta is not None:
            _set(self, beta=real_number("beta", self.beta, 0, 2))
        for name in ("period", "dx_max"):
            if getattr(self, name) is not None:
                _set(self, **{name: real_number(name, getattr(self, name), 0, math.inf, "()")})


Settings: TypeAlias = AutoSettings | PaperSettings


def checked(settings: Settings | None) -> Settings:
    """Return ``settings``, or the default for ``None``."""
    if settings is None:
        return AutoSettings()
    if not isinstance(settings, Settings):
        raise TypeError(
            f"settings={shown(settings)} is not usable: "
            "pass AutoSettings(...), PaperSettings(t_max, ...) or None."
        )
    return settings


def check_fit(settings: Settings, variables: Variables, n_objectives: int) -> None:
    """Refuse settings that cannot serve this problem."""
    if isinstance(settings, PaperSettings) and variables.any_open:
        raise ValueError(
            "PaperSettings needs finite bounds, and a variable has an open side: "
            "bound every variable, or use the default settings."
        )
    if isinstance(settings, PaperSettings) and n_objectives > 1:
        raise ValueError(
            f"PaperSettings minimizes one objective, and there are {n_objectives}: "
            "combine them into one, or use the default settings."
        )
    if (settings.n_points or 1) * variables.size > _MAX_CELLS:
        raise ValueError(
            f"n_points={settings.n_points} with {variables.size:,} variables is too large: "
            f"keep their product under {_MAX_CELLS:,}."
        )


def for_host(settings: Settings | None) -> Settings:
    """Return the settings for an adapter. Hosts forbid points outside the box."""
    settings = checked(settings)
    if isinstance(settings, PaperSettings):
        if settings.slope == "gradient":
            raise ValueError(
                "settings has slope='gradient', and this host cannot pass a gradient on: "
                "use slope='differences', or call minimize(..., jac=...)."
            )
        return dataclasses.replace(settings, clip_probes=True)
    return settings


def _one_of(name: str, value: Any, known: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in known:
        names = ", ".join(map(repr, known))
        raise ValueError(f"{name}={shown(value)} is unknown: pass one of {names}.")
    return value


def _set(settings: Settings, **values: object) -> None:
    for name, value in values.items():
        object.__setattr__(settings, name, value)
