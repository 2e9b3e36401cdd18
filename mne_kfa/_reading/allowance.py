"""How much memory a file may ask for."""

from pathlib import Path

from .._recording.checks import check_memory

ANY_FILE = 50e6  # bytes that even the smallest file may unpack to
MOST_COMPRESSION = 200  # measured light is noisy, and packs to no less than a tenth of its size
WORKING_COPIES = 3  # of an array, while it becomes a Raw


class Allowance:
    """Counts the bytes that a file declares, before they are allocated."""

    def __init__(self, path: Path) -> None:
        self._size = path.stat().st_size
        self.left = ANY_FILE + MOST_COMPRESSION * self._size

    def spend(self, what: str, n_bytes: float) -> None:
        """Refuse what the file cannot really hold, or the machine has no room for."""
        self.left -= n_bytes
        if self.left < 0:
            raise ValueError(
                f"It has {self._size:,} bytes, too few for the size that {what} declares, so it "
                "is damaged. Copy it again from the instrument."
            )
        check_memory(what, WORKING_COPIES * n_bytes / 8, "Use a larger machine.")
