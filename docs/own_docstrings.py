"""A Griffe extension that keeps borrowed docstrings and imported names out of the API reference."""

from typing import Any

import griffe

import flexjax

# A public class reports its public module, so that it pickles under that name. Griffe would then
# take its methods, which report the file that holds them, for imports.
for package in flexjax, flexjax.prox:
    for value in vars(package).values():
        if isinstance(value, type) and (home := getattr(value.__init__, "__module__", None)):
            value.__module__ = home if home.startswith("flexjax") else value.__module__


class OwnDocstrings(griffe.Extension):
    """Inspection gives an attribute its value's docstring, and `__init__` that of `object`."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        is_value = obj.is_attribute and "property" not in obj.labels
        if obj.docstring and (is_value or obj.docstring.value == object.__init__.__doc__):
            obj.docstring = None

    def on_module_members(self, *, node: Any, mod: griffe.Module, **_: Any) -> None:
        public = getattr(node.obj, "__all__", None)
        if public is not None and mod.path != "flexjax":
            for name in [x for x in mod.members if x not in public and not x.startswith("_")]:
                mod.del_member(name)
