"""The kernel store on disk. A valid store saves compiling, and a bad one costs only time."""

import ast
import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pac_array
from pac_array._engines.simd.jit import store
from pac_array._engines.simd.jit.digest import source_files
from tests.support.needs import posix

NAME, OTHER = (f"kernel_{digit * 32}" for digit in "ab")

SCRIPT = """
import hashlib, numpy as np
from llvmlite import binding
compiled, emit = [], binding.TargetMachine.emit_object
binding.TargetMachine.emit_object = lambda *a: compiled.append(1) or emit(*a)
{}
from pac_array import convolve
x = np.arange(50.0) / 7
y = convolve(x, x[:5])
assert np.allclose(y, np.convolve(x, x[:5]))
print(len(compiled), hashlib.sha256(y).hexdigest())
"""


def start(folder, prelude="", **options):
    """Start `SCRIPT` with its store in `folder`, and run `prelude` before pac_array is used.

    An entry of the `env` option that is None removes that environment variable.
    """
    environment = {**os.environ, "PAC_ARRAY_CACHE_DIR": str(folder), **options.pop("env", {})}
    command = [sys.executable, "-W", "error", "-c", SCRIPT.format(prelude)]
    environment = {name: value for name, value in environment.items() if value is not None}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True, **options)


def finish(process):
    """Return how many kernels a process compiled, and a digest of its result."""
    count, digest = process.communicate(timeout=120)[0].split()
    assert process.returncode == 0
    return int(count), digest


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """Fill a store in a first process. Return (folder, kernels compiled, digest of the result)."""
    folder = tmp_path_factory.mktemp("first") / "missing" / "kernels"
    count, digest = finish(start(folder))
    assert count == len(list(folder.iterdir())) > 3
    return folder, count, digest


@pytest.fixture
def full_store(first_run, tmp_path):
    """A copy of a store that holds all of the script's kernels."""
    return Path(shutil.copytree(first_run[0], tmp_path / "kernels"))


def test_a_second_process_compiles_nothing_and_gives_the_same_bits(first_run, full_store):
    assert finish(start(full_store)) == (0, first_run[2])


@posix
def test_the_store_is_private(first_run):
    assert {path.stat().st_mode & 0o077 for path in [first_run[0], *first_run[0].iterdir()]} == {0}


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-40]),
    "empty": lambda path: path.write_bytes(b""),
    "gone": Path.unlink,
    "open to others": lambda path: path.chmod(0o602),
}


@pytest.mark.parametrize(
    "damage", [*list(DAMAGE)[:-1], pytest.param("open to others", marks=posix)]
)
def test_a_damaged_kernel_that_others_call_is_compiled_again(first_run, full_store, damage):
    DAMAGE[damage](next(full_store.glob("copy_runs_*")))
    assert 0 < (outcome := finish(start(full_store)))[0] < first_run[1]
    assert (outcome[1], finish(start(full_store))) == (first_run[2], (0, first_run[2]))


REFUSING = """
import builtins, os
def refuse(path, mode="r", *a, **k):
    if "x" in mode:
        raise OSError({number}, "refused")
    return real(path, mode, *a, **k)
real, builtins.open = builtins.open, refuse
"""


@pytest.mark.parametrize(
    "number", [errno.EROFS, pytest.param(errno.ENOSPC, marks=posix)], ids=["read-only", "full"]
)
def test_a_store_that_takes_no_writes_is_still_read(first_run, full_store, number):
    next(full_store.glob("sum_rows_*")).unlink()
    before = set(full_store.iterdir())
    prelude = REFUSING.format(number=number)
    if number == errno.ENOSPC:  # The system itself cuts the write short.
        prelude = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert finish(start(full_store, prelude, env={"PYTHONDONTWRITEBYTECODE": "1"})) == (
        1,
        first_run[2],
    )
    assert set(full_store.iterdir()) == before


