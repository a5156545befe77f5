"""The kernels that a job would launch on an H100, and how often it would stall, without a card.

XLA's compiler for a GPU runs anywhere. The job is run on the CPU in a GPU's forms, to see how often
each loop goes round and each branch is taken, and each of its programs is compiled for the card.

A loop whose length is not known when compiling sends its condition to the host and waits: each of
its trips is a stall. The card also waits to leave such a loop, and to choose a branch. A call of a
library counts as one kernel, and the odd operation outside rsjax's programs is not seen.
"""

import hashlib
import inspect
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax._src.lax.control_flow import conditionals, loops
from jax.experimental import topologies
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params, primitives
from jax.interpreters import mlir

from rsjax.execution import compiling, hardware

MEMORY = 84_942_979_072
_H100 = f"""
platform_name: "CUDA"  device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info {{ major: 9 minor: 10 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}  driver_version: "13.0.0"  runtime_version: "13.0.0"
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: {MEMORY}  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}}"""
# They change which instructions a kernel has, and not which kernels there are.
_QUICKLY = {"xla_gpu_disable_gpuasm_optimizations": True, "xla_backend_optimization_level": 0}
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_NO_KERNEL |= {"after-all", "async-done", "copy-done"}
_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.-]+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r"^\s+(?:ROOT )?%[\w.-]+ = (?:\(.*?\)|\S+) ([\w-]+)\((.*)", re.MULTILINE)


class Count(NamedTuple):
    result: Any
    kernels: int
    stalls: int
    waits: int
    """The stalls, and the ends of those loops, the branches and the programs."""
    memory: int
    """The most bytes that a program needs."""
    by_loop: Counter
    """The kernels in each loop's own body, by where it is written."""


def card() -> Any:
    """It raises a RuntimeError where JAX has no plugin for CUDA."""
    described = {"platform": "cuda", "target_config": _H100, "topology": "1x1x1"}
    return topologies.get_topology_desc(**described).devices[0]


