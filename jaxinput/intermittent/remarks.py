"""What to tell the user about a catalogue's items: to each, and about them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri

from jaxinput.intermittent.catalogue import Decisions, PlanOptions, service_levels
from jaxinput.intermittent.histories import LEAST_DEMANDS, Histories
from jaxinput.notes import Message, Note, Setting, caution, info, read_setting, warning
from jaxinput.runtime.text import counted, quoted

# A sound item draws each remark on its demands' timing about this rarely.
_FALSE_ALARM = 0.001


class Remark(NamedTuple):
    """A condition that holds for some items, and how to word it for one and for the catalogue."""

    holds: np.ndarray
    for_item: Note
    for_all: str = ""
    """A sentence in which ``{}`` stands for the items, if the catalogue's notes should tell."""


def history_remarks(values: np.ndarray, histories: Histories) -> list[Remark]:
    """Remarks on what was done with the data, and on how well the model suits them."""
    missing = np.isnan(values)
    recorded = histories.periods > 0
    span = len(values) - missing.argmin(axis=0) - missing[::-1].argmin(axis=0)
    drift = _drift(histories) / -ndtri(_FALSE_ALARM / 2)
    return [
        Remark(
            np.nan_to_num(values).min(axis=0) < 0,
            caution("negative-demand", "Values below 0 count as no demand."),
            "Values below 0 count as no demand, in {}. If they are codes, name them in "
            + read_setting("missing")
            + ".",
        ),
        Remark(
            recorded & (span > histories.periods),
            caution(
                "missing-periods",
                "Missing periods are passed over, which shortens the gaps round them.",
            ),
            "Missing periods are passed over, in {}. Write 0 where there was no demand.",
        ),
        Remark(
            recorded & missing[-1],
            caution(
                "record-stops-early",
                "The record stops early, and the target is for the period after it.",
            ),
            "The record stops early for {}. Their targets are for the period after it stops.",
        ),
        Remark(
            (drift < -1) | (_log_chance_of_lull(histories) < np.log(_FALSE_ALARM)),
            warning("demand-rarer", "Demands have grown rarer, so the target may be too high."),
            "Demands have grown rarer for {}. The model has no trend, so those targets may be "
            "too high. Give only recent periods.",
        ),
        Remark(
            drift > 1,
            warning(
                "demand-more-frequent",
                "Demands have grown more frequent, so the target may be too low.",
            ),
            "Demands have grown more frequent for {}. The model has no trend, so those targets "
            "may be too low. Leave the periods before an item's launch empty.",
        ),
    ]


def _drift(histories: Histories) -> np.ndarray:
    """How late the demands fall, in standard errors: Wilcoxon's rank-sum statistic."""
    periods = histories.periods
    demands = np.maximum(histories.demands, 1)
    variance = (periods + 1) * np.maximum(periods - demands, 1) / (12 * demands)
    lateness = (histories.mean_time - (periods + 1) / 2) / np.sqrt(variance)
    return np.where(histories.demands > 0, lateness, 0)


def _log_chance_of_lull(histories: Histories) -> np.ndarray:
    """The log chance that demands placed at random all miss the periods since the last one."""

    def log_placings(periods: np.ndarray) -> np.ndarray:
        return gammaln(periods + 1) - gammaln(periods - histories.demands + 1)

    return log_placings(histories.periods - histories.since) - log_placings(histories.periods)


def decision_remarks(
    histories: Histories, ratio: np.ndarray, decisions: Decisions, settings: PlanOptions
) -> list[Remark]:
    demands = histories.demands
    service = service_levels(histories, ratio)
    enough = demands >= LEAST_DEMANDS
    modelled = decisions.model_dependence
    observed = ~histories.has_spread | (settings.sizes == "empirical")
    # Of 1 / (paths + 1), a two-sided p-value can only be an even multiple.
    at_floor = (decisions.correlation_p_value * (settings.paths + 1) < 3) & ~decisions.correlated
    at_floor |= (decisions.operational_p_value * (settings.paths + 1) < 1.5) & ~modelled
    return [
        Remark(
            demands == 0,
            info("no-demand", "No demand is recorded, so the target is 0."),
            "No demand is recorded for {}. Their targets are 0.",
        ),
        Remark(
            (demands > 0) & ~enough,
            caution(
                "too-few-demands",
                f"Fewer than {LEAST_DEMANDS} demands are too few to test, so the target comes from "
                "the sizes seen, without dependence.",
            ),
            f"There are fewer than {LEAST_DEMANDS} demands, too few to test, for {{}}. Their "
            "targets come from the sizes seen, without dependence.",
        ),
        Remark(
            enough & ~histories.has_spread,
            info(
                "constant-size",
                "Every demand has the same size, so there is no dependence to test.",
            ),
            "Every demand has the same size for {}, so there is no dependence to test.",
        ),
        Remark(
            histories.has_spread & ~histories.is_testable,
            caution("no-gaps", "Every period has a demand, so there are no gaps to test."),
            "Every period has a demand for {}, so there are no gaps to test. If such a column is "
            "no item, leave it out with " + read_setting("columns") + ".",
        ),
        Remark(
            (demands > 0) & (service == 0),
            info("not-worth-stocking", "Demand is too rare to be worth stocking at these costs."),
            "Demand is too rare to be worth stocking for {}: p is at most holding / (holding + "
            "backlog), so the target is 0.",
        ),
        Remark(
            observed & (demands > 0) & (service > demands / (demands + 1)),
            warning(
                "service-beyond-data",
                "The costs call for a service level beyond what so few sizes can show, so the "
                "target may be too low.",
            ),
            "The costs call for a service level beyond what the sizes seen can show, for {}. Those "
            "targets may be too low. With enough demands, "
            + Setting("sizes", "lognormal")
            + " reaches further.",
        ),
        Remark(
            ~modelled & (decisions.operational_p_value <= settings.fdr),
            info(
                "passes-alone",
                "Alone, this item would pass the operational test. Among so many, it may be "
                "chance.",
            ),
        ),
        Remark(
            at_floor,
            caution(
                "too-few-paths",
                "No path was as extreme as the data, so more paths might change a verdict.",
            ),
            "No path was as extreme as the data of {}, yet among so many items that is not enough. "
            "Raise " + Setting("paths") + ".",
        ),
    ]


def catalogue_notes(remarks: Sequence[Remark], names: Sequence[str]) -> list[Note]:
    def note(remark: Remark) -> Note:
        items = np.flatnonzero(remark.holds).tolist()
        if len(names) == 1:
            return remark.for_item
        shown = quoted(names[item] for item in items[:3])
        if len(items) > 3:
            shown = f"{counted(len(items), 'item')} (such as {shown})"
        return remark.for_item.reworded(Message(remark.for_all).filled(shown), items=len(items))

    return [note(remark) for remark in remarks if remark.for_all and remark.holds.any()]
