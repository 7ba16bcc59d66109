"""An expert's guess at the base correlations, which counts as some more rows of data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, compress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxinput.dependence.elliptical import checked_correlation
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.checks.evidence import threshold
from jaxinput.notes import Note, Setting, caution, info, warning
from jaxinput.numerics.arrays import host_floats
from jaxinput.runtime.text import counted, listing, quoted

# Beyond these, float32 loses the data beside the guess, or the guess's own inverse.
_MOST_ROWS = 1e6
_LEAST_EIGENVALUE = 1e-4
_STRONGEST = 0.9999

GuessedPair = tuple[str | int, str | int, float]
"""Two columns, by name or position, and their guessed correlation."""


@dataclass(frozen=True, repr=False)
class Guess:
    """Guessed correlations in one hashable form, whichever form the user gave."""

    pairs: tuple[GuessedPair, ...]
    width: int | None = None
    """The size of a matrix without names, whose pairs are of positions."""

    def __repr__(self) -> str:
        return f"<{counted(len(self.pairs), 'correlation')}>"


class GuessPrior(NamedTuple):
    """A guess in the order of a table's columns."""

    names: Sequence[str]
    matrix: np.ndarray
    rows: float
    is_stated: np.ndarray

    def notes(self, scores: np.ndarray) -> Iterator[Note]:
        """Compare the guess with the data's normal scores, of shape (..., inputs, rows)."""
        rows = scores.shape[-1]
        varies = scores.reshape(-1, *scores.shape[-2:]).any(axis=(0, 2))
        yield info(
            "guess-used",
            f"The guess at the correlations counts as {self.rows:,.6g} rows beside the data's "
            f"{rows:,}.",
            rows=self.rows,
        )
        pairs = np.triu(np.outer(varies, varies), 1)
        if unstated := [self._pair(*at) for at in np.argwhere(pairs & ~self.is_stated)]:
            yield caution(
                "guess-incomplete",
                f"The guess leaves out {listing(unstated)}. Each is guessed to be 0, and is pulled "
                "there as firmly as the others are to their values.",
                pairs=len(unstated),
            )
        centred = scores - scores.mean(axis=-1, keepdims=True)
        scatter = (centred @ centred.mT).reshape(-1, *pairs.shape).sum(axis=0, dtype=float)
        sizes = np.sqrt(np.where(varies, np.diag(scatter), 1))
        seen = scatter / np.outer(sizes, sizes)
        seen_z, guessed_z = np.arctanh(np.clip([seen, self.matrix], -_STRONGEST, _STRONGEST))
        evidence = pairs * abs(seen_z - guessed_z) / np.sqrt(1 / max(rows - 3, 1) + 1 / self.rows)
        clashes = [
            f"{self._pair(i, j)} ({self.matrix[i, j]:z.2f} against {seen[i, j]:z.2f})"
            for i, j in np.argwhere(evidence > threshold(pairs.sum()))
        ]
        if clashes:
            yield warning(
                "guess-contradicted",
                f"The guess differs from the data beyond chance for {listing(clashes)}. The "
                "posterior lies between them, and may be far from both. Revise the guess, or lower "
                + Setting("guess_rows")
                + ".",
                pairs=len(clashes),
            )

    def check_constants(self, is_constant: np.ndarray) -> None:
        is_linked = np.count_nonzero(self.matrix, axis=1) > 1
        if constants := list(compress(self.names, is_constant & is_linked)):
            raise InputError(
                f"A constant column has no correlation, but the guess gives {quoted(constants)} "
                "one. Guess 0 there, or leave the column out."
            )
        if (~is_constant).sum() < 2:
            raise InputError("A guess at the correlations needs two columns that vary.")

    def _pair(self, first: int, second: int) -> str:
        return f"{self.names[first]!r} with {self.names[second]!r}"


