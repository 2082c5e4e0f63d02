"""Steps that adjust weights, and checks of weights."""
