"""The outcome of a tuning, and its verdict in words."""

from __future__ import annotations

import dataclasses

from jaxde.study.reporting.statistics import ALPHA
from jaxde.study.storing.results import Results


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The outcome of `tune`. Printing it gives the verdict in words.

    Attributes:
        start, tuned: the specifications of the variant as it was given, and with the winning numbers.
        scores: by specification, the chance that a run on a training function beats one of an even sample of settings.
            The winner comes first, and the start last.
        results: the study of "start" and "tuned" on the held-out functions.
        effect, p: the chance that a tuned run beats one of the start there, and the p of van Elteren's test.
        marks: by held-out function, the mark of the rank-sum test.
    """

    start: str
    tuned: str
    scores: dict[str, float]
    results: Results
    effect: float
    p: float
    marks: dict[int, str]

    @property
    def is_better(self) -> bool:
        """Whether it is significantly better on the held-out functions, and loses on no more of them than it wins."""
        marks = list(self.marks.values())
        return self.p < ALPHA and self.effect > 0.5 and marks.count("+") >= marks.count("-")

    def __str__(self) -> str:
        better, worse, same = map(list(self.marks.values()).count, "+-=")
        if self.is_better:
            verdict = f"The tuned setting is better. Use {self.tuned}"
        elif self.p < ALPHA and self.effect < 0.5:
            verdict = f"There is no gain, and the tuned setting is worse. Keep {self.start}"
        else:
            verdict = f"There is no gain. Keep {self.start}"
        return (
            f"The best of {len(self.scores) - 1} settings on the training functions is {self.tuned}\n"
            f"There its runs beat {self.scores[self.tuned]:.0%} of those of an even sample of settings, "
            f"and the start's beat {self.scores[self.start]:.0%}.\n"
            f"With fresh seeds on held-out functions, it is better than the start on {better}, worse on {worse} and no "
            f"different on {same}. One of its runs beats one of the start's with a chance of {self.effect:.0%} "
            f"(van Elteren's test, p = {self.p:.2g}).\n{verdict}"
        )
