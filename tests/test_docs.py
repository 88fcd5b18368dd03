import importlib.util
import os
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
PAGES = [*sorted(ROOT.glob("*.md")), *sorted([*DOCS.glob("*.md"), *DOCS.glob("reference/*.md")])]
#: A block of code, and any comment just before it that tells why it is not run here.
BLOCK = re.compile(r"(<!-- not run: [^\n]+ -->\n+)?```(python|sh)\n(.*?)```", re.DOTALL)


def name_of(page):
    return page.relative_to(DOCS if DOCS in page.parents else ROOT).as_posix()


def examples(page):
    """A page's Python, and its commands that call xda, in the order that a reader meets them."""
    if page.name.startswith("from-"):  # test_guides.py runs these, against the other system's terms
        return []
    return [
        (language, code)
        for excuse, language, code in BLOCK.findall(page.read_text())
        if not excuse and (language == "python" or re.search("^xda ", code, re.MULTILINE))
    ]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
def test_the_examples_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    module = "tests.manual_files." + re.sub("[-/]", "_", name_of(page).removesuffix(".md").lower())
    if importlib.util.find_spec(module) is not None:
        importlib.import_module(module).write()
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        else:
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            assert "Warning" not in done.stderr


def headings(page):
    """The anchors of a page's headings, as GitHub and the built manual spell them."""
    text = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    titles = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_to_sections_lead_to_headings(page):
    links = re.findall(r"\]\(([^)#]*\.md)?#([^)]+)\)", page.read_text())
    targets = [(page.parent / path if path else page, anchor) for path, anchor in links]
    assert [f"{to.name}#{anchor}" for to, anchor in targets if anchor not in headings(to)] == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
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
