"""The base of the library's pytrees."""

import equinox as eqx


class Tree(eqx.Module):
    """A module whose methods are ordinary ones.

    Equinox makes each bound method a module too, which takes longer than filtering a series.
    """

    __getattribute__ = object.__getattribute__
