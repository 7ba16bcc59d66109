"""``fit``: the host's choices, around samplers that make none."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jaxinput.data.censoring import named_flags
from jaxinput.data.files import is_frame, split_by_length
from jaxinput.data.lists import unequal_lists
from jaxinput.data.reading import read_table
from jaxinput.data.table import Table
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.column_fitting import MarginalChoice
from jaxinput.inference.combining import product_of
from jaxinput.inference.components import SCHEMES
from jaxinput.inference.methods.automatic import Automatic
from jaxinput.inference.methods.base import DependenceMethod, dependence_method
from jaxinput.inference.posterior import Posterior
from jaxinput.inference.table_fitting import Options, fit_table
from jaxinput.notes import Setting, caution, read_setting
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.compiling import free_programs_if_crowded
from jaxinput.runtime.jax_modes import on_host


@on_host("ji.core.fit")
def fit(
    key: PRNGKeyArray,
    data: Any,
    marginals: MarginalChoice | Mapping[str, MarginalChoice] = "empirical",
    dependence: str | DependenceMethod = "auto",
    *,
    kinds: str | Mapping[str, str] | None = None,
    censored: Any = None,
    period: int | None = None,
    season: str | None = None,
    scheme: str = "joint",
    classes: str | None = None,
    cycle: str = "auto",
) -> Posterior:
    """Learn a posterior over input models from a table of observations.

    It fits a distribution to each column, and a dependence between them. Whatever it decided or
    noticed is in the posterior's ``notes``.

    **Families.** By default a column keeps its observed distribution; see ``Empirical``.
    ``marginals`` may instead name one of these. A draw is the fit under that draw's random weights
    on the rows, unless said otherwise.

    - ``normal``, ``lognormal``, ``exponential``, ``gamma``, ``weibull``, ``beta``, ``student``,
      ``logistic``, ``log_logistic``, ``gumbel``, ``lomax``, ``bernoulli``, ``binomial``,
      ``poisson``, ``geometric`` and ``negative_binomial`` are fitted by maximum likelihood.
      Estimates are found in float64, whatever JAX is set to.
    - ``uniform`` and ``discrete_uniform`` draw their ends from the posterior under a flat prior,
      since a weighted fit would never leave the data's own.
    - ``auto`` draws one of all the above that suit the column, in proportion to its Akaike weight.
      The p-value in its ranking is that of a chi-square test on cells of about equal count, which
      allows for the estimates (Dzhaparidze and Nikulin). A column that is constant or holds
      categories stays empirical.
    - ``kernel_estimate`` weights kernels of a fixed bandwidth.
    - ``johnson`` refits gamma and delta. The kind, location and scale stay fixed, which understates
      the doubt about the tails.
    - ``bezier`` fits eight control points to the quantiles. It is bounded near the least and
      greatest observations, and is never negative if the data are not.
    - ``g_and_h`` matches four L-moments, with g within ±2.5 and h from 0 to 0.7, so no tail is
      lighter than the lognormal's of that skewness.
    - ``generalised_lambda`` matches them too. λ₃ and λ₄ have one sign and a sum from −0.95 to 3; of
      two solutions it takes the one with the smaller sum.
    - ``conjugate_exponential`` and ``bayesian_gamma`` are Biller and Corlu's exact posteriors, the
      second under the prior 1 / scale. They too err together with the other columns.
    - ``kaplan_meier`` is for times of which some are only lower bounds, and assumes no family.

    ``bezier``, ``g_and_h`` and ``generalised_lambda`` need 8 distinct values, take no censored
    cells, and keep the weighted mean. A note tells if Kolmogorov's test rejects one at 1%, though
    it does not allow for the estimates, and so rejects too seldom. The last two often draw negative
    values from skewed times, and a note gives the chance.

    **Gaps.** Rows with missing cells are used. Where cells are missing more often in some kinds of
    row, such as those in which another column is high, the dependence says what they would have
    held. It corrects the marginal, and the draws allow for the doubt. The correction stays within
    the observed range, and cannot see gaps that follow only the missing value itself. Clusters,
    independence, ``VineWishart`` and the conjugate families make none.

    **Awkward tables.** A constant column is a point mass. Two columns in the same or opposite
    order, over at least 10 values, get a correlation of ±1. Fewer than 30 rows, or than twice the
    columns, draw a note.

    **Separate data sets.** Columns of unequal length in a dict are fitted apart, as in ``combine``.
    So are up to 12 columns of a file that have gaps only at their ends, if one is a tenth shorter
    than another and the rows that they share show no dependence. A column that was set aside, such
    as a date, keeps them paired, and so does naming a dependence.

    **Classes.** The mix of classes has a Dirichlet posterior. Every other column has a marginal for
    each class, and the classes share the dependence, which is that of the ranks within a class.
    Classes that come in spells are fitted as a series. A class with under 10 values borrows a
    prior, worth one row, from the column's distribution over all classes.

    **The clock.** A log has a cycle if it shows a harmonic of the day whose phase recurs, a night
    of four hours without events, a closed weekday, or weekdays whose totals differ, by tests at 1%.
    A day without events, where 8 or more are usual, is left out unless that weekday is always so. A
    column, or the mix of classes, that differs by hour at the 0.1% level gets a distribution for
    each of up to six periods of the day. With over 100,000 events and none censored, the default
    dependence is that of the observed rows.

    Args:
        key: A JAX random key.
        data: A ``Table``, a data frame, a dict of columns or a (rows, inputs) array. NaN is
            missing.
        marginals: ``"empirical"``, an ``Empirical`` or ``ConjugateExponential`` with a prior, a
            family's name, or ``"auto"``; or a dict of these by column.
        dependence: ``"gaussian"``, ``"factor"``, ``"student"``, ``"vine"``, ``"clusters"``,
            ``"independent"``, ``"empirical"`` for the observed rows themselves, or ``"varta"`` for
            a time series. ``"auto"`` is ``"varta"`` if the rows are clearly autocorrelated, and
            otherwise ``"gaussian"`` unless another predicts them better. It keeps the observed rows
            too, and uses them wherever they refute its choice, or its chains do not converge.
            Options go in a ``RankGibbs``, ``FactorGibbs``, ``FactorNuts``, ``VineSelection``,
            ``VineWishart``, ``Clusters`` or ``TimeSeries``.
        kinds: ``"discrete"`` or ``"continuous"``, or a dict by column. By default a column is
            discrete if it holds whole numbers that span at most 1,000, or at most 20 values that
            come up five times each on average. An empirical one may count in any unit, such as
            tenths, over at most 1,000 steps.
        censored: The name of a column of flags, or a dict by input of such names or of arrays. A
            flag is 0 for an exact value, 1 for a lower bound and −1 for an upper. With
            ``"left:flag"``, 1 is an upper bound. With ``"status is S"``, that value marks the lower
            bounds. ``"upto:end"`` names a column of intervals' upper ends; an empty cell or an
            infinite end is open. A censored column needs a family, and gets no p-value. A flag
            named like ``event`` or ``status`` is refused until its value is stated.
        period: The rows in a cycle, such as 7 for days. Each place in it has its own marginals, and
            needs 3 rows. The dependence is that of the ranks within seasons.
        season: In place of ``period``, the name of a column that says which season a row is in.
        scheme: ``"joint"`` draws marginals and dependence from one set of row weights, so that
            columns which were observed together err together. ``"independent"`` draws each apart
            (Akcay and Biller, 2018), and ``"fixed"`` draws only the dependence (Xie, Sun and Li,
            2015).
        classes: A data frame's column of labels without an order, as in ``read_table``. It cannot
            go with seasons.
        cycle: For a log, ``"day"`` makes the arrival rate follow the time of day, ``"week"`` adds a
            level for each weekday, and ``"none"`` takes the gaps in row order. ``"auto"`` follows
            any cycle that the log shows, unless ``period`` or ``season`` is given.

    Returns:
        The ``Posterior``.

    Raises:
        InputError: If there is one row, a column without values or an infinite value; if a named
            family does not suit its column; if a named family or dependence does not converge; if
            the table is several copies of its first rows; or if float32 would round the values
            visibly. Set ``JAX_ENABLE_X64=1`` for that, as the command does by itself.

    Example:
        >>> posterior = ji.fit(jax.random.key(0), {"demand": [3, 0, 4, 1, 1, 2]})
        >>> posterior.columns[0].kind
        'discrete'
    """
    check_key(key)
    free_programs_if_crowded()
    check_choice("scheme", scheme, SCHEMES)
    method = dependence_method(dependence)
    options = Options(marginals, kinds, censored, season)
    if classes is not None and not (isinstance(data, Table) and data.classes == classes):
        if not is_frame(data):
            raise InputError(
                "Name the classes where the table is read: " + read_setting("classes") + "."
            )
        data = read_table(data, classes=classes, censored=censored)
    needs_reading = any(flag.value or flag.form == "upto" for flag in named_flags(censored))
    if needs_reading and is_frame(data) and len(split_by_length(data)) < 2:
        data = read_table(data, categories={season: ()} if season else None, censored=censored)

    def fit_each(data_sets: Mapping[str, Any], names: list[str], is_log: bool) -> Posterior:
        options.check_names(names)
        method.refuse_guess("across separate data sets. Fit each, and join them with ji.combine")
        parts = {}
        keys = jax.random.split(key, len(data_sets))
        for own_key, (label, columns) in zip(keys, data_sets.items(), strict=True):
            own = options.restricted_to(columns.names if is_log else columns)
            own_cycle = "none" if is_log and columns._log is None else cycle
            try:
                parts[label] = fit_table(
                    own_key, columns, method, own, period, scheme, own_cycle, is_log
                )
            except InputError as error:
                raise error.about(f"In the data set {label!r}") from error
        return product_of(parts, names)

    if isinstance(data, Table) and data._data_sets:
        return _of_one_log(fit_each(data._data_sets, list(data.names), True), data)
    if isinstance(data, Table):
        is_unpaired = isinstance(method, Automatic) and censored is period is season is None
        data_sets = unequal_lists(data) if is_unpaired else []
        notes = data.notes
        remedy = "name a dependence, as in " + Setting("dependence", "gaussian")
    else:
        data_sets = split_by_length(data)
        notes = ()
        remedy = "pad the shorter with NaN"
    if len(data_sets) < 2:
        return fit_table(key, data, method, options, period, scheme, cycle)
    names = list(map(str, data.names if isinstance(data, Table) else data))
    combined = fit_each({"+".join(own): own for own in data_sets}, names, False)
    note = caution(
        "unequal-lengths",
        "The columns differ in length, so those of each length are a data set of their own. If "
        "they come from the same rows, " + remedy + ".",
    )
    return dataclasses.replace(combined, notes=(note, *notes, *combined.notes))


def _of_one_log(combined: Posterior, table: Table) -> Posterior:
    days = max(max(column.days, bool(column.time_unit)) for column in combined.columns)
    columns = tuple(dataclasses.replace(column, days=int(days)) for column in combined.columns)
    # Whether a customer abandons goes with the hour, but not with the service that is then unseen.
    unserved = {
        n for own in table.notes if own.code == "unserved-cells" for n in own.facts["columns"]
    }
    notes = [
        note
        for note in combined.notes
        if note.code != "separate-sources"
        and not (note.code == "gaps-not-at-random" and unserved >= set(note.facts["columns"]))
    ]
    return dataclasses.replace(combined, columns=columns, notes=(*table.notes, *notes))
