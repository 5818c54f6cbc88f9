"""The small language of utilities and rules.

An expression is parsed with `ast`, checked against a short list of forms, and turned into
numpy calls. Every number is a double, so no expression can take long. Unknown (NaN) spreads
through comparisons as it does through arithmetic; true is 1 and false is 0.
"""

import ast
import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from vlearn import limits
from vlearn.arrays import Floats
from vlearn.errors import InvalidInput
from vlearn.study.spec.section import suggest
from vlearn.study.spec.variables import Inputs, Variable

Operation = Callable[..., Any]
Compiled = Callable[[Inputs], Any]


def _logical(test: Operation) -> Operation:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _where(test: Any, then: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, then, otherwise))


_OPERATORS: dict[type[ast.AST], Operation] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: lambda a: _where(a, 0.0, 1.0),
    ast.And: _logical(np.logical_and),
    ast.Or: _logical(np.logical_or),
    ast.Lt: _logical(np.less),
    ast.LtE: _logical(np.less_equal),
    ast.Gt: _logical(np.greater),
    ast.GtE: _logical(np.greater_equal),
    ast.Eq: _logical(np.equal),
    ast.NotEq: _logical(np.not_equal),
}
_FUNCTIONS: dict[str, tuple[Operation, int]] = {
    "abs": (np.abs, 1),
    "exp": (np.exp, 1),
    "log": (np.log, 1),
    "sqrt": (np.sqrt, 1),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "clip": (np.clip, 3),
    "where": (_where, 3),
}


