"""How generated code reads and writes the user's arrays. All bounds checks are here."""
