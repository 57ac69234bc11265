"""The operation as one node of another library's graph. Nothing below knows of such graphs."""
