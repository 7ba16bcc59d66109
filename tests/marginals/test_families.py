"""One table that holds every family against SciPy, or against slow and obvious NumPy."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats
from scipy.interpolate import BPoly
from scipy.special import expit, ndtr

import jaxinput as ji
from jaxinput.marginals.empirical import Histogram
from jaxinput.marginals.families import FAMILIES as NAMED_FAMILIES
from jaxinput.marginals.wrappers import as_marginal
from jaxinput.runtime.compiling import QUICK, usable
from jaxinput.storage.classes import STORED_NAMES

m = ji.marginals
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

REACH = {"float32": 5, "float64": 8}
BOUND = {"float32": 1e-4, "float64": 1e-6}
INF, NAN = math.inf, math.nan
# Compiling takes nearly all of these tests' time, so most of it is turned off.
quickly = functools.partial(jax.jit, compiler_options=usable(QUICK))


@dataclass
class Truth:
    value: Callable  # of a score
    log_density: Callable  # of a score and its value
    moments: Callable
    support: tuple


def scipy_truth(frozen, moments=None, mirror=None):
    """``mirror`` is minus the variable, for families whose upper tail SciPy rounds off."""

    def value(z):
        upper = frozen.isf(ndtr(-z)) if mirror is None else -mirror.ppf(ndtr(-z))
        return np.where(z < 0, frozen.ppf(ndtr(z)), upper)

    def known():
        return moments or frozen.stats("mvsk")

    return Truth(value, lambda z, x: frozen.logpdf(x), known, frozen.support())


def central(average):
    mean = average(lambda x: x)
    second, third, fourth = (average(lambda x, k=k: (x - mean) ** k) for k in (2, 3, 4))
    return mean, second, third / second**1.5, fourth / second**2 - 3


def curve_truth(value, support=(-INF, INF), moments=None):
    """From the value at each score alone: slopes by differences, and moments by quadrature."""

    def log_density(z, x):
        slope = (
            8 * (value(z + 1e-3) - value(z - 1e-3)) - value(z + 2e-3) + value(z - 2e-3)
        ) / 12e-3
        return stats.norm.logpdf(z) - np.log(slope)

    def average(f):
        z = np.linspace(-30, 30, 6001)
        return np.trapezoid(f(value(z)) * stats.norm.pdf(z), z)

    return Truth(value, log_density, lambda: moments or central(average), support)


def mixture_truth(parts, weights, low=-INF, high=INF):
    """A mixture of SciPy's distributions, cut to a range and inverted by bisection."""

    def total(method, x):
        return sum(w * getattr(part, method)(x) for part, w in zip(parts, weights, strict=True))

    mass = total("sf", low) - total("sf", high)

    def value(z):
        left, right = np.full(z.shape, max(low, -1e3)), np.full(z.shape, min(high, 1e3))
        for _ in range(130):
            x = (left + right) / 2
            rising = total("cdf", x) - total("cdf", low) < mass * ndtr(z)
            short = np.where(z < 0, rising, total("sf", x) - total("sf", high) > mass * ndtr(-z))
            left, right = np.where(short, x, left), np.where(short, right, x)
        return right

    def average(f):
        start, end = value(np.array([-9.0, 9.0]))
        x = np.linspace(start, end, 40001)
        return integrate.simpson(f(x) * total("pdf", x), x=x) / mass

    support = max(low, min(part.support()[0] for part in parts)), high
    return Truth(
        value, lambda z, x: np.log(total("pdf", x) / mass), lambda: central(average), support
    )


def kernel_truth(values, bandwidth):
    shrink = (1 + bandwidth**2 / np.var(values)) ** -0.5
    centres = np.mean(values) + shrink * (values - np.mean(values))
    kernels = [stats.norm(centre, shrink * bandwidth) for centre in centres]
    return mixture_truth(kernels, np.full(len(values), 1 / len(values)))