class Expression:
    """A checked expression over the variables of `scope`. `field` names it in errors."""

    def __init__(self, text: str, scope: Mapping[str, Variable], field: str) -> None:
        self.text = text
        self.names: set[str] = set()
        self._scope = scope
        self._field = field
        self._compiled = self._compile(self._parse())

    def __call__(self, inputs: Inputs) -> Floats:
        """One number for each row; NaN where it is unknown or not finite."""
        rows = len(next(iter(inputs.values())))
        with np.errstate(all="ignore"):
            values = self._compiled(inputs) + np.zeros(rows)
        return np.where(np.isfinite(values), values, np.nan)

    def __reduce__(self) -> tuple[Any, ...]:
        # Studies are sent to other processes, and closures cannot be.
        return Expression, (self.text, self._scope, self._field)

    def _error(self, message: str) -> InvalidInput:
        return InvalidInput(f"{self._field}: {message}", self._field)

    def _parse(self) -> ast.expr:
        if len(self.text) > limits.EXPRESSION_LENGTH:
            raise self._error(f"is longer than {limits.EXPRESSION_LENGTH} characters; shorten it")
        too_deep = self._error(f"nests deeper than {limits.EXPRESSION_DEPTH} levels; simplify it")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self.text.replace("\n", " ").strip(), mode="eval").body
        except (SyntaxError, ValueError) as error:
            cause = getattr(error, "msg", error)
            raise self._error(f"is not an expression ({cause}); write one like x > 2") from None
        except (RecursionError, MemoryError):
            raise too_deep from None
        level: list[ast.AST] = [tree]
        for _ in range(limits.EXPRESSION_DEPTH):
            level = [child for node in level for child in ast.iter_child_nodes(node)]
        if level:
            raise too_deep
        return tree

    def _compile(self, node: ast.expr) -> Compiled:
        match node:
            case ast.Constant(int() | float()):
                number = self._number(node)
                return lambda _: number
            case ast.Name() | ast.Attribute(ast.Name()):
                if self._variable(node).levels:
                    name = ast.unparse(node)
                    raise self._error(f'{name} has levels; compare it, as in {name} == "..."')
                return self._column(node)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], node, operand)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], node, left, right)
            case ast.BoolOp(op, values):
                return _fold(_OPERATORS[type(op)], [self._compile(value) for value in values])
            case ast.IfExp(test, then, otherwise):
                return self._apply(_where, node, test, then, otherwise)
            case ast.Compare(left, ops, others):
                pairs = zip(ops, pairwise([left, *others]), strict=True)
                return _fold(_OPERATORS[ast.And], [self._compare(op, *pair) for op, pair in pairs])
            case ast.Call(ast.Name("bands"), arguments, []):
                return self._bands(arguments)
            case ast.Call(ast.Name(name), arguments, []):
                if name not in _FUNCTIONS:
                    cure = suggest(name, [*_FUNCTIONS, "bands"])
                    raise self._error(f"unknown function {name!r}; {cure}")
                function, arity = _FUNCTIONS[name]
                if name in ("min", "max") and len(arguments) > arity:
                    return _fold(function, [self._compile(argument) for argument in arguments])
                if len(arguments) != arity:
                    raise self._error(f"{name} takes {arity} argument(s), not {len(arguments)}")
                return self._apply(function, node, *arguments)
        raise self._error(
            f"{ast.unparse(node):.60} is not allowed; use + - * / ** %, comparisons, and, or, "
            f"not, and the functions {', '.join(_FUNCTIONS)} and bands"
        )

    def _apply(self, operation: Operation, node: ast.expr, *operands: ast.expr) -> Compiled:
        parts = [self._compile(operand) for operand in operands]

        def compiled(inputs: Inputs) -> Any:
            return operation(*(part(inputs) for part in parts))

        try:
            with np.errstate(all="ignore"):
                constant = compiled({})
        except KeyError:  # It depends on a variable.
            return compiled
        if not np.isfinite(constant):
            raise self._error(f"{ast.unparse(node):.60} is not a finite number; correct it")
        return lambda _: constant

    def _number(self, node: ast.expr) -> float:
        try:
            value = ast.literal_eval(node)
            if isinstance(value, int | float) and np.isfinite(float(value)):
                return float(value)
        except (ValueError, TypeError, OverflowError):
            pass
        raise self._error(f"{ast.unparse(node):.60} is not a finite number; write one")

    def _variable(self, node: ast.expr) -> Variable:
        name = ast.unparse(node)
        if name not in self._scope:
            raise self._error(f"unknown name {name!r}; {suggest(name, self._scope)}")
        return self._scope[name]

    def _column(self, node: ast.expr) -> Compiled:
        name = ast.unparse(node)
        self.names.add(name)
        return lambda inputs: inputs[name]

    def _levels(self, node: ast.expr) -> tuple[str, ...] | None:
        variable = self._scope.get(ast.unparse(node))
        return variable.levels if variable else None

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> Compiled:
        if isinstance(op, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple) or not right.elts:
                raise self._error('"in" needs a list, as in place in ["home", "work"]')
            each, join = (ast.Eq(), ast.Or) if isinstance(op, ast.In) else (ast.NotEq(), ast.And)
            return _fold(_OPERATORS[join], [self._compare(each, left, one) for one in right.elts])
        levels = self._levels(left) or self._levels(right)
        if type(op) not in _OPERATORS or (levels and not isinstance(op, ast.Eq | ast.NotEq)):
            raise self._error("compare levels with ==, != or in, and numbers also with < or >")
        sides = [
            self._level(one, levels) if levels else self._compile(one) for one in (left, right)
        ]
        return _fold(_OPERATORS[type(op)], sides)

    def _level(self, node: ast.expr, levels: tuple[str, ...]) -> Compiled:
        if self._levels(node) == levels:
            return self._column(node)
        label = str(node.value) if isinstance(node, ast.Constant) else None
        if label not in levels:
            quoted = [f'"{level}"' for level in levels]
            given = ast.unparse(node)
            raise self._error(f"{given:.60} is not a level in quotes; {suggest(given, quoted)}")
        position = float(levels.index(label))
        return lambda _: position

    def _bands(self, arguments: list[ast.expr]) -> Compiled:
        match arguments:
            case [value, ast.List(edge_nodes), ast.List(score_nodes)]:
                edges = np.array([self._number(node) for node in edge_nodes])
                scores = np.array([self._number(node) for node in score_nodes])
                if len(scores) == len(edges) + 1 and (np.diff(edges) > 0).all():
                    column = self._compile(value)
                    return lambda inputs: _score(column(inputs), edges, scores)
        raise self._error(
            "bands takes a value, a list of rising edges, and a list with one more score than "
            "there are edges, as in bands(x, [70, 120], [-3, 0, -1])"
        )


def _score(values: Any, edges: Floats, scores: Floats) -> Any:
    """The score of each value's band; bands are closed on the right."""
    return np.where(np.isnan(values), np.nan, scores[np.searchsorted(edges, values)])


def _fold(operation: Operation, parts: list[Compiled]) -> Compiled:
    return lambda inputs: reduce(operation, (part(inputs) for part in parts))
