import itertools

from tests.support.sampling import covering


def test_a_covering_is_small_has_each_value_and_ignores_the_order():
    rows = itertools.product("abcde", [1, 2, 3], [None, [0]])
    cases = {str(row): dict(enumerate(row)) for row in rows}
    kept = covering(cases)
    assert len(kept) == 5
    assert [len({str(cases[name][i]) for name in kept}) for i in range(3)] == [5, 3, 2]
    assert covering(dict(reversed(cases.items()))) == kept
