"""Correct a marginal whose cells are missing more often where the column is high, or low.

The dependence gives each gap a latent score. In each completion of the table, a gap hands its row
weight to a donor: an observed cell beside it in the order of those scores. A draw is then the
Bayesian bootstrap of one completion, so the draws hold the doubt of the correction too.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxinput.data.table import typical_rows
from jaxinput.inference.chains import stored_place
from jaxinput.inference.checks.evidence import centred_ranks, ratio, threshold
from jaxinput.inference.data_set import DataSet
from jaxinput.inference.ranks import members
from jaxinput.notes import Note, info, warning
from jaxinput.runtime.text import listing, quoted

Latent = Float[np.ndarray, "states free rows"]
Donors = Int[np.ndarray, "completions corrected rows"]
"""For each cell, the row whose value it takes. The first completion is typical of them all."""

# In standard errors. A bias of this size takes a 95% interval's coverage to 92%.
_LEAST_BIAS = 0.5
# Of a column's rows, over twice the share that chance puts beyond its observed values.
_MOST_BEYOND = 0.05


def _can_correct(rows: DataSet, latent: Latent | None) -> bool:
    """Those who abandon have no service time, so a log cannot show how it goes with patience."""
    return latent is not None and len(latent) > 1 and not (rows.is_of_log and rows.bounds)


def skewed_columns(rows: DataSet, latent: Latent | None) -> tuple[int, ...]:
    """The positions of the columns whose observed cells are not typical of all their cells."""
    if latent is None or not _can_correct(rows, latent):
        return ()
    gaps = np.isnan(rows.table.values.T)
    candidates = np.flatnonzero(gaps.any(axis=1) & (rows.free.signs != 0)).tolist()
    return tuple(at for at in candidates if _is_skewed(column_scores(rows, latent, at), gaps[at]))


def complete(
    rows: DataSet, latent: Latent | None, leaving_out: Collection[str] = ()
) -> tuple[tuple[int, ...], Donors | None]:
    """The positions of the columns that are corrected, and several ways to fill their gaps."""
    names = rows.table.names
    positions = tuple(at for at in skewed_columns(rows, latent) if names[at] not in leaving_out)
    if latent is None or not positions:
        return (), None
    donors = np.tile(np.arange(rows.table.rows, dtype=np.int32), (len(latent), len(positions), 1))
    for place, position in enumerate(positions):
        name = names[position]
        scores = column_scores(rows, latent, position)
        # Seeded by column, so that the marginals and the observed rows get the same donors.
        generator = np.random.default_rng(position)
        for stratum in members(rows.stratum(name)):
            is_gap = np.isnan(rows.table[name][stratum])
            if is_gap.any() and not is_gap.all():
                gaps = stratum[is_gap]
                seen = stratum[~is_gap]
                chosen = _neighbours_in_order(scores[:, gaps], scores[:, seen], generator)
                donors[:, place, gaps] = seen[chosen]
    return positions, donors


def with_gaps_filled(rows: DataSet, latent: Latent | None) -> DataSet:
    """The rows in one completion. Ranked among observed cells alone, a right copula looks wrong."""
    positions, donors = complete(rows, latent)
    if donors is None:
        return rows
    values = rows.table.values.copy()
    for position, column_donors in zip(positions, donors[-1], strict=True):
        if rows.table.names[position] not in rows.bounds:
            values[:, position] = values[column_donors, position]
    return replace(rows, table=replace(rows.table, values=values))


def column_scores(rows: DataSet, latent: Latent, position: int) -> Float[np.ndarray, "states rows"]:
    """A column's latent scores, in the order in which successive draws visit the states."""
    states = stored_place(np.arange(len(latent)), len(latent))
    scores = latent[states, rows.free.places[position], : rows.table.rows]
    return rows.free.signs[position] * scores.astype(float)


