"""Generated functions that Python calls directly, and that check their own arguments."""
