"""The operators and functions that a `.m` file may use. None of them has a side effect."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower import values as v
from jaxorpd.grid.io.matpower.values import Budget, ScriptError, Value

_OPERATORS: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"==": np.equal, "~=": np.not_equal, "!=": np.not_equal},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"&": np.logical_and, "&&": np.logical_and, "|": np.logical_or, "||": np.logical_or},
}
_SAME_IN_NUMPY = "sqrt exp log sin cos tan abs floor ceil isinf isnan deg2rad rad2deg"
_UNARY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_IN_NUMPY.split()},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),  # np.round takes a half to even.
}


def apply_operator(symbol: str, left: Value, right: Value, budget: Budget) -> Value:
    a, b = v.as_numbers(left), v.as_numbers(right)
    are_matrices = a.size != 1 and b.size != 1
    if symbol == "*" and are_matrices and a.shape[1] == len(b):
        budget.spend(len(a) * max(len(b), 1) * b.shape[1])
        return v.unwrap_scalar(a.astype(float) @ b)
    is_matrix_algebra = {"*": are_matrices, "/": b.size != 1, "^": a.size != 1 or b.size != 1}
    if is_matrix_algebra.get(symbol):
        raise ScriptError(f"{symbol} on these matrices is not supported; .{symbol} is")
    return _elementwise(_OPERATORS[symbol.removeprefix(".")], budget, a, b)


def call(name: str, arguments: Sequence[Value], budget: Budget) -> Value:
    function = FUNCTIONS[name]
    try:
        inspect.signature(function).bind(budget, *arguments)
    except TypeError:
        raise ScriptError(f"{name} with {len(arguments)} argument(s) is not supported") from None
    budget.spend(sum(np.size(each) for each in arguments if isinstance(each, np.ndarray)) / 100)
    return function(budget, *arguments)


def _elementwise(function: Callable[..., Any], budget: Budget, *values: Value) -> Value:
    arguments = [v.as_numbers(value) for value in values]
    try:
        shape = np.broadcast_shapes(*(each.shape for each in arguments))
    except ValueError:
        raise ScriptError("the two sides differ in size") from None
    budget.spend(math.prod(shape))
    with np.errstate(all="ignore"):
        result = function(*(each.astype(float) for each in arguments))
    if np.isnan(result).any() and not any(np.isnan(each).any() for each in arguments):
        raise ScriptError("this arithmetic does not give a real number")
    return v.unwrap_scalar(result)


def _unary(function: Callable[..., Any], budget: Budget, value: Value) -> Value:
    """`_elementwise` with a signature that lets `call` refuse a second argument."""
    return _elementwise(function, budget, value)


def _reduced(function: np.ufunc, _: Budget, value: Value) -> Value:
    """Reduce along a vector, or down each column of a matrix, as `sum` does."""
    table = v.as_numbers(value).astype(float)
    if not table.size and function.identity is None:
        return np.zeros((0, 0))
    table = table.reshape(-1, 1) if len(table) == 1 or table.shape == (0, 0) else table
    with np.errstate(all="ignore"):
        return v.unwrap_scalar(function.reduce(table, axis=0, keepdims=True))


def _min_or_max(function: np.ufunc, budget: Budget, a: Value, b: Value | None = None) -> Value:
    return _reduced(function, budget, a) if b is None else _elementwise(function, budget, a, b)


def _mean(budget: Budget, value: Value) -> Value:
    counts = _reduced(np.add, budget, np.ones(v.as_numbers(value).shape))
    return apply_operator("./", _reduced(np.add, budget, value), counts, budget)


def _mod(budget: Budget, value: Value, divisor: Value) -> Value:
    return _elementwise(lambda x, y: np.where(y == 0, x, np.mod(x, y)), budget, value, divisor)


def _repmat(budget: Budget, value: Value, rows: Value, columns: Value | None = None) -> Value:
    table, times = v.as_numbers(value), v.as_numbers(_filled(0.0, budget, rows, columns))
    budget.spend(max(*table.shape, table.size) * max(*times.shape, times.size))
    return v.unwrap_scalar(np.tile(table, times.shape))


def _filled(fill: float, budget: Budget, rows: Value = 1.0, columns: Value | None = None) -> Value:
    sizes = v.as_numbers(rows).flat if columns is None else list(map(v.as_number, (rows, columns)))
    if len(sizes) not in (1, 2) or not all(0 <= n < 2**31 and n % 1 == 0 for n in sizes):
        raise ScriptError("a matrix's size must be two whole numbers")
    shape = int(sizes[0]), int(sizes[-1])
    budget.spend(max(*shape, math.prod(shape)))
    return v.unwrap_scalar(np.full(shape, fill))


def _size(_: Budget, value: Value, dimension: Value | None = None) -> Value:
    shape = np.array([v.as_array(value).shape], float)
    if dimension is not None and v.as_number(dimension) not in (1, 2):
        raise ScriptError("a matrix has the dimensions 1 and 2")
    return shape if dimension is None else float(shape[0, int(v.as_number(dimension)) - 1])


def _find(budget: Budget, value: Value) -> Value:
    table = v.as_numbers(value)
    budget.spend(table.size)
    found = np.flatnonzero(table.T)[None] + 1.0
    return v.unwrap_scalar(found if len(table) == 1 else found.T)


def _ismember(budget: Budget, value: Value, among: Value) -> Value:
    budget.spend(v.as_numbers(value).size + v.as_numbers(among).size)
    return np.isin(v.as_numbers(value), v.as_numbers(among))


def _scale_load(budget: Budget, factor: Value, case: Value) -> Value:
    """MATPOWER's `scale_load(factor, mpc)`, which scales dispatchable loads too."""
    if not isinstance(case, dict):
        raise ScriptError("scale_load is supported only as scale_load(factor, mpc)")
    bus, gen = (v.as_numbers(case.get(name, 0.0)).astype(float) for name in ("bus", "gen"))
    if bus.shape[1] <= c.QD or gen.shape[1] <= c.PMIN:
        raise ScriptError("scale_load needs a case with its bus and gen matrices")
    budget.spend(bus.size + gen.size)
    is_load = (gen[:, c.PMIN] < 0) & (gen[:, c.PMAX] == 0) & (gen[:, c.GEN_STATUS] > 0)
    with np.errstate(all="ignore"):
        bus[:, [c.PD, c.QD]] *= v.as_number(factor)
        gen[np.ix_(is_load, [c.PG, c.PMIN, c.QG, c.QMIN, c.QMAX])] *= v.as_number(factor)
    return case | {"bus": bus, "gen": gen}


# Each function takes the budget, and then the arguments that the file gives it.
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: partial(_unary, function) for name, function in _UNARY.items()},
    "pi": lambda _: math.pi,
    "nargin": lambda _: 0.0,
    "zeros": partial(_filled, 0.0),
    "ones": partial(_filled, 1.0),
    "inf": partial(_filled, math.inf),
    "nan": partial(_filled, math.nan),
    "true": partial(_filled, True),
    "false": partial(_filled, False),
    "sum": partial(_reduced, np.add),
    "any": partial(_reduced, np.logical_or),
    "all": partial(_reduced, np.logical_and),
    "mean": _mean,
    "mod": _mod,
    "repmat": _repmat,
    "min": partial(_min_or_max, np.fmin),
    "max": partial(_min_or_max, np.fmax),
    "size": _size,
    "numel": lambda _, value: float(v.as_array(value).size),
    "length": lambda _, value: float(min(v.as_array(value).size, max(v.as_array(value).shape))),
    "isempty": lambda _, value: np.array([[not v.as_array(value).size]]),
    "find": _find,
    "ismember": _ismember,
    "scale_load": _scale_load,
}
