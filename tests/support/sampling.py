"""The sample of a test's cases and inputs that runs without ``--thorough``."""

from random import Random

from convexflow.testing.runner import Profile

# The inputs of each law. The first is zero, so two is the least that includes a random one.
FEW_INPUTS = Profile(own_oracles=10, solved_oracles=2, exact_flows=1, other_flows=1, nested_flows=0)


def covering(cases):
    """Return the names of a few cases in which each value of each parameter occurs.

    `cases` maps a name to its parameters. The choice is greedy, and the names seed its ties.
    """
    unseen = {
        name: {(parameter, repr(value)) for parameter, value in cases[name].items()}
        for name in sorted(cases, key=lambda name: Random(name).random())
    }
    kept = set()
    while any(unseen.values()):
        best = max(unseen, key=lambda name: len(unseen[name]))
        kept.add(best)
        unseen = {name: values - unseen[best] for name, values in unseen.items()}
    return kept
