"""Show the public functions in the API reference as `help` shows them.

mkdocstrings reads the source without running it. But functions such as `sample` get their options
into their signature and their docstring only when they are imported. This extension of its parser,
griffe, therefore takes both from the imported function. It also marks examples as code where they
stand outside a section "Examples:", since Markdown would read their prompts as quotations.
"""

import inspect
import re
from typing import Any

import griffe

import gpugbs

_EXAMPLE = re.compile(r"^>>> .+(\n.+)*", re.MULTILINE)


def _fence_examples(docstring: griffe.Docstring) -> None:
    docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", docstring.value)


class AsImported(griffe.Extension):
    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            _fence_examples(obj.docstring)

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for name in gpugbs.__all__:
            imported = getattr(gpugbs, name)
            if inspect.isfunction(imported) and hasattr(imported, "__signature__"):
                _complete(pkg[name].final_target, imported)


def _complete(parsed: griffe.Function, imported: Any) -> None:
    """Replace `**options` by the single options, and keep the other parameters as written."""
    parameters = [
        parsed.parameters[name]
        if name in parsed.parameters
        else griffe.Parameter(
            name, kind=griffe.ParameterKind.keyword_only, default=repr(parameter.default)
        )
        for name, parameter in inspect.signature(imported).parameters.items()
    ]
    parsed.parameters = griffe.Parameters(*parameters)
    parsed.docstring.value = inspect.getdoc(imported)
