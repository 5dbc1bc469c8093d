"""The manual and the help are right: their examples print what they say, and their links lead on.

In the manual, each `print` is followed by a comment that claims its output:

    print(kernel)  # -47.14
    print(run.mean)  # [1 0.607 0.368] ± 0.01: any words may follow a colon

A number must round to the digits shown or, for a random result, lie within the margin after "±".
Words must be equal. Brackets, commas and quotes are ignored.
"""

import ast
import doctest
import inspect
import re
import runpy
from decimal import Decimal

import pytest

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GENERATOR = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
# A method that several classes inherit is listed once.
HELP = {inspect.getdoc(item): (name, item) for name, item in GENERATOR["public_objects"]()}
QUICK = "README", "conventions", "theory"
NUMBER = re.compile(r"-?\d+\.?\d*(e[-+]?\d+)?")


def code_of(text):
    """The Python blocks of a page as one program, with the line numbers of the page."""
    parts = re.split(r"(?<=```python\n)(.*?)(?=```)", text, flags=re.DOTALL)
    return "".join(part if i % 2 else "\n" * part.count("\n") for i, part in enumerate(parts))


def claims_in(code):
    """For the line of each `print`, the output that its comment claims."""
    lines, claims = code.splitlines(), {}
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "print":
            comment = lines[node.end_lineno - 1].partition("  # ")[2]
            claims[node.lineno] = comment.partition(":")[0]
            assert claims[node.lineno], f"line {node.lineno}: the print claims no value"
    return claims


def agrees(printed, claim):
    values, _, margin = claim.partition("±")
    found, claimed = (re.findall(r"[^\s\[\](),']+", text) for text in (printed, values))

    def is_close(word, expected):
        if not (NUMBER.fullmatch(word) and NUMBER.fullmatch(expected)):
            return word == expected
        half_a_digit = 10.0 ** Decimal(expected).as_tuple().exponent / 2
        return abs(float(word) - float(expected)) <= float(margin or half_a_digit)

    return len(found) == len(claimed) and all(map(is_close, found, claimed))


def check_examples(text, name="page"):
    code, outputs = code_of(text), []
    claims = claims_in(code)

    def record(*values):
        outputs.append((inspect.currentframe().f_back.f_lineno, " ".join(map(str, values))))

    exec(compile(code, name, "exec"), {"__name__": "example", "print": record})
    wrong = [
        f"line {line} claims {claims[line]} but prints {printed}"
        for line, printed in outputs
        if not agrees(printed, claims[line])
    ]
    wrong += [f"line {line} never runs" for line in claims.keys() - dict(outputs)]
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize(
    "page",
    [
        page if page.stem in QUICK else pytest.param(page, marks=pytest.mark.slow)
        for page in PAGES
        if code_of(page.read_text()).strip()
    ],
    ids=lambda page: page.name,
)
def test_the_examples_print_what_they_claim(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_examples(page.read_text(), str(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_print_has_a_claim(page):
    """Without running anything, so that the quick suite covers the slow pages too."""
    code = code_of(page.read_text())
    assert len(claims_in(code)) == len(re.findall(r"\bprint\(", code))


@pytest.mark.parametrize(
    ("call", "right", "wrong"),
    [
        ("print(0.3679)", "0.37: that is exp(-1)", "0.36: that is not"),
        ("print(0.3679)", "0.368", "0.370"),
        ("print(-47.1447)", "-47.14", "47.14"),
        ("print(8.89e-8)", "8.9e-8", "8.9e-9"),
        ("print(0.371)", "0.368 ± 0.004", "0.368 ± 0.002"),
        ("print([1.0, 0.61], 4)", "[1 0.6] 4", "[1 0.7] 4"),
        ("print(1, 2)", "1 2", "1"),
        ("print(True)", "True", "False"),
        ("print(float('nan'))", "nan", "0 ± 1e9"),
        ("print(0.5)", "0.5", "about a half"),
    ],
)
def test_a_wrong_claim_is_rejected(call, right, wrong):
    check_examples(f"Text.\n```python\n{call}  # {right}\n```")
    with pytest.raises(AssertionError, match="line 3 claims"):
        check_examples(f"Text.\n```python\n{call}  # {wrong}\n```")


@pytest.mark.parametrize(
    ("code", "complaint"),
    [("print(1)", "claims no value"), ("if False: print(1)  # 1", "never runs")],
)
def test_a_print_that_nothing_checks_is_rejected(code, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_examples(f"```python\n{code}\n```")


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append((page.name, path, anchor))
    assert not broken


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