@dataclass(frozen=True, kw_only=True)
class Guessing:
    """The options of a method that takes a guess."""

    guess: Any = None
    guess_rows: float | None = None

    def __post_init__(self) -> None:
        if (self.guess is None) != (self.guess_rows is None):
            raise InputError(
                "A guess at the correlations goes with the number of rows that it is worth. Give "
                "both " + Setting("guess") + " and " + Setting("guess_rows") + "."
            )
        if self.guess is not None:
            rows = host_floats("The number of rows that a guess is worth", self.guess_rows)
            if rows.ndim or not 0 <= rows <= _MOST_ROWS:
                raise InputError(
                    f"A guess is worth from 0 to {_MOST_ROWS:,.0f} rows, not {self.guess_rows!r}."
                )
            object.__setattr__(self, "guess", _as_guess(self.guess))
            object.__setattr__(self, "guess_rows", float(rows))

    def refuse_guess(self, reason: str) -> None:
        if self.guess_rows:
            raise InputError(f"A guess at the correlations cannot be used {reason}.")

    def prior_for(self, names: Sequence[str]) -> tuple[GuessPrior | None, list[Note]]:
        """The guess in these columns' order. It is None if there is none, or it is worth 0 rows."""
        if self.guess is None:
            return None, []
        matrix, is_stated = _as_matrix(self.guess, names)
        if not self.guess_rows:
            return None, [info("guess-unused", "The guess is worth 0 rows, so it has no effect.")]
        return GuessPrior(names, matrix, self.guess_rows, is_stated), []


def _as_guess(given: Any) -> Guess:
    if isinstance(given, Guess):
        return given
    if isinstance(given, Mapping):
        return _from_pairs(given)
    if not (hasattr(given, "loc") and hasattr(given, "columns")):
        matrix = checked_correlation(given)
        return Guess(_pairs_of(matrix, range(len(matrix))), len(matrix))
    names, index = (list(map(str, labels)) for labels in (given.columns, given.index))
    if len(set(names)) < len(names) or sorted(index) != sorted(names):
        raise InputError(
            "A frame of correlations needs the same names, each once, for its rows and its "
            f"columns, not {quoted(index)} and {quoted(names)}."
        )
    matrix = checked_correlation(given.to_numpy()[list(map(index.index, names))])
    return Guess(_pairs_of(matrix, names))


def _pairs_of(matrix: np.ndarray, labels: Sequence[Any]) -> tuple[GuessedPair, ...]:
    if len(labels) < 2:
        raise InputError("A guess at the correlations needs two columns at least.")
    places = combinations(range(len(labels)), 2)
    return tuple((labels[i], labels[j], float(matrix[i, j])) for i, j in places)


def _from_pairs(given: Mapping[Any, Any]) -> Guess:
    form = "Write the guess as {('a', 'b'): 0.5, …}"
    pairs: dict[frozenset[str], GuessedPair] = {}
    for names, value in given.items():
        if not (isinstance(names, tuple) and len(names) == 2):
            raise InputError(f"{form}, with two names in each key, unlike {names!r}.")
        first, second = map(str, names)
        if len(both := frozenset((first, second))) < 2 or both in pairs:
            raise InputError(f"Give {first!r} with {second!r} once, and as two different columns.")
        if not (isinstance(value, Real) and -1 < float(value) < 1):
            raise InputError(
                f"The guess for {first!r} with {second!r} must lie strictly between −1 and 1, not "
                f"{value!r}."
            )
        pairs[both] = (first, second, float(value))
    if not pairs:
        raise InputError(f"{form}, with one pair at least.")
    return Guess(tuple(pairs.values()))


def _as_matrix(guess: Guess, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The guessed matrix, with 0 for a pair that is not stated, and a mask of the stated pairs."""
    if guess.width not in (None, len(names)):
        raise InputError(
            f"The guess is a {guess.width} × {guess.width} matrix, but the fit has "
            f"{counted(len(names), 'column')}: {quoted(names)}."
        )
    places: dict[Any, int] = {label: at for at, name in enumerate(names) for label in (name, at)}
    matrix = np.eye(len(names))
    is_stated = np.eye(len(names), dtype=bool)
    for *labels, value in guess.pairs:
        for label in () if guess.width else labels:
            check_choice("column in the guess", label, names)
        both = [places[label] for label in labels]
        matrix[both, both[::-1]] = value
        is_stated[both, both[::-1]] = True
    if (least := np.linalg.eigvalsh(matrix)[0]) < _LEAST_EIGENVALUE:
        rest = "" if is_stated.all() else ", or state the other pairs, which count as 0"
        raise InputError(
            "The guessed correlations cannot hold together, or leave a column no freedom: their "
            f"matrix has the eigenvalue {least:z.2g}. Weaken them{rest}."
        )
    return matrix, is_stated