def bezier_truth(values, probabilities):
    def curve(controls):
        return BPoly(np.array(controls, dtype=float)[:, None], [0, 1])

    def place(z):
        rising = curve(probabilities if z < 0 else 1 - np.array(probabilities[::-1]))
        t = optimize.brentq(lambda t: rising(t) - ndtr(-abs(z)), 0, 1, xtol=1e-300, maxiter=500)
        return t if z < 0 else 1 - t

    x, f, places = curve(values), curve(probabilities), np.vectorize(place)
    return Truth(
        lambda z: x(places(z)),
        lambda z, _: np.log(f(places(z), 1) / x(places(z), 1)),
        lambda: central(lambda g: integrate.quad(lambda t: g(x(t)) * f(t, 1), 0, 1)[0]),
        (values[0], values[-1]),
    )


def lambda_truth(one, two, three, four, **known):
    return curve_truth(lambda z: one + (ndtr(z) ** three - ndtr(-z) ** four) / two, **known)


def schmeiser_deutsch_truth(one, two, three, four):
    def quantile(p):
        return one + two * np.sign(p - four) * np.abs(p - four) ** three

    def average(f):
        return integrate.quad(lambda p: f(quantile(p)), 0, 1, points=[four])[0]

    return Truth(
        lambda z: quantile(ndtr(z)),
        lambda z, _: -np.log(two * three * np.abs(ndtr(z) - four) ** (three - 1)),
        lambda: central(average),
        (quantile(0), quantile(1)),
    )


def g_and_h_truth(g, h, **known):
    return curve_truth(lambda z: 1 + 2 * np.expm1(g * z) / g * np.exp(h * z**2 / 2), **known)


def beta_case(a, b):
    return lambda: m.Beta(a, b, 0, 4), scipy_truth(stats.beta(a, b, 0, 4))


def gamma_case(shape):
    return lambda: m.Gamma(shape, 3), scipy_truth(stats.gamma(shape, scale=3))


def triangular_case(mode):
    def value(z):
        rising = 4 * np.sqrt(mode / 4 * ndtr(z))
        # SciPy takes this root from 1 directly, which loses the digits of a small value.
        falling = -4 * np.expm1((np.log1p(-mode / 4) + stats.norm.logsf(z)) / 2)
        return np.where(ndtr(z) < mode / 4, rising, falling)

    return lambda: m.Triangular(0, mode, 4), replace(
        scipy_truth(stats.triang(mode / 4, 0, 4)), value=value
    )


def table_case(frozen):
    return lambda: as_marginal(frozen), scipy_truth(frozen)


OBSERVED = np.array([1.0, 2, 2, 3.5, 4, 6, 9, 30])
FAR = stats.truncnorm(9, 9.5)
HEAVY_LAMBDA = (0, -0.5, -0.0625, -0.1875)

