"""The operators of the set algebra, as methods of every set."""


class SetOperators:
    """The operators that build a set from sets."""

    # NumPy then leaves ``array @ C`` and its kin to the set.
    __array_ufunc__ = None
