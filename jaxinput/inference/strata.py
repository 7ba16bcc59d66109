"""Columns given a row's class and its time of day: their strata, and their posterior."""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxinput.data.table import Table
from jaxinput.errors import InputError
from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.inference.clock.periods import choose_periods
from jaxinput.inference.column_fitting import ColumnFit, MarginalChoice, method_name
from jaxinput.inference.columns import observed_values
from jaxinput.inference.empirical import Empirical, fit_empirical
from jaxinput.inference.rows import Rows
from jaxinput.inference.seasonal_columns import SeasonFit, fit_each, of_one_size, whole_column
from jaxinput.inference.seasons import Seasons
from jaxinput.marginals.strata import MOST_STRATA, ByClassOrHour
from jaxinput.notes import Note, caution, info
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.log_terms import GAP_NAME, HOURS
from jaxinput.runtime.text import listing, quoted

_ALL_DAY = (0,) * HOURS
# With fewer values a stratum borrows, from a prior that counts as one row.
_LEAST_VALUES = 10
_PRIOR_ATOMS = 32
_SPELLS = 3.0


class Strata(NamedTuple):
    groups: Seasons
    periods: tuple[int, ...]

    @property
    def period_count(self) -> int:
        return max(self.periods) + 1


class StrataPosterior(MarginalPosterior):
    parts: Stack[MarginalPosterior]
    rows: Int[Array, "strata rows"]
    """Each one's, padded with −1."""
    periods: tuple[int, ...] = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> ByClassOrHour:
        return self.draw_for_rows(key, weights, False)

    def draw_for_rows(
        self, key: PRNGKeyArray, weights: RowWeights, gives_rows: Array | bool
    ) -> ByClassOrHour:
        keys = jax.random.split(key, len(self.rows))
        own = weights[self.rows]
        drawn = self.parts.map(lambda part, k, w: part.draw_for_rows(k, w, gives_rows), keys, own)
        return ByClassOrHour(drawn, (own * (self.rows >= 0)).sum(axis=1), self.periods)

    def estimate(self) -> ByClassOrHour:
        parts = self.parts.map(lambda part: part.estimate())
        return ByClassOrHour(parts, 1.0 * (self.rows >= 0).sum(axis=1), self.periods)

    def reweighted(self, weights: RowWeights) -> ByClassOrHour:
        parts = self.parts.map(lambda part, w: part.reweighted(w), weights[self.rows])
        return ByClassOrHour(parts, 1.0 * (self.rows >= 0).sum(axis=1), self.periods)


def choose_strata(
    table: Table, times: tuple[np.ndarray, np.ndarray] | None, is_of_log: bool
) -> dict[str, Strata]:
    """For the columns that have several. ``times`` are the rows' days and hours, on the clock."""
    labels = table.labels[table.classes] if table.classes else ("",)
    codes = table[table.classes] if table.classes else np.zeros(table.rows)
    if not np.isin(codes, range(len(labels))).all():
        raise InputError(
            f"Every row needs a class in {table.classes!r}. Use `read_table(classes=…)`."
        )
    codes = codes.astype(int)
    found = {}
    for name in table.names:
        # A log's gaps belong to no one class.
        if name == GAP_NAME and is_of_log:
            continue
        own, classes = (codes * 0, ("",)) if name == table.classes else (codes, labels)
        periods = _ALL_DAY
        if times is not None:
            seen = ~np.isnan(table[name])
            periods = choose_periods(_features(table, name, codes)[seen], *(t[seen] for t in times))
        periods = periods if len(classes) * (max(periods) + 1) <= MOST_STRATA else _ALL_DAY
        titles = [f"class {label!r}" * (len(classes) > 1) for label in classes]
        if (
            len(
                names := [f"{title} {span}".strip() for title in titles for span in _spans(periods)]
            )
            > 1
        ):
            of_row = own * (max(periods) + 1) + (
                0 if times is None else np.array(periods)[times[1]]
            )
            found[name] = Strata(Seasons(of_row, tuple(names), varies=True), periods)
    return found


def unordered_columns(table: Table) -> frozenset[str]:
    """Classes stay out of the copula, since their order means nothing.

    Those that come in spells enter it, for only a series can allow for that.
    """
    if table.classes is None:
        return frozenset()
    codes = table[table.classes].astype(int)
    shares = np.bincount(codes) / len(codes)
    chance = shares @ shares
    repeats = (np.diff(codes) == 0).mean()
    variance = (chance + chance**2 - 2 * (shares**3).sum()) / len(codes)
    is_sorted = np.count_nonzero(np.diff(codes)) < np.count_nonzero(shares)
    has_spells = repeats - chance > _SPELLS * np.sqrt(variance + 1e-12) and not is_sorted
    return frozenset() if has_spells else frozenset([table.classes])


