"""`.da.explain`: checking that an increment can be split, and choosing how."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xda.analysis import gain
from xda.analysis.hybrid.static import with_members
from xda.analysis.settings import Settings
from xda.analysis.step import Step
from xda.analysis.tuning.tuner import without_choices
from xda.diagnostics.grouping import GroupBy, entries_of, key_of
from xda.execution.analyze import doubt_as_one_moment
from xda.grids.state import Labelled, State, is_planar
from xda.messages import keyword, listing, warn
from xda.observing.operators import warn_of_idle
from xda.observing.table import Table
from xda.verifying import contributions
from xda.verifying.against_tables import labels_of
from xda.verifying.parts import parts_by_group


def explain(
    prior: Labelled,
    obs: xr.Dataset,
    settings: Settings,
    by: GroupBy,
    at: Mapping[str, object] | None,
    variable: Hashable,
) -> Labelled:
    """See `.da.explain`."""
    require_linear(settings)
    state, table, step = plan(prior, obs, settings)
    if not table.count:
        raise ValueError("There are no observations, and so there is no increment to explain.")
    names = step.updated
    if variable is not None or at is not None:
        names = [contributions.variable_to_explain(state, step, variable)]
    warn_of_rules(step, names)
    if at is None:
        if len(entries := entries_of("field" if by is None else by)) != 1:
            raise ValueError(
                "An increment is split by one column. To combine several, add a column that joins "
                "them."
            )
        taken = [*state.dataset.variables, *state.dataset.dims]
        columns = table.columns.keys() | {"obs"}
        if "obs" not in table.columns:
            table.replace("obs", np.arange(table.count))
        key = key_of(*entries[0], partial(labels_of, table, prior), known=columns, taken=taken)
        return parts_by_group(state, step.only(names), key, settings)
    cells = contributions.cells_at(state, names[0], at, settings.mask)
    solution = contributions.weighed(state, step)
    step.observation_pass.screen.report(solution.screened)
    found = contributions.contributions(state, step, solution, names[0], cells)
    units = state.geometry.variables[names[0]].attrs.get("units")
    return contributions.ranked(table, solution, found, units)


def require_linear(settings: Settings) -> None:
    """Refuse an analysis whose increment is no sum of what each observation adds."""
    if (reason := gain.why_not_linear(settings)) is not None:
        raise ValueError(
            f"This increment cannot be split exactly among the observations, because {reason}. "
            f"Explain the analysis with {keyword('method', 'etkf')}, 'denkf' or 'stochastic'."
        )
    rules = {"bounds": settings.bounds, "max_increment": settings.max_increment}
    if given := [name for name, value in (rules | {"stable": settings.stable}).items() if value]:
        raise ValueError(
            f"{keyword(given[0])} changes the increment after the observations have been added up, "
            "so no exact split exists. Leave it out, to explain the increment before that change."
        )


def plan(prior: Labelled, obs: xr.Dataset, settings: Settings) -> tuple[State, Table, Step]:
    """The prior, the table, and the step of their analysis."""
    state = with_members(without_choices(prior), is_planar(obs), settings.static)
    step = Step.plan(state, table := Table(obs), settings)
    warn_of_idle(settings.operator, table.dataset)
    doubt_as_one_moment(table, state.geometry, settings)
    return state, table, step


def warn_of_rules(step: Step, names: Sequence[Hashable]) -> None:
    """Warn of the variables among `names` that their own bounds or rules may change further."""
    ruled = {name for u in step.updaters for rule in u.group.constraints for name in rule.names}
    ruled |= {t.name for u in step.updaters for t in u.group.targets if t.limits is not None}
    if found := [name for name in names if name in ruled]:
        warn(
            f"An analysis also keeps {listing(found)} within limits, or consistent with other "
            "variables. The parts add up to the increment before that, and a variable that is only "
            "derived from others has none."
        )