class Recorder(ExitStack):
    """Around all that the process runs, since it changes what is compiled."""

    def __enter__(self) -> "Recorder":
        self.card, self.programs, self.sources, self.tallied = card(), {}, {}, set()
        self.calls: Counter = Counter()
        self.taken: Counter = Counter()
        self.enter_context(hardware.as_accelerator())
        self.enter_context(mock.patch.object(hardware, "memory", lambda: MEMORY * 3 // 4))
        self.enter_context(mock.patch.object(hardware, "cores", lambda: 1))
        self.enter_context(mock.patch.object(compiling, "jax", mock.Mock(wraps=jax, jit=self._jit)))
        self.enter_context(mock.patch.object(compiling, "_known", lambda *options: dict(options)))
        mlir.register_lowering(primitives.while_p, self._loop)
        mlir.register_lowering(primitives.cond_p, self._branches)
        mlir.register_lowering(primitives.scan_p, _rolled_up, platform="cpu")
        return self

    def count(self, job: Callable[[], Any]) -> Count:
        self.calls.clear()
        self.taken.clear()
        result = jax.block_until_ready(job())
        jax.effects_barrier()
        compiled = {key: self.programs[key].compile(_QUICKLY) for key in self.calls}
        entries = [(_entry(compiled[key].as_text()), calls) for key, calls in self.calls.items()]
        kernels, stalls, waits = self._run(entries)
        memory = max(x.memory_analysis().temp_size_in_bytes for x in compiled.values())
        waits += self.calls.total()
        return Count(result, round(kernels.total()), round(stalls), round(waits), memory, kernels)

    def _jit(self, function: Any, **options: Any) -> Any:
        on_cpu = jax.jit(function, **options)
        if options.pop("compiler_options", None) is None:
            return on_cpu
        for_card = jax.jit(function, **options)
        names = list(inspect.signature(function).parameters)
        static = [names.index(name) for name in options["static_argnames"]]
        sharding = jax.sharding.make_single_device_sharding(self.card)

        def like(x: Any) -> Any:
            x = jax.typeof(x)
            return jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type, sharding=sharding)

        def call(*given: Any) -> Any:
            shapes = [x if i in static else jax.tree.map(like, x) for i, x in enumerate(given)]
            leaves, tree = jax.tree.flatten([x for i, x in enumerate(shapes) if i not in static])
            key = function, tree, *leaves, *(given[i] for i in static)
            if key not in self.programs:
                self.programs[key] = for_card.lower(*shapes)
            self.calls[key] += 1
            return on_cpu(*given)

        return call

    def _loop(self, context: Any, *operands: Any, body_jaxpr: Any, **rest: Any) -> Any:
        name, (body,) = self._watched(context, [body_jaxpr])
        return _named(loops._while_lowering(context, *operands, body_jaxpr=body, **rest), name)

    def _branches(self, context: Any, *operands: Any, branches: Any, **rest: Any) -> Any:
        name, own = self._watched(context, branches)
        return _named(conditionals._cond_lowering(context, *operands, branches=own, **rest), name)

    def _watched(self, context: Any, bodies: Any) -> tuple[str, tuple[Any, ...]]:
        """A name that both platforms agree on, and for the CPU the bodies with a tally."""
        equations = [x for body in bodies for x in _equations(body)]
        outline = [
            (x.primitive.name, [getattr(y.aval, "shape", ()) for y in x.outvars]) for x in equations
        ]
        name = hashlib.sha1(str(outline).encode()).hexdigest()
        self.sources.setdefault(name, next(filter(None, map(_source, equations)), ""))
        if "cpu" not in context.module_context.platforms:
            return name, tuple(bodies)
        self.tallied.add(name)

        def tallied(index: int, body: Any, *values: Any) -> Any:
            jax.debug.callback(partial(self.taken.update, [(name, index)]))
            return jaxpr_as_fun(body)(*values)

        return name, tuple(
            jax.make_jaxpr(partial(tallied, *pair))(*pair[1].in_avals) for pair in enumerate(bodies)
        )

    def _run(self, entries: list[tuple["_Body", int]]) -> tuple[Counter, float, float]:
        """The kernels, stalls and waits. Copies of a loop share its trips as they are entered."""
        shares: dict[str, float] = {}
        for _ in range(12):  # Each pass settles one more level of nesting.
            kernels, entered, stalls, waits = Counter(), defaultdict(float), 0.0, 0.0
            queue = [(body, float(calls), "") for body, calls in entries]
            while queue:
                body, runs, source = queue.pop()
                kernels[source] += runs * body.kernels
                for name, kind, length, inner in body.flows:
                    if length is None and name not in self.tallied:
                        raise RuntimeError(f"the card has a {kind} that the CPU lacks, in {source}")
                    entered[name] += runs
                    share, place = runs / (shares.get(name) or np.inf), self.sources.get(name, "")
                    counts = [share * self.taken[name, i] for i in range(len(inner))]
                    if kind == "conditional":
                        waits += runs
                    elif length is None:
                        counts = [counts[0], counts[0] + runs]
                        stalls, waits = stalls + counts[0], waits + counts[1]
                    else:
                        counts = [runs * length, 0]
                    queue += [(x, n, place or source) for x, n in zip(inner, counts, strict=True)]
            shares = entered
        return kernels, stalls, waits


class _Body(NamedTuple):
    kernels: int
    flows: list[tuple[str, str, int | None, list["_Body"]]]
    """Each loop and conditional: its name, which it is, any known length, and its computations."""


def _entry(text: str) -> _Body:
    """Of a compiled program."""
    texts = {"" if entry else name: own for entry, name, own in _COMPUTATION.findall(text)}

    def read(computation: str) -> _Body:
        kernels, flows = 0, []
        for kind, rest in _OPERATION.findall(texts[computation]):
            called = partial(_attribute, rest)
            if kind == "call":
                inner = read(*called("to_apply"))
                kernels, flows = kernels + inner.kernels, flows + inner.flows
            elif kind in ("while", "conditional"):
                keys = "body", "condition", "false_computation", "true_computation"
                inner = [read(x) for key in (*keys, "branch_computations") for x in called(key)]
                name = re.search(r'counted="(\w+)"', rest)
                length = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                flows.append((name[1] if name else "", kind, length and int(length[1]), inner))
            else:
                kernels += kind not in _NO_KERNEL
        return _Body(kernels, flows)

    return read("")


def _rolled_up(context: Any, *operands: Any, **settings: Any) -> Any:
    """A scan with no steps written out, which a CPU would take long to compile."""
    return mlir.lower_fun(loops._scan_impl)(context, *operands, **settings | {"unroll": 1})


def _attribute(line: str, key: str) -> list[str]:
    found = re.search(rf" {key}=(\{{.*?\}}|%[\w.-]+)", line)
    return re.findall(r"%([\w.-]+)", found[1]) if found else []


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _source(equation: Any) -> str | None:
    frames = equation.source_info.traceback.frames if equation.source_info.traceback else []
    ours = (x for x in frames if "/rsjax/" in x.file_name and "loops.py" not in x.file_name)
    return next((f"{x.file_name.split('/rsjax/')[-1]}:{x.line_num}" for x in ours), None)


def _named(results: Any, name: str) -> Any:
    """With the name on the loop or conditional that gave them, where the compiler leaves it."""
    owners = (getattr(x, "owner", None) for x in jax.tree.leaves(results))
    for operation in (x for x in owners if getattr(x, "name", "").endswith(("while", "case"))):
        label = {"counted": mlir.ir.StringAttr.get(name)}
        operation.attributes["mhlo.frontend_attributes"] = mlir.ir.DictAttr.get(label)
    return results
