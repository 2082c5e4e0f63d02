"""What a formula has learned, as JSON values."""

from typing import Any

import numpy as np
import pandas as pd


def encode(value: Any) -> Any:
    """A value that JSON can hold."""
    if isinstance(value, dict):
        return {"pairs": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray | pd.Series):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float | None) else str(value)


def decode(value: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(value, dict):
        if "array" in value:
            return np.array(value["array"])
        return {decode(key): decode(item) for key, item in value["pairs"]}
    return [decode(item) for item in value] if isinstance(value, list) else value
