"""Reading an expression as a user of R or Stata means it, and writing it as plain Python."""

import ast
import re
from typing import Any

from ..errors import ModelError

QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_NAME = re.compile(r"(?<![\w.])[^\W\d][\w.]*(?![\w.]|\s*\()")
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda"}
# As words, & and | bind more loosely than a comparison. `flags & 4` stays a test of bits.
_SPELLINGS: tuple[tuple[str, Any], ...] = (
    (r"\^", "**"),
    (r"%in%\s*(\d+):(\d+)", lambda m: f" in {list(range(int(m[1]), int(m[2]) + 1)[:999])}"),
    (r"%in%", " in "),
    (r"%%", "%"),
    (r"%/%", "//"),
    (r"&&|&(?!\s*\d)", " and "),
    (r"\|\||\|(?!\s*\d)", " or "),
    (r"!(?!=)", " not "),
    (r"\bas\.(factor|ordered)\s*\(", "factor("),
    (r"\bas\.(numeric|double|integer)\s*\(", r"as_\1("),
    (r"\bis\.na\s*\(", "is_na("),
)


def parse(text: str, quoted: dict[str, str]) -> ast.Expression:
    """An expression's tree. Names in backticks become keys of `quoted`."""

    def unquote(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        key = f"_q{len(quoted)}_"
        quoted[key] = match[0][1:-1]
        return key

    try:
        return ast.parse(QUOTED.sub(unquote, text).strip(), mode="eval")
    except SyntaxError as error:
        hint = " To compare, write ==." if re.search(r"(?<![=!<>])=(?!=)", text) else ""
        raise ModelError(f"The expression {text!r} cannot be read: {error.msg}.{hint}") from None


def unparse(node: ast.AST, quoted: dict[str, str]) -> str:
    """The inverse of `parse`."""
    return re.sub(r"_q\d+_", lambda match: f"`{quoted[match[0]]}`", ast.unparse(node))


def _quote_if_needed(match: re.Match[str]) -> str:
    try:
        ast.parse(match[0], mode="eval")
    except SyntaxError:
        return match[0] if match[0] in _OPERATOR_WORDS else f"`{match[0]}`"
    return match[0]


def _respell(code: str) -> str:
    for pattern, spelling in _SPELLINGS:
        code = re.sub(pattern, spelling, code)
    return _NAME.sub(_quote_if_needed, code)


class _Elementwise(ast.NodeTransformer):
    """Turns and, or, not, in and chained comparisons into what works on columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        result, *rest = (self.visit(value) for value in node.values)
        for value in rest:
            result = ast.BinOp(result, operator, value)
        return result

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))

    def _operand(self, node: ast.expr) -> ast.expr:
        # Python would print (a | b) == 0 without the brackets, which reads otherwise here.
        visited = self.visit(node)
        return ast.Call(ast.Name("I"), [visited], []) if isinstance(node, ast.BoolOp) else visited

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        operands, result = [self._operand(n) for n in (node.left, *node.comparators)], None
        for left, operator, right in zip(operands, node.ops, operands[1:], strict=False):
            part: ast.expr = ast.Compare(left, [operator], [right])
            if isinstance(operator, ast.In | ast.NotIn):
                values = ast.List([right]) if isinstance(right, ast.Constant) else right
                part = ast.Call(ast.Attribute(left, "isin"), [values], [])
                part = part if isinstance(operator, ast.In) else ast.UnaryOp(ast.Invert(), part)
            result = part if result is None else ast.BinOp(result, ast.BitAnd(), part)
        assert result is not None
        return result


def as_python(text: str) -> str:
    """The same expression in Python: ^ is a power, and &, | and ! have R's precedence."""
    pieces = re.split(f"({QUOTED.pattern})", text)
    pieces[::2] = map(_respell, pieces[::2])
    quoted: dict[str, str] = {}
    try:
        tree = parse("".join(pieces), quoted)
    except ModelError:
        tree = parse(text, quoted)  # so that the error shows the user's own words
    return unparse(_Elementwise().visit(tree), quoted)
