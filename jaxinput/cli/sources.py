"""From a path and flags to a table, a posterior or a model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jaxinput.cli.options import FitFlags, by_column, comma_list
from jaxinput.cli.reading import ReadFlags
from jaxinput.data.table import Table
from jaxinput.errors import InputError
from jaxinput.inference.columns import too_fine_for_float32
from jaxinput.inference.fitting import fit
from jaxinput.inference.methods.automatic import Automatic
from jaxinput.inference.methods.base import DependenceMethod, dependence_method
from jaxinput.inference.methods.factor import FactorGibbs, FactorNuts
from jaxinput.inference.methods.gaussian import RankGibbs
from jaxinput.inference.methods.time_series import TimeSeries
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.runtime.text import quoted
from jaxinput.storage.model_file import load, read_stored, stored_tables
from jaxinput.storage.spec_file import read_spec

MODEL_SUFFIX = ".jxi"
SPEC_SUFFIX = ".toml"


def seed_key(seed: int) -> PRNGKeyArray:
    return jax.random.key(seed)


def read_data(path: Path, reading: ReadFlags, fitting: FitFlags) -> Table:
    if is_model_file(path):
        raise InputError(f"{path} is already a model. Give a data file.")
    table = reading.read(path, fitting.season, _censored(fitting.censored))
    _choose_precision(table)
    return table


def fit_table(table: Table, fitting: FitFlags, seed: int) -> Posterior:
    discrete = comma_list(fitting.discrete)
    continuous = comma_list(fitting.continuous)
    if both := sorted(set(discrete) & set(continuous)):
        raise InputError(f"{quoted(both)} cannot be both --discrete and --continuous.")
    return fit(
        seed_key(seed),
        table,
        _marginals([name for name in table.names if name != fitting.season], fitting.marginals),
        _dependence(fitting, table.names),
        kinds=dict.fromkeys(discrete, "discrete") | dict.fromkeys(continuous, "continuous"),
        censored=_censored(fitting.censored),
        period=fitting.period,
        season=fitting.season,
        scheme=fitting.scheme,
        cycle=fitting.cycle,
    )


def load_file(path: Path) -> Posterior | InputModel:
    if path.suffix.lower() == SPEC_SUFFIX:
        # There are no data to show whether float32 could hold the parameters.
        jax.config.update("jax_enable_x64", True)
        return read_spec(path)
    for table in stored_tables(read_stored(path)):
        _choose_precision(table)
    return load(path)


def is_model_file(path: Path) -> bool:
    return path.suffix.lower() in (MODEL_SUFFIX, SPEC_SUFFIX)


def _marginals(names: list[str], text: str) -> dict[str, str]:
    """An entry that names no column is for all the columns that are not named."""
    entries = by_column("--marginals", text)
    named = {name: choice for name, choice in entries.items() if name is not None}
    return dict.fromkeys(names, entries.get(None, "empirical")) | named


def _dependence(fitting: FitFlags, names: Sequence[str]) -> DependenceMethod:
    """``--factors``, ``--nuts``, ``--order`` and ``--guess`` each stand for a method."""
    method = dependence_method(fitting.dependence)
    if fitting.factors is not None or fitting.nuts:
        if not isinstance(method, Automatic | FactorGibbs) or fitting.order is not None:
            raise InputError("With --factors or --nuts, leave out --dependence and --order.")
        method = (FactorNuts if fitting.nuts else FactorGibbs)(fitting.factors)
    elif fitting.order is not None:
        if not isinstance(method, Automatic | TimeSeries):
            raise InputError(
                f"--order is for a time series, so leave out --dependence {fitting.dependence}."
            )
        method = TimeSeries(fitting.order)
    if fitting.guess is not None or fitting.guess_rows is not None:
        if not isinstance(method, Automatic | RankGibbs):
            raise InputError(
                "--guess is for a full Gaussian matrix, so leave out --dependence, --factors, "
                "--nuts and --order."
            )
        guess = None if fitting.guess is None else _guess(fitting.guess, names)
        method = RankGibbs(guess=guess, guess_rows=fitting.guess_rows)
    return method if fitting.max_sweeps is None else method.with_max_sweeps(fitting.max_sweeps)


def _guess(text: str, names: Sequence[str]) -> dict[tuple[str, str], float]:
    def read(entry: str) -> tuple[tuple[str, str], float]:
        pair, _, value = entry.rpartition("=")
        cuts = [
            (pair[:at].strip(), pair[at + 1 :].strip()) for at, c in enumerate(pair) if c == ":"
        ]
        try:
            # A column's own name may hold a colon.
            return max(cuts, key=lambda cut: sum(name in names for name in cut)), float(value)
        except ValueError as error:
            raise InputError(f"Write each --guess as A:B=0.5, not {entry!r}.") from error

    entries = list(map(read, comma_list(text) or [text]))
    if len(dict(entries)) < len(entries):
        raise InputError("--guess names a pair twice. Give each once.")
    return dict(entries)


def _censored(text: str | None) -> Any:
    entries = by_column("--censored", text)
    if None in entries and len(entries) > 1:
        raise InputError("With several censored columns, write each as --censored COLUMN=FLAG.")
    return entries.get(None, entries) or None


def _choose_precision(table: Table) -> None:
    """The command computes in float32, which is faster, unless the data need more."""
    if too_fine_for_float32(table):
        jax.config.update("jax_enable_x64", True)
