"""Spark's filters as CQL2 text.

Spark tests every row again, so a translation may let more rows through than the filter does, and never fewer.
"""

import datetime
import math
from typing import Any

import pyarrow as pa

SIGNS = {
    "EqualTo": "=",
    "EqualNullSafe": "=",
    "LessThan": "<",
    "LessThanOrEqual": "<=",
    "GreaterThan": ">",
    "GreaterThanOrEqual": ">=",
}
PATTERNS = {"StringStartsWith": "{}%", "StringEndsWith": "%{}", "StringContains": "%{}%"}
MICROSECOND = datetime.timedelta(microseconds=1)


def to_cql2(condition: Any, types: dict[str, pa.DataType]) -> str | None:
    """`types` has the properties that may be named. None if the filter cannot be said."""
    kind = type(condition).__name__
    if kind == "Not":
        return negated(condition.child, types)
    name, *path = condition.attribute
    if path or name not in types or "\\" in name:
        return None
    column, quoted, value = types[name], '"' + name.replace('"', '""') + '"', getattr(condition, "value", None)
    if kind in ("IsNull", "IsNotNull"):
        return f"{quoted} IS {'NULL' if kind == 'IsNull' else 'NOT NULL'}"
    if kind == "In":
        items = [literal(item, column) for item in condition.value if item is not None]
        is_plain = items and None not in items and not pa.types.is_timestamp(column)
        return f"{quoted} IN ({', '.join(map(str, items))})" if is_plain else None
    if (text := literal(value, column)) is None:
        return None
    if kind in PATTERNS:
        escaped = text[1:-1].replace("%", "\\%").replace("_", "\\_")
        return f"{quoted} LIKE '{PATTERNS[kind].format(escaped)}'" if len(escaped) < 900 else None
    return compared(quoted, SIGNS[kind], value, column) if kind in SIGNS else None


def negated(condition: Any, types: dict[str, pa.DataType]) -> str | None:
    """Only what is translated exactly can be negated."""
    kind = type(condition).__name__
    if kind not in ("EqualTo", "In", "IsNull", "IsNotNull") or (inner := to_cql2(condition, types)) is None:
        return None
    column = types[condition.attribute[0]]
    return None if pa.types.is_floating(column) or pa.types.is_timestamp(column) else f"NOT ({inner})"


def compared(name: str, sign: str, value: Any, column: pa.DataType) -> str:
    plain = f"{name} {sign} {literal(value, column)}"
    if pa.types.is_floating(column) and sign.startswith(">"):
        # To Spark, NaN is greater than every number.
        return f"({plain} OR {name} IS NAN)"
    if pa.types.is_timestamp(column) and sign in ("=", "<="):
        # Spark cuts off nanoseconds.
        before = f"{name} < {literal(value + MICROSECOND, column)}"
        return before if sign == "<=" else f"({name} >= {literal(value, column)} AND {before})"
    return plain


def literal(value: Any, column: pa.DataType) -> str | None:
    if isinstance(value, bool):
        return str(value).upper() if pa.types.is_boolean(column) else None
    if isinstance(value, int | float):
        is_number = pa.types.is_integer(column) or pa.types.is_floating(column)
        return repr(value) if is_number and math.isfinite(value) else None
    if isinstance(value, datetime.datetime):
        return f"TIMESTAMP('{value.isoformat()}')" if pa.types.is_timestamp(column) and value.year < 9999 else None
    if isinstance(value, datetime.date):
        return f"DATE('{value.isoformat()}')" if pa.types.is_date(column) else None
    # A filter reads a backslash in two ways.
    if isinstance(value, str) and pa.types.is_string(column) and "\\" not in value:
        return "'" + value.replace("'", "''") + "'"
    return None