def fit_by_stratum(
    table: Table,
    name: str,
    choice: MarginalChoice,
    kind: str | None,
    bounds: np.ndarray | None,
    strata: Strata,
) -> tuple[ColumnFit, dict[str, SeasonFit]]:
    """The column as a whole, and the parts of it that did not borrow."""
    groups = strata.groups
    column = table[name]
    counts = np.bincount(groups.of_row, ~np.isnan(column), len(groups.names))
    # Where every stratum is thin, the fullest stands alone.
    is_thin = counts < min(_LEAST_VALUES, counts.max())
    if bounds is not None and is_thin.any():
        raise InputError(
            f"Column {name!r} is censored, and has under {_LEAST_VALUES} values in "
            f"{groups.names[is_thin.argmax()]}. Merge rare classes, or leave them out."
        )
    parts = fit_each(table, name, choice, kind, bounds, groups, ~is_thin)
    whole = whole_column(table, name, parts.values())
    posteriors = []
    for number, (stratum, values) in enumerate(
        zip(groups.names, groups.split(column), strict=True)
    ):
        if stratum in parts:
            posteriors.append(parts[stratum].fit.posterior)
            continue
        lender = column[groups.of_row // strata.period_count == number // strata.period_count]
        lender = lender[~np.isnan(lender)]
        lender = lender if len(lender) >= _LEAST_VALUES else observed_values(table, name)
        posteriors.append(_borrowing(name, values, lender, whole.kind == "discrete"))
    rows = to_device(groups.rows.astype(np.int32))
    posterior = StrataPosterior(Stack.of(of_one_size(posteriors)), rows, strata.periods)
    return ColumnFit(posterior, whole, method_name(choice), None), parts


def strata_notes(
    table: Table, strata: Mapping[str, Strata], parts: Mapping[str, Mapping[str, SeasonFit]]
) -> Iterator[Note]:
    given = [name for name, own in strata.items() if len(own.groups.names) > own.period_count]
    if given and table.classes:
        said = f"Each class of {table.classes!r} has its own distribution of {quoted(given)}"
        yield info("classes", f"{said}: {quoted(table.labels[table.classes])}.", columns=given)
    for name, own in strata.items():
        if own.period_count > 1:
            said = f"{name!r} differs by hour, so it is fitted {listing(_spans(own.periods))}."
            yield info("by-time-of-day", said, column=name)
        if thin := [stratum for stratum in own.groups.names if stratum not in parts[name]]:
            yield caution(
                "rare-classes",
                f"{name!r} has few values in {listing(thin)}, so there it borrows from the other "
                "rows, which together count as one.",
                column=name,
            )


def _spans(periods: tuple[int, ...]) -> list[str]:
    edges = [*(periods.index(period) for period in range(max(periods) + 1)), HOURS]
    return [f"from {a}:00 to {b}:00" * (b - a < HOURS) for a, b in itertools.pairwise(edges)]


def _features(table: Table, name: str, codes: np.ndarray) -> np.ndarray:
    """A class as indicators; or a value's standardised rank in its class."""
    if name == table.classes:
        shares = np.bincount(codes) / len(codes)
        return ((codes[:, None] == np.arange(len(shares))) - shares)[:, shares > 0] / np.sqrt(
            shares[shares > 0]
        )
    ranks = (
        Rows(Table(table[name][:, None], (name,)), strata={name: codes}).deseasonalised.table.values
        - 0.5
    )
    return ranks / (np.sqrt(np.nanmean(ranks**2)) or 1)


def _borrowing(
    name: str, values: np.ndarray, lender: np.ndarray, is_discrete: bool
) -> MarginalPosterior:
    """A Dirichlet process about the lender's distribution."""
    atoms, masses = np.unique(lender, return_counts=True)
    if not is_discrete:
        cells = np.array_split(np.sort(lender), min(_PRIOR_ATOMS, len(lender)))
        atoms = np.array([cell.mean() for cell in cells])
        masses = np.array(list(map(len, cells)))
    own = values[~np.isnan(values)]
    prior = Empirical(np.append(atoms, own), np.append(masses, 0 * own))
    return fit_empirical(name, values, is_discrete, prior)
