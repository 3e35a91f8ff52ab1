"""Tell someone who is watching what they are waiting for."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

SECONDS_BEFORE_BAR, SECONDS_BEFORE_NOTICE = 3, 1
COMPILING = "compiling for this kind of problem"
# The bars of the sweeps that are running, each with the choice that its caller made.
BARS: list[tuple[Any, bool | None]] = []
# What writes on the line of the call that is running.
LINE = contextvars.ContextVar[Callable[[str], None] | None]("line", default=None)


def is_shown(progress: bool | None) -> bool:
    """By default, progress stays out of logs."""
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return (watched if progress is None else progress) and jax.process_index() == 0


@contextlib.contextmanager
def progress_bar(total: int, done: int, progress: bool | None) -> Iterator[Any]:
    """A tqdm bar, which by default stays out of short sweeps."""
    # The text bar works in notebooks too, where the widget would need ipywidgets.
    from tqdm import tqdm

    delay, hidden = 0 if progress else SECONDS_BEFORE_BAR, not is_shown(progress)
    with tqdm(
        total=total, initial=done, unit="point", disable=hidden, delay=delay, miniters=0
    ) as bar:
        BARS.append((bar, progress))
        try:
            yield bar
        finally:
            BARS[:] = [each for each in BARS if each[0] is not bar]


@contextlib.contextmanager
def status_line(progress: bool | None) -> Iterator[None]:
    """A line for the reports of searches, unless an outer call has one. It goes at the end."""
    began, lines = time.monotonic(), list[Any]()

    def write(text: str) -> None:
        elapsed = time.monotonic() - began
        if not is_shown(progress) or (elapsed < SECONDS_BEFORE_BAR and not progress):
            return
        from tqdm import tqdm

        text = f"jaxpo: {tqdm.format_interval(elapsed)}, {text}"
        if not lines:
            lines.append(tqdm(desc=text, bar_format="{desc}", leave=False, miniters=0))
        lines[0].set_description_str(text, refresh=False)
        lines[0].update(0)

    token = LINE.set((progress is None and LINE.get()) or write)
    try:
        yield
    finally:
        LINE.reset(token)
        for line in lines:
            line.close()


def report(text: str) -> None:
    """Say how a search stands: on the sweep's bar, or on the line of the call."""
    if BARS:
        BARS[-1][0].set_postfix_str(text, refresh=False)
        BARS[-1][0].update(0)
    elif write := LINE.get():
        write(text)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Once this has lasted a while, say so: on the sweep's bar, or on a line that then goes."""
    bar, progress = BARS[-1] if BARS else (None, None)
    undo = contextlib.ExitStack()

    def show() -> None:
        from tqdm import tqdm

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
