"""Rules for the size of the first population, as functions of the dimension and the budget."""

from __future__ import annotations

import math


def ten_per_dimension(dim: int, budget: int) -> int:
    """10·D, Storn and Price's rule of thumb."""
    return 10 * dim


def eighteen_per_dimension(dim: int, budget: int) -> int:
    """18·D, as in L-SHADE and RDEx."""
    return 18 * dim


def twenty_per_dimension(dim: int, budget: int) -> int:
    """20·D, as in L-SRTDE."""
    return 20 * dim


def thirty_per_dimension(dim: int, budget: int) -> int:
    """30·D, as in NL-SHADE-RSP."""
    return 30 * dim


def rde26_size(dim: int, budget: int) -> int:
    """14.5·D, as in RDE26."""
    return 29 * dim // 2


def jso_size(dim: int, budget: int) -> int:
    """25·√D·ln D, as in jSO."""
    return math.floor(25 * math.sqrt(dim) * math.log(dim) + 0.5)


def arrde_size(dim: int, budget: int) -> int:
    """m·D with m = 2 + 5.756·max(0, log10(budget/D) − 2)^1.609, cut to 3,000 but not below 2·D, as in ARRDE."""
    per_dimension = 2 + 5.756 * max(0.0, math.log10(budget / dim) - 2) ** 1.609
    return max(math.floor(min(per_dimension * dim, 3000)), 2 * dim)


def budget_size(dim: int, budget: int) -> int:
    """`arrde_size`, cut so that a small budget still pays for about 50 generations, but not below 8."""
    return max(8, min(arrde_size(dim, budget), budget // 50))


def round_size(dim: int, budget: int) -> int:
    """`budget_size` for a round of at most 12,500·D evaluations, cut to two million coordinates or 100 members."""
    return min(budget_size(dim, min(budget, 12_500 * dim)), max(100, 2_000_000 // dim))


RULES = {
    rule.__name__: rule
    for rule in (
        ten_per_dimension,
        eighteen_per_dimension,
        twenty_per_dimension,
        thirty_per_dimension,
        rde26_size,
        jso_size,
        arrde_size,
        budget_size,
        round_size,
    )
}
