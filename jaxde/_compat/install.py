"""Importing this module gives the package back its earlier module paths, names and hooks."""

import sys

from jaxde._compat import hooks, names
from jaxde._compat.modules import MovedModules

sys.meta_path.insert(0, MovedModules())
names.install()
hooks.install()
