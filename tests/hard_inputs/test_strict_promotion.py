"""The public classes work under JAX's strict rules for dtypes and ranks.

A method whose arithmetic needs NumPy's rules carries ``@lenient``. These tests find one that lacks
it. The rules are checked as a function is traced, so most calls need no compiling.
"""

import contextlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinput as ji

m = ji.marginals
d = ji.dependence
MATRIX = np.array([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])
VALUES = np.array([1, 2, 2, 3, 4, 6, 9, 30])
SCORES = np.linspace(-1, 1, 12, dtype=np.float32).reshape(3, 4)

# Each takes a whole number, which may be traced.
MARGINALS = {
    **{
        name: getattr(m, name)
        for name in ("Exponential", "Gamma", "Gumbel", "LogLogistic", "Logistic", "Lognormal")
    },
    **{name: getattr(m, name) for name in ("Lomax", "Normal", "Poisson", "Student", "Weibull")},
    "Bernoulli": lambda n: m.Bernoulli(n // 2),
    "Beta": lambda n: m.Beta(n, 5),
    "Bezier": lambda n: m.Bezier([0, 1, n, 6], [0, 0.75, 0.875, 1]),
    "Binomial": lambda n: m.Binomial(n, 0.5),
    "Discrete": lambda n: m.Discrete([0, 1, n], [1, n, 3]),
    "DiscreteUniform": lambda n: m.DiscreteUniform(n, 5),
    "GAndH": lambda n: m.GAndH(0.5, 0.125, n),
    "GeneralisedLambda": lambda n: m.GeneralisedLambda(n, 0.25, 0.125, 0.25),
    "Geometric": lambda n: m.Geometric(n // 2),
    "Johnson": lambda n: m.Johnson("SU", 1, n),
    "KernelEstimate": lambda n: m.KernelEstimate(VALUES, VALUES, bandwidth=n),
    "Mixture": lambda n: m.Mixture([m.Normal(), m.Exponential()], [n, 1]),
    "NegativeBinomial": lambda n: m.NegativeBinomial(n, 0.5),
    "Pert": lambda n: m.Pert(0, n, 6),
    "SchmeiserDeutsch": lambda n: m.SchmeiserDeutsch(10, n, 2.5, 0.3),
    "Seasonal": lambda n: m.Seasonal([m.Normal(n), m.Normal()]),
    "Shifted": lambda n: m.Shifted(m.Poisson(3), n),
    "Triangular": lambda n: m.Triangular(0, n, 6),
    "Truncated": lambda n: m.Truncated(m.Normal(), n, 9),
    "Uniform": lambda n: m.Uniform(n, 6),
    "ZeroInflated": lambda n: m.ZeroInflated(m.Poisson(n), 0.5),
}
DEPENDENCES = {
    "Autoregressive": lambda: d.Autoregressive(*map(jnp.asarray, ([MATRIX / 4], MATRIX, MATRIX))),
    "Factor": lambda: d.Factor.from_loadings(MATRIX[:, :2] / 2),
    "Gaussian": lambda: d.Gaussian.from_correlation(MATRIX),
    "Independent": lambda: d.Independent(3),
    "OwnLags": lambda: d.OwnLags(jnp.asarray(MATRIX[:2] / 2), jnp.asarray(MATRIX)),
    "StudentCopula": lambda: d.StudentCopula.from_correlation(MATRIX, 5),
    "Tes": lambda: d.Tes(1, alternating=True),
    "Vine": lambda: d.Vine.from_pairs({(0, 1): d.Pair.clayton(2), (1, 2): d.Pair.student(0.5, 4)}),
}
# With the number of inputs that each takes.
SIMULATORS = {
    "AssembleToOrder": (lambda n: ji.simulators.AssembleToOrder(base_stock=n), 4),
    "Formula": (lambda n: ji.simulators.Formula("c * (x0 > 1) + x1", {"c": n}), 2),
    "Inventory": (lambda n: ji.simulators.Inventory(base_stock=n, lead_time=1), 2),
    "Network": (lambda _: ji.simulators.Network(service={"cut": 1, "sew": 2}), 3),
    "Policy": (lambda n: ji.intermittent.Policy(n, holding=1, backlog=9), 2),
    "Queue": (lambda n: ji.simulators.Queue(servers=2, threshold=n), 2),
}


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def use(instance, member, **arguments):
    """Read a property, or call a method with those of the arguments that it takes."""

    def call():
        value = getattr(instance, member)
        if inspect.ismethod(value):
            names = inspect.signature(value).parameters.keys() & arguments.keys()
            value(**{name: arguments[name] for name in names})

    # An InputError says that the class does not offer it.
    with contextlib.suppress(ji.InputError):
        try:
            jax.eval_shape(call)
        except jax.errors.JAXTypeError:  # it works on the host
            call()


def members(kind):
    return [name for name in dir(kind) if not name.startswith("_")]


def test_every_public_class_has_an_example():
    classes = {name for module in (m, d, ji.simulators) for name in module.__all__}
    interfaces = {"Dependence", "Marginal", "Pair", "ScanSimulator", "SerialDependence"}
    missing = classes - interfaces - {*MARGINALS, *DEPENDENCES, *SIMULATORS}
    assert [name for name in missing if name[0].isupper()] == []


@pytest.mark.parametrize("name", MARGINALS)
def test_a_marginal_can_be_built(name):
    MARGINALS[name](2)
    jax.eval_shape(MARGINALS[name], 2)


def test_a_johnson_curve_can_be_fitted():
    assert m.Johnson.from_moments(0, 1, 1, 6).kind == "SU"
    assert np.isfinite(m.Johnson.from_data(np.arange(1, 40) ** 2).quantile(0.5))


@pytest.mark.parametrize("name", ["Poisson", "Johnson", "Seasonal"])
def test_a_marginals_methods(name):
    marginal = MARGINALS[name](2)
    for member in {*members(m.Marginal), "straightened", "from_run"} & {*members(marginal)}:
        use(marginal, member, score=SCORES, scores=SCORES, value=VALUES, probability=0.5)


@pytest.mark.parametrize("name", DEPENDENCES)
def test_a_dependence(key, name):
    dependence = DEPENDENCES[name]()
    sizes = {"horizon": 5, "replications": 2, "rows": 4, "lag": 1, "lags": 2}
    scores = dict.fromkeys(["noise", "scores", "lower", "upper"], jnp.asarray(SCORES))
    for member in {*members(d.SerialDependence), "to_pairs"} & {*members(dependence)}:
        if member != "scores_given":
            use(dependence, member, key=key, state=None, **sizes, **scores)
    bounds = {"lower": jnp.zeros(2), "upper": jnp.ones(2)}
    use(dependence, "scores_given", key=key, rows=4, positions=(0, 2), **bounds)


def test_a_dependence_can_be_built_from_traced_values():
    def build(matrix, strength):
        pairs = [d.Pair.clayton, d.Pair.frank, d.Pair.gaussian, lambda x: d.Pair.gumbel(1 + x)]
        return (
            d.Factor.from_loadings(matrix[:, :2] / 2),
            d.Gaussian.from_correlation(matrix),
            d.StudentCopula.from_correlation(matrix, 4 + strength),
            d.Vine.from_pairs({(n, n + 1): pair(strength) for n, pair in enumerate(pairs)}),
            d.Vine.from_pairs({(0, 1): d.Pair.student(strength, 4 + strength)}),
        )

    built = jax.eval_shape(build, MATRIX, 0.5)
    assert [dependence.dimension for dependence in built] == [3, 3, 3, 5, 2]


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_simulator(key, name):
    build, inputs = SIMULATORS[name]
    rows = np.ones((8, inputs))
    jax.eval_shape(lambda n: build(n)(key, rows), 2)
    simulator = build(2)
    jax.eval_shape(simulator.run, key[None], jnp.ones((inputs, 8, 1)))
    use(simulator, "bind", model=ji.InputModel([m.Exponential()] * inputs))


def test_a_model(key):
    model = ji.InputModel([m.Gamma(2), m.Poisson(3), m.Normal()], DEPENDENCES["Gaussian"]())
    for member in members(model):
        use(model, member, key=key, rows=4, values=SCORES.T, uniforms=abs(SCORES.T))


@pytest.mark.slow
def test_a_posterior(key):
    generator = np.random.default_rng(0)
    data = {"gap": generator.exponential(size=40), "size": generator.poisson(3, 40)}
    posterior = ji.fit(key, data)
    for member in members(posterior):
        use(posterior, member, key=key, rows=4, draws=2)
