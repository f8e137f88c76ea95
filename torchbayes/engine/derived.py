"""What has been worked out from a module's buffers, and whether they are still as they were."""

from __future__ import annotations

from torch import Tensor

#: The most cells of a buffer that are watched.
WATCHED_CELLS = 256


class Derived:
    """Named ``values`` that hold for as long as the ``buffers`` and a user's ``code`` stay.

    PyTorch counts no write through ``data`` or NumPy. So where reading costs no wait, cells from
    all over each buffer are watched too.
    """

    def __init__(self, buffers: list[Tensor], code: object) -> None:
        self.values: dict[str, object] = {}
        self.buffers, self.code = buffers, code
        self.counted = [buffer for buffer in buffers if not buffer.is_inference()]
        self.watched = [
            buffer.numpy().reshape(-1)[:: buffer.numel() // WATCHED_CELLS | 1]
            for buffer in buffers
            if buffer.is_cpu and type(buffer) is Tensor
        ]
        self.stamp = self._stamp(buffers)

    def is_current(self, buffers: list[Tensor], code: object) -> bool:
        return code is self.code and self._stamp(buffers) == self.stamp

    def _stamp(self, buffers: list[Tensor]) -> tuple[list[int], list[int], list[int], list[bytes]]:
        return (
            list(map(id, buffers)),
            [buffer.data_ptr() for buffer in buffers],
            [buffer._version for buffer in self.counted],
            [cells.tobytes() for cells in self.watched],
        )
