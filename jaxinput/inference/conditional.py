"""Fit each column's marginal, within its strata if it has them; and the posterior of those."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxinput.data.table import Table
from jaxinput.errors import InputError
from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.inference.columns import (
    Column,
    ColumnFit,
    MarginalChoice,
    fit_column,
    method_name,
    observed_values,
    recognise_kind,
)
from jaxinput.inference.empirical import BayesianBootstrap, Empirical, fit_empirical
from jaxinput.inference.fit_notes import family_notes
from jaxinput.inference.strata import Strata
from jaxinput.marginals.conditional import ConditionalMarginal, Index
from jaxinput.notes import Note, caution
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.text import listing

# With fewer values a stratum borrows, from a prior that counts as one row.
_LEAST_VALUES = 10
_PRIOR_ATOMS = 32


class ConditionalPosterior(MarginalPosterior):
    """A posterior for each stratum of a column. Each takes the weights of its own rows."""

    parts: Stack[MarginalPosterior]
    rows: Int[Array, "strata rows"]
    """Each stratum's rows, padded with −1. Its posterior takes the padding as missing cells."""
    index: Index

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> ConditionalMarginal:
        return self.draw_for_rows(key, weights, False)

    def draw_for_rows(
        self, key: PRNGKeyArray, weights: RowWeights, gives_rows: Array | bool
    ) -> ConditionalMarginal:
        keys = jax.random.split(key, len(self.rows))
        weights = weights[self.rows]
        drawn = self.parts.map(lambda p, k, w: p.draw_for_rows(k, w, gives_rows), keys, weights)
        return self.index.marginal(drawn, (weights * (self.rows >= 0)).sum(axis=1))

    def estimate(self) -> ConditionalMarginal:
        return self.index.marginal(self.parts.map(lambda part: part.estimate()), self._sizes)

    def reweighted(self, weights: RowWeights) -> ConditionalMarginal:
        parts = self.parts.map(lambda part, w: part.reweighted(w), weights[self.rows])
        return self.index.marginal(parts, self._sizes)

    @property
    def _sizes(self) -> Array:
        return 1.0 * (self.rows >= 0).sum(axis=1)


class _StratumFit(NamedTuple):
    stratum: str
    values: np.ndarray
    fit: ColumnFit


def fit_marginals(
    table: Table,
    choices: Mapping[str, MarginalChoice],
    kinds: Mapping[str, str | None],
    bounds: Mapping[str, np.ndarray],
    strata: Mapping[str, Strata],
) -> tuple[list[ColumnFit], list[Note]]:
    """A fit for every column, and the notes on their strata and families."""
    fits = []
    notes = []
    stratum_fits = []
    for name in table.names:
        arguments = table, name, choices[name], kinds[name], bounds.get(name)
        if name not in strata:
            fits.append(fit_column(*arguments))
            continue
        fitted = _fit_strata(*arguments, strata[name])
        column = _whole_column(table, name, [part.fit.column for part in fitted])
        posterior = _posterior(table, column, strata[name], fitted)
        fits.append(ColumnFit(posterior, column, method_name(choices[name]), None))
        notes += [*strata[name].notes, *_borrowing_notes(name, strata[name], fitted)]
        stratum_fits += fitted
    notes += _stratum_family_notes(stratum_fits)
    notes += family_notes(table, [fit for fit in fits if fit.column.name not in strata])
    return fits, notes


def _fit_strata(
    table: Table,
    name: str,
    choice: MarginalChoice,
    kind: str | None,
    bounds: np.ndarray | None,
    strata: Strata,
) -> list[_StratumFit]:
    """The fits of the strata that do not borrow."""
    counts = np.bincount(strata.of_row, ~np.isnan(table[name]), len(strata.names))
    # Where every stratum is thin, the fullest stands alone.
    borrows = (counts < min(_LEAST_VALUES, counts.max())) & (strata.lenders is not None)
    if bounds is not None and borrows.any():
        raise InputError(
            f"Column {name!r} is censored, and has under {_LEAST_VALUES} values in "
            f"{strata.names[borrows.argmax()]}. Merge rare classes, or leave them out."
        )
    if kind is None and choice in ("empirical", "auto"):
        kind = recognise_kind(observed_values(table, name), in_any_unit=choice == "empirical")
        kind = "discrete" if name in table.labels else kind
    labels = {name: table.labels[name]} if name in table.labels else {}
    fitted = []
    for number in np.flatnonzero(~borrows):
        stratum = strata.names[number]
        if not counts[number]:
            raise InputError(
                f"Column {name!r} has no value in {stratum}. Leave the column out, or fill the "
                "cells in: with 0, if that is what a gap means."
            )
        values = strata.cells(number, table[name])
        ends = None if bounds is None else strata.cells(number, bounds)
        part = Table(values[:, None], (name,), (), labels, name if name == table.classes else None)
        try:
            fitted.append(_StratumFit(stratum, values, fit_column(part, name, choice, kind, ends)))
        except InputError as error:
            raise error.about(f"In {stratum}") from error
    return fitted


