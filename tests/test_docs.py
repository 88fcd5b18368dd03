import re
import subprocess
import sys
from pathlib import Path

import pytest

import xda
from docs.extensions import source_links
from tests.public_api import callables
from xda.analysis.methods import METHODS

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(DOCS.glob("*.md"))]
#: Examples with these need a user's own files, programs or cluster.
NOT_RUNNABLE = re.compile(r'\.(nc|csv|zarr|ruv)"|External|SLURM|BackendEntrypoint')


def examples(page):
    if page.name.startswith("from-"):  # test_guides.py runs these, with their files
        return []
    if page.name == "jcm.md":  # ci/benchmarks/atmosphere.py runs this, with the model
        return []
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    return [block for block in blocks if not NOT_RUNNABLE.search(block)]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_examples_run_without_a_warning(page):
    names = {}
    for block in examples(page):
        exec(block, names)
    assert {"run", "posterior", "seen", "found"} & names.keys()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", source_links.LINK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_a_link_to_code_is_found_only_where_the_name_is_defined():
    path = source_links.ROOT / "xda/analysis/inflation.py"
    line = path.read_text().splitlines()[source_links.line_of("RTPS._apply", path) - 1]
    assert line.startswith("    def _apply(")
    assert source_links.line_of("RTPS.inflate", path) is None
    assert source_links.line_of("RTPS", path.with_name("absent.py")) is None


def test_the_theory_names_every_method():
    words = (DOCS / "theory.md").read_text().lower()
    assert [name for name in METHODS if name.replace("_", " ") not in words] == []


def test_the_bibliography_has_what_is_cited_and_nothing_else():
    name = r"(?:van |da |Le )?[A-Z]\w+"
    citation = rf"({name}(?: and {name}| et al\.)?)(?:'s)? \(?((?:19|20)\d\d(?:, 20\d\d)?)[);]"
    texts = [page.read_text() for page in PAGES if page.name != "bibliography.md"]
    texts += [value.__doc__ or "" for value in callables().values()]
    found = re.findall(citation, " ".join(" ".join(texts).split()))
    cited = {f"{authors} {year}" for authors, years in found for year in years.split(", ")}
    listed, entries = set(), (DOCS / "bibliography.md").read_text()
    for authors, year in re.findall(r"^- (.*?) \((\d{4})\)", entries, re.MULTILINE):
        names = re.findall(rf"({name}), [A-Z]\.", authors)
        listed.add(f"{' and '.join(names) if len(names) < 3 else names[0] + ' et al.'} {year}")
    assert cited == listed


def test_each_tutorial_has_a_page():
    pages = {path.stem for path in (DOCS / "tutorials").glob("*.md")}
    assert pages == {path.stem for path in (ROOT / "tutorials").glob("*.ipynb")}


def test_the_citation_and_the_changelog_are_of_this_version():
    assert f"\nversion: {xda.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1] == xda.__version__


def test_the_manual_builds_without_a_warning(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "--fail-on-warning", DOCS, tmp_path]
    built = subprocess.run(command, capture_output=True, text=True)
    assert (built.returncode, built.stderr) == (0, "")
    reference = (tmp_path / "api.html").read_text()
    assert all(name in reference for name in ("forecast_sensitivity", "LayeredOcean", "open_run"))
    theory = (tmp_path / "theory.html").read_text()
    assert "<math" in theory
    assert re.findall(r'(?:src="http|\$|\\frac)', theory) == []
    links = re.findall(r'href="(source/[^#]+)#(line-\d+)"', theory)
    assert len(links) == (DOCS / "theory.md").read_text().count("](../xda/")
    assert all(f'id="{line}"' in (tmp_path / page).read_text() for page, line in links)
    assert "data:image/png" in (tmp_path / "tutorials/1-first-analysis.html").read_text()
