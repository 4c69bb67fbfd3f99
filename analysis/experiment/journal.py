"""Where a run leaves its progress."""

import time
from collections.abc import Callable

from analysis.records.results import Pilots, Run

CHECKPOINT_SECONDS = 4.0


class Pace:
    """Checkpoints come sooner at first, so that a run that is killed again and again gets on."""

    def __init__(self) -> None:
        self._began, self._due = time.monotonic(), CHECKPOINT_SECONDS / 4

    def now_and_then(self, write: Callable[[], None]) -> None:
        if (elapsed := time.monotonic() - self._began) >= self._due:
            write()
            self._due = time.monotonic() - self._began + min(elapsed, CHECKPOINT_SECONDS)


class Journal:
    """This one forgets everything. `storage.journal` has one that writes to a folder."""

    name = ""  # for messages
    lasting = False

    def recall(self) -> tuple[Run | None, list[str]]:
        """What there is to resume, and a warning if some of it was lost."""
        return None, []

    def recall_pilots(self) -> Pilots | None:
        return None

    def keep_pilots(self, pilots: Pilots) -> None:
        """Store the pilots' results, which the first checkpoint will replace."""

    def keep(self, partial: Run) -> None:
        """A checkpoint."""

    def close(self, run: Run) -> None:
        """The result, which replaces the checkpoint."""
