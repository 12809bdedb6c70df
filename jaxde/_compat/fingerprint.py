"""What `jaxde.study.problems` held beside its successor's names."""

from jaxde.study.storing.migrations import fingerprint_of_source as fingerprint

__all__ = ["fingerprint"]
