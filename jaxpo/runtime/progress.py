"""Progress bars and status lines, for a user at a terminal or in a notebook."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

SECONDS_BEFORE_BAR = 3
SECONDS_BEFORE_NOTICE = 1  # of a compilation
COMPILING = "compiling for this kind of problem"
# The bars of the sweeps that are running, or None if hidden, each with its ``progress`` argument.
BARS: list[tuple[Any, bool | None]] = []
# Held while a notice of a compilation shows, so that several at a time get one.
NOTICE = threading.Lock()
# The function that writes on the status line of the running call.
LINE = contextvars.ContextVar[Callable[[str], None] | None]("line", default=None)


def is_shown(progress: bool | None) -> bool:
    """Whether to show progress. For ``None``, only in a terminal or a notebook, and not in logs."""
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return (watched if progress is None else progress) and jax.process_index() == 0


@contextlib.contextmanager
def progress_bar(
    total: int, done: int, progress: bool | None, unit: str = "point"
) -> Iterator[Callable[[int], Any]]:
    """A function that advances a bar. By default that appears only after ``SECONDS_BEFORE_BAR``."""
    with contextlib.ExitStack() as cleanup:
        bar = None
        if is_shown(progress):
            # The text bar works in notebooks too, where the widget would need ipywidgets.
            from tqdm import tqdm

            delay = 0 if progress else SECONDS_BEFORE_BAR
            bar = tqdm(total=total, initial=done, unit=unit, delay=delay, miniters=0)
            cleanup.enter_context(bar)
        entry = bar, progress
        BARS.append(entry)
        try:
            yield (lambda _: None) if bar is None else bar.update
        finally:
            BARS[:] = [each for each in BARS if each is not entry]


@contextlib.contextmanager
def status_line(progress: bool | None) -> Iterator[None]:
    """Open a temporary line for ``report``. By default, a nested call shares the outer one's."""
    began = time.monotonic()
    line = None

    def write(text: str) -> None:
        nonlocal line
        elapsed = time.monotonic() - began
        if not is_shown(progress) or (elapsed < SECONDS_BEFORE_BAR and not progress):
            return
        from tqdm import tqdm

        text = f"jaxpo: {tqdm.format_interval(elapsed)}, {text}"
        if line is None:
            line = tqdm(desc=text, bar_format="{desc}", leave=False, miniters=0)
            cleanup.callback(line.close)
        line.set_description_str(text, refresh=False)
        line.update(0)

    with contextlib.ExitStack() as cleanup:
        outer = LINE.get() if progress is None else None
        cleanup.callback(LINE.reset, LINE.set(outer or write))
        yield


def report(text: str) -> None:
    """Show the state of a search on the sweep's bar, or else on the status line."""
    if BARS:
        if (bar := BARS[-1][0]) is not None:
            bar.set_postfix_str(text, refresh=False)
            bar.update(0)
    elif write := LINE.get():
        write(text)


@contextlib.contextmanager
def announce_compilation() -> Iterator[None]:
    """Show a notice if the block runs long: on the sweep's bar, or else on a temporary line."""
    bar, progress = BARS[-1] if BARS else (None, None)
    undo = contextlib.ExitStack()

    def show() -> None:
        from tqdm import tqdm

        if not NOTICE.acquire(blocking=False):
            return
        undo.callback(NOTICE.release)
        if bar is None:
            undo.enter_context(tqdm(desc=f"jaxpo: {COMPILING}", bar_format="{desc}", leave=False))
        else:
            bar.delay = 0
            bar.set_postfix_str(COMPILING)
            undo.callback(bar.set_postfix_str)

    timer = threading.Timer(SECONDS_BEFORE_NOTICE, show if is_shown(progress) else lambda: None)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        undo.close()
