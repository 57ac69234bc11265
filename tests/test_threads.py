"""Threads, forks, Ctrl-C and exit."""

import subprocess
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pac_array
from pac_array import Convolver, _threads, convolve
from pac_array._api.checks.arguments import as_workers
from pac_array._machine import available_cpus
from pac_array._threads import share
from tests.support.checker import random
from tests.support.needs import posix


@pytest.mark.parametrize(
    ("x", "h", "options"),
    [
        ((2**19,), (2**19,), {}),
        ((2**19,), (2**19,), {"method": "standard"}),
        ((2**21,), (300,), {}),
        ((2**21,), (5,), {}),
        ((700, 900), (700, 900), {"mode": "circular"}),
        ((300, 2000), (300, 2000), {"axes": 1}),
    ],
)
def test_workers_change_no_bit(x, h, options):
    x, h = random(x), random(h, seed=1)
    alone = convolve(x, h, workers=1, **options)
    for workers in (2, 5, -1, None):
        np.testing.assert_array_equal(convolve(x, h, workers=workers, **options), alone)


@pytest.mark.parametrize("n", [500, 2**19])
def test_one_convolver_serves_many_threads(host, n):
    convolver = Convolver(random(n), n, engine=host.engine)
    inputs = [random(n, seed=seed) for seed in range(4)]
    expected = [convolver(x) for x in inputs]

    def matches(index):
        if index % 5 == 0:
            pac_array.clear_caches()
        return np.array_equal(convolver(inputs[index % 4]), expected[index % 4])

    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(matches, range(400 if n < 1000 else 12)))


def test_work_is_shared_and_every_range_is_done_once():
    taken_indices, both = [], threading.Barrier(2, timeout=30)

    def run(start, stop):
        if start < 6:
            both.wait()
        taken_indices.extend(range(start, stop))

    assert not share(run, 20, 3, 2)
    assert sorted(taken_indices) == list(range(20))


def test_no_two_threads_are_given_the_same_range(monkeypatch):
    def racy_range(start, stop=None, step=1):
        """A `range` whose iterator is not atomic, as it may not be without the GIL."""
        if stop is None:
            return range(start)
        position = [start]

        def advance():
            taken = position[0]
            time.sleep(1e-4)
            position[0] = taken + step
            return min(taken, stop)

        return iter(advance, stop)

    taken_indices = []
    monkeypatch.setattr(_threads, "range", racy_range, raising=False)
    share(lambda start, stop: taken_indices.append(start), 200, 1, 3)
    assert sorted(taken_indices) == list(range(200))


def test_a_helper_that_is_late_holds_nothing_of_the_call(monkeypatch):
    def run(start, stop):
        return 0

    alive, free = weakref.ref(run), threading.Event()
    with ThreadPoolExecutor(1) as busy:
        monkeypatch.setattr(_threads, "_helpers", busy)
        busy.submit(free.wait, 30)
        share(run, 20, 3, 2)
        del run
        held = alive()
        free.set()
    assert held is None


@pytest.mark.parametrize("failing", ["MainThread", "helper_0", "helper_1"])
def test_an_error_is_raised_only_when_every_helper_is_done(monkeypatch, failing):
    done, together = [], threading.Barrier(3, timeout=30)

    def run(start, stop):
        together.wait()
        if threading.current_thread().name == failing:
            raise MemoryError
        time.sleep(0.2 if threading.current_thread().name.startswith("helper") else 0)
        done.append(start)

    with ThreadPoolExecutor(2, "helper") as pool:
        monkeypatch.setattr(_threads, "_helpers", pool)
        with pytest.raises(MemoryError):
            share(run, 3, 1, 3)
        assert len(done) == 2


def test_omp_num_threads_caps_the_default(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1,4")
    assert available_cpus() == as_workers(-1) == 1


START = """
import atexit, os, signal, threading, time
import numpy as np
from pac_array import convolve
x = np.random.default_rng(0).standard_normal(2**19)
expected = convolve(x, x, workers=2)
def still_works():
    assert np.array_equal(convolve(x, x, workers=2), expected)
    print("works", flush=True)
"""
FORK = """
threading.Thread(target=lambda: [convolve(x[:n], x[:99]) for n in range(999, 9999, 99)]).start()
if (child := os.fork()) == 0:
    signal.alarm(60)
    convolve(x.astype("f4"), x[:77].astype("f4"))
    still_works()
    os._exit(0)
assert os.waitpid(child, 0)[1] == 0
"""
INTERRUPT = """
signal.signal(signal.SIGINT, signal.default_int_handler)
convolve(x[:9999], x[:99], method="direct")
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:  # This is hours of work, so the test times out if the interrupt is ignored.
    convolve(np.zeros(2**28), x, method="direct", workers=2)
except KeyboardInterrupt:
    still_works()
"""
INTERRUPT_WHILE_WAITING = """
from pac_array._threads import share
signal.signal(signal.SIGINT, signal.default_int_handler)
done, both = [], threading.Barrier(2, timeout=30)
def run(start, stop):
    both.wait()
    if threading.current_thread() is not threading.main_thread():
        for _ in range(2):
            time.sleep(0.2)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.2)
        done.append(start)
try:
    share(run, 2, 1, 2)
except KeyboardInterrupt:
    assert done, "a helper may still write to the caller's arrays"
    still_works()
"""
CLEAR = """
import sys
from pac_array import Convolver, clear_caches
sys.setswitchinterval(1e-5)
def build():
    for n in [*range(20, 40)] * 40:
        Convolver(x[:3], n).adjoint(x[: n + 2])
        convolve(x[:n], x[:n], method="pac")
threads = [threading.Thread(target=build) for _ in range(3)]
for thread in threads:
    thread.start()
while any(thread.is_alive() for thread in threads):
    clear_caches()
    time.sleep(1e-3)
still_works()
"""
EXIT = """
threading.Thread(target=lambda: [convolve(x, x) for _ in iter(int, 1)], daemon=True).start()
atexit.register(still_works)
"""


@pytest.mark.parametrize(
    "script",
    [
        *(pytest.param(s, marks=posix) for s in (FORK, INTERRUPT, INTERRUPT_WHILE_WAITING)),
        CLEAR,
        EXIT,
    ],
    ids=["fork", "interrupt", "interrupt while waiting", "clearing the cache", "exit"],
)
def test_the_library_survives(script):
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", START + script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (0, "works\n", "")