def test_a_store_that_cannot_exist_or_is_switched_off(first_run, tmp_path):
    (tmp_path / "file").touch()
    for folder in (tmp_path / "file" / "kernels", ""):
        environment = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
        assert finish(start(folder, env=environment)) == first_run[1:]
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@posix
def test_the_default_is_the_users_cache_directory(first_run, tmp_path):
    names = {"PAC_ARRAY_CACHE_DIR": None, "HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    finish(start("", env=names))
    assert len(list(tmp_path.rglob("pac-array/*.kernel"))) == first_run[1]


# Preludes that change what the digest of a kernel depends on.
STALE = {
    "versions": "import llvmlite; llvmlite.__version__ += '.1'",
    "CPU": """
from pac_array._engines.simd.jit import target
import dataclasses
target._forced.append(dataclasses.replace(t := target.current_target(), features=t.features + ","))
""",
}


PACKAGE = Path(pac_array.__file__).parent


def copy_package(folder):
    ignored = shutil.ignore_patterns("__pycache__")
    return Path(shutil.copytree(PACKAGE, folder / "pac_array", ignore=ignored))


@pytest.mark.parametrize("change", STALE)
def test_kernels_of_other_versions_and_cpus_are_not_used(first_run, full_store, change):
    assert finish(start(full_store, STALE[change])) == first_run[1:]


def test_kernels_are_used_by_an_unchanged_copy_of_the_package(first_run, full_store, tmp_path):
    copy_package(tmp_path)
    assert finish(start(full_store, cwd=tmp_path)) == (0, first_run[2])


def kernel_sources():
    """Return the modules that emit machine code, and all that those import from the package."""
    files = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    files = {name.removesuffix(".__init__"): path for name, path in files.items()}
    pending = [name for name, path in files.items() if b"\n@compiled" in path.read_bytes()]
    visited = set()
    while pending:
        name = pending.pop()
        if name in visited or name not in files or name.startswith(RUN_TIME_ONLY):
            continue
        visited.add(name)
        for node in ast.walk(ast.parse(files[name].read_bytes())):
            if isinstance(node, ast.ImportFrom):
                pending += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    return sorted(files[name].relative_to(PACKAGE).as_posix() for name in visited)


# These modules hold arrays, caches and threads. They do not affect the machine code.
RUN_TIME_ONLY = tuple(f"pac_array.{name}" for name in ("_arrays", "_cache", "_machine", "_threads"))
ONE_SOURCE_OF_EACH_FOLDER = {Path(name).parent: name for name in kernel_sources()}.values()


def test_the_digest_reads_every_module_that_a_kernel_can_depend_on():
    assert len(kernel_sources()) > 30
    assert set(kernel_sources()) <= dict(source_files()).keys()


@pytest.mark.parametrize("name", [*ONE_SOURCE_OF_EACH_FOLDER, "_engines/simd/new/folder/module.py"])
def test_an_edit_in_any_folder_makes_the_kernels_stale(first_run, full_store, tmp_path, name):
    edited = copy_package(tmp_path) / name
    edited.parent.mkdir(parents=True, exist_ok=True)
    with edited.open("a") as file:
        file.write("# changed\n")
    assert finish(start(full_store, cwd=tmp_path)) == first_run[1:]


def test_nothing_is_stored_by_a_process_whose_source_changed_under_it(first_run, tmp_path):
    copy_package(tmp_path)
    upgrade = (
        "import pac_array, time; time.sleep(0.05); import os; os.utime('pac_array/_problem.py')"
    )
    assert finish(start(tmp_path / "kernels", upgrade, cwd=tmp_path)) == first_run[1:]
    assert not (tmp_path / "kernels").exists()


def test_many_processes_fill_one_store_at_once(first_run, tmp_path):
    processes = [start(tmp_path / "kernels") for _ in range(5)]
    assert {finish(process)[1] for process in processes} == {first_run[2]}
    assert len(list((tmp_path / "kernels").iterdir())) == first_run[1]
    assert finish(start(tmp_path / "kernels")) == (0, first_run[2])


@pytest.fixture
def entry_file(tmp_path, monkeypatch):
    """Write the entry `NAME` to an empty store, and return its file."""
    monkeypatch.setenv("PAC_ARRAY_CACHE_DIR", str(tmp_path))
    store.write(NAME, b"code")
    assert store.read(NAME) == b"code"
    return tmp_path / f"{NAME}.kernel"


def test_any_changed_byte_or_name_fails_the_digest(entry_file):
    content = entry_file.read_bytes()
    shutil.copy(entry_file, entry_file.with_stem(OTHER))
    assert store.read(OTHER) is None
    for n in range(len(content)):
        entry_file.write_bytes(content[:n] + bytes([content[n] ^ 1]) + content[n + 1 :])
        assert store.read(NAME) is None


@posix
@pytest.mark.parametrize("bits", [0o020, 0o002])
@pytest.mark.parametrize("which", ["file", "directory"])
def test_what_others_can_write_is_not_trusted(entry_file, which, bits):
    path = entry_file if which == "file" else entry_file.parent
    path.chmod(path.stat().st_mode | bits)
    assert store.read(NAME) is None
    store.write(OTHER, b"code")
    assert entry_file.with_stem(OTHER).exists() == (which == "file")


@posix
def test_what_belongs_to_another_user_is_not_trusted(entry_file, monkeypatch):
    status = os.fstat

    def foreign(descriptor):
        fields = list(status(descriptor))
        return os.stat_result([*fields[:4], fields[4] + 1, *fields[5:]])

    with monkeypatch.context() as patch:
        patch.setattr(os, "fstat", foreign)
        assert store.read(NAME) is None
    monkeypatch.setattr(os, "geteuid", lambda: entry_file.stat().st_uid + 1)
    store.write(OTHER, b"code")
    assert (store.read(NAME), entry_file.with_stem(OTHER).exists()) == (None, False)


def test_with_no_owners_only_the_users_profile_is_trusted(entry_file, monkeypatch):
    monkeypatch.delattr(os, "geteuid", raising=False)  # As on Windows.
    for home, expected in [
        (entry_file.parent.parent, b"code"),
        (str(entry_file.parent)[:-1], None),
    ]:
        monkeypatch.setenv("USERPROFILE" if os.name == "nt" else "HOME", str(home))
        assert store.read(NAME) == expected


@posix
def test_only_a_regular_file_is_read(entry_file):
    entry_file.symlink_to(entry_file.rename(entry_file.with_name("elsewhere")))
    assert store.read(NAME) is None
    os.mkfifo(entry_file.with_stem(OTHER), 0o600)
    assert store.read(OTHER) is None


def test_the_size_is_bounded_and_only_our_least_used_files_go(entry_file, monkeypatch):
    monkeypatch.setattr(store, "CAPACITY", 5 * 4096)
    monkeypatch.setattr(store, "TRIM_EVERY", 1)
    (entry_file.parent / "notes.kernel").write_bytes(bytes(10**5))
    for n in range(20):
        store.write(f"k_{n:032x}", b"code")
        os.utime(entry_file.with_stem(f"k_{n:032x}"), (n, n))
        assert store.read(NAME) == b"code"
    expected = {"notes", NAME, *(f"k_{n:032x}" for n in range(15, 20))}
    assert {path.stem for path in entry_file.parent.iterdir()} == expected
