"""Raising an exception at a chosen line of the library, as a signal's handler could."""

import random
import sys
from pathlib import Path

import onebit_torch

_LIBRARY = str(Path(onebit_torch.__file__).parent)
# These only compute. An exception in them is one at the line that called them.
_STATELESS = tuple(
    str(Path(_LIBRARY, name))
    for name in ("kernels", "schemes", "solvers", "devices.py", "checks.py", "arrays.py")
)


def _traced(action, on_line):
    def trace(frame, event, argument):
        name = frame.f_code.co_filename
        if not name.startswith(_LIBRARY) or name.startswith(_STATELESS):
            return None
        if event == "line":
            on_line((name, frame.f_lineno))
        return trace

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(earlier)


def moments(action, count=None):
    """Run `action`. Return when it first and last ran each line, or a seeded sample of those."""
    lines = []
    _traced(action, lines.append)
    last = {line: k for k, line in enumerate(lines)}
    first = {line: k for k, line in reversed(list(enumerate(lines)))}
    found = sorted({*first.values(), *last.values()})
    if count is None or count >= len(found):
        return found
    # One from each stretch, and the very end, when the most has to be undone.
    edges = [len(found) * k // count for k in range(count + 1)]
    choose = random.Random(0).choice
    return [*(choose(found[edges[k] : edges[k + 1]]) for k in range(count)), found[-1]]


def interrupt(action, moment):
    """Run `action`, and raise before the line that is number `moment`. Return whether it was."""
    error = MemoryError if moment % 2 else KeyboardInterrupt
    remaining = iter(range(moment, -1, -1))

    def on_line(line):
        if not next(remaining):
            raise error

    try:
        _traced(action, on_line)
    except (error, ValueError) as raised:
        # Python's parser reports deep nesting as MemoryError, so a loader turns that to a refusal.
        first = raised
        while first.__cause__:
            first = first.__cause__
        if not isinstance(first, error):
            raise
        return True
    return False
