"""Importing this needs OpenSpiel."""

from typing import Any

from open_spiel.python.policy import TabularPolicy  # pyright: ignore[reportMissingImports]


class PolicyByPlayer(TabularPolicy):
    """OpenSpiel's table has one row for each string, even if both players use that string."""

    def _state_key(self, state: Any, player: int | None) -> str:
        mover = int(state.current_player() if player is None else player)
        return f"{mover}: {state.information_state_string(mover)}"

    def __copy__(self, copy_action_probability_array: bool = True) -> Any:
        copied = super().__copy__(copy_action_probability_array)
        copied.__class__ = type(self)
        return copied
