"""A Griffe extension that keeps borrowed docstrings out of the API reference."""

from typing import Any

import griffe


class OwnDocstrings(griffe.Extension):
    """Inspection gives an attribute its value's docstring, and `__init__` that of `object`."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        is_value = obj.is_attribute and "property" not in obj.labels
        if obj.docstring and (is_value or obj.docstring.value == object.__init__.__doc__):
            obj.docstring = None