CONTINUOUS = {
    "normal": (lambda: m.Normal(3, 2), scipy_truth(stats.norm(3, 2))),
    "lognormal": (lambda: m.Lognormal(1, 0.75), scipy_truth(stats.lognorm(0.75, 0, math.e))),
    "exponential": (lambda: m.Exponential(2), scipy_truth(stats.expon(0, 2))),
    **{f"gamma {shape}": gamma_case(shape) for shape in (2.5, 0.05, 0.2, 1, 30, 1000)},
    **{
        f"weibull {c}": (lambda c=c: m.Weibull(c, 2), scipy_truth(stats.weibull_min(c, 0, 2)))
        for c in (1.5, 0.5, 20)
    },
    **{
        f"beta {a} {b}": beta_case(a, b)
        for a, b in ((2, 5), (0.05, 0.05), (0.5, 0.5), (0.05, 1000), (1000, 2), (300, 500))
    },
    "uniform": (lambda: m.Uniform(0, 4), scipy_truth(stats.uniform(0, 4))),
    **{f"triangular {mode}": triangular_case(mode) for mode in (1, 0, 4)},
    "pert": (lambda: m.Pert(2, 3, 6), scipy_truth(stats.beta(2, 4, 2, 4))),
    "student 6": (lambda: m.Student(6, 1, 2), scipy_truth(stats.t(6, 1, 2))),
    "student 1000": (lambda: m.Student(1000), scipy_truth(stats.t(1000))),
    "student 0.5": (lambda: m.Student(0.5), scipy_truth(stats.t(0.5), (NAN, INF, NAN, NAN))),
    "student 3": (lambda: m.Student(3), scipy_truth(stats.t(3), (0, 3, NAN, INF))),
    "logistic": (lambda: m.Logistic(1, 2), scipy_truth(stats.logistic(1, 2))),
    **{
        f"log-logistic {c}": (
            lambda c=c: m.LogLogistic(c, 2),
            curve_truth(lambda z, c=c: 2 * (ndtr(z) / ndtr(-z)) ** (1 / c), (0, INF)),
        )
        for c in (5, 40)
    },
    "gumbel": (lambda: m.Gumbel(1, 2), scipy_truth(stats.gumbel_r(1, 2))),
    "lomax 6": (lambda: m.Lomax(6, 2), scipy_truth(stats.lomax(6, 0, 2))),
    "lomax 1.5": (lambda: m.Lomax(1.5, 2), scipy_truth(stats.lomax(1.5, 0, 2), (4, INF, NAN, NAN))),
    "johnson SN": (lambda: m.Johnson("SN", 1, 2, 3, 4), scipy_truth(stats.norm(1, 2))),
    "johnson SL": (lambda: m.Johnson("SL", 0, 2, 1, 3), scipy_truth(stats.lognorm(0.5, 1, 3))),
    "johnson SL left": (
        lambda: m.Johnson("SL", 1, 2, 0, -3),
        curve_truth(lambda z: -3 * np.exp((-z - 1) / 2), (-INF, 0)),
    ),
    "johnson SU": (lambda: m.Johnson("SU", 1, 2, 3, 4), scipy_truth(stats.johnsonsu(1, 2, 3, 4))),
    **{
        f"johnson SB {g}": (
            lambda g=g: m.Johnson("SB", g, 2, 0, 4),
            curve_truth(lambda z, g=g: 4 * expit((z - g) / 2), (0, 4)),
        )
        for g in (1, -1)
    },
    "bezier": (
        lambda: m.Bezier([0, 1, 5, 6], [0, 0.75, 0.875, 1]),
        bezier_truth([0, 1, 5, 6], [0, 0.75, 0.875, 1]),
    ),
    **{
        f"g-and-h {g} {h}": (lambda g=g, h=h: m.GAndH(g, h, 1, 2), g_and_h_truth(g, h))
        for g, h in ((0.5, 0.125), (-1e-3, 0.0625))
    },
    "g-and-h bounded": (lambda: m.GAndH(1, 0, 1, 2), scipy_truth(stats.lognorm(1, -1, 2))),
    "lambda": (
        lambda: m.GeneralisedLambda(9, 0.25, 0.125, 0.25),
        lambda_truth(9, 0.25, 0.125, 0.25, support=(5, 13)),
    ),
    "lambda heavy": (lambda: m.GeneralisedLambda(*HEAVY_LAMBDA), lambda_truth(*HEAVY_LAMBDA)),
    "schmeiser-deutsch": (
        lambda: m.SchmeiserDeutsch(10, 4, 2.5, 0.3),
        schmeiser_deutsch_truth(10, 4, 2.5, 0.3),
    ),
    "kernel": (lambda: m.KernelEstimate(OBSERVED, bandwidth=1.5), kernel_truth(OBSERVED, 1.5)),
    "shifted": (lambda: m.Shifted(m.Exponential(2), 3), scipy_truth(stats.expon(3, 2))),
    "truncated": (
        lambda: m.Truncated(m.Normal(3, 2), 1, 9),
        mixture_truth([stats.norm(3, 2)], [1], 1, 9),
    ),
    "truncated far": (
        lambda: m.Truncated(m.Normal(), 9, 9.5),
        scipy_truth(FAR, central(FAR.expect), stats.truncnorm(-9.5, -9)),
    ),
    "mixture": (
        lambda: m.Mixture([m.Normal(5, 1), m.Lognormal(3, 0.25)], [3, 1]),
        mixture_truth([stats.norm(5, 1), stats.lognorm(0.25, 0, math.exp(3))], [0.75, 0.25]),
    ),
    "scipy invgamma": table_case(stats.invgamma(6, scale=2)),
    "scipy laplace": table_case(stats.laplace(1, 2)),
}


