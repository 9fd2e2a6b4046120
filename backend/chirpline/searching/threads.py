"""Divides a kernel's work among the cores of a host."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


def sum_over_threads(work: Callable[[int, slice], float], items: int, threads: int) -> float:
    """The total of `work(thread, its share of the items)`. Only code that releases the GIL gains."""
    threads = min(threads, items)
    if threads <= 1:
        return work(0, slice(0, items))
    shares = [slice(thread * items // threads, (thread + 1) * items // threads) for thread in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(work, range(threads), shares))
