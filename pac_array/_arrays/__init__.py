"""Helpers for the arrays of any library, on top of array-api-compat."""
