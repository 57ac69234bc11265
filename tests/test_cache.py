"""The bounded cache."""

import subprocess
import sys

import numpy as np

from pac_array._cache import ENTRY_BYTES, BoundedDict, Cache


def test_the_cache_forgets_the_least_recently_used_first():
    small = Cache(3 * (ENTRY_BYTES + 100))
    for key in "abc":
        small.put(key, np.zeros(100, np.uint8))
    small.get("a")
    small.put("d", np.zeros(100, np.uint8))
    small.put("too large", np.zeros(small.capacity, np.uint8))
    assert [key for key in [*"abcd", "too large"] if small.get(key) is not None] == ["a", "c", "d"]
    assert small.nbytes == small.capacity


def test_a_bounded_dict_is_emptied_when_it_is_full():
    small = BoundedDict(2)
    assert [small.keep(key, key.upper()) for key in "ab"] == ["A", "B"]
    assert small == {"a": "A", "b": "B"}
    small.keep("c", "C")
    assert small == {"c": "C"}


INTERLEAVED = """
import itertools, threading
from pac_array._cache import Cache

class Key:
    def __hash__(self):
        return 0

    def __eq__(self, other):
        global comparisons
        comparisons -= 1
        if comparisons == 0:
            (writer := threading.Thread(target=refill)).start()
            writer.join(5)
        return True

def refill():
    cache.clear()
    for n in range(after):
        cache.put(n + 1, n)

for before, after, comparisons in itertools.product([1, 50], [0, 1, 99], [1, 2, 3]):
    cache = Cache(1 << 30)
    cache.put(Key(), "value")
    for n in range(before):
        cache.put(n + 1, n)
    assert cache.get(Key()) in ("value", None)
"""


def test_a_hit_survives_another_thread_that_runs_while_keys_compare():
    subprocess.run([sys.executable, "-c", INTERLEAVED], check=True)