def reweighted(frozen, low=-INF, high=INF, zero=0.0):
    counts = np.arange(max(low, 0), min(high, 400) + 1)
    masses = frozen.pmf(counts)
    return counts, (1 - zero) * masses / masses.sum() + zero * (counts == 0)


def counted(frozen, first=0, last=400):
    return np.arange(first, last + 1), frozen.pmf(np.arange(first, last + 1))


DISCRETE = {
    "bernoulli": (lambda: m.Bernoulli(0.25), ([0, 1], [0.75, 0.25])),
    "binomial": (lambda: m.Binomial(20, 0.25), counted(stats.binom(20, 0.25), last=20)),
    "poisson": (lambda: m.Poisson(3.0), counted(stats.poisson(3))),
    "poisson rare": (lambda: m.Poisson(0.01), counted(stats.poisson(0.01))),
    "poisson wide": (lambda: m.Poisson(2e4), counted(stats.poisson(2e4), 18000, 22000)),
    "geometric": (lambda: m.Geometric(0.25), counted(stats.geom(0.25, -1))),
    "negative binomial": (lambda: m.NegativeBinomial(2.5, 0.25), counted(stats.nbinom(2.5, 0.25))),
    "negative binomial wide": (
        lambda: m.NegativeBinomial(0.5, 1 / 128),
        counted(stats.nbinom(0.5, 1 / 128), last=9000),
    ),
    "discrete uniform": (lambda: m.DiscreteUniform(-2, 4), counted(stats.randint(-2, 5), -2, 4)),
    "discrete": (
        lambda: m.Discrete([0, 1.5, 2, 2, 9], [0, 70, 3, 1, 2]),
        ([1.5, 2, 9], np.array([70, 4, 2]) / 76),
    ),
    "shifted count": (lambda: m.Shifted(m.Geometric(0.25), 1), counted(stats.geom(0.25), 1)),
    "truncated count": (
        lambda: m.Truncated(m.Geometric(0.25), 1, 9.5),
        reweighted(stats.geom(0.25, -1), 1, 9),
    ),
    "zero-inflated count": (
        lambda: m.ZeroInflated(m.Geometric(0.25), 0.5),
        reweighted(stats.geom(0.25, -1), zero=0.5),
    ),
    "mixed counts": (
        lambda: m.Mixture([m.Geometric(0.5), m.Geometric(0.125)]),
        (np.arange(400), stats.geom([[0.5], [0.125]], -1).pmf(np.arange(400)).mean(axis=0)),
    ),
}


@quickly
def everything(marginal, scores, values):
    found = {
        "value": marginal.from_score(scores),
        "score": marginal.to_score(values),
        "log_tails": marginal.log_tails(values),
        "log_prob": marginal.log_prob(values),
        "moments": marginal._moments(),
    }
    return found | ({"table": marginal.as_table()} if marginal.is_discrete else {})


def evaluate(marginal, scores, values, support, precision):
    """Evaluate at the given points, and check what lies at and beyond the support's edges."""
    low, high = support
    scores = np.append(scores, [-INF, INF, NAN]).astype(precision)
    values = np.append(values, [low - 1, high + 1, NAN]).astype(precision)
    found = jax.device_get(everything(marginal, scores, values))
    np.testing.assert_allclose(found["value"][-3:], [low, high, NAN], rtol=1e-6)
    np.testing.assert_array_equal(found["score"][-3:], [-INF, INF, NAN])
    np.testing.assert_array_equal(found["log_prob"][-3:], [-INF, -INF, NAN])
    assert found["value"].dtype == found["log_prob"].dtype == precision
    found["below"], found["above"] = np.exp(np.array(found["log_tails"], dtype=float))
    return found | {
        name: found[name][:-3] for name in ("value", "score", "log_prob", "below", "above")
    }


