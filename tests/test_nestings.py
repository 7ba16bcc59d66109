"""Every operation on every nesting of components gives the right answer, or says why it cannot.

Each nesting is put together from a few parts whose laws are known, so the whole is checked against
its parts and against its own samples.
"""

import functools

import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxinput as ji
from jaxinput.external import PythonSimulator
from jaxinput.marginals import Normal, Seasonal
from jaxinput.storage import samples

ROWS, SAMPLE = 96, 6000
SERIES = signal.lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=2 * ROWS))
KEY = functools.partial(jax.random.key, 0)


def pair(seed, rows=ROWS):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], rows).T


def fitted(data, **options):
    return ji.fit(KEY(), data, "normal", **{"dependence": "gaussian"} | options)


def series():
    return fitted({"s": SERIES}, dependence="varta")


def clusters():
    (a, b), (c, d) = pair(2), pair(3)
    return fitted({"a": a, "c": c, "b": b, "d": d}, dependence=ji.Clusters(within="gaussian"))


def combined(*names):
    return ji.combine({name: nesting(name) for name in names})


NESTINGS = {
    "joined": lambda: fitted(dict(zip("ab", pair(0), strict=True))),
    "series": series,
    "seasons": lambda: fitted({"w": pair(4)[0] + np.resize([0, 4, 8], ROWS)}, period=3),
    "clusters": clusters,
    "specified": lambda: ji.norta({"e": Normal(), "f": Normal(1, 2)}, [[1, 0.7], [0.7, 1]]),
    "specified seasons": lambda: ji.InputModel(
        {"v": Seasonal([Normal(4 * n, 1) for n in range(3)])}
    ),
    "unequal lengths": lambda: fitted({"a": pair(0)[0], "g": pair(5, 48)[0], "b": pair(0)[1]}),
    "joined × specified": lambda: combined("joined", "specified"),
    "joined × series": lambda: combined("joined", "series"),
    "specified × specified": lambda: combined("specified", "specified seasons"),
    "product × seasons": lambda: combined("joined × specified", "seasons"),
    "product × clusters": lambda: combined("joined × series", "clusters"),
}
SERIAL = {"series", "joined × series", "product × clusters"}
SEASONAL = {"seasons", "specified seasons", "specified × specified", "product × seasons"}
FIXED = {"specified", "specified seasons", "specified × specified"}
WITHOUT_CHAINS = FIXED | {"seasons"}


@functools.cache
def nesting(name):
    return NESTINGS[name]()


@functools.cache
def model(name):
    return nesting(name) if name in FIXED else nesting(name).model


@functools.cache
def sample(name):
    return np.asarray(model(name).sample(KEY(), SAMPLE), float)


def scores(name, rows):
    """Every marginal is normal, in each season."""
    columns = []
    for marginal, values in zip(model(name).marginals.values(), np.transpose(rows), strict=True):
        seasons = getattr(marginal, "seasons", [marginal])
        means, spreads = np.resize([[s.location, s.scale] for s in seasons], (len(rows), 2)).T
        columns.append((values - means) / spreads)
    return np.transpose(columns)


def check_law(name, rows):
    """The series' lag-1 correlation, of up to 0.7, makes its mean's error 2.4 times as large."""
    found, error = scores(name, rows), 4 * (2.4 if name in SERIAL else 1.5) / len(rows) ** 0.5
    np.testing.assert_allclose(found.mean(axis=0), 0, atol=error)
    np.testing.assert_allclose(
        np.atleast_2d(np.cov(found.T)), model(name).correlation("base"), atol=error
    )


def check_memory(name, rows, at=slice(None)):
    found = scores(name, rows)
    later, earlier = found[1:][at], found[:-1][at]
    expected = model(name).correlation("base", lag=1)
    np.testing.assert_allclose(
        later.T @ earlier / len(later), expected, atol=10 / len(later) ** 0.5
    )
    observed = np.corrcoef(SERIES[1:], SERIES[:-1])[0, 1] if name in SERIAL else 0
    assert np.diag(expected).max() == pytest.approx(observed, abs=len(SERIES) ** -0.5)


def sampling(name, **_):
    check_law(name, sample(name))


def streams(name, monkeypatch, **_):
    """Blocks of 4 rows cut across the seasons, and a series must go on across every seam."""
    monkeypatch.setattr(samples, "_BLOCK_VALUES", 4 * len(model(name).names))
    rows = ji.sample_frame(KEY(), nesting(name), 4000).to_numpy()
    check_law(name, rows)
    check_memory(name, rows, slice(3, None, 4))


def designs(name, **_):
    check_law(name, np.asarray(model(name).sample(KEY(), 1024, method="sobol")))


