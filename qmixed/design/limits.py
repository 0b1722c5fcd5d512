"""The sizes beyond which a formula is refused before any work is done."""

from contextlib import suppress
from math import comb
from pathlib import Path

import psutil

from qmixed.design.tokens import cut_at, split_at, unbracket
from qmixed.exceptions import InputError

MAX_CELLS = 2**30
MAX_COLUMNS = 5000
#: The covariance of this many effects has 2,080 parameters, each a matrix to the solvers.
MAX_EFFECTS = 64
#: Groups times effects squared: the solvers keep a few arrays of this size.
MAX_EFFECT_CELLS = 2**28
#: A fit holds the design in the caller's order and sorted, or sorted and in a solver's layout.
FEWEST_COPIES = 2.5
_SURELY_FITS = 2**27


def memory_limit() -> float:
    """Return the bytes that the machine, the container and the process's own limits allow."""
    limits = [psutil.virtual_memory().total]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def size_excess(n_rows: int, width: float) -> str | None:
    """Say which limit a matrix of this size is beyond, if any."""
    size = f"about {width:,.0f} columns for {n_rows:,} rows"
    if width > MAX_COLUMNS or width * n_rows > MAX_CELLS:
        return f"{size}; the limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells"
    if width > n_rows > 1:
        return f"{size}, so there are fewer rows than parameters"
    return memory_excess(n_rows, width, FEWEST_COPIES)


def memory_excess(n_rows: int, width: float, copies: float) -> str | None:
    """Say so if this many copies of a matrix would not fit in memory."""
    needed = copies * 8 * width * n_rows
    if needed <= _SURELY_FITS or needed <= (limit := memory_limit()):
        return None
    return (
        f"about {width:,.0f} columns for {n_rows:,} rows, which need {needed / 2**30:.1f} GiB of memory; the "
        f"limit is {limit / 2**30:.1f} GiB"
    )


def check_effects(n_effects: float, n_groups: int) -> None:
    """Refuse more random effects per group than the solvers can hold."""
    if n_effects > MAX_EFFECTS or n_groups * n_effects**2 > MAX_EFFECT_CELLS:
        raise InputError(
            f"The random terms give about {n_effects:,.0f} effects per group; the limits are "
            f"{MAX_EFFECTS}, and {MAX_EFFECT_CELLS:,} for the groups times their square. A factor that "
            "identifies the groups is the grouping factor, and no random term."
        )


def check_term_count(code: str, text: str) -> None:
    """Refuse a formula whose products expand to too many terms, without expanding it."""

    def count(part: str) -> int:
        part = unbracket(part)
        if len(added := cut_at(part, "+", "-")) > 1:
            total = sum(count(term) * (sign != "-") for sign, term in added if term)
        elif len(crossed := cut_at(part, "*", "/")) > 1:
            total = 0
            for mark, term in crossed:
                total += count(term) * (total + 1 if mark == "*" else 1)
        elif len(factors := split_at(part, ":")) > 1:
            total = 1
            for factor in factors:
                total *= count(factor)
        elif len(power := split_at(part, "**")) > 1:
            total = count(power[0])
            for order in (min(int(order), total) for order in power[1:] if order.isdecimal()):
                total = min(sum(comb(total, size) for size in range(1, order + 1)), MAX_COLUMNS + 1)
        else:
            return 1
        if total > MAX_COLUMNS:
            raise InputError(
                f"The formula terms {text[:200]!r} expand to more than the limit of {MAX_COLUMNS:,} columns. "
                "Keep the interactions that you need, as (a + b + c)^2 keeps those of two variables."
            )
        return total

    count(code)
