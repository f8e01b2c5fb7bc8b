"""Each layer imports only from those below it, in no circle, even from within a function."""

import ast
import graphlib
import subprocess
import sys

from helpers import ROOT, SCRIPTS

LAYERS = [
    ["arm_engines"],
    ["minecraft"],
    ["envs"],
    ["arm_harness"],
    [x.__name__ for x in SCRIPTS],
    ["benchmark", "evaluate"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for name in HEIGHT
    for path in [*ROOT.glob(f"{name}.py"), *ROOT.glob(f"{name}/**/*.py")]
}


def imports(module):
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)


GRAPH = {module: set(imports(module)) & FILES.keys() for module in FILES}


def test_imports_go_down():
    pairs = {(module.split(".")[0], name.split(".")[0]) for module, names in GRAPH.items() for name in names}
    assert ("arm_onpolicy", "arm_harness") in pairs
    assert [(upper, lower) for upper, lower in pairs if upper != lower and HEIGHT[upper] <= HEIGHT[lower]] == []


def test_there_is_no_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(FILES)


def test_the_tasks_know_nothing_of_torch():
    program = "import envs, sys; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).strip() == "False"