def densities(name, **_):
    rows, whole = sample(name)[:20], model(name)
    found = whole.log_prob(rows)
    spreads = np.array([marginal.scale for marginal in whole.marginals.values()])
    expected = stats.multivariate_normal(cov=whole.correlation("base")).logpdf(scores(name, rows))
    np.testing.assert_allclose(found, expected - np.log(spreads).sum(), atol=1e-3)
    np.testing.assert_allclose(whole.inverse_rosenblatt(whole.rosenblatt(rows)), rows, atol=5e-3)


def lagged_correlations(name, **_):
    check_memory(name, sample(name))


def conditioning(name, **_):
    whole = model(name)
    first = whole.marginals[whole.names[0]]
    rows = whole.sample(KEY(), SAMPLE, given={whole.names[0]: first.quantile(stats.norm.cdf(1))})
    found = scores(name, np.asarray(rows)).mean(axis=0)
    np.testing.assert_allclose(found, whole.correlation("base")[0], atol=10 / SAMPLE**0.5)


def convergence(name, **_):
    assert (getattr(nesting(name), "convergence", None) is None) == (name in WITHOUT_CHAINS)
    if name not in WITHOUT_CHAINS:
        assert nesting(name).convergence.converged
        assert "R-hat" in repr(nesting(name))


def ends(key, inputs):
    return inputs[:, 0].mean() + inputs[:, -1].mean()


def shares(name, **_):
    """Only the first and the last column count, and only where they were fitted."""
    source = nesting(name)
    result = ji.quantify(KEY(), source, ends, 96, draws=200, replications=8, method="shrinkage")
    counted = {c.name for c in (source.columns[0], source.columns[-1]) if c.marginal != "specified"}
    assert {column for column in source.names if abs(result.shares[column]) > 1e-3} == counted
    assert sum(result.shares[column] for column in counted) == pytest.approx(1, abs=0.1)
    assert result.estimate == pytest.approx(
        ends(None, sample(name)), abs=np.ptp(result.interval) / 3
    )


def saving(name, tmp_path, **_):
    ji.save(nesting(name), tmp_path / "saved.jxi")
    copy = ji.load(tmp_path / "saved.jxi")
    assert jax.tree.structure(copy) == jax.tree.structure(nesting(name))
    jax.tree.map(np.testing.assert_array_equal, copy, nesting(name))
    assert [note.details() for note in copy.notes] == [n.details() for n in nesting(name).notes]


def report(name, tmp_path, **_):
    ji.report.write(tmp_path / "page.html", nesting(name))
    page = (tmp_path / "page.html").read_text()
    assert all(f"<b>{column}</b>" in page for column in nesting(name).names)
    assert ("Did the fit settle?" in page) == (name not in WITHOUT_CHAINS)
    assert " nan" not in page


REFUSALS = {
    designs: dict.fromkeys(SERIAL, "time series"),
    densities: dict.fromkeys(SERIAL, "time series") | dict.fromkeys(SEASONAL, "with seasons"),
    conditioning: {"series": "time series", "seasons": "seasons", "specified seasons": "seasons"},
    shares: dict.fromkeys(FIXED, "needs a posterior"),
}
OPERATIONS = [
    sampling,
    streams,
    designs,
    densities,
    lagged_correlations,
    conditioning,
    convergence,
    shares,
    saving,
    report,
]


@pytest.mark.slow
@pytest.mark.parametrize("operation", OPERATIONS, ids=lambda operation: operation.__name__)
@pytest.mark.parametrize("name", NESTINGS)
def test_an_operation_works_or_says_why_not(name, operation, tmp_path, monkeypatch):
    run = functools.partial(operation, name, tmp_path=tmp_path, monkeypatch=monkeypatch)
    if reason := REFUSALS.get(operation, {}).get(name):
        with pytest.raises(ji.InputError, match=reason):
            run()
    else:
        run()


def test_a_plain_python_stream_goes_on_in_time_and_in_season():
    seasons = Seasonal([Normal(100 * n, 1) for n in range(3)])
    source = ji.combine({"one": ji.arta(seasons, [0.9], "base"), "two": nesting("specified")})

    def seams(seed, inputs):
        noise = np.array([inputs.next("x0") for _ in range(40)]) - np.resize([0, 100, 200], 40)
        return {"worst": abs(noise).max(), "across": (noise[4::4] * noise[3:-1:4]).mean()}

    found = ji.quantify(KEY(), source, PythonSimulator(seams, stream=True, workers=1), 4, draws=200)
    assert found["worst"].estimate < 3
    assert found["across"].estimate == pytest.approx(0.9, abs=np.ptp(found["across"].interval))