def score_grid(precision):
    # An odd spacing, so that the scores fall between the tables' nodes.
    return np.linspace(-REACH[precision], REACH[precision], 398).astype(np.float32).astype(float)


def assert_within(found, expected, allowed, kept):
    assert (np.abs(found - expected) / allowed)[kept].max(initial=0) <= 1


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_family(name, precision):
    build, truth = CONTINUOUS[name]
    scores, bound, limits = score_grid(precision), BOUND[precision], np.finfo(precision)
    values = truth.value(scores)
    found = evaluate(build(), scores, values, truth.support, precision)

    # A value that crosses zero is held to the bound as a share of the spread instead.
    low, high = truth.support
    spread = np.ptp(truth.value(np.array([-0.5, 0.5]))) if low < 0 < high else 0
    representable = (np.abs(values) > 1e3 * limits.tiny) & (np.abs(values) < limits.max)
    assert_within(found["value"], values, bound * (np.abs(values) + spread), representable)

    # Rounding a value moves its score, so keep those that it moves by far less than the bound.
    log_density = truth.log_density(scores, values)
    moved = limits.eps * np.abs(values) * np.exp(log_density - stats.norm.logpdf(scores))
    kept = representable & (moved < bound / 10)
    assert representable.sum() > 100
    assert kept.sum() > 100 or precision == "float32"
    assert_within(found["score"], scores, bound, kept)
    steepness = 1 + np.abs(scores)
    assert_within(found["log_prob"], log_density, bound * steepness, kept)
    assert_within(found["below"], ndtr(scores), bound * steepness * ndtr(scores), kept)
    assert_within(found["above"], ndtr(-scores), bound * steepness * ndtr(-scores), kept)
    np.testing.assert_allclose(found["moments"], truth.moments(), rtol=10 * bound, atol=bound)


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_family(name, precision):
    build, table = DISCRETE[name]
    (levels, masses), scores, bound = (
        map(np.asarray, table),
        score_grid(precision),
        BOUND[precision],
    )
    masses = masses / masses.sum()
    below, above = np.cumsum(masses), np.append(np.cumsum(masses[::-1])[-2::-1], 0)
    steps = np.where(below < above, stats.norm.ppf(below), stats.norm.isf(above))
    level = np.searchsorted(steps, scores)
    support = (0 if "wide" in name else levels[0], levels[-1] if len(levels) < 100 else INF)
    found = evaluate(build(), scores, levels[level], support, precision)

    # Only a score within the bound of a step may fall on the other side of it.
    assert (levels[np.searchsorted(steps, scores - bound)] <= found["value"]).all()
    assert (found["value"] <= levels[np.searchsorted(steps, scores + bound)]).all()
    allowed = bound * (1 + REACH[precision])
    np.testing.assert_allclose(found["score"], steps[level], atol=bound)
    np.testing.assert_allclose(found["log_prob"], np.log(masses[level]), atol=allowed)
    np.testing.assert_allclose(found["below"], below[level], rtol=allowed)
    np.testing.assert_allclose(found["above"], above[level], rtol=allowed)

    moments = central(lambda f: f(levels) @ masses)
    np.testing.assert_allclose(found["moments"], moments, rtol=10 * bound, atol=bound)
    table = found["table"]
    tabled = central(lambda f: f(table.values.astype(float)) @ table.probabilities)
    np.testing.assert_allclose(tabled[:2], moments[:2], rtol=1e-3 if "wide" in name else 10 * bound)


WITH_ATOMS = {
    "zero-inflated": lambda: m.ZeroInflated(m.Exponential(2), 0.25),
    "histogram": lambda: Histogram(jnp.array([0.0, 1, 3]), jnp.array([0, 0.5, 1])),
}
BUILDERS = {name: case[0] for name, case in (CONTINUOUS | DISCRETE).items()} | WITH_ATOMS

