"""The benchmarks: for each its simulator, its datasets, and how they are collected."""

import importlib
from contextlib import suppress

# Triton and Mesa's renderers each bring an LLVM, and Triton crashes the process if it loads second. Importing a
# simulator may load Mesa, and torch imports Triton whenever it first compiles or makes an optimiser.
with suppress(Exception):  # Usually it is not installed; and if it is broken, torch will say so where it matters.
    importlib.import_module("triton")
