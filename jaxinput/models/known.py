"""Columns that are known in advance, such as promotions, and their values in the coming rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxinput.errors import InputError
from jaxinput.notes import Setting
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.stack import parts_of
from jaxinput.runtime.text import counted, quoted


class KnownColumns(eqx.Module):
    """A column of numbers is one term. One of categories has a term for each."""

    names: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    standard: Float[Array, "2 terms"]
    """Each term's mean and standard deviation in the history."""
    planned: Float[Array, "rows terms"]
    """The standardised terms of the coming rows."""

    @classmethod
    def of(cls, history: np.ndarray, labels: Mapping[str, tuple[str, ...]]) -> Self:
        """``history`` is (rows, columns), and ``labels`` has an entry for each column."""
        texts = tuple(labels.values())
        terms = _terms(history, texts)
        standard = np.nanmean(terms, axis=0), np.nanstd(terms, axis=0)
        return cls(tuple(labels), texts, to_device(np.array(standard)), to_device(terms[:0]))

    def standardised(self, values: Float[np.ndarray, "rows columns"]) -> np.ndarray:
        """A gap counts as the mean."""
        mean, deviation = np.asarray(self.standard, float)
        terms = _terms(values, self.labels) - mean
        return np.nan_to_num(terms / np.where(deviation > 0, deviation, np.inf))

    def planning(self, values: Float[np.ndarray, "rows columns"]) -> Self:
        """The plan ends at its first gap."""
        is_planned = np.isfinite(values).all(axis=1).cumprod() > 0
        return replace(self, planned=to_device(self.standardised(values[is_planned])))

    def terms_at(self, rows: Int[Array, " horizon"]) -> Float[Array, "horizon terms"]:
        """Rows beyond the plan, which only a stream can reach, have the history's means."""
        return jnp.pad(self.planned, ((0, 1), (0, 0)))[jnp.minimum(rows, len(self.planned))]


def _terms(values: np.ndarray, labels: Sequence[tuple[str, ...]]) -> np.ndarray:
    terms = [values[:, :0]]
    for column, texts in zip(values.T[..., None], labels, strict=True):
        indicators = np.where(np.isnan(column), np.nan, column == np.arange(len(texts)))
        terms.append(indicators if len(texts) > 2 else column)
    return np.hstack(terms)


def known_columns(source: Any) -> list[KnownColumns]:
    return [known for known in parts_of(source, KnownColumns) if known.names]


def check_planned(source: Any, rows: int) -> None:
    for known in known_columns(source):
        if (planned := known.planned.shape[-2]) < rows:
            raise InputError(
                f"The fit takes {quoted(known.names)} as known in advance, and has values for "
                f"{planned:,} of the {counted(rows, 'coming row')}. Give them all with "
                + Setting("given", {known.names[0]: "VALUES"})
                + ", or in rows at the end of the table whose other cells are empty."
            )
