"""Noticing a known model's data that was opened without its profile."""

import re
import warnings
from collections.abc import Hashable, Iterator

import xarray as xr

from xda.grids.detect.layout import Geometry
from xda.grids.fields import FIXED, FOLLOWS, MASKED_BY
from xda.grids.state import UNNAMED
from xda.messages import XdaWarning, listing, warn
from xda.model_files.profiles.catalogue import PLAIN, marked
from xda.model_files.profiles.draft import LABELLED, MODEL, LabelledDraft
from xda.model_files.profiles.labelling import label_draft
from xda.model_files.profiles.schema import Profile
from xda.model_files.profiles.times import at_present

#: The labels that matter if the table has a column, and what each would tell.
_FOR_COLUMNS = {"standard_name": "what {} is", "units": "the units of {}"}
_ALWAYS = {MASKED_BY: "the land of {}", "xda_add": "what to add to {}"}
_FOR_MEMBERS = {FIXED: "that {} is not to be updated", FOLLOWS: "what {} is a time level of"}


def warn_if_unlabelled(data: xr.Dataset | xr.DataArray, obs: object = None) -> None:
    """Warn if `data` is a known model's, and its profile would change how `obs` are analysed."""
    if MODEL in {*data.attrs, *data.encoding} or (
        isinstance(data, xr.DataArray) and data.name in data.coords
    ):
        return
    is_whole = isinstance(data, xr.Dataset)
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=UNNAMED if data.name is None else data.name)
    if any(LABELLED in variable.attrs for variable in data.variables.values()):
        return
    columns = set(getattr(obs, "variables", _FOR_COLUMNS))
    for profile in marked(data)[:1]:
        try:
            with warnings.catch_warnings(action="ignore", category=XdaWarning):
                told = list(dict.fromkeys(_changes(data, profile, columns, is_whole)))
        except (ValueError, KeyError, TypeError):
            # The analysis says itself what it cannot make sense of.
            return
        if told:
            warn(
                f"This looks like data of the model {profile.name!r}, opened without its profile, "
                f"which would tell {'; '.join(told[:3])}{'; and more' * (len(told) > 3)}. Call "
                "xda.label on the Dataset first, or open the files with xda.open_ensemble. To take "
                f"it as it is, set the attribute {MODEL}={PLAIN.name!r}."
            )


def _changes(
    data: xr.Dataset, profile: Profile, columns: set[Hashable], is_whole: bool
) -> Iterator[str]:
    """What labelling would add that could change an analysis. No values of the fields are read."""
    draft = LabelledDraft(at_present(data, profile), [], profile, reads_fields=False)
    before, after = Geometry(data), Geometry(label_draft(draft))
    if any(after.data.sizes.get(dim) != size for dim, size in data.sizes.items()):
        yield "which record the model starts from"
    if before.time_name is None and after.time_name is not None:
        yield "its time"
    for name in (name for name in after.fields if name in data.data_vars and after[name].grid):
        old, new = before.variables[name], after.variables[name]
        labels = {key: text for key, text in _FOR_COLUMNS.items() if key in columns} | _ALWAYS
        labels |= _FOR_MEMBERS if after.member in new.dims and is_whole else {}
        # Where a vector has no standard name and that matters, the analysis says so itself.
        if not old.attrs.get("standard_name") and re.search(
            r"(^|_)[xy]_", f"{new.attrs.get('standard_name')}"
        ):
            labels.pop("standard_name", None)
        for key in (key for key in labels if new.attrs.get(key) != old.attrs.get(key)):
            yield labels[key].format(listing([name]))
        was, now = before[name], after[name]
        # So it does of positions and levels that are lacking, where it needs them.
        if was.grid is not None and str(now.grid) != str(was.grid):
            yield f"the positions of {name!r}"
        kinds = {getattr(layout.vertical, "kind", "labels") for layout in (was, now)}
        if len(kinds) > 1 and "labels" not in kinds:
            yield f"the levels of {name!r}"
    if any("true longitudes" in doubt for doubt in draft.doubts) and any(
        before[n].grid for n in before.fields
    ):
        yield "that its axes may not be true positions"
