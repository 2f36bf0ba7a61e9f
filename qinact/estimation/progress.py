"""A progress bar that stays out of quick fits and out of logs."""

from __future__ import annotations

import sys
from time import monotonic

from tqdm import tqdm

QUIET_SECONDS = 2.0


def _someone_is_watching() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """Count replicates. ``show=None`` shows a bar only if the run is slow."""

    def __init__(self, total: int, show: bool | None) -> None:
        self._total = total
        self._done = 0
        self._bar = self._open() if show and sys.stderr is not None else None
        waits = show is None and _someone_is_watching()
        self._opens_at = monotonic() + QUIET_SECONDS if waits else float("inf")

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            if exception[0] is None:  # a precision may be reached sooner than expected
                self._bar.total = self._done
            self._bar.close()

    def aim(self, total: int) -> None:
        """Change the number of replicates that is expected."""
        self._total = total
        if self._bar is not None:
            self._bar.total = total
            self._bar.refresh()

    def advance(self, count: int) -> None:
        """Record finished replicates."""
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif monotonic() >= self._opens_at and self._done < self._total:
            self._bar = self._open()

    def _open(self) -> tqdm:
        # The text bar also works in notebooks, and needs no widgets.
        return tqdm(
            total=self._total, initial=self._done, desc="Perturbing", unit=" replicates"
        )
