"""Linear constraints written as text. They are parsed into coefficients and never evaluated."""

import ast
import re
from collections.abc import Sequence

import numpy as np

from torchdesign._checks import suggestion
from torchdesign.space.arrays import Array

_EXAMPLE = "Write a linear inequality such as 'a + 2*b <= 1'."


def parse_constraint(text: str, names: Sequence[str]) -> list[Array]:
    """One row `(c, c0)`, meaning `c @ x + c0 <= 0`, for each comparison in `text`."""
    if not isinstance(text, str):
        raise TypeError(f"A constraint must be text, not {text!r}. {_EXAMPLE}")
    # Aliases let names such as "lambda" or "flow rate" through Python's parser.
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    aliased = re.sub(rf"(?<![\w.])(?:{longest_first})(?!\w)", lambda m: f"_input{names.index(m[0])}_", text)
    aliases = {f"_input{j}_": j for j in range(len(names))}

    def linear(node: ast.expr) -> Array:
        row = np.zeros(len(names) + 1)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                row[-1] = value
                return row
            case ast.Name(id=name) if name in aliases:
                row[aliases[name]] = 1.0
                return row
            case ast.Name(id=name):
                raise ValueError(f"Constraint {text!r} names no input {name!r}. {suggestion(name, names)}")
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return -linear(operand) if isinstance(sign, ast.USub) else linear(operand)
            case ast.BinOp(op=ast.Add() | ast.Sub() as sign):
                return linear(node.left) + (-1 if isinstance(sign, ast.Sub) else 1) * linear(node.right)
            case ast.BinOp(op=ast.Mult() | ast.Div() as operation):
                left, right = linear(node.left), linear(node.right)
                if isinstance(operation, ast.Div):
                    if not right[:-1].any() and right[-1] != 0:
                        return left / right[-1]
                elif not right[:-1].any():
                    return left * right[-1]
                elif not left[:-1].any():
                    return right * left[-1]
        raise ValueError(f"Constraint {text!r} is not linear in the inputs. {_EXAMPLE}")

    try:
        tree = ast.parse(aliased.strip().replace("≤", "<=").replace("≥", ">="), mode="eval").body
        if not isinstance(tree, ast.Compare):
            raise ValueError(f"Constraint {text!r} has no <= or >= between two sides. {_EXAMPLE}")
        with np.errstate(invalid="ignore", over="ignore"):
            sides = [linear(side) for side in (tree.left, *tree.comparators)]
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ValueError(f"Constraint {text!r} cannot be read. {_EXAMPLE}") from None

    rows = []
    for left, comparison, right in zip(sides, tree.ops, sides[1:]):
        if not isinstance(comparison, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
            raise ValueError(
                f"Constraint {text!r} must use <= or >=. An equality leaves the region no interior: "
                "remove one of its inputs and compute it inside the simulator."
            )
        row = left - right if isinstance(comparison, ast.Lt | ast.LtE) else right - left
        if not np.isfinite(row).all() or not row[:-1].any():
            raise ValueError(f"Constraint {text!r} must involve an input, with finite numbers. {_EXAMPLE}")
        rows.append(row)
    return rows
