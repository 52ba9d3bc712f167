"""Recognising other libraries' objects, without importing a library that is not in use."""

import datetime
import sys
from collections.abc import Mapping
from typing import Any

# By name, since early releases of pyarrow lack the last.
ARROW_TEXT = ("string", "large_string", "string_view")


def is_instance(value: object, module: str, *classes: str) -> bool:
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for name in classes)


def is_arrow(value: object) -> bool:
    return type(value).__module__.startswith("pyarrow")


def stored_labels(frame: Any) -> Mapping[str, object]:
    """The variable labels of a pandas frame, where maketables' `import_dta` puts them."""
    is_pandas = is_instance(frame, "pandas", "DataFrame")
    labels = frame.attrs.get("variable_labels") if is_pandas else None
    return labels if isinstance(labels, Mapping) else {}


def zone_name(zone: datetime.tzinfo) -> str:
    """The name of a zoneinfo or pytz zone. UTC stands for any other, and keeps the instants."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or "UTC"
