"""Points as data frames hold them: in named columns, each with a dtype of its own."""

from typing import Any, TypeAlias

import numpy as np

from cgjax.core import arguments

Columns: TypeAlias = tuple[str, ...] | None


def columns_of(X: Any) -> Columns:
    """None unless `X` is a data frame, or points that were marked from one."""
    labels = getattr(X, "columns", None)
    if labels is None or not (hasattr(X, "iloc") or all(isinstance(u, str) for u in labels)):
        return None
    return tuple(map(str, labels))


def matched(name: str, X: Any, wanted: Columns, owner: str = "`X`") -> Any:
    """`X` with the `wanted` columns, in their order. Where either has no names, it is `X`."""
    if wanted is None:
        return X
    if _is_row(X, wanted):
        X = X.to_frame().T.infer_objects()
    found = columns_of(X)
    if found is None or found == wanted:
        return X
    if (_are_numbers(found) or _are_numbers(wanted)) and sorted(found) != sorted(wanted):
        return X
    if missing := [column for column in wanted if column not in found]:
        raise ValueError(
            f"`{name}` lacks the columns {missing} of {owner}, and has {list(found)}. Rename its "
            "columns, or pass an array to have them read by position."
        )
    if repeated := {c for c in wanted if max(found.count(c), wanted.count(c)) > 1}:
        raise ValueError(
            f"`{name}` cannot be matched to {owner} by name, since {sorted(repeated)} each name "
            f"several columns. Give it the columns of {owner}, in the same order."
        )
    order = [found.index(column) for column in wanted]
    return X.iloc[:, order] if hasattr(X, "iloc") else np.asarray(X)[:, order]


def _are_numbers(columns: tuple[str, ...]) -> bool:
    """As pandas labels the columns of an array that came without names."""
    return columns == tuple(map(str, range(len(columns))))


def _is_row(X: Any, wanted: tuple[str, ...]) -> bool:
    """With one input, a series is a column unless its index names that input."""
    if not (hasattr(X, "to_frame") and hasattr(X, "iloc")):
        return False
    return len(wanted) > 1 or (not _are_numbers(wanted) and wanted[0] in X.index)


def in_days(name: str, X: Any) -> Any:
    """`X` with any dates as days since 1970 began in UTC, and any durations as days."""
    if hasattr(X, "columns") and hasattr(X, "iloc"):
        columns = [_numbers(name, X.iloc[:, k]) for k in range(X.shape[1])]
        return np.column_stack(columns) if columns else np.empty(X.shape)
    if hasattr(getattr(X, "dtype", None), "tz"):
        X = np.asarray(X, "datetime64[us]")
    if arguments.holds_jax(X):
        return X
    try:
        values = np.asarray(X)
    except ValueError:  # Ragged, which `as_array` explains.
        return X
    if values.dtype == object and values.size and hasattr(values.flat[0], "toordinal"):
        values = values.astype("datetime64[us]")
    if values.dtype.kind == "M":
        values = values - np.datetime64("1970-01-01")
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else X


def _numbers(name: str, column: Any) -> np.ndarray:
    if (gaps := np.flatnonzero(column.isna())).size:
        raise ValueError(
            f"`{name}` must be finite, but has no value in column {column.name!r} at row "
            f"{column.index[gaps[0]]}. Fill it in, or drop that row."
        )
    try:
        return arguments.on_host(in_days(name, column))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must hold numbers or dates, but its column {column.name!r} has other "
            "values, such as text. Drop that column, or encode it, as `pandas.get_dummies` does."
        ) from error
