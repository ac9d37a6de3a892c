"""The parser of expressions. Their text is never executed, so a study file runs no code."""

import ast
import functools
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

from sweep import limits
from sweep.errors import Advice, StudyError, listed, require_known
from sweep.study.expressions.arithmetic import FUNCTIONS, Expression, Tree
from sweep.study.expressions.operations import REDUCTIONS, Reduction

_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_COMPARISONS = {ast.Lt: "> 0", ast.LtE: ">= 0", ast.Gt: "> 0", ast.GtE: ">= 0"}


def _compared(sign: ast.cmpop, left: Tree, right: Tree) -> Tree:
    greater, lesser = (left, right) if isinstance(sign, ast.Gt | ast.GtE) else (right, left)
    return (_COMPARISONS[type(sign)], ("-", greater, lesser))


def _refuse(place: str, text: str, why: str) -> StudyError:
    return StudyError(
        f"{place}: {why} in {text!r:.80}. An expression has numbers, names, + - * / **, "
        "comparisons, "
        f"brackets, and {listed((*FUNCTIONS, *REDUCTIONS))}."
    )


def parse(place: str, text: Any, symbols: Mapping[str, str]) -> Expression:
    """Return the expression in a text. ``symbols`` maps other spellings, such as λ, to names."""
    if not isinstance(text, str):
        raise StudyError(f'{place} must be an expression in quotes, such as "2 * x".')
    limits.require_within(
        place, len(text), limits.EXPRESSION_LENGTH, "characters", "Name parts of the expression."
    )

    def reduction(name: str, arguments: list[ast.expr]) -> Reduction:
        match arguments:
            case [_, ast.Name(dim)] if name != "percentile":
                return Reduction(name, symbols.get(dim, dim))
            case [_, ast.Name(dim), ast.Constant(int() | float() as level)] if (
                name == "percentile" and 0 <= level <= 100 and not isinstance(level, bool)
            ):
                if 0 < level < 1:
                    warnings.warn(
                        f"{place}: percentile counts from 0 to 100, so {level:g} is near the "
                        "lowest "
                        f"value. For the {100 * level:g}% point, write {100 * level:g}.",
                        Advice,
                        stacklevel=2,
                    )
                return Reduction(name, symbols.get(dim, dim), level / 100)
        if name == "percentile":
            why = "percentile takes a value, a dimension and a number from 0 to 100"
            raise _refuse(place, text, f"{why}, as percentile(x, demand, 90) does,")
        raise _refuse(
            place, text, f"{name} takes a value and a dimension, as {name}(x, demand) does,"
        )

    def tree_of(node: ast.expr, depth: int) -> Tree:
        limits.require_within(
            place, depth, limits.EXPRESSION_DEPTH, "levels", "Name parts of the expression."
        )
        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                return float(number) if abs(number) < 1e308 else math.inf
            case ast.Name("inf"):
                return math.inf
            case ast.Name(name):
                node.id = symbols.get(name, name)
                return node.id
            case ast.UnaryOp(ast.UAdd(), operand):
                return tree_of(operand, depth + 1)
            case ast.UnaryOp(ast.USub(), operand):
                return ("negative", tree_of(operand, depth + 1))
            case ast.BinOp(left, sign, right) if type(sign) in _SIGNS:
                return (_SIGNS[type(sign)], tree_of(left, depth + 1), tree_of(right, depth + 1))
            case ast.BinOp(_, ast.BitXor(), _):
                raise _refuse(place, text, "write a power with **, not ^,")
            case ast.Compare(first, signs, others) if {*map(type, signs)} <= _COMPARISONS.keys():
                sides = [tree_of(each, depth + len(signs) + 1) for each in (first, *others)]
                verdicts = map(_compared, signs, sides, sides[1:])
                return functools.reduce(lambda a, b: ("*", a, b), verdicts)
            case ast.Call(ast.Name(name), arguments, []) if name in REDUCTIONS:
                return (reduction(name, arguments), tree_of(arguments[0], depth + 1))
            case ast.Call(ast.Name(name), arguments, []):
                require_known(place, name, (*FUNCTIONS, *REDUCTIONS), "a function")
                several = name in ("min", "max")
                if not arguments or (len(arguments) > 1) != several:
                    count = "two or more values" if several else "one value"
                    across = {"min": "lowest", "max": "highest"}.get(name)
                    hint = f" ({across} works along a dimension)" * several
                    raise _refuse(place, text, f"{name} takes {count}{hint}")
                return (name, *(tree_of(each, depth + 1) for each in arguments))
        raise _refuse(place, text, f"{ast.get_source_segment(line, node)!r:.40} is not allowed")

    line = " ".join(text.split())
    try:
        if "#" in line:
            raise SyntaxError("a comment")
        body = ast.parse(line, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        why = getattr(error, "msg", "too much nesting")
        why = "write λ or arrival_rate, not lambda," if re.search(r"\blambda\b", line) else why
        if re.fullmatch(r"[\d.]+ ?[a-z]+", line):
            why = "write the number alone, in the study's unit of time,"
        raise _refuse(place, text, why) from None
    tree = tree_of(body, 0)
    return Expression(ast.unparse(body), tree)
