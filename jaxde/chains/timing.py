"""Shares of time, for a run that has a time limit and no budget."""

from __future__ import annotations

import math

from jaxde.chains.plan import Plan

_FOR_A_FIXED_PHASE = 0.1  # of the time, kept for a later phase that claims a number of evaluations


class TimeShares:
    """A phase gets its share of the time that is left, against the shares of the phases that are still to come.

    Its clock starts after its first generation, so that compiling does not use up its time. A chain that repeats has
    rounds of so many evaluations, and is not timed.
    """

    def __init__(self, plan: Plan, deadline: float):
        self.plan = plan
        self.deadline = deadline
        self.ends: dict[int, float] = {}

    def is_spent(self, position: int, now: float) -> bool:
        if position not in self.ends:
            self.ends[position] = now + self._fraction(position) * (self.deadline - now)
        return now > self.ends[position]

    def _fraction(self, position: int) -> float:
        step = self.plan.steps[position]
        to_come = sum(self._share(later) for later in self.plan.phases if later > position)
        if not to_come or self._repeats(position) or (step.evaluations and not step.share):
            return math.inf
        return self._share(position) / (self._share(position) + to_come)

    def _share(self, position: int) -> float:
        """Return a phase's share of the whole run."""
        if position == 0:
            return 1
        step = self.plan.steps[position]
        siblings = [each for each in self.plan.steps if each.is_phase and each.chain == step.chain]
        takers = sum(not (each.share or each.evaluations) for each in siblings)
        rest = max(0.0, 1 - sum(each.share or 0 for each in siblings))
        share = step.share or (_FOR_A_FIXED_PHASE if step.evaluations else rest / takers)
        return share * self._share(step.chain)

    def _repeats(self, position: int) -> bool:
        chain = self.plan.steps[position].chain
        has_rounds = any(not each.is_phase and each.chain == chain for each in self.plan.steps[1:])
        return has_rounds or (chain > 0 and self._repeats(chain))
