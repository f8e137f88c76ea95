"""Names for the values that come from a user, and so can be of any type until they are checked."""

from __future__ import annotations

from typing import Any, TypeAlias

#: Rows: a tensor, array, list, data frame, sparse matrix, memory map, DataLoader or ``Shard``.
UserRows: TypeAlias = Any
#: Numbers: a single one, or a tensor, array, series or list of them.
UserNumbers: TypeAlias = Any
#: Whatever else a user passes, or a user's own function or module returns.
UserObject: TypeAlias = Any
#: What was read from a user's file or ``state_dict``: tensors and plain values, nested.
Saved: TypeAlias = Any
#: A constructor's arguments by name, as the user gave them.
Options: TypeAlias = dict[str, Any]
