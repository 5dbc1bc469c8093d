import doctest
import inspect
import re
import runpy

import pytest

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GENERATOR = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
# A method that several classes inherit is listed once.
HELP = {inspect.getdoc(item): (name, item) for name, item in GENERATOR["public_objects"]()}
QUICK = "README", "conventions", "theory"


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [p if p.stem in QUICK else pytest.param(p, marks=pytest.mark.slow) for p in PAGES if blocks(p)],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page)), {"__name__": "example"})
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_is_current():
    assert GENERATOR["PAGE"].read_text() == GENERATOR["render"](), "run docs/make_reference.py"


def test_help_names_every_argument_and_has_an_example():
    for text, (name, item) in HELP.items():
        assert ">>> " in (text or ""), name
        if not inspect.isclass(item) or "Args:" in text:
            listed = ", ".join(re.findall(r"^    (\w[\w, ]*):", text, re.MULTILINE)).split(", ")
            assert set(GENERATOR["signature"](item).parameters) <= set(listed), name


@pytest.mark.slow
@pytest.mark.parametrize("text", HELP, ids=[name for name, _ in HELP.values()])
def test_the_example_in_the_help_is_right(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {}, HELP[text][0], None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
