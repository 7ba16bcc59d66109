"""A marginal for each season: the posterior of a column, and fitting it."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxinput.data.table import Table
from jaxinput.errors import InputError
from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.inference.column_fitting import ColumnFit, MarginalChoice, fit_column, method_name
from jaxinput.inference.columns import Column, observed_values, recognise_kind
from jaxinput.inference.empirical import BayesianBootstrap
from jaxinput.inference.families.notes import family_notes
from jaxinput.inference.seasons import Seasons
from jaxinput.marginals.seasonal import Seasonal
from jaxinput.notes import Note
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.text import listing


class SeasonalPosterior(MarginalPosterior):
    seasons: Stack[MarginalPosterior]
    rows: Int[Array, "seasons rows"]
    """Each season's rows. Those that pad it to the others' length count as gaps."""
    calendar: tuple[int, ...] = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Seasonal:
        return self.draw_for_rows(key, weights, False)

    def draw_for_rows(
        self, key: PRNGKeyArray, weights: RowWeights, gives_rows: Array | bool
    ) -> Seasonal:
        keys = jax.random.split(key, len(self.rows))
        own = weights[self.rows]
        drawn = self.seasons.map(lambda part, k, w: part.draw_for_rows(k, w, gives_rows), keys, own)
        return Seasonal(drawn, self.calendar)

    def estimate(self) -> Seasonal:
        return Seasonal(self.seasons.map(lambda part: part.estimate()), self.calendar)

    def reweighted(self, weights: RowWeights) -> Seasonal:
        seasons = self.seasons.map(lambda part, w: part.reweighted(w), weights[self.rows])
        return Seasonal(seasons, self.calendar)


class SeasonFit(NamedTuple):
    table: Table
    fit: ColumnFit


def fit_by_season(
    table: Table,
    name: str,
    choice: MarginalChoice,
    kind: str | None,
    bounds: np.ndarray | None,
    seasons: Seasons,
) -> tuple[ColumnFit, dict[str, SeasonFit]]:
    """The column as a whole, and each season's part of it."""
    parts = fit_each(table, name, choice, kind, bounds, seasons, np.ones(len(seasons.names), bool))
    stack = Stack.of(of_one_size([part.fit.posterior for part in parts.values()]))
    rows = to_device(np.maximum(seasons.rows, 0).astype(np.int32))
    posterior = SeasonalPosterior(stack, rows, seasons.calendar)
    column = whole_column(table, name, parts.values())
    return ColumnFit(posterior, column, method_name(choice), None), parts


def fit_each(
    table: Table,
    name: str,
    choice: MarginalChoice,
    kind: str | None,
    bounds: np.ndarray | None,
    seasons: Seasons,
    is_wanted: np.ndarray,
) -> dict[str, SeasonFit]:
    if kind is None and method_name(choice) in ("empirical", "auto") and isinstance(choice, str):
        kind = recognise_kind(observed_values(table, name), in_any_unit=choice == "empirical")
        kind = "discrete" if name in table.labels else kind
    labels = {name: table.labels[name]} if name in table.labels else {}
    each_bounds = [None] * len(seasons.names) if bounds is None else seasons.split(bounds)
    each = zip(seasons.names, seasons.split(table[name]), each_bounds, strict=True)
    parts = {}
    for season, values, ends in itertools.compress(each, is_wanted):
        if np.isnan(values).all():
            raise InputError(
                f"Column {name!r} has no value in {season}. Leave the column out, or fill the "
                "cells in: with 0, if that is what a gap means."
            )
        own = Table(values[:, None], (name,), (), labels, name if name == table.classes else None)
        try:
            parts[season] = SeasonFit(own, fit_column(own, name, choice, kind, ends))
        except InputError as error:
            raise InputError(f"In {season}: {error}") from error
    return parts


def whole_column(table: Table, name: str, parts: Iterable[SeasonFit]) -> Column:
    columns = [part.fit.column for part in parts]
    observed = observed_values(table, name)
    return dataclasses.replace(
        columns[0],
        kind="discrete" if all(c.kind == "discrete" for c in columns) else "continuous",
        missing=table.rows - len(observed),
        mean=float(observed.mean()),
        marginal=" or ".join(dict.fromkeys(c.marginal for c in columns)),
        ranking=(),
    )


def season_family_notes(columns: Iterable[Mapping[str, SeasonFit]]) -> Iterator[Note]:
    """The notes on families, each once with the seasons that it holds for."""
    by_season: dict[tuple[str, int], list[SeasonFit]] = {}
    for column in columns:
        for season, part in column.items():
            by_season.setdefault((season, part.table.rows), []).append(part)
    found: dict[Note, list[str]] = {}
    for (season, _), parts in by_season.items():
        values = np.hstack([part.table.values for part in parts])
        table = Table(values, tuple(part.fit.column.name for part in parts))
        for note in family_notes(table, [part.fit for part in parts]):
            found.setdefault(note, []).append(season)
    return (note.about(f"In {listing(names)}") for note, names in found.items())


def of_one_size(posteriors: list[MarginalPosterior]) -> list[MarginalPosterior]:
    """Pad the seasons' tables of values alike, so that they share a compiled program."""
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
