"""Shows on standard error where a long search stands."""

import sys
import time

from freqtune.tuning.search.run import Progress

_QUIET_SECONDS = 3.0


class ProgressLine:
    """Silent at first. Then one line that rewrites itself on a terminal, or a log elsewhere."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._due = self._start + _QUIET_SECONDS
        self._live = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._width = 0

    def __call__(self, progress: Progress) -> None:
        now = time.monotonic()
        if now < self._due:
            return
        self._due = now + (0.25 if self._live else 10)
        limits = (
            "within limits" if progress.excess < 1e-3 else f"{progress.excess:.1%} past a limit"
        )
        text = (
            f"Tuning, {now - self._start:.0f} s: step {progress.step}, objective "
            f"{progress.objective:.4g}, {limits}. Ctrl-C keeps the best."
        )
        self._width = max(self._width, len(text)) * self._live
        print(
            text.ljust(self._width), end="\r" if self._live else "\n", file=sys.stderr, flush=True
        )

    def clear(self) -> None:
        """Wipe the line."""
        if self._width:
            print(" " * self._width, end="\r", file=sys.stderr, flush=True)
