"""Imports go one way, heavy packages load late, and the public names are the documented ones."""

import ast
import graphlib
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import convexflow as cf

PACKAGE = Path(cf.__file__).parent
LAYERS = [
    *("caching", "threads", "deadline", "errors", "accuracy", "inputs", "foreign", "operators"),
    *("gram", "losses", "numerics", "sets", "potentials", "norms", "flows"),
    *("networks", "symbolic", "plotting", "saving", "estimators", "testing", "experiments"),
    *("__main__", "__init__"),
]
# The functions in which the public API points to a layer that is built on it.
UPWARD = {
    ("convexflow.sets.base", "_answer"),
    ("convexflow.sets.operators", "_apply"),
    ("convexflow.sets.operators", "_ask"),
    ("convexflow.sets.operators", "plot"),
    ("convexflow.potentials.base", "_apply"),
    ("convexflow.flows.path", "plot"),
    ("convexflow.flows.path", "animate"),
    ("convexflow.flows.path", "save"),
    ("convexflow.flows.study.convergence", "plot"),
}
UPWARD_LAYERS = {("plot", "plotting"), ("animate", "plotting"), ("save", "saving")}
PUBLIC = [
    "convexflow",
    *(f"convexflow.{name}" for name in cf._LAZY),
    "convexflow.norms",
    "convexflow.testing.strategies",
]


def imports(tree, function=None):
    """Yield each name that is imported from the package, with the function that imports it."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, function) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative import"
            yield from ((f"{node.module}.{alias.name}", function) for alias in node.names)
        yield from imports(node, node.name if isinstance(node, ast.FunctionDef) else function)


def upward_imports(layer, source):
    for name, function in imports(ast.parse(source)):
        package, _, rest = name.partition(".")
        target = rest.partition(".")[0]
        if package != "convexflow" or (function, target) in UPWARD_LAYERS:
            continue
        if target not in LAYERS or LAYERS.index(target) > LAYERS.index(layer):
            yield name


def test_each_layer_imports_only_from_those_before_it():
    for file in PACKAGE.rglob("*.py"):
        layer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert not list(upward_imports(layer, file.read_text(encoding="utf-8"))), file


@pytest.mark.parametrize(
    "source",
    ["import convexflow.flows", "import convexflow", "def f():\n from convexflow import plotting"],
)
def test_the_layer_check_can_fail(source):
    assert list(upward_imports("sets", source))


def module_of(file):
    parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts[:-1] if parts[-1] == "__init__" else parts)


def run_time_imports(source):
    """Yield the imports of the package, but not those under `if TYPE_CHECKING`."""
    tree = ast.parse(source)
    guards = [
        n for n in tree.body if isinstance(n, ast.If) and "TYPE_CHECKING" in ast.unparse(n.test)
    ]
    tree.body = [node for node in tree.body if node not in guards]
    return ((name, function) for name, function in imports(tree) if name.startswith("convexflow"))


def find_cycle(sources):
    """Return a cycle of imports among modules, apart from the `UPWARD` ones, or None."""
    graph = {
        module: {
            name if name in sources else name.rpartition(".")[0]
            for name, function in run_time_imports(source)
            if (module, function) not in UPWARD
        }
        for module, source in sources.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


SOURCES = {module_of(file): file.read_text(encoding="utf-8") for file in PACKAGE.rglob("*.py")}


def test_imports_have_no_cycle():
    assert find_cycle(SOURCES) is None


def test_the_cycle_check_sees_an_import_inside_a_function():
    sources = {
        "convexflow.a": "from convexflow.b import f",
        "convexflow.b": "def f():\n import convexflow.a",
    }
    assert set(find_cycle(sources)) == set(sources)


def test_a_function_imports_from_the_package_only_where_the_api_points_upward():
    found = {
        (module, function)
        for module, source in SOURCES.items()
        for _, function in run_time_imports(source)
        if function
    }
    assert found == UPWARD


def test_few_private_members_of_other_objects_are_used():
    uses = [
        f"{module}: {ast.unparse(node)}"
        for module, source in SOURCES.items()
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-2:] != "__"
        if ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert len(uses) <= 60, uses


def calls(source):
    nodes = ast.walk(ast.parse(source))
    return {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}


def test_only_the_driver_makes_a_path_from_a_computation():
    makers = {
        module: found
        for module, source in SOURCES.items()
        if (found := {name for name in calls(source) if name.endswith(("Path", "self._kind"))})
    }
    assert makers == {
        "convexflow.flows.driver": {"self._kind"},
        # These wrap a finished path, read a file, compute in fractions, or name a file.
        "convexflow.networks.diagonal": {"NetworkPath"},
        "convexflow.networks.deep": {"NetworkPath"},
        "convexflow.flows.stored.path": {
            "StoredPath",
            "StoredNetworkPath",
            "StoredFactorizationPath",
        },
        "convexflow.symbolic.flow": {"RationalPath"},
        "convexflow.plotting.animation": {"pathlib.Path"},
        "convexflow.__main__": {"pathlib.Path"},
    }


def test_a_method_imports_no_path_event_or_watch():
    methods = [name for name in SOURCES if name.startswith("convexflow.flows.methods.")]
    assert len(methods) > 40
    for module in (*methods, "convexflow.networks.refinement", "convexflow.networks.factor_ode"):
        for name, _ in imports(ast.parse(SOURCES[module])):
            assert not {"Path", "Event", "Watch", "path", "driver", "loop"} & {*name.split(".")}, (
                name
            )


def test_no_control_flow_reads_the_stack():
    readers = ("currentframe", "_getframe", "walk_stack", "walk_tb", "inspect.stack")
    found = {name for name, source in SOURCES.items() if any(map(source.__contains__, readers))}
    # A warning names the user's line.
    assert found == {"convexflow.errors"}


def test_methods_name_no_concrete_set():
    concrete = set(cf.sets.__all__) - {"ClosedConvexSet"}
    for file in (PACKAGE / "flows").rglob("*.py"):
        names = imports(ast.parse(file.read_text(encoding="utf-8")))
        found = {name.rpartition(".")[2] for name, _ in names if name.startswith("convexflow.sets")}
        assert not found & concrete, file


def test_the_papers_flows_load_no_heavy_package():
    script = """
