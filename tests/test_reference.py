"""Every public callable is documented in full, and its signature can be read."""

import builtins
import doctest
import inspect
import re
from pathlib import Path

import pytest

import xda
from tests.public_api import callables

CALLABLES = callables()
each_callable = pytest.mark.parametrize("name", CALLABLES)
REFERENCE = (Path(__file__).parents[1] / "docs" / "api.rst").read_text()
#: These check no argument, and so have no section Raises.
REFUSE_NOTHING = {
    *("Method", "ETKF", "DEnKF", "EAKF", "EnSRF", "EnKFN", "LNETF", "RankHistogram"),
    *("StochasticEnKF", "ObservationBias.std_of", "Validation", "Inspection", "Inspection.as_text"),
    *("Plots", "Model", "LayeredOcean.at_rest", "load_colorado", "XdaWarning", "ModelFailure"),
    "LeftOutWarning",
}
#: Names that a reader of signatures knows from Python and its libraries.
WELL_KNOWN = {"Any", "ArrayLike", "Axes", "Callable", "Hashable", "Iterable", "Mapping", "None"}
WELL_KNOWN |= {"Path", "Self", "Sequence"}


def sections(name):
    parts = re.split(r"^(\w+)\n---+\n", inspect.cleandoc(CALLABLES[name].__doc__), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def headings(section):
    """Those of a section's entries that have a description."""
    return re.findall(r"^(\S.*)\n    \S", section, re.M)


def signature(name):
    value = CALLABLES[name]
    if inspect.isclass(value) and issubclass(value, Exception):
        return inspect.Signature()
    found = inspect.signature(value)
    return found.replace(parameters=[p for p in found.parameters.values() if p.name != "self"])


@each_callable
def test_each_parameter_has_a_type_and_a_description_in_order(name):
    found = sections(name)
    entries = headings(found.get("Parameters") or found.get("Attributes", ""))
    typed = [entry.split(" : ")[0] for entry in entries if " : " in entry]
    described = [one.lstrip("*") for names in typed for one in names.split(", ")]
    assert described == list(signature(name).parameters)


@each_callable
def test_it_says_what_it_returns_and_raises(name):
    found, returned = sections(name), signature(name).return_annotation
    if not inspect.isclass(CALLABLES[name]) and returned not in (None, "None"):
        assert headings(found.get("Returns", "")) or found.get("Raises", "").endswith("Always.\n\n")
    raised = headings(found.get("Raises", ""))
    assert bool(raised) == (name not in REFUSE_NOTHING)
    for error in raised:
        assert issubclass(eval(error, {"xda": xda}, vars(builtins)), Exception)


@each_callable
def test_it_has_an_example_for_doctest_to_run(name):
    examples = doctest.DocTestParser().get_examples(sections(name).get("Examples", ""))
    assert examples
    assert not any(example.options.get(doctest.SKIP) for example in examples)


@each_callable
def test_its_signature_is_annotated_briefly_with_names_that_the_reference_explains(name):
    found = signature(name)
    assert all(p.annotation is not p.empty for p in found.parameters.values())
    assert len(str(found)) <= 50 + 50 * len(found.parameters)
    written = [p.annotation for p in found.parameters.values()] + [found.return_annotation]
    words = {w for text in written if isinstance(text, str) for w in re.findall(r"[\w.]+", text)}
    explained = {*CALLABLES, *WELL_KNOWN, *re.findall(r"^``(\w+)``", REFERENCE, re.M)}
    assert {word for word in words if word[0].isupper()} - explained == set()
