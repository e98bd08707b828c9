"""A table of calls, each named "function, options/kind of survey"."""

from collections.abc import Callable
from typing import NamedTuple


class Call(NamedTuple):
    function: Callable
    kind: str
    options: dict
    rounding: str | None
    lazy: bool


class Table(dict):
    def add(self, name, kinds, function, *, rounding=None, lazy=False, **options):
        """Hold ``function(survey, **options)`` for one kind of survey, or each of several.

        ``rounding`` names a tolerance that is wider than the survey's own. With ``lazy``, the last
        kind is run on dask arrays too.
        """
        kinds = [kinds] if isinstance(kinds, str) else kinds
        for kind in kinds:
            assert f"{name}/{kind}" not in self, name
            is_lazy = lazy and kind == kinds[-1]
            self[f"{name}/{kind}"] = Call(function, kind, options, rounding, is_lazy)
