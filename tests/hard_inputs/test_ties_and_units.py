"""Rounding never decides a tie, so no answer depends on the unit of the data."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxinput as ji
from jaxinput.simulators import AssembleToOrder, Formula, Inventory, Network, Queue

SEEDED = settings(max_examples=25, deadline=None, derandomize=True, database=None)
UNITS = st.sampled_from([0.1, 0.01, 0.05, 0.3, 1 / 60, 1e-4, 7.0, 1000.0])
KEY = jax.random.key(0)


RUN = jax.jit(lambda simulator, rows: simulator(KEY, rows))


def outputs_of(simulator, rows):
    return {name: float(value) for name, value in RUN(simulator, rows).items()}


@pytest.fixture(scope="module")
def deliveries():
    generator = np.random.default_rng(0)
    plan = generator.integers(20, 90, 150)
    actual = plan + generator.integers(0, 6, 150)
    fits = [ji.fit(KEY, {"actual": actual / scale, "plan": plan / scale}) for scale in (1, 10)]
    return actual - plan, *fits


@pytest.mark.slow
@pytest.mark.parametrize("sign", [">", ">=", "="])
def test_data_in_tenths_give_the_answer_of_whole_numbers(deliveries, sign):
    delays, *fits = deliveries
    share = {">": np.greater, ">=": np.greater_equal, "=": np.equal}[sign](delays, 2).mean()
    whole, tenths = (
        ji.quantify(KEY, fit, Formula(f"actual - plan {sign} {limit}"), 150, replications=2)
        for fit, limit in zip(fits, (2, 0.2), strict=True)
    )
    error = np.sqrt(share * (1 - share) / 150)
    assert abs(whole.estimate - share) < error
    assert abs(tenths.estimate - whole.estimate) < 0.2 * error
    assert tenths["value"].replay == pytest.approx(share)


# In each, u is the unit, and the value is free of it.
FORMULAS = {
    "x0 - x1 > 2 * u": lambda a, b, c: a - b > 2,
    "x0 + x1 = x2 + 9 * u": lambda a, b, c: a + b == c + 9,
    "3 * x0 <= x1 + x2 + u": lambda a, b, c: 3 * a <= b + c + 1,
    "floor(x0 / (3 * u)) + ceil((x1 + x2) / (2 * u))": lambda a, b, c: a // 3 + (b + c + 1) // 2,
    "round(x0 / (2 * u))": lambda a, b, c: (a + 1) // 2,
    "mod(x0 + x1, 4 * u) = 0": lambda a, b, c: (a + b) % 4 == 0,
    "if(x0 - x1 - u, 1, 0)": lambda a, b, c: a - b != 1,
    "sqrt(x0 * x1) >= max(x2, u)": lambda a, b, c: a * b >= np.maximum(c, 1) ** 2,
    "average(x0, x1, x2) < 9 * u": lambda a, b, c: a + b + c < 27,
}


@pytest.mark.parametrize("text", FORMULAS)
@SEEDED
@given(seed=st.integers(0, 2**16), unit=UNITS)
def test_a_formula_in_any_unit_agrees_with_integer_arithmetic(text, seed, unit):
    counts = np.random.default_rng(seed).integers(0, 20, (300, 3))
    value = outputs_of(Formula(text, {"u": unit}), counts * unit)["value"]
    assert value == pytest.approx(FORMULAS[text](*counts.T).mean(), rel=1e-6)


def test_close_values_that_differ_are_no_tie():
    rows = np.array([[16_000_001, 16_000_000], [1.00001, 1.0], [1e-20, 0]])
    assert outputs_of(Formula("x0 > x1"), rows)["value"] == 1


@pytest.mark.parametrize("lost_sales", [False, True])
@SEEDED
@given(seed=st.integers(0, 2**16), unit=UNITS)
def test_an_inventory_is_the_same_in_any_unit(lost_sales, seed, unit):
    demands = np.random.default_rng(seed).integers(0, 8, (400, 2))

    def run(unit):
        stock = Inventory(base_stock=[9 * unit, 13 * unit], lead_time=2, lost_sales=lost_sales)
        return outputs_of(stock, demands * unit)

    whole, scaled = run(1), run(unit)
    assert scaled["line_fill_rate"] == whole["line_fill_rate"]
    assert scaled["order_fill_rate"] == whole["order_fill_rate"]
    assert scaled["cost"] == pytest.approx(whole["cost"] * unit, rel=1e-4)


@SEEDED
@given(seed=st.integers(0, 2**16), unit=UNITS)
def test_assembly_is_the_same_in_any_unit_of_time(seed, unit):
    generator = np.random.default_rng(seed)
    gaps, wanted = generator.integers(1, 6, 300), generator.integers(0, 3, (300, 3))

    def run(unit):
        times = np.array([1, 3, 2, 1, 3, 2]) * unit
        shop = AssembleToOrder(base_stock=2, production_time=times, variation=0)
        return outputs_of(shop, np.column_stack([gaps * unit, wanted]))

    whole, scaled = run(1), run(unit)
    assert scaled["fill_rate"] == pytest.approx(whole["fill_rate"], rel=1e-6)
    assert scaled["revenue"] * unit == pytest.approx(whole["revenue"], rel=1e-4)


NAMED = {
    "formula": Formula("a - 2 * c + gap > b"),
    "inventory": Inventory(base_stock={"a": 3, "b": 5, "c": 4}, demands=["a", "b", "c"]),
    "assembly": AssembleToOrder(demands=["a", "b", "c"]),
    "queue": Queue(servers=2, interarrival="gap", service="a"),
    "network": Network(
        servers={"a": 2, "b": 2, "c": 1}, routing={"a": {"b": 0.7, "c": 0.3}, "b": {"c": 0.5}}
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMED)
@settings(SEEDED, max_examples=3)
@given(order=st.permutations(range(4)))
def test_the_order_of_named_columns_changes_nothing(name, order):
    rows = np.random.default_rng(0).integers(1, 6, (100, 4)).astype(float)

    def run(order):
        names = [("gap", "a", "b", "c")[place] for place in order]
        model = ji.InputModel([ji.marginals.Exponential(1.0)] * 4, names=names)
        return NAMED[name].bind(model)[0](KEY, rows[:, order])

    assert run(list(order)) == run([0, 1, 2, 3])


def test_assembly_finds_the_time_between_customers_by_its_name():
    names = ["chairs", "desks", "interarrival_time", "shelves"]
    model = ji.InputModel([ji.marginals.Exponential(1.0)] * 4, names=names)
    shop, _ = AssembleToOrder().bind(model)
    assert (shop.interarrival, shop.demands) == (2, (0, 1, 3))


@pytest.mark.parametrize(
    ("formula", "offset", "scale"),
    [
        (Formula("x + 100000000"), 1e8, 1),
        (Formula("(x + big) - big", {"big": 3e9}), 0, 1),
        (Formula("budget - x / 1000", {"budget": 250_000_001.5}), 250_000_001.5, -1e-3),
    ],
)
def test_a_large_constant_does_not_round_the_data_away(key, formula, offset, scale):
    values = np.random.default_rng(1).gamma(3, size=150)
    result = ji.quantify(key, ji.fit(key, {"x": values}), formula, 150, replications=4)
    error = values.std() / np.sqrt(150)
    low, high = sorted((np.array(result.interval) - offset) / scale)
    assert abs((result.estimate - offset) / scale - values.mean()) < 0.2 * error
    assert low < values.mean() < high and high - low == pytest.approx(4 * error, rel=0.2)


def test_classes_are_not_taken_for_numbers(key):
    table = ji.read_table({"priority": ["1", "2", "3"] * 20, "x": range(60)}, classes="priority")
    with pytest.raises(ji.InputError, match='priority = "1"'):
        ji.quantify(key, ji.fit(key, table), Formula("priority = 1"), 10)
