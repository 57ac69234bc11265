"""What holds on every engine: exact integers, non-finite values, adjoints and gradients."""
