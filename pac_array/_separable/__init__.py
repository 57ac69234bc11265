"""Filters with structure (outer products, boxes, zero taps), run as pipelines of direct sums."""
