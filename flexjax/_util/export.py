"""Let `jax.export` serialise a program that returns one of our classes."""

from typing import Any

import jax


def register_for_export(kind: type, *templates: Any) -> None:
    """The class's static part is stored as the index of a template."""
    statics = [jax.tree.structure(x).node_data()[1] for x in templates]  # pyright: ignore
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"flexjax.{kind.__name__}",
        serialize_auxdata=lambda static: bytes([statics.index(static)]),
        deserialize_auxdata=lambda stored: statics[stored[0]],
    )
