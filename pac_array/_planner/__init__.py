"""The planner, which turns a problem into a plan by comparing costs. It never touches an array.

Start at `make_plan` in `planner.py`.
"""
