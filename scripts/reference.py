"""Writes docs/reference.md from the docstrings. It reads the source, so MONAI and TorchIO need not be installed."""

import ast
import re
import sys
import textwrap
from importlib.util import find_spec
from pathlib import Path

import whe_dask as whe

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
HEAD = """# Python reference

`scripts/draw_docs` writes this page from the docstrings. [python.md](python.md) has examples.
"""
FUNCTIONS = ("tone_map", "tone_map_image", "process", "convert", "process_many", "open_volume", "save", "figure")
METRICS = ("lesion_contrast", "structural_fidelity", "entropy", "gradient_magnitude")


def definition(module: str, name: str) -> ast.FunctionDef | ast.ClassDef:
    spec = find_spec(module)
    assert spec and spec.origin
    nodes = ast.parse(Path(spec.origin).read_text("utf-8")).body
    return next(node for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name == name)


def signature(node: ast.FunctionDef | ast.ClassDef) -> str:
    """Without annotations and private keywords. Empty for a class that has no `__init__` of its own."""
    if isinstance(node, ast.ClassDef):
        own = [each for each in node.body if isinstance(each, ast.FunctionDef) and each.name == "__init__"]
        return signature(own[0]).removeprefix("self, ") if own else ""
    given = node.args
    keywords = [each for each in zip(given.kwonlyargs, given.kw_defaults, strict=True) if each[0].arg[0] != "_"]
    given.kwonlyargs, given.kw_defaults = [name for name, _ in keywords], [default for _, default in keywords]
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return ast.unparse(node.args)


def markdown(docstring: str) -> str:
    """numpydoc's headings become bold, its parameters a list, and its examples code."""
    text = re.sub(r"(?m)^(\w+)\n-+$", r"**\1**\n", docstring)
    text = re.sub(r"(?m)^(\S.*)\n(?=    \S)", lambda found: f"- `{found[1]}`:\n", text)
    prose, prompt, example = text.partition(">>> ")
    return prose.replace("\n    ", "\n  ") + (f"```pycon\n{prompt}{example}\n```" if example else "")


def section(title: str, module: str) -> str:
    node = definition(module, title.rpartition(".")[2])
    call = textwrap.fill(
        f"{title}({signature(node)})".replace("'", '"'), 116, subsequent_indent="    ", break_on_hyphens=False
    )
    code = f"```python\n{call}\n```\n\n" if signature(node) else ""
    return f"\n## {title}\n\n{code}{markdown(ast.get_docstring(node) or '')}\n"


def page() -> str:
    homes = {name: getattr(whe, name).__module__ for name in (*FUNCTIONS, *whe.__all__[::-1]) if name != "metrics"}
    homes |= {f"metrics.{name}": getattr(whe.metrics, name).__module__ for name in METRICS}
    for title in ("monai.ToneMap", "monai.ToneMapd", "torchio.ToneMap"):
        homes[title] = f"whe_dask.{title.partition('.')[0]}"
    return HEAD + "".join(section(title, module) for title, module in homes.items())


if __name__ == "__main__":
    if sys.argv[1:] != ["--check"]:
        PAGE.write_text(page(), "utf-8")
    elif PAGE.read_text("utf-8") != page():
        sys.exit(f"{PAGE} is out of date. Run scripts/draw_docs.")
