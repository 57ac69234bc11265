"""A stream that filters each chunk in one compiled call. `_plan/streams.py` describes the method.

Start with `driver.py`, which is the loop over a chunk, and `tasks.py`, which is the arithmetic.
"""
