import ast
from pathlib import Path

import ks2d_photutils

PACKAGE = Path(ks2d_photutils.__file__).parent
LAYERS = [
    {"_typing", "errors", "flags", "__version__"},
    {"_utils"},
    {"stats"},
    {"psf"},
    {"instruments"},
    {"data"},
    {"model"},
    {"fitting"},
    {"artefacts"},
    {"search"},
    {"diagnostics"},
    {"tables"},
    {"counterparts", "finder", "fitter", "photometry", "rates"},
    {"compare", "io", "plot"},
    {"report"},
    {"batch", "pipeline", "reproduce"},
    {"injection"},
    {"cli"},
    {"__init__", "__main__"},
]
LAYER_OF = {part: number for number, parts in enumerate(LAYERS) for part in parts}


def imported_parts(path):
    package = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level > len(package):
            yield from [node.module.split(".")[0]] if node.module else (n.name for n in node.names)


def test_no_part_imports_one_that_is_built_on_it():
    crossings = [
        (str(path.relative_to(PACKAGE)), part)
        for path in PACKAGE.rglob("*.py")
        for part in imported_parts(path)
        if LAYER_OF[part] > LAYER_OF[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    ]
    assert not crossings


def test_every_public_name_loads():
    for name in ks2d_photutils.__all__:
        assert getattr(ks2d_photutils, name).__doc__
