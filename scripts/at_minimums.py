"""Fail unless each dependency is installed at its declared minimum, which is then one that works.

A resolver goes higher without a word when another package rules the minimum out.
"""

import sys
from importlib.metadata import requires, version

from packaging.requirements import Requirement
from packaging.version import Version

faults = []
for wanted in map(Requirement, requires("napari-suppose")):
    found = Version(version(wanted.name))
    lowest = [Version(bound.version) for bound in wanted.specifier if bound.operator == ">="]
    if lowest and lowest != [found]:
        faults.append(f"{wanted} is declared, but the lowest that installs is {found}.")
    elif not lowest and wanted.marker is None:
        faults.append(f"{wanted} has no minimum.")
sys.exit("\n".join(faults) or None)
