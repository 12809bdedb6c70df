"""Another program's records of its runs, as curves like a study's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Log(NamedTuple):
    """One run's least error so far, at rising counts of evaluations."""

    counts: np.ndarray
    errors: np.ndarray

    def at(self, counts: np.ndarray) -> np.ndarray:
        """Return the last record up to each count, or NaN if there is none."""
        latest = np.searchsorted(self.counts, counts, side="right") - 1
        return np.where(latest < 0, np.nan, self.errors[latest])


class Peer(NamedTuple):
    """The final errors of a cell's runs, and their logs if the files have any."""

    errors: np.ndarray
    logs: list[Log]


def as_curves(logs: list[Log], usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Runs with the same counts keep those. Records of each improvement are read at the `usual` counts."""
    longest = max((log.counts for log in logs), key=len)
    # A run that stops early has its last record at a count of its own.
    are_regular = len(logs) > 1 and all(np.isin(log.counts[:-1], longest).all() for log in logs)
    counts = np.union1d(longest, [log.counts[-1] for log in logs]) if are_regular or not len(usual) else usual
    counts = np.union1d(counts, [max(*usual[-1:], *(log.counts[-1] for log in logs), 1)]).astype(int)
    return counts, np.array([log.at(counts) for log in logs])
