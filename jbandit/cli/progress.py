"""Progress on standard error: a bar in a terminal, and an occasional line in a log."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeRemainingColumn

_LOG_SECONDS = 10


@contextlib.contextmanager
def progress_display(quiet: bool) -> Iterator[Callable[[str, float], None] | None]:
    console = Console(stderr=True)
    if quiet or not console.is_terminal:
        yield None if quiet else _Log()
        return
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn())
    tasks: dict[str, TaskID] = {}
    with Progress(*columns, TimeRemainingColumn(elapsed_when_finished=True), console=console) as bars:

        def show(stage: str, share: float) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=1, completed=share)  # type: ignore[arg-type]
            bars.update(tasks[stage], completed=share)

        yield show


class _Log:
    def __init__(self) -> None:
        self.stage, self.first_share, self.began, self.printed = "", 0.0, 0.0, 0.0

    def __call__(self, stage: str, share: float) -> None:
        now = time.monotonic()
        if stage != self.stage:
            self.stage, self.first_share, self.began, self.printed = stage, share, now, now
            print(f"{stage}: {share:.0%}", file=sys.stderr, flush=True)
        elif now - self.printed >= _LOG_SECONDS and share > self.first_share:
            self.printed = now
            left = datetime.timedelta(seconds=round((now - self.began) * (1 - share) / (share - self.first_share)))
            print(f"{stage}: {share:.0%}, {left} left", file=sys.stderr, flush=True)
