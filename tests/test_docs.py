"""Every example in the README, the docs and the docstrings runs."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import pac_array
from pac_array import ndimage, nn, reference, signal
from tests.support.checker import assert_close
from tests.support.oracle import direct_sum

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted(path.stem for path in ROOT.glob("docs/examples/[a-z]*.py"))


def read(path):
    return path.read_text(encoding="utf-8")


def run_doctest(text, names, name):
    """Run the examples in `text`, add what they define to `names`, and return their number."""
    test = doctest.DocTestParser().get_doctest(text, names, name, name, 0)
    assert doctest.DocTestRunner().run(test, clear_globs=False).failed == 0
    names.update(test.globs)
    return len(test.examples)


def run_page(path):
    """Run the Python blocks of a page in turn. Return the names that they defined.

    A block that would be skipped, because of its indent or its label, fails the test.
    """
    text, names = read(path), {}
    blocks = re.findall(r"^```(python|pycon)\n(.*?)^```", text, re.M | re.S)
    assert len(blocks) == text.count("```py") > 0, f"{path.name} has a block that is not run"
    for kind, code in blocks:
        if kind == "python":
            exec(compile(code, path.name, "exec"), names)
        else:
            assert run_doctest(code, names, path.name), f"{path.name} has a block with no prompt"
    return {name: value for name, value in names.items() if not name.startswith("__")}


PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if "```py" in read(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page):
    assert run_page(page)


@pytest.mark.parametrize(
    "text",
    [
        "```python\n# A comment alone.\n```",
        "```python\nx = 1\nassert x == 2\n```",
        "```python\nx = 1\n```\n```py\ny = 2\n```",
        "```python\nx = 1\n```\n  ```python\n  y = 2\n  ```",
        "```python\nx = 1\n```\n```pycon\nx\n```",
        "```pycon\n>>> x = 1\n>>> x\n2\n```",
    ],
    ids=["empty", "wrong", "other label", "indented", "no prompt", "wrong output"],
)
def test_a_page_fails_if_an_example_is_wrong_or_does_not_run(tmp_path, text):
    page = tmp_path / "page.md"
    page.write_text(text)
    with pytest.raises(AssertionError):
        test_pages(page)


def test_the_readme_prints_what_it_says(capsys):
    names = run_page(ROOT / "README.md")
    said = re.findall(r"^print\(.*  # (.*)", read(ROOT / "README.md"), re.M)
    assert capsys.readouterr().out.splitlines() == said != []
    photo, kernel = names["image"], names["kernel"]
    assert names["blur"].plan.engine == "simd"
    expected = direct_sum(photo, kernel[..., None], "same", (0, 1), "reflect")
    assert_close(names["blurred"], expected)
    assert_close(names["again"], expected)


def test_the_reference_has_a_line_for_each_public_name():
    documented = set(re.findall(r"`([\w.]+)`", read(ROOT / "docs/reference.md")))
    modules = {"ndimage": ndimage, "nn": nn, "reference": reference, "signal": signal}
    inner = {f"{name}.{member}" for name, module in modules.items() for member in module.__all__}
    assert documented >= inner | set(pac_array.__all__)


def test_docstrings():
    public = [
        ndimage,
        nn,
        signal,
        reference.convolve,
        *(getattr(pac_array, name) for name in pac_array.__all__),
    ]
    public += [getattr(c, n) for c in public if inspect.isclass(c) for n in vars(c) if n[0] != "_"]
    ran = sum(run_doctest(inspect.getdoc(thing), {}, repr(thing)) for thing in public)
    sources = [read(path) for path in Path(pac_array.__file__).parent.rglob("*.py")]
    assert ran == sum(source.count(">>> ") for source in sources)


@pytest.mark.parametrize("name", EXAMPLES)
def test_worked_examples(name, tmp_path):
    from docs.examples.__main__ import run

    run(name, small=True, folder=tmp_path)
    assert (tmp_path / f"{name}.png").stat().st_size > 1000
