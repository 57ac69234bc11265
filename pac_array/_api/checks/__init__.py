"""Checking the user's arguments, and turning them into an `Operation`."""
