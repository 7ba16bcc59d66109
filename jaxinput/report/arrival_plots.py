"""The arrival rate through the day, with its band, over each day's observed counts."""

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxinput.errors import InputError
from jaxinput.inference.clock.days import by_hour
from jaxinput.inference.clock.posterior import ArrivalsPosterior
from jaxinput.inference.posterior import Posterior, check_posterior
from jaxinput.report import canvas
from jaxinput.report.subject import Band
from jaxinput.runtime.compiling import tuned_jit
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.log_terms import HOURS, SLOTS, WEEKDAYS, weekday

_DRAWS = 400
_MOST_DAYS = 200


@lenient
def plot_arrivals(posterior: Posterior) -> Figure:
    """Plot a log's rate of arrivals with its 95% band, and a dot for each observed hour's count.

    Args:
        posterior: What ``ji.fit`` returned for a log.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If no input follows the clock.
    """
    check_posterior("plot_arrivals", posterior)
    if not (found := clocks_of(posterior)):
        raise InputError('These inputs do not follow the clock. Fit a log with `cycle="day"`.')
    figure = canvas.new_figure(canvas.PAGE_WIDTH, 2.6 * len(found))
    for axes, (name, fitted) in zip(
        figure.subplots(len(found), squeeze=False)[:, 0], found.items(), strict=True
    ):
        cycle = len(fitted.levels)
        step = HOURS / SLOTS
        low, centre, high = Band.of(np.asarray(_rates(fitted)).reshape(_DRAWS, -1) / step)
        counts, exposure = (
            by_hour(np.asarray(own)) * step for own in (fitted.counts, fitted.exposure)
        )
        is_shown = (exposure > 0.99) & (counts.any(axis=0) | (cycle > 1))
        days, hours = np.nonzero(
            is_shown & (np.cumsum(is_shown.any(axis=1)) <= _MOST_DAYS)[:, None]
        )
        places = (
            days % cycle * HOURS + hours + np.random.default_rng(0).uniform(0.2, 0.8, len(days))
        )
        canvas.tidy(axes).plot(
            places, counts[days, hours] / step, ".", color=canvas.FAINT, alpha=0.6, ms=4, mew=0
        )
        edges = np.arange(len(centre) + 1) * step
        axes.stairs(high, edges, baseline=low, fill=True, color=canvas.FITTED, alpha=0.3, lw=0)
        axes.stairs(centre, edges, baseline=None, color=canvas.FITTED, lw=1.1)
        axes.set(xlim=(0, edges[-1]), ylim=(0, None))
        if cycle == 1:
            axes.set_xticks(
                range(0, HOURS + 1, 3), [f"{hour}:00" for hour in range(0, HOURS + 1, 3)]
            )
        else:
            first = int(fitted.first_day)
            names = [
                WEEKDAYS[weekday(first + n)] if fitted.is_dated else f"day {n + 1}"
                for n in range(cycle)
            ]
            axes.set_xticks(np.arange(cycle) * HOURS, names, ha="left")
        canvas.caption(axes, canvas.label(name) * (len(found) > 1), y="arrivals an hour")
    return figure


def clocks_of(posterior: Posterior) -> dict[str, ArrivalsPosterior]:
    found = posterior.marginals.items_where(lambda group: isinstance(group, ArrivalsPosterior))
    return {posterior.names[position]: own for position, own in found.items()}


@tuned_jit
def _rates(fitted: ArrivalsPosterior) -> jax.Array:
    return jax.lax.map(
        lambda key: fitted.draw_rates(key)[0], jax.random.split(jax.random.key(0), _DRAWS)
    )
