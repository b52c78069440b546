"""Importable without pyarrow, so that the daemon's main process can catch it."""


class Unreadable(Exception):
    """A dataset's file is gone, changed or damaged. The reason goes into reports, so it holds no path."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason
