"""Where a run leaves its progress."""

from analysis.records.results import Run


class Journal:
    """This one forgets everything. `storage.journal` has one that writes to a folder."""

    name = ""  # for messages
    lasting = False

    def recall(self) -> tuple[Run | None, list[str]]:
        """What there is to resume, and a warning if some of it was lost."""
        return None, []

    def keep(self, partial: Run) -> None:
        """A checkpoint."""

    def close(self, run: Run) -> None:
        """The result, which replaces the checkpoint."""
