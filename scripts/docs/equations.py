"""A step in building the site: it sets the equations of docstrings, which are plain text so that `help` can show them.

An indented line with −, ← or · is a displayed equation. x_r1 gets a subscript, and x^n a superscript.
"""

from __future__ import annotations

import re
from typing import Any

import griffe

_SYMBOL = r"[A-Za-zα-ω](?![A-Za-z])"
_SUBSCRIPT = r"_([A-Za-z0-9α-ω]+(?:,j)?)"
_DISPLAYED = re.compile(r"(?<=\n\n)(?: {4}.*[−←·].*(?:\n|$))+")
_MUTANT = re.compile(rf"\b[uv](?:_j)? = (?:{_SYMBOL}(?:{_SUBSCRIPT})?|[−+·()]|\.\.\.| (?=[−+.]|{_SYMBOL}))+")
# Code, the lines of an example, and the names that begin an entry of "Args" or "Attributes".
_VERBATIM = re.compile(r"(`[^`]*`|^ *(?:>>>|\.\.\.) .*$|^ {4}[\w, ]+:)", re.MULTILINE)
_CODE = "\0"


def with_scripts(text: str) -> str:
    text = re.sub(rf"\b({_SYMBOL}|mean){_SUBSCRIPT}", r"\1<sub>\2</sub>", text)
    text = re.sub(rf"\^(?:\(([^()]*)\)|({_CODE}|\w))", r"<sup>\1\2</sup>", text)
    return text.replace("f*", r"f\*")


def displayed(lines: re.Match[str]) -> str:
    equations = re.split(r"\n| {4}", lines[0])
    return "".join(f'<span class="equation displayed">{each}</span>' for each in equations if each) + "\n"


def typeset(docstring: str) -> str:
    parts = _VERBATIM.split(docstring)
    text = _CODE.join(parts[::2])
    text = _DISPLAYED.sub(displayed, text)
    text = _MUTANT.sub(r'<span class="equation">\g<0></span>', text)
    verbatim = iter(parts[1::2])
    return re.sub(_CODE, lambda _: next(verbatim), with_scripts(text))


class Equations(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = typeset(obj.docstring.value)
