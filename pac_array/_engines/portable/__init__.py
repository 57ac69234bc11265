"""The `portable` engine, which generates no code and carries out plans with Array API calls.

Only its pipelines need NumPy arrays.
"""
