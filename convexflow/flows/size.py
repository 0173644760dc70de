"""What the structure of a large problem says of the routes that pass over small jumps."""

from convexflow.caching import cached_property
from convexflow.flows.problem import Request
from convexflow.inputs import MAX_ENTRIES
from convexflow.numerics.lifting import Lifting
from convexflow.operators import isotropic_gain
from convexflow.sets.algebra.split_form import is_quick, split_form
from convexflow.sets.description import Cost, describe_set

# For x of under _SMALL entries, Newton's method is quick and every event is looked for. For cutting
# planes that holds under _FEW entries.
_SMALL, _FEW = 64, 16
# Newton's matrix is dear if x has at least _LARGE entries, and A is sparse with at least _MANY_ROWS
# rows. Splitting then keeps the sparsity.
_LARGE, _MANY_ROWS = 256, 200
# Newton's method takes curved sets one by one, and the exact one holds equalities in a dense
# matrix. Both are slow for _MANY or more.
_MANY = 48
# From _PICTURE entries on, a total variation has steps of its own, whose tol is for means.
_PICTURE = 1024
# For tol ≥ _LOOSE, steps of order 2 are few enough to beat Newton's method on a large problem.
_LOOSE = 1e-5
# For tol ≥ _LOOSE_FOR_ORDER_1, averaged steps call the oracle less often than cutting planes do.
_LOOSE_FOR_ORDER_1 = 1e-4


class Size:
    """The traits of one request. Each is worked out when it is asked for."""

    def __init__(self, request: Request) -> None:
        self._request, self._size = request, request.h.size
        self._A = None if request.loss is None or self._size < _SMALL else request.loss.A

    @property
    def may_skip_events(self) -> bool:
        request = self._request
        is_asked = request.max_events is not None or request.horizon == 0 or request.solver
        return request.loss is not None and self._size >= _FEW and not is_asked

    @cached_property
    def is_one_prox(self) -> bool:
        """Whether an implicit step is one call of a prox that has a formula."""
        loss = self._request.loss
        if loss is None or not isotropic_gain(loss.A) or self._is_coupled:
            return False
        return self._request.description.cost("prox") is Cost.FORMULA

    @property
    def is_variation(self) -> bool:
        """Whether this is the inverse flow of a total variation, from w0 = 0."""
        request = self._request
        return (
            request.is_inverse
            and describe_set(request.set).variation is not None
            and request.is_from_zero
        )

    @property
    def is_picture(self) -> bool:
        return self._size >= _PICTURE and self.is_variation

    @property
    def can_split(self) -> bool:
        if self._form is None:
            return self._request.description.gives("prox")
        return is_quick(self._form)

    @property
    def can_average(self) -> bool:
        C = self._request.description.indicator_of
        if C is None or not describe_set(C).bounded:
            return False
        return describe_set(C).cost("support_point") is Cost.FORMULA

    @property
    def is_large(self) -> bool:
        return self._A is not None

    @property
    def suits_averaging(self) -> bool:
        """Whether averaged steps are known to beat cutting planes."""
        return self._request.tol >= _LOOSE_FOR_ORDER_1

    @property
    def suits_splitting(self) -> bool:
        """Whether splitting is known to beat Newton's method or a conic solver."""
        if self._A is None or self._request.tol < _LOOSE:
            return self.has_many_curved_sets
        if self._is_coupled:
            is_matrix = len(self._request.h.shape) == 2
            return self._size >= _LARGE or is_matrix or self.has_many_curved_sets
        return self._size >= _LARGE and self._A.shape[0] >= _MANY_ROWS and not self._A.is_dense

    @property
    def has_many_curved_sets(self) -> bool:
        """Whether a matrix or an equality ties many curved sets together, as in a picture."""
        C = self._request.set
        if self._A is None or C is None or C.polyhedral or describe_set(C).terms < _MANY:
            return False
        return self._is_coupled

    @property
    def is_degenerate(self) -> bool:
        """Whether the exact flow would pivot through the ties of many redundant generators.

        Its cost grows as their cube. At a tight tol only its memory rules it out.
        """
        count = self._redundancy
        is_loose = self._request.tol >= _LOOSE and count >= 2 * _LARGE
        return is_loose or count * (self._size + count) > MAX_ENTRIES / 2

    @property
    def has_simple_faces(self) -> bool:
        """Whether an event of the exact flow costs little more than a product with A."""
        if self._request.is_inverse:
            return self._redundancy < _MANY
        form = self._request.lifting
        return form is not None and not form.blocks and len(form.e) < _MANY

    @cached_property
    def _form(self) -> Lifting | None:
        return None if self._request.set is None else split_form(self._request.set)

    @property
    def _is_coupled(self) -> bool:
        """Whether a matrix or an equality ties the blocks of the set together."""
        C = self._request.set
        if C is not None and describe_set(C).groups is not None:
            return False
        form = self._form
        return form is not None and bool(
            len(form.e) or not form.L.nnz == form.variables == form.size
        )

    @property
    def _redundancy(self) -> int:
        """The generators of a polyhedral K beyond a basis: on a graph, its independent cycles."""
        C = self._request.set
        if C is None or not (self._request.is_inverse and C.polyhedral and describe_set(C).depth):
            return 0
        assert self._form is not None
        return min(max(self._form.variables - len(self._form.e) - self._size, 0), self._size)