def _whole_column(table: Table, name: str, parts: list[Column]) -> Column:
    observed = observed_values(table, name)
    return dataclasses.replace(
        parts[0],
        kind="discrete" if all(part.kind == "discrete" for part in parts) else "continuous",
        missing=table.rows - len(observed),
        mean=float(observed.mean()),
        marginal=" or ".join(dict.fromkeys(part.marginal for part in parts)),
        ranking=(),
    )


def _posterior(
    table: Table, column: Column, strata: Strata, fitted: list[_StratumFit]
) -> ConditionalPosterior:
    posteriors = {part.stratum: part.fit.posterior for part in fitted}
    parts = [
        posteriors[stratum] if stratum in posteriors else _borrowing(table, column, strata, number)
        for number, stratum in enumerate(strata.names)
    ]
    rows = to_device(strata.rows.astype(np.int32))
    return ConditionalPosterior(Stack.of(_of_one_size(parts)), rows, strata.index)


def _borrowing(table: Table, column: Column, strata: Strata, number: int) -> MarginalPosterior:
    """For a thin stratum, a Dirichlet process about its group's values, or else the column's."""
    assert strata.lenders is not None
    cells = table[column.name]
    lent = cells[(strata.lenders[strata.of_row] == strata.lenders[number]) & ~np.isnan(cells)]
    lent = lent if len(lent) >= _LEAST_VALUES else observed_values(table, column.name)
    is_discrete = column.kind == "discrete"
    if is_discrete:
        atoms, masses = np.unique(lent, return_counts=True)
    else:
        bins = np.array_split(np.sort(lent), min(_PRIOR_ATOMS, len(lent)))
        atoms = np.array([members.mean() for members in bins])
        masses = np.array(list(map(len, bins)))
    values = strata.cells(number, cells)
    observed = values[~np.isnan(values)]
    prior = Empirical(np.append(atoms, observed), np.append(masses, np.zeros_like(observed)))
    return fit_empirical(column.name, values, is_discrete, prior)


def _of_one_size(posteriors: list[MarginalPosterior]) -> list[MarginalPosterior]:
    """Pad the strata's tables of values alike, so that they share a compiled program."""
    size = max((len(p.values) for p in posteriors if isinstance(p, BayesianBootstrap)), default=0)

    def padded(part: MarginalPosterior) -> MarginalPosterior:
        if not isinstance(part, BayesianBootstrap):
            return part
        extra = (0, size - len(part.values))
        level = np.asarray(part.level)
        prior = None if part.concentration is None else to_device(np.pad(part.concentration, extra))
        level = np.where(level < len(part.values), level, size)
        values = np.pad(part.values, extra, mode="edge")
        return dataclasses.replace(
            part, values=to_device(values), level=to_device(level), concentration=prior
        )

    return [padded(part) for part in posteriors]


def _borrowing_notes(name: str, strata: Strata, fitted: list[_StratumFit]) -> Iterator[Note]:
    standing_alone = {part.stratum for part in fitted}
    if thin := [stratum for stratum in strata.names if stratum not in standing_alone]:
        yield caution(
            "rare-classes",
            f"{name!r} has few values in {listing(thin)}, so there it borrows from the other rows, "
            "which together count as one.",
            column=name,
        )


def _stratum_family_notes(fitted: Iterable[_StratumFit]) -> Iterator[Note]:
    """The notes on families, each once, with the strata that it holds for."""
    by_stratum: dict[tuple[str, int], list[_StratumFit]] = {}
    for part in fitted:
        by_stratum.setdefault((part.stratum, len(part.values)), []).append(part)
    strata_by_note: dict[Note, list[str]] = {}
    for (stratum, _), parts in by_stratum.items():
        values = np.column_stack([part.values for part in parts])
        table = Table(values, tuple(part.fit.column.name for part in parts))
        for note in family_notes(table, [part.fit for part in parts]):
            strata_by_note.setdefault(note, []).append(stratum)
    return (note.about(f"In {listing(strata)}") for note, strata in strata_by_note.items())
