"""What a formula may say. formulaic runs any Python it is handed, so it is handed only what passes here.

Every column name is swapped for a plain alias first. A column can then be called anything, and no name in a formula
can reach a Python object.
"""

import ast
import re

from jaxocc.errors import InputError, suggest

FUNCTIONS = (
    *("scale", "center", "poly", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos"),
    *("bs", "cr", "cc", "C", "I", "contr.treatment", "contr.sum"),
)
_SYNONYMS = {"factor": "C", "as.factor": "C"} | {f"np.{name}": name for name in FUNCTIONS[3:12]}
_CONSTANTS = {"True": "True", "TRUE": "True", "False": "False", "FALSE": "False", "contr.sum": "contr.sum"}
_WORD = re.compile(
    r"""(?P<text>"[^"\\]*"|'[^'\\]*')|`(?P<quoted>[^`]+)`|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"""
    r"""|(?P<name>[^\W\d][\w.]*)(?P<after>\s*(?:\(|=(?!=)))?|(?P<symbol>[-+*/:^(){}\[\],|<>=!~\s])|(?P<other>.)""",
    re.DOTALL,
)
_NODES = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, ast.Attribute),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UnaryOp, ast.USub, ast.UAdd),
    *(ast.Compare, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
)
_SIZED = {"poly": 20, "bs": 200, "cr": 200, "cc": 200}  # the largest degree or df
ALIAS = re.compile(r"column_(\d+)_")


class Refused(InputError):
    """A formula breaks a rule. The caller adds which formula it was."""


def disguise(text: str) -> tuple[str, list[str]]:
    """Swap each column for `column_<n>_`. Returns the new formula and the columns in that order."""
    columns: list[str] = []

    def swap(word: re.Match[str]) -> str:
        name, after = word["quoted"] or word["name"], word["after"] or ""
        if word["other"]:
            raise Refused(f"{word['other']!r} is not allowed. Put a column with an unusual name in `backticks`.")
        if name is None:
            return " " if word[0].isspace() else word[0]
        if after.endswith("("):
            if (name := _SYNONYMS.get(name, name)) not in FUNCTIONS:
                raise Refused(f"the function {name!r} is not allowed. {suggest(name, FUNCTIONS)}")
            return f"{name}("
        if after:
            return f"{name}="
        if word["name"] in _CONSTANTS:
            return _CONSTANTS[name]
        if name not in columns:
            columns.append(name)
        return f"column_{columns.index(name)}_"

    return _WORD.sub(swap, text), columns


def vet(formula: str) -> str:
    """Check a disguised formula, and return it with `^` inside functions spelt as Python's power."""
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos.tokenize import tokenize

    try:
        tokens = [(token.kind.value if token.kind else "", token.token) for token in tokenize(formula)]
    except FormulaicError:
        raise Refused("a bracket or quote is not closed.") from None
    parts = []
    for place, (kind, token) in enumerate(tokens):
        if kind == "python":
            token = token.replace("^", "**") if not re.search("['\"]", token) else token
            _vet_python(token)
            token = token if re.fullmatch(r"[\w.]+\(.*\)", token) and _is_call(token) else f"I({token})"
        elif kind == "operator":
            _vet_operator(token, tokens[:place], tokens[place + 1 :])
        elif kind == "value" and token not in ("0", "1") and tokens[place - 1][1] not in ("^", "**"):
            raise Refused(f"{token} cannot stand alone. Write arithmetic inside I(), as in I(2 * x).")
        elif kind == "name" and not ALIAS.fullmatch(token):
            raise Refused(f"{token!r} is not a term. Put a column with an unusual name in `backticks`.")
        parts.append(token)
    return " ".join(parts)


def _is_call(code: str) -> bool:
    return isinstance(ast.parse(code.strip(), mode="eval").body, ast.Call)


def _vet_operator(token: str, before: list[tuple[str, str]], after: list[tuple[str, str]]) -> None:
    if "~" in token:
        raise Refused("give only the right-hand side, such as 'forest + elev'.")
    if "|" in token:
        raise Refused("'|' is only for a random intercept, added as its own term: + (1 | group).")
    if "^" in token or "**" in token:
        depth, is_sum = 0, False
        for kind, earlier in reversed(before):
            depth += (earlier == ")") - (earlier == "(")
            is_sum |= kind == "operator" and earlier == "+"
            if depth == 0:
                break
        if not is_sum:
            term = before[-1][1] if before and before[-1][0] != "context" else "x"
            raise Refused(
                f"{term}{token}2 would mean just {term}, since a power in a formula crosses terms. "
                f"For a square, write I({term}**2) or poly({term}, 2)."
            )
    if token in (":", "*") and before and after and before[-1] == after[0] and before[-1][0] != "context":
        term = after[0][1]
        raise Refused(f"{term}{token}{term} would mean just {term}. For a square, write I({term}**2).")


def _vet_python(code: str) -> None:
    try:
        tree = ast.parse(code.strip(), mode="eval")
    except (SyntaxError, RecursionError, ValueError):
        raise Refused(f"cannot read {code}. Check its brackets and commas.") from None
    for node in ast.walk(tree):
        called = ast.unparse(node.func) if isinstance(node, ast.Call) else None
        allowed = (
            isinstance(node, _NODES)
            and called in (None, *FUNCTIONS)
            and not (isinstance(node, ast.Attribute) and ast.unparse(node) not in FUNCTIONS)
            and not (isinstance(node, ast.Name) and node.id not in (*FUNCTIONS, "contr") and not ALIAS.match(node.id))
            and not (isinstance(node, ast.keyword) and (node.arg is None or node.arg.startswith("_")))
        )
        if not allowed:
            raise Refused(f"{code} is not allowed. Use columns, numbers, + - * / **, and {', '.join(FUNCTIONS)}.")
        if isinstance(node, ast.BinOp):
            _vet_arithmetic(node)
        if isinstance(node, ast.Call) and called in _SIZED:
            sizes = [*node.args[1:2], *(each.value for each in node.keywords if each.arg in ("df", "degree"))]
            for size in sizes:
                value = size.value if isinstance(size, ast.Constant) else None
                if not isinstance(value, int) or not 1 <= value <= _SIZED[called]:
                    raise Refused(f"the size in {code} must be a whole number from 1 to {_SIZED[called]}.")


def _vet_arithmetic(node: ast.BinOp) -> None:
    """Keep arithmetic to numbers and columns: 9**9**9 or a repeated string would never finish."""
    sides = (node.left, node.right)
    if any(isinstance(side, ast.List) or isinstance(getattr(side, "value", 0), str) for side in sides):
        raise Refused(f"{ast.unparse(node)} is not arithmetic on numbers.")
    if isinstance(node.op, ast.Pow) and not any(ALIAS.search(ast.unparse(side)) for side in sides):
        raise Refused(f"write {ast.unparse(node)} as a single number.")
