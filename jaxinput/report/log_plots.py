"""What a log shows beside what was simulated: by the hour of arrival, and as distributions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxinput.analysis.result import Result
from jaxinput.errors import InputError
from jaxinput.report import canvas
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.log_terms import HOURS, SECONDS

# An hour is drawn if it has this many customers, and this share of the busiest hour's.
_LEAST_CUSTOMERS = 5
_LEAST_SHARE = 0.02
_LEVELS = np.linspace(0, 0.99, 100)


@lenient
def plot_observed(result: Result) -> Figure:
    """Plot a log's waits and times in the system beside the simulated ones.

    Each is shown by the hour of arrival, and as a distribution. It makes a few more runs.

    Args:
        result: What ``ji.quantify`` found for a queue or a network on a log.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If no output was observed, or the result was unpickled.
    """
    if not isinstance(result, Result) or result._outcomes is None:
        raise InputError(
            "This takes the result of a queue or a network on a log that shows its waits, in the "
            "process that made it."
        )
    logged, runs = result._outcomes()
    unit = next(name for name, seconds in SECONDS.items() if seconds == logged.unit)
    titles = {"stays": f"time in system ({unit})", "waits": f"wait ({unit})"}
    shown = [field for field in titles if np.isfinite(getattr(logged, field)).any()]
    figure = canvas.new_figure(canvas.PAGE_WIDTH, 0.4 + 2.3 * len(shown))
    panels = figure.subplots(len(shown), 2, squeeze=False)
    for field, (by_hour, whole) in zip(shown, panels, strict=True):
        for label, colour, parts in (
            ("observed", canvas.USUAL, [logged]),
            ("simulated", canvas.FITTED, runs),
        ):
            times = np.concatenate([getattr(part, field) for part in parts])
            hours = np.concatenate([part.hours for part in parts])[np.isfinite(times)]
            times = times[np.isfinite(times)]
            _draw_by_hour(by_hour, hours, times, color=colour, label=label)
            whole.plot(np.quantile(times, _LEVELS), 100 * _LEVELS, color=colour)
        ticks = range(0, HOURS + 1, 4)
        by_hour.set_xticks(ticks, [f"{hour}:00" for hour in ticks])
        by_hour.set(xlim=(0, HOURS), ylim=(0, 1.1 * by_hour.get_ylim()[1]))
        whole.set(xlim=(0, None), ylim=(0, 100))
        canvas.caption(canvas.tidy(by_hour), x="hour of arrival", y=f"mean {titles[field]}")
        canvas.caption(canvas.tidy(whole), x=titles[field], y="% with no more")
    canvas.legend(figure, panels[0, 0], 2)
    return figure


def _draw_by_hour(axes: Axes, hours: np.ndarray, times: np.ndarray, **style: str) -> None:
    counts = np.bincount(hours, minlength=HOURS)
    is_shown = counts >= max(_LEAST_CUSTOMERS, _LEAST_SHARE * counts.max())
    means = np.bincount(hours, times, HOURS) / np.where(is_shown, counts, np.nan)
    axes.plot(np.arange(HOURS) + 0.5, means, marker="o", markersize=3, **style)  # pyright: ignore[reportArgumentType]
