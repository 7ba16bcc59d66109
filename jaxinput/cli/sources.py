"""From paths and flags to tables, posteriors and models."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

import jaxinput as ji
from jaxinput.cli.flags import FitFlags, ReadFlags, by_column, comma_list
from jaxinput.errors import InputError
from jaxinput.inference.columns import too_fine_for_float32
from jaxinput.inference.history.given import with_given
from jaxinput.inference.methods.automatic import Automatic
from jaxinput.inference.methods.base import DependenceMethod, dependence_method
from jaxinput.runtime.text import quoted
from jaxinput.storage.model_file import load, read_stored, stored_tables
from jaxinput.storage.spec_file import read_spec

MODEL_SUFFIX = ".jxi"
SPEC_SUFFIX = ".toml"


def seed_key(seed: int) -> PRNGKeyArray:
    return jax.random.key(seed)


def read_sources(paths: list[Path], reading: ReadFlags, fitting: FitFlags) -> dict[str, Any]:
    """Each file's table, posterior or model, by the file's name without its ending."""
    if len({path.stem for path in paths}) < len(paths):
        raise InputError("Data sets go by their files' names, and two are alike. Rename one.")
    unset = ReadFlags(), FitFlags(planned=fitting.planned)
    if all(map(_is_model_file, paths)) and (reading, fitting) != unset:
        raise InputError(
            f"{paths[0]} is already a model, so flags for reading and fitting would have no "
            "effect. Leave them out, or give the data file."
        )
    double = jax.enable_x64.value
    sources = {
        path.stem: load_file(path) if _is_model_file(path) else read_data(path, reading, fitting)
        for path in paths
    }
    if len(paths) > 1 and jax.enable_x64.value != double:
        # One of them called for float64, which those before it must have too.
        return read_sources(paths, reading, fitting)
    return sources


def fit_sources(
    sources: dict[str, Any], fitting: FitFlags, seed: int
) -> ji.Posterior | ji.InputModel:
    fitted = {
        name: fit_table(source, fitting, seed)
        if isinstance(source, ji.Table)
        else _as_planned(source, fitting)
        for name, source in sources.items()
    }
    return ji.combine(fitted) if len(fitted) > 1 else next(iter(fitted.values()))


def read_data(path: Path, reading: ReadFlags, fitting: FitFlags) -> ji.Table:
    if _is_model_file(path):
        raise InputError(f"{path} is already a model. Give a data file.")
    table = reading.read(path, fitting.season, _censored(fitting.censored))
    _choose_precision(table)
    return table


def fit_table(table: ji.Table, fitting: FitFlags, seed: int) -> ji.Posterior:
    return _as_planned(ji.fit(seed_key(seed), table, **fit_settings(table, fitting)), fitting)


def fit_settings(table: ji.Table, fitting: FitFlags) -> dict[str, Any]:
    discrete = comma_list(fitting.discrete)
    continuous = comma_list(fitting.continuous)
    if both := sorted(set(discrete) & set(continuous)):
        raise InputError(f"{quoted(both)} cannot be both --discrete and --continuous.")
    given = comma_list(fitting.given)
    inputs = [name for name in table.names if name not in (fitting.season, *given)]
    return {
        "marginals": _marginals(inputs, fitting.marginals),
        "dependence": _dependence(fitting, table.names),
        "kinds": dict.fromkeys(discrete, "discrete") | dict.fromkeys(continuous, "continuous"),
        "censored": _censored(fitting.censored),
        "period": fitting.period,
        "season": fitting.season,
        "scheme": fitting.scheme,
        "cycle": fitting.cycle,
        "given": given,
        "outlook": fitting.outlook,
    }


def _as_planned(source: Any, fitting: FitFlags) -> Any:
    return source if fitting.planned is None else with_given(source, fitting.planned)


def load_file(path: Path) -> ji.Posterior | ji.InputModel:
    if path.suffix.lower() == SPEC_SUFFIX:
        # There are no data to show whether float32 could hold the parameters.
        jax.config.update("jax_enable_x64", True)
        return read_spec(path)
    for table in stored_tables(read_stored(path)):
        _choose_precision(table)
    return load(path)


def _marginals(names: list[str], text: str) -> dict[str, str]:
    """An entry that names no column is for all the columns that are not named."""
    entries = by_column("--marginals", text)
    named = {name: choice for name, choice in entries.items() if name is not None}
    return dict.fromkeys(names, entries.get(None, "empirical")) | named


def _dependence(fitting: FitFlags, names: Sequence[str]) -> DependenceMethod:
    """``--factors``, ``--nuts``, ``--order`` and ``--guess`` each stand for a method."""
    method = dependence_method(fitting.dependence)
    if fitting.factors is not None or fitting.nuts:
        if not isinstance(method, Automatic | ji.FactorGibbs) or fitting.order is not None:
            raise InputError("With --factors or --nuts, leave out --dependence and --order.")
        method = (ji.FactorNuts if fitting.nuts else ji.FactorGibbs)(fitting.factors)
    elif fitting.order is not None:
        if not isinstance(method, Automatic | ji.TimeSeries):
            raise InputError(
                f"--order is for a time series, so leave out --dependence {fitting.dependence}."
            )
        method = ji.TimeSeries(fitting.order)
    if fitting.guess is not None or fitting.guess_rows is not None:
        if not isinstance(method, Automatic | ji.RankGibbs):
            raise InputError(
                "--guess is for a full Gaussian matrix, so leave out --dependence, --factors, "
                "--nuts and --order."
            )
        guess = None if fitting.guess is None else _guess(fitting.guess, names)
        method = ji.RankGibbs(guess=guess, guess_rows=fitting.guess_rows)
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


def _choose_precision(table: ji.Table) -> None:
    """The command computes in float32, which is faster, unless the data need more."""
    if too_fine_for_float32(table):
        jax.config.update("jax_enable_x64", True)


def _is_model_file(path: Path) -> bool:
    return path.suffix.lower() in (MODEL_SUFFIX, SPEC_SUFFIX)
