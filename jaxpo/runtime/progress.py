"""Tell someone who is watching what they are waiting for."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

import jax

SECONDS_BEFORE_BAR, SECONDS_BEFORE_NOTICE = 3, 1
COMPILING = "compiling for this kind of problem"
# The bars of the sweeps that are running, each with the choice that its caller made.
BARS: list[tuple[Any, bool | None]] = []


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
    with tqdm(total=total, initial=done, unit="point", disable=hidden, delay=delay) as bar:
        BARS.append((bar, progress))
        try:
            yield bar
        finally:
            BARS[:] = [each for each in BARS if each[0] is not bar]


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
