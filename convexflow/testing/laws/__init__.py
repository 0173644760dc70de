"""The one list of laws. The most basic come first, so that a failure points at its cause."""

from convexflow.testing.laws import (
    algebra,
    duality,
    flows,
    hygiene,
    minimizers,
    mosco,
    potentials,
    projection,
    shape,
    support,
)

ALL = (
    *hygiene.LAWS,
    *projection.LAWS,
    *support.LAWS,
    *duality.LAWS,
    *minimizers.LAWS,
    *shape.LAWS,
    *potentials.LAWS,
    *mosco.LAWS,
    *algebra.LAWS,
    *flows.LAWS,
)
