"""Constrained problems: pymoo's CEC 2006 suite, and classic designs of machine parts and plants.

Each design is coded from its usual statement in the literature. Its `best` is the least value that
SLSQP found for the code here, from many starts and over the levels of the integers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

SQRT2 = math.sqrt(2)


@dataclass(frozen=True)
class Design:
    """`simulate(x)` gives the value and the constraints: at most 0, and the last few exactly 0."""

    simulate: Callable[[np.ndarray], tuple[float, Sequence[float]]]
    bounds: Sequence[tuple[float, float]]
    best: float
    integers: Sequence[int] = ()
    n_equalities: int = 0

    @property
    def integrality(self) -> np.ndarray:
        return np.isin(np.arange(len(self.bounds)), self.integers)


def spring(x):
    """The weight of a tension spring (Belegundu, Arora)."""
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return (turns + 2) * coil * wire**2, [
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def welded_beam(x):
    """The cost of a bar that is welded to a wall (Ragsdell and Phillips, in Coello's form)."""
    weld, seam, height, width = x
    load, length, young, rigidity = 6000, 14, 30e6, 12e6
    arm = math.hypot(seam / 2, (weld + height) / 2)
    inertia = 2 * SQRT2 * weld * seam * (seam**2 / 12 + (weld + height) ** 2 / 4)
    direct, torsion = load / (SQRT2 * weld * seam), load * (length + seam / 2) * arm / inertia
    buckling = 4.013 * young * height * width**3 / 6 / length**2
    buckling *= 1 - height / (2 * length) * math.sqrt(young / (4 * rigidity))
    bar = 0.04811 * height * width * (length + seam)
    return 1.10471 * weld**2 * seam + bar, [
        math.sqrt(direct**2 + direct * torsion * seam / arm + torsion**2) - 13600,
        6 * load * length / (width * height**2) - 30000,
        weld - width,
        0.10471 * weld**2 + bar - 5,
        0.125 - weld,
        4 * load * length**3 / (young * height**3 * width) - 0.25,
        load - buckling,
    ]


def three_bar_truss(x):
    """The volume of a truss under limits on its stresses (Nowacki)."""
    outer, middle = x
    shared = SQRT2 * outer**2 + 2 * outer * middle
    stresses = [(SQRT2 * outer + middle) / shared, middle / shared, 1 / (outer + SQRT2 * middle)]
    return 100 * (2 * SQRT2 * outer + middle), [2 * stress - 2 for stress in stresses]


def cantilever(x):
    """The weight of five hollow square sections under a limit on the deflection (Svanberg)."""
    return 0.0624 * x.sum(), [np.array([61, 37, 19, 7, 1]) @ x**-3.0 - 1]


def i_beam(x):
    """The deflection of an I-beam under limits on its area and stress (Gold and Krishnamurty)."""
    height, width, web, flange = x
    inner = height - 2 * flange
    inertia = web * inner**3 / 12 + width * flange**3 / 6
    inertia += 2 * width * flange * ((height - flange) / 2) ** 2
    upright = web * inner**3 + 2 * width * flange * (4 * flange**2 + 3 * height * inner)
    sideways = inner * web**3 + 2 * flange * width**3
    stress = 180_000 * height / upright + 15_000 * width / sideways
    return 5000 / inertia, [2 * width * flange + web * inner - 300, stress - 16]


def bulkhead(x):
    """The weight of a tanker's corrugated bulkhead (Kvalie)."""
    width, depth, length, plate = x
    run = math.sqrt(abs(length**2 - depth**2))
    span = width + run
    return 5.885 * plate * (width + length) / span, [
        8.94 * span - plate * depth * (0.4 * width + length / 6),
        2.2 * (8.94 * span) ** (4 / 3) - plate * depth**2 * (0.2 * width + length / 12),
        0.0156 * width + 0.15 - plate,
        0.0156 * length + 0.15 - plate,
        1.05 - plate,
        depth - length,
    ]


def side_impact(x):
    """A car's weight under limits on a side impact (Gu and others, in Jain and Deb's form)."""
    a, b, c, d, e, f, g = x
    weight = 1.98 + 4.9 * a + 6.67 * b + 6.98 * c + 4.01 * d + 1.78 * e + 1e-5 * f + 2.73 * g
    upper = 0.261 - 0.0159 * a * b - 0.06486 * a - 0.019 * b * g + 0.0144 * c * e + 0.0154464 * f
    middle = 0.214 + 0.00817 * e - 0.0587118 * a + 0.03099 * b * f - 0.018 * b * g + 0.030408 * c
    return weight, [
        0.16 - 0.3717 * b * d - 0.0092928 * c,
        upper - 0.32,
        middle - 0.00364 * e * f - 0.018 * b**2 - 0.32,
        0.42 - 0.61 * b - 0.031296 * c - 0.031872 * g + 0.227 * b**2,
        28.98 + 3.818 * c - 4.2 * a * b + 1.27296 * f - 2.68065 * g - 32,
        33.86 + 2.95 * c - 5.057 * a * b - 3.795 * b - 3.4431 * g + 1.45728 - 32,
        46.36 - 9.9 * b - 4.4505 * a - 32,
        4.72 - 0.5 * d - 0.19 * b * c - 4,
        10.58 - 0.674 * a * b - 0.67275 * b - 9.9,
        16.45 - 0.489 * c * g - 0.843 * e * f - 15.7,
    ]


def ten_bar_truss(areas):
    """The weight of a two-bay truss under limits on stress and deflection (Venkayya)."""
    nodes = 360.0 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
    bars = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
    first, second = np.array(bars).T
    spans = nodes[second] - nodes[first]
    lengths = np.linalg.norm(spans, axis=1)
    stretch = np.zeros((10, 6, 2))
    stretch[range(10), second] = spans / lengths[:, None]
    stretch[range(10), first] = -spans / lengths[:, None]
    stretch = stretch[:, :4].reshape(10, 8)  # the last two nodes are fixed to the wall
    stiffness = stretch.T * (1e4 * areas / lengths) @ stretch
    moves = np.linalg.solve(stiffness, [0, 0, 0, -100, 0, 0, 0, -100])
    stresses = 1e4 * stretch @ moves / lengths
    return 0.1 * areas @ lengths, [*(np.abs(stresses) - 25), *(np.abs(moves[1::2]) - 2)]


def pressure_vessel(x):
    """The cost of a tank whose plates come in sixteenths of an inch (Sandgren)."""
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    return cost, [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]


def speed_reducer(x):
    """The weight of a gearbox with a whole number of teeth (Golinski)."""
    face, module, teeth, span_1, span_2, shaft_1, shaft_2 = x
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += 7.4777 * (shaft_1**3 + shaft_2**3) - 1.508 * face * (shaft_1**2 + shaft_2**2)
    weight += 0.7854 * (span_1 * shaft_1**2 + span_2 * shaft_2**2)
    pitch = module * teeth
    return weight, [
        27 / (face * module * pitch) - 1,
        397.5 / (face * pitch**2) - 1,
        1.93 * span_1**3 / (pitch * shaft_1**4) - 1,
        1.93 * span_2**3 / (pitch * shaft_2**4) - 1,
        math.sqrt((745 * span_1 / pitch) ** 2 + 16.9e6) / (110 * shaft_1**3) - 1,
        math.sqrt((745 * span_2 / pitch) ** 2 + 157.5e6) / (85 * shaft_2**3) - 1,
        pitch / 40 - 1,
        5 * module / face - 1,
        face / (12 * module) - 1,
        (1.5 * shaft_1 + 1.9) / span_1 - 1,
        (1.1 * shaft_2 + 1.9) / span_2 - 1,
    ]


def coil_spring(x):
    """The volume of a compression spring with whole turns and a stock wire (Sandgren)."""
    turns, coil = x[:2]
    wire = (0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331, 0.362, 0.394, 0.4375, 0.5)[int(x[2])]
    index, stiffness = coil / wire, 11.5e6 * wire**4 / (8 * turns * coil**3)
    wahl = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    return math.pi**2 * coil * wire**2 * (turns + 2) / 4, [
        8000 * wahl * coil / (math.pi * wire**3) - 189_000,
        1000 / stiffness + 1.05 * (turns + 2) * wire - 14,
        3 - index,
        300 / stiffness - 6,
        1.25 - 700 / stiffness,
    ]


def concrete_beam(x):
    """The cost of a beam with stock reinforcement and a whole width (Amir and Hasegawa)."""
    steel = (6, 6.16, 6.32, 6.6, 7, 7.11, 7.2, 7.8, 7.9, 8, 8.4)[int(x[0])]
    depth, width = x[1:]
    strength = 180 + 7.375 * steel**2 / width - steel * depth
    return 29.4 * steel + 0.6 * depth * width, [depth / width - 4, strength]


def stepped_beam(x):
    """The volume of a cantilever of five steps (Thanedar and Vanderplaats).

    The first three steps have whole heights in centimetres, and the first a whole width.
    """
    widths, heights = x[:5], x[5:]
    stresses = 6 * 50_000 * 100 * np.arange(5, 0, -1) / (widths * heights**2)
    deflection = 50_000 * 100**3 / (3 * 2e7) * 12 / (widths * heights**3) @ [61, 37, 19, 7, 1]
    return 100 * widths @ heights, [
        *(stresses - 14_000),
        deflection - 2.7,
        *(heights / widths - 20),
    ]


def batch_plant(x):
    """The cost of three stages of parallel vessels that make two products (Kocis and Grossmann)."""
    units, volumes, batches, cycles = x[:3], x[3:6], x[6:8], x[8:]
    sizes, times = np.array([[2, 3, 4], [4, 6, 3]]), np.array([[8, 20, 8], [16, 4, 4]])
    return 250 * units @ volumes**0.6, [
        (np.array([40_000, 20_000]) * cycles / batches).sum() - 6000,
        *(sizes * batches[:, None] - volumes).ravel(),
        *(times - cycles[:, None] * units).ravel(),
    ]


def clutch_brake(x):
    """The mass of a brake of several discs, with every size from stock (Osyczka)."""
    inner, outer, thickness, force, surfaces = x[0], x[1], x[2] / 2, 10 * x[3], x[4]
    area = math.pi * (outer**2 - inner**2)
    arm = 2 / 3 * (outer**3 - inner**3) / (outer**2 - inner**2) / 1000
    torque, pressure, speed = 0.5 * force * surfaces * arm, force / area, math.pi * 250 / 30 * arm
    return 7.8e-6 * area * thickness * (surfaces + 1), [
        20 - outer + inner,
        (surfaces + 1) * (thickness + 0.5) - 30,
        pressure - 1,
        pressure * speed - 10,
        speed - 10,
        55 * math.pi * 250 / 30 / (torque + 3) - 15,
        60 - torque,
    ]


def process_synthesis(x):
    """The choice of four process units, and three flows (Yuan and others)."""
    flows, chosen = x[:3], x[3:]
    value = ((flows - [1, 2, 3]) ** 2).sum() + ((chosen[:3] - [1, 2, 1]) ** 2).sum()
    return value - math.log(chosen[3] + 1), [
        flows.sum() + chosen[:3].sum() - 5,
        flows @ flows + chosen[2] ** 2 - 5.5,
        *(flows[[0, 1, 2, 0]] + chosen - [1.2, 1.8, 2.5, 1.2]),
        *(flows[[1, 2, 2]] ** 2 + chosen[[1, 2, 1]] ** 2 - [1.64, 4.25, 4.64]),
    ]


_GEARBOX = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
_CAR = [(0.5, 1.5), (0.45, 1.35), (0.5, 1.5), (0.5, 1.5), (0.875, 2.625), (0.4, 1.2), (0.4, 1.2)]
_PLANT = [(1, 3)] * 3 + [(250, 2500)] * 3 + [(40, 625), (15, 420), (20 / 3, 20), (16 / 3, 16)]
_BRAKE = [(60, 80), (90, 110), (2, 6), (60, 100), (2, 9)]

DESIGNS = {
    design.simulate.__name__: design
    for design in [
        Design(spring, [(0.05, 2), (0.25, 1.3), (2, 15)], 0.012665232788),
        Design(welded_beam, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.724852309),
        Design(three_bar_truss, [(0.001, 1)] * 2, 263.8958434),
        Design(cantilever, [(0.01, 100)] * 5, 1.339956361),
        Design(i_beam, [(10, 80), (10, 50), (0.9, 5), (0.9, 5)], 0.01307411891),
        Design(bulkhead, [(1, 100)] * 3 + [(0.1, 5)], 6.842958010),
        Design(side_impact, _CAR, 23.58565798),
        Design(ten_bar_truss, [(0.1, 35)] * 10, 5060.853660),
        Design(pressure_vessel, [(1, 99)] * 2 + [(10, 200)] * 2, 6059.714335, (0, 1)),
        Design(speed_reducer, _GEARBOX, 2994.471066, (2,)),
        Design(coil_spring, [(1, 70), (0.6, 3), (0, 10)], 2.658559166, (0, 2)),
        Design(concrete_beam, [(0, 10), (28, 40), (5, 10)], 359.208, (0, 1)),
        Design(stepped_beam, [(1, 5)] * 5 + [(30, 65)] * 5, 63198.43706, (0, 5, 6, 7)),
        Design(batch_plant, _PLANT, 38499.46512, (0, 1, 2)),
        Design(clutch_brake, _BRAKE, 0.3136566105, range(5)),
        Design(
            process_synthesis,
            [(0, 1.2), (0, 1.8), (0, 2.5)] + [(0, 1)] * 4,
            4.579582402,
            range(3, 7),
        ),
    ]
}


def design(name: str) -> Design:
    """One of `DESIGNS`, or a CEC 2006 problem such as "g7"."""
    if name in DESIGNS:
        return DESIGNS[name]
    from pymoo.problems import get_problem

    problem = get_problem(name)

    def simulate(x):
        value, inequalities, equalities = problem.evaluate(x, return_values_of=["F", "G", "H"])
        return value.item(), [*inequalities, *equalities]

    bounds = list(zip(problem.xl.tolist(), problem.xu.tolist(), strict=True))
    # The optimum that pymoo gives for g18 is 3e-4 above the true one.
    best = -math.sqrt(3) / 2 if name == "g18" else problem.pareto_front().min().item()
    return Design(simulate, bounds, best, (), problem.n_eq_constr)
