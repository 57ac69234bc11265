"""A `Library` record for each array library that needs more than the Array API standard."""
