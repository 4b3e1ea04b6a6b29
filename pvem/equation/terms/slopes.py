"""The derivative of a formula with respect to a field."""

from pvem.formula.calculus import derivative
from pvem.formula.expression import apply, variable
from pvem.formula.formula import Formula


def slope_in(formula: Formula, field: str, typical_size: float = 1.0) -> Formula:
    """A callable is differenced, over a millionth of the field or a billionth of its typical size."""
    step = (apply("abs", variable(field)) + 1e-3 * (typical_size or 1)) * 1e-6
    return formula.derived(derivative(formula.node, field, step))
