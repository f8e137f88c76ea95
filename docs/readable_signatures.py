"""For the site's reference: signatures with plain types, and with values in place of constants."""

import re

import griffe

#: What a user may pass where the source names an alias of ``Any``.
PLAIN_TYPES = {
    "UserRows": "Tensor | ndarray | DataFrame",
    "UserNumbers": "ArrayLike",
    "UserObject": "object",
}


class ReadableSignatures(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            parameter.annotation = _plain(parameter.annotation)
            parameter.default = _value(func, parameter.default)
        func.returns = _plain(func.returns)


def _plain(annotation: str | griffe.Expr | None) -> str | griffe.Expr | None:
    text, replaced = re.subn(
        "|".join(PLAIN_TYPES), lambda alias: PLAIN_TYPES[alias[0]], str(annotation)
    )
    return text if replaced else annotation


def _value(func: griffe.Function, default: str | griffe.Expr | None) -> str | griffe.Expr | None:
    if isinstance(default, griffe.ExprName) and default.name.isupper():
        return func.module[default.name].value
    return default
