"""Calling generated code: its tables, its memory and its threads."""
