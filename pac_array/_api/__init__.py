"""The public calls. Each checks its arguments, and leaves the arithmetic to the folders below."""