def gap_notes(
    rows: DataSet, latent: Latent | None, corrected: tuple[int, ...], left_out: Sequence[str]
) -> Iterator[Note]:
    """Say which columns were corrected, and warn of those that needed more.

    Unserved columns are empty for customers who abandoned. Abandoning goes with the hour, but not
    with the service that is then unseen, so they draw no warning.
    """
    uncorrected = left_out if _can_correct(rows, latent) else rows.table.names
    yield from _uncorrected_notes(rows, uncorrected)
    if latent is None or not corrected:
        return
    names = [rows.table.names[position] for position in corrected]
    yield info(
        "gaps-corrected",
        f"The observed cells of {quoted(names)} are not typical, to judge by the rest of the "
        "table. Their distributions are corrected for that, and intervals allow for the doubt.",
        columns=names,
    )
    shares = {rows.table.names[at]: _share_beyond(rows, latent, at) for at in corrected}
    unserved = rows.reading.unserved
    if far := {name: share for name, share in shares.items() if share and name not in unserved}:
        where = listing(f"{share:.0%} of {name!r}" for name, share in far.items())
        yield warning(
            "gaps-not-at-random",
            f"The gaps hide values beyond any that were seen: about {where}. They count as the "
            "nearest that was seen, so the correction falls short. Recover some of them.",
            columns=[*far],
        )


def _uncorrected_notes(rows: DataSet, names: Sequence[str]) -> Iterator[Note]:
    """For marginals that come from observed cells, which mislead if gaps follow another column."""
    table = typical_rows(rows.table)
    missing = np.isnan(table.values)
    gappy = np.flatnonzero(missing.any(axis=0) & np.isin(table.names, names))
    if not len(gappy):
        return
    middles = centred_ranks(table.values)
    gaps = missing[:, gappy].T.astype(float)
    seen = (~missing).astype(float)
    # A rank-sum test of each column between the rows with and without a gap in another.
    inside = gaps @ seen
    total = seen.sum(axis=0)
    variance = (
        inside * (total - inside) * (middles**2).sum(axis=0) / np.maximum(total**2 - total, 1)
    )
    statistic = ratio(np.abs(gaps @ middles), np.sqrt(variance))
    bar = threshold(2 * statistic.size)
    pairs = {
        table.names[column]: f"{table.names[column]!r} (with {table.names[row.argmax()]!r})"
        for column, row in zip(gappy, statistic, strict=True)
        if row.max() > bar and table.names[column] not in rows.reading.unserved
    }
    if pairs:
        yield warning(
            "gaps-not-at-random",
            f"The gaps are not at random in {listing(pairs.values())}. This fit takes a "
            "column's distribution from its observed cells alone, so it may be biased. The "
            "default dependence and marginals correct that, except beside a log's patience.",
            columns=[*pairs],
        )


def _is_skewed(scores: Float[np.ndarray, "states rows"], is_gap: np.ndarray) -> bool:
    """Whether the gaps move the scores' mean or variance by more than gaps at random would."""
    standard = (scores - scores.mean(axis=1, keepdims=True)) / scores.std(axis=1, keepdims=True)
    moments = np.stack([standard, (standard**2 - 1) / np.sqrt(2)])
    errors = moments[..., ~is_gap].mean(axis=-1) * np.sqrt((~is_gap).sum())
    return bool((errors**2).mean(axis=1).max() > is_gap.mean() + _LEAST_BIAS**2)


def _neighbours_in_order(
    gap_scores: np.ndarray, seen_scores: np.ndarray, generator: np.random.Generator
) -> Int[np.ndarray, "states gaps"]:
    """For each gap, the observed cell just below or just above it. The nearer is the likelier."""
    orders = np.argsort(seen_scores, axis=1)
    steps = np.arange(seen_scores.shape[1])
    each = zip(gap_scores, np.sort(seen_scores, axis=1), strict=True)
    places = np.stack([np.interp(gaps, seen, steps) for gaps, seen in each])
    places = np.minimum((places + generator.random(places.shape)).astype(int), steps[-1])
    # The point estimate takes the first completion, so that gets the quantiles of them all.
    quantiles = np.sort(places, axis=None)[len(places) // 2 :: len(places)]
    places[0, np.argsort(gap_scores[0])] = quantiles
    return np.take_along_axis(orders, places, axis=1)


def _share_beyond(rows: DataSet, latent: Latent, position: int) -> float:
    """The share of rows that lie past an end of the observed values; or 0 if it is small."""
    column = rows.table.values[:, position]
    scores = column_scores(rows, latent, position)
    is_seen = ~np.isnan(column)
    share = 0.0
    for sign in (1, -1):
        # An end that recurs, as 0 does, is where the column stops.
        if np.count_nonzero(sign * column == np.nanmax(sign * column)) == 1:
            ends = (sign * scores[:, is_seen]).max(axis=1, keepdims=True)
            share += float(np.mean(sign * scores > ends))
    by_chance = 2 * np.mean(~is_seen) / (is_seen.sum() + 1)
    return share if share > _MOST_BEYOND + 2 * by_chance else 0.0
