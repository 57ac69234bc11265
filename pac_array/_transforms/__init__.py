"""Fourier transforms on their own: unordered, ordered, and as convolutions of chirps."""
