"""Reading numbers as NumPy and pandas hold them, which a plain conversion would corrupt."""

from typing import Any

import numpy as np


def _plain(values: Any) -> np.ma.MaskedArray:
    """One array, with pandas' missing values masked."""
    dtypes = np.ravel(np.asarray(getattr(values, "dtypes", getattr(values, "dtype", [])), object))
    if any(getattr(dtype, "kind", "") in ("M", "m") for dtype in dtypes):
        raise TypeError("dates and durations are not numbers; convert them to the unit you mean")
    array = np.ma.asarray(values)
    if array.dtype.kind != "O":
        return array
    # Nullable columns, mixed tables, and lists that hold None or huge integers.
    missing = np.asarray(values.isna()) if hasattr(values, "isna") else np.equal(array.data, None)  # type: ignore[call-overload]
    missing = missing | np.ma.getmaskarray(array)
    known = np.array(np.where(missing, 0, array.data).tolist())
    return np.ma.array(known.astype(float) if known.dtype.kind == "O" else known, mask=missing)


def numbers(values: Any) -> np.ndarray:
    """Real numbers in their own type, or as doubles with NaN if any are masked or missing."""
    array = _plain(values)
    if array.dtype.kind in "cMm" or array.dtype.names:
        raise TypeError(f"values of type {array.dtype} are not real numbers")
    if array.dtype.kind in "US" or np.ma.is_masked(array):
        return np.asarray(np.ma.asarray(array, np.float64).filled(np.nan))
    return np.asarray(array)