import sys, numpy as np, convexflow as cf
rng = np.random.default_rng(0)
loss = cf.LeastSquares(rng.standard_normal((4, 9)), rng.standard_normal(4))
w0 = -np.eye(3)
paths = [
    cf.limiting_flow(cf.Orthant(9), loss, -np.ones(9)),
    cf.limiting_flow(cf.Simplex(9), loss, w0.ravel()),
    cf.limiting_flow(cf.PSDCone(3), loss, w0, horizon=2),
    cf.inverse_scale_space(cf.L1Ball(9).polar(), loss),
    cf.rescaled_flow(cf.VonNeumann(3), loss, 50 * w0, horizon=1),
]
for path in paths:
    path.primal(0.5), path.excess_loss(0.5), repr(path)
print(*{"cvxpy", "sympy", "matplotlib", "pandas", "hypothesis", "tqdm"} & set(sys.modules))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=PACKAGE.parent
    )
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr


@pytest.mark.parametrize("module", PUBLIC)
def test_every_public_name_is_in_the_reference(module):
    reference = (PACKAGE.parent / "docs" / "reference.md").read_text(encoding="utf-8")
    loaded = importlib.import_module(module)
    for name in loaded.__all__:
        assert f"`{name}`" in reference or f"`{name}(" in reference, name
        value = getattr(loaded, name)
        assert value.__doc__ or not callable(value), name
        if isinstance(value, type) and not issubclass(value, BaseException):
            for member in (member for member in vars(value) if not member.startswith("_")):
                assert f"{member}`" in reference or f"{member}(" in reference, f"{name}.{member}"
