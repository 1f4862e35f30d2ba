"""What the user sees while the command runs, and the log."""

import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from bids_stereo.core.errors import Problem, merged
from bids_stereo.io.files import cannot_write
from bids_stereo.workflows.execute import Listener, State

_FILES_SHOWN = 4


def show_warnings(problems: Iterable[Problem]) -> None:
    for problem in merged((problem for problem in problems if not problem.fatal), _FILES_SHOWN):
        print(f"warning: {problem}", file=sys.stderr)


@contextmanager
def progress(title: str, total: int) -> Iterator[Listener]:
    """A bar on a terminal; in a batch job's log, a line for each step that was run."""
    console = Console(stderr=True)
    columns = (
        TextColumn(title, markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    running: list[str] = []
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=total)

        def listen(step: str, state: State) -> None:
            if state == "started":
                running.append(step)
            elif step in running:
                running.remove(step)
            bar.update(task, advance=int(state != "started"), description=", ".join(running))
            if not console.is_terminal and state in ("done", "failed"):
                count = f"{bar.tasks[0].completed:.0f}/{total}"
                print(f"{title} [{count}] {step} {state}", file=sys.stderr, flush=True)

        yield listen


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is told once, by the result that cannot be written."""
        if not isinstance(sys.exc_info()[1], OSError):
            super().handleError(record)


@contextmanager
def logging_to(path: Path, verbosity: int) -> Iterator[None]:
    """Append our log and Nipype's to ``path``; show them only on request."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = _LogFile(path, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise cannot_write(path, error) from error
    file.setFormatter(logging.Formatter("%(asctime)s %(name)s %(message)s"))
    loggers = [logging.getLogger(name) for name in ("bids_stereo", "nipype")]
    for place, logger in enumerate(loggers):
        logger.handlers = [file, *([logging.StreamHandler()] if verbosity > place else [])]
        logger.propagate = False
    loggers[0].setLevel(logging.DEBUG)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(file)
        with suppress(OSError):
            file.close()