SMOOTH = [
    *("normal", "lognormal", "exponential", "gamma 2.5", "gamma 0.2", "gamma 1", "gamma 1000"),
    *("weibull 1.5", "weibull 0.5", "beta 2 5", "beta 0.5 0.5", "uniform", "triangular 1", "pert"),
    *("student 6", "logistic", "log-logistic 5", "gumbel", "lomax 6", "johnson SL", "johnson SU"),
    *("johnson SB 1", "bezier", "g-and-h 0.5 0.125", "lambda", "kernel", "shifted", "truncated"),
    *("mixture", "zero-inflated"),
]
COUNTS = ["bernoulli", "binomial", "poisson", "geometric", "negative binomial", "truncated count"]


@quickly
def response(marginal, scores, values, weights):
    """A weighted sum of a marginal's answers, and its gradient by the parameters and the scores."""

    def total(marginal, scores):
        answers = [marginal.log_prob(values), marginal.cdf(values)]
        answers += [] if marginal.is_discrete else [marginal.from_score(scores)]
        terms = jnp.concatenate(answers)
        return (weights[: len(terms)] * jnp.where(jnp.isfinite(terms), terms, 0)).sum()

    return jax.value_and_grad(total, (0, 1))(marginal, scores)


@pytest.mark.parametrize("name", SMOOTH + COUNTS)
@pytest.mark.slow
def test_gradients_match_differences_and_survive_the_edges(name, float64):
    marginal, generator = BUILDERS[name](), np.random.default_rng(0)
    scores, weights = np.array([-2.1, -0.3, 0, 0.4, 1.1, 2.6]), generator.uniform(0.5, 1.5, 18)
    if name in CONTINUOUS:
        values = CONTINUOUS[name][1].value(scores)
    else:
        values = np.array([1.0, 1, 2, 3, 4, 7]) * (name != "bernoulli")
    arguments, structure = jax.tree.flatten((marginal, scores))
    slopes = jax.tree.leaves(response(marginal, scores, values, weights)[1])

    for place, (argument, slope) in enumerate(zip(arguments, slopes, strict=True)):
        if name == "truncated count" and place in (1, 2):
            continue  # its bounds are not continuous parameters
        step = 1e-6 * generator.uniform(0.5, 1, np.shape(argument))
        if name in ("kernel", "mixture") and np.isclose(np.sum(argument), 1):
            step -= step.mean()  # probabilities must keep their sum
        if name == "bezier" and place == 1:
            step[[0, -1]] = 0

        def moved(sign, place=place, step=step):
            leaves = [
                np.asarray(leaf) + (i == place and sign * step) for i, leaf in enumerate(arguments)
            ]
            return float(response(*jax.tree.unflatten(structure, leaves), values, weights)[0])

        change = (moved(1) - moved(-1)) / 2
        assert np.sum(np.asarray(slope) * step) == pytest.approx(change, rel=1e-5, abs=1e-11), place

    low, high = CONTINUOUS[name][1].support if name in CONTINUOUS else (0, INF)
    edges = np.array([low, high, low - 1, high + 1, -INF, INF], dtype=float)
    extremes = np.array([-INF, -12, -8, 8, 12, INF])
    at_edges = response(marginal, extremes, edges, weights)[1]
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(at_edges))


def test_every_family_survives_a_model_file(tmp_path):
    marginals = {type(built := build()): built for build in BUILDERS.values()}
    assert set(NAMED_FAMILIES.values()) <= set(marginals) <= STORED_NAMES.keys()
    model = ji.InputModel([*marginals.values(), m.from_quantiles({0.1: 1, 0.9: 3})])
    ji.save(model, tmp_path / "model.jxi")
    loaded = ji.load(tmp_path / "model.jxi")
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    jax.tree.map(np.testing.assert_array_equal, loaded, model)
