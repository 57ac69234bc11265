"""How a problem is to be computed, as plain data. The planner writes it and an engine reads it."""
