"""A missing library skips its own tests and no others, and in CI it fails them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.needs import OPTIONAL

ROOT = Path(__file__).parents[2]
MISSING = "raise ModuleNotFoundError(name='zarr')"


def test_shared_helpers_are_in_this_folder_and_import_no_optional_library():
    """A module that imports a missing library is skipped, and so is every module that uses it."""
    sources = {path: path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/*.py")}
    shared = set(re.findall(r"^from tests\.(\w+)", "".join(sources.values()), re.M))
    assert shared == {"support"}
    for path in ROOT.glob("tests/support/**/*.py"):
        assert not OPTIONAL & set(re.findall(r"^(?:from|import) (\w+)", sources[path], re.M)), path


@pytest.mark.parametrize(
    ("strict", "outcome"), [("", "1 passed, 3 skipped"), ("1", "2 failed, 1 passed, 1 error")]
)
def test_a_skip_fails_where_nothing_may_be_skipped(tmp_path, strict, outcome):
    (tmp_path / "test_whole.py").write_text(MISSING)
    (tmp_path / "test_part.py").write_text(f"def test_a(): {MISSING}\ndef test_b(): pass")
    expecting = f"import pytest\ndef test_c():\n    with pytest.warns(UserWarning): {MISSING}"
    (tmp_path / "test_warning.py").write_text(expecting)
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-p",
            "tests.support.needs",
            "--continue-on-collection-errors",
        ],
        cwd=tmp_path,
        env=os.environ
        | {"PAC_ARRAY_SKIP_NOTHING": strict, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        | {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])},
        capture_output=True,
        text=True,
    )
    assert outcome in done.stdout
    assert done.returncode == bool(strict)
