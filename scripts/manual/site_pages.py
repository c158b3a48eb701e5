"""What MkDocs needs to build the manual as a site: the files outside `docs/`, and our conventions for docstrings."""

import inspect
import pkgutil
import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).parents[2]
OUTSIDE = ("LICENSE", "CITATION.cff", "notebooks/**/[!.]*.ipynb", "notebooks/*.py", "scripts/**/*.py")
STYLE = """
.wy-nav-content { max-width: 60rem }
.wy-table-responsive table td, .wy-table-responsive table th { white-space: normal !important }
.rst-content code { color: inherit }
.doc-signature pre, .doc-signature code { white-space: pre-wrap !important }
.doc-contents { margin-left: 1.5rem }
"""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    files.append(File.generated(config, "style.css", content=STYLE + HtmlFormatter().get_style_defs(".highlight")))
    for path in (path for pattern in OUTSIDE for path in ROOT.glob(pattern) if path.is_file()):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """The site has no `docs/` level, so links neither enter nor leave it."""
    if page.file.src_uri == "index.md":
        return markdown.replace("](docs/", "](")
    to_top = "../" * page.file.src_uri.count("/")
    return re.sub(rf"\]\({re.escape(to_top)}\.\./", f"]({to_top}", markdown)


def _parameter(parameter: inspect.Parameter) -> griffe.Parameter:
    is_typed = parameter.annotation is not parameter.empty
    annotation = re.sub(r"\w+\.", "", inspect.formatannotation(parameter.annotation)) if is_typed else None
    default = None if parameter.default is parameter.empty else repr(parameter.default)
    kind = griffe.ParameterKind(parameter.kind.description)
    return griffe.Parameter(parameter.name, annotation=annotation, kind=kind, default=default)


class Docstrings(griffe.Extension):
    """Shows the source's conventions as a reader of the reference needs them."""

    def __init__(self) -> None:
        griffe.stdlib_decorators["dopgpu.runtime.caching.cached_property"] = {"property"}
        self._functions: list[griffe.Function] = []

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Markdown would take the `>>>` of an example for a quotation."""
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: object) -> None:
        """A field is described by the comment beside it."""
        if not attr.docstring and (comment := re.search(r"  # (?!type:|noqa)(.*)", attr.source)):
            attr.docstring = griffe.Docstring(comment[1], parent=attr)

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        """`**options: Never` is there only to refuse unknown keywords."""
        if any(decorator.callable_path == "dopgpu.arguments.takes" for decorator in func.decorators):
            self._spell_out(func)
        func.parameters = griffe.Parameters(*(each for each in func.parameters if str(each.annotation) != "Never"))
        self._functions.append(func)

    def _spell_out(self, func: griffe.Function) -> None:
        """A method that `takes` a class of arguments has its parameters and their help only once it is imported."""
        method = pkgutil.resolve_name(func.path)
        func.parameters = griffe.Parameters(*map(_parameter, inspect.signature(method).parameters.values()))
        func.docstring = griffe.Docstring(method.__doc__, parent=func, parser="google")
        self.on_instance(obj=func)

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        """A default that names a constant of the package shows its value."""
        for parameter in (parameter for function in self._functions for parameter in function.parameters):
            while isinstance(parameter.default, griffe.ExprName | griffe.ExprAttribute):
                path = parameter.default.canonical_path.split(".")
                if path[0] != pkg.name or not pkg[path[1:]].is_attribute:
                    break
                parameter.default = pkg[path[1:]].value
