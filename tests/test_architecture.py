"""The layers in docs/architecture.md are those of the source, subpackages included."""

import ast
import re
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "gpuncc"


@cache
def modules():
    """Each module's syntax tree, by the parts of its path."""
    return {
        path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
        for path in sorted(PACKAGE.rglob("*.py"))
    }


@cache
def nodes(kind):
    return [(m, n) for m, tree in modules().items() for n in ast.walk(tree) if isinstance(n, kind)]


@cache
def imports():
    """Pairs of importer and what it imports. Names outside the package start with ""."""
    pairs = []
    for importer, node in nodes(ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0), f"{importer} has a relative import"
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for parts in (tuple((prefix + alias.name).split(".")) for alias in node.names):
            if parts[0] != "gpuncc":
                pairs.append((importer, ("", parts[0])))
                continue
            candidates = (
                parts[1:],
                (*parts[1:], "__init__"),
                parts[1:-1],
                (*parts[1:-1], "__init__"),
            )
            pairs.append((importer, next(filter(modules().__contains__, candidates))))
    return pairs


def documented_depths():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.split("\n## ")[1], re.M)
    names = ((depth, re.findall(r"`(\w+)", row)) for depth, row in enumerate(rows))
    return {name: depth for depth, row in names for name in row}


def test_the_listing_is_the_table():
    assert set(documented_depths()) == {module[0] for module in modules()}


def test_imports_point_down():
    depths = documented_depths()
    inner = [(a, b) for a, b in imports() if b[0] and a[0] != b[0]]
    assert [(a, b) for a, b in inner if depths[b[0]] <= depths[a[0]]] == []


def test_no_two_parts_of_a_folder_import_each_other():
    """Files and subpackages alike. A package's `__init__` is its front, and counts as neither."""
    needs = {}
    for a, b in imports():
        if b[0] and a != b:
            depth = next(i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y) + 1
            if "__init__" not in (a[depth - 1], b[depth - 1]):
                needs.setdefault(a[:depth], set()).add(b[:depth])
    TopologicalSorter(needs).prepare()


def test_engines_are_reached_through_the_interface_alone():
    outside = [(a, b) for a, b in imports() if b[0] == "_engines" != a[0]]
    assert [(a, b) for a, b in outside if b[1] not in ("__init__", "interface")] == []


def test_an_engine_needs_no_other_but_the_portable_one():
    pairs = [(a, b) for a, b in imports() if a[0] == b[0] == "_engines" and a[1] != "__init__"]
    may_use = {"interface": (), "portable": ("interface",)}
    allowed = [(a[1], *may_use.get(a[1], ("interface", "portable"))) for a, _ in pairs]
    assert [
        pair for pair, names in zip(pairs, allowed, strict=True) if pair[1][1] not in names
    ] == []


def test_every_operation_has_an_interface_and_a_portable_reference():
    def operations(engine):
        own = [(m, tree) for m, tree in modules().items() if m[:2] == ("_engines", engine)]
        offers = re.compile(r"^(def engine\(|engine = )", re.M)
        return {m[2] for m, tree in own if offers.search(ast.unparse(tree))}

    described = {m[2] for m in modules() if m[:2] == ("_engines", "interface")}
    assert operations("cpu") | operations("cuda") <= operations("portable") <= described


def test_kernels_are_written_one_way():
    compilers = {a[:2] for a, b in imports() if b in (("", "numba"), ("", "llvmlite"))}
    users = {a[:2] for a, b in imports() if b[0] == "_jit"}
    assert {m for m in compilers | users if m[0] != "_jit"} == {("_engines", "cpu")}


def test_only_the_shim_asks_what_a_place_is():
    asks = re.compile(r"(place|working)\.kind$", re.I)
    askers = {
        m[0] for m, n in nodes(ast.Attribute) if n.attr == "kind" and asks.search(ast.unparse(n))
    }
    assert askers == {"_backend"}


def test_no_module_reaches_into_another_objects_private_members():
    standard = {"_replace", "_asdict", "_make", "_fields", "_getframe", "_meta"}
    private = [
        (module, ast.unparse(node))
        for module, node in nodes(ast.Attribute)
        if re.fullmatch(r"_[a-z]\w*", node.attr)
        and node.attr not in standard
        and ast.unparse(node.value) not in ("self", "cls")
        and not re.search(rf"self\.{node.attr}\b|def {node.attr}\(", ast.unparse(modules()[module]))
    ]
    # Numba's, which has a public route to fall back on.
    assert {module for module, _ in private} == {("_jit", "cache")}, private


def test_no_two_classes_share_a_name():
    counts = Counter(node.name for _, node in nodes(ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
