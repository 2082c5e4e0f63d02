"""The Python expressions in formulas and filters: reading, rewriting and evaluating them."""
