"""XLA's compiler for a GPU, and Warp's, given a description of the device in place of one."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from kernels.numerics.native import tuned_for
from sweep.engine.devices import Runtime
from sweep.engine.evaluation import evaluate
from sweep.engine.forecast import seconds_per_cell
from sweep.running import load
from sweep.study.chunking import Hardware, plan_chunks


class Gpu(NamedTuple):
    """The figures are from NVIDIA's data sheets, for the models with 80 GB."""

    name: str
    capability: int
    multiprocessors: int
    lanes_in_each: int
    shared_kib: int
    cache_mib: int
    gigahertz: float
    gigabytes_a_second: int

    def device(self) -> Any:
        facts = {
            "core_count": self.multiprocessors,
            "fpus_per_core": self.lanes_in_each,
            "clock_rate_ghz": self.gigahertz,
            "memory_bandwidth": self.gigabytes_a_second * 10**9,
            "device_memory_size": 80 * 10**9,
            "l2_cache_size": self.cache_mib * 2**20,
            "shared_memory_per_core": self.shared_kib * 2**10,
            "shared_memory_per_block_optin": (self.shared_kib - 1) * 2**10,
            "shared_memory_per_block": 48 * 2**10,
            "threads_per_warp": 32,
            "threads_per_block_limit": 2**10,
            "threads_per_core_limit": 2**11,
            "registers_per_block_limit": 2**16,
            "registers_per_core_limit": 2**16,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 2**16 - 1,
            "block_dim_limit_z": 2**16 - 1,
            "cuda_compute_capability": f"{{ major: {self.capability // 10} }}",
        }
        described = " ".join(f"{name}: {value}" for name, value in facts.items())
        target = (
            f'platform_name: "CUDA" device_description_str: "{self.name}" '
            f"dnn_version_info {{ major: 9 }} gpu_device_info {{ {described} }}"
        )
        found = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
        return found.devices[0]


GPUS = (
    Gpu("A100", 80, 108, 64, 164, 40, 1.41, 2039),
    Gpu("H100", 90, 132, 128, 228, 50, 1.98, 3352),
)


class Program(NamedTuple):
    build: Callable[[], Callable[..., Any]]
    arguments: tuple[Any, ...]

    def compiled_for(self, gpu: Gpu) -> str:
        """Return the optimised program as text. Compiling goes on to machine code."""
        there = jax.sharding.SingleDeviceSharding(gpu.device())

        def form(leaf: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(np.shape(leaf), np.asarray(leaf).dtype, sharding=there)

        with jax.enable_x64(True), tuned_for(cpu=False):
            lowered = jax.jit(self.build()).lower(*jax.tree.map(form, self.arguments))
        return str(lowered.compile().as_text())

    def turns_of_open_loops(self) -> int:
        """Run it on the CPU, and count the tests of a condition that a GPU would wait for."""
        tests: list[None] = []
        plain = jax.lax.while_loop

        def counting(condition: Callable[[Any], Any], body: Any, start: Any) -> Any:
            def tested(state: Any) -> Any:
                jax.debug.callback(lambda: tests.append(None))
                return condition(state)

            return plain(tested, body, start)

        jax.clear_caches()  # a function that is traced once would keep its loops uncounted
        with jax.enable_x64(True), tuned_for(cpu=False):
            with mock.patch.object(jax.lax, "while_loop", counting):
                jax.block_until_ready(jax.jit(self.build())(*self.arguments))
            jax.effects_barrier()
        jax.clear_caches()  # or it would keep the counting
        return len(tests)


class _Caught(Exception):
    def __init__(self, program: Program) -> None:
        self.program = program


class _AsIfOnAGpu(Runtime):
    @property
    def on_cpu(self) -> bool:
        return False

    def compiled(self, key: object, build: Any, arguments: Any, cpu_options: object = None) -> Any:
        raise _Caught(Program(build, arguments))


def first_program(keys: dict[str, Any]) -> Program:
    """Return what a study would first compile on an accelerator."""
    study, _ = load(keys, {})
    plan = plan_chunks(study, None, Hardware(2, True, seconds_per_cell(study)))
    try:
        evaluate(study, plan, plan.box(0), _AsIfOnAGpu(jax.devices("cpu")[0]))
    except _Caught as caught:
        return caught.program
    raise AssertionError("The study compiled nothing with JAX.")


def engine_cubins() -> dict[str, int]:
    """Return the bytes of the event engine's machine code, for each GPU."""
    import warp as wp

    wp.config.log_level = wp.LOG_WARNING
    from sim_gpu.events.loop import kernel

    with tempfile.TemporaryDirectory() as folder:
        architectures = [gpu.capability for gpu in GPUS]
        wp.compile_aot_module(kernel, arch=architectures, module_dir=folder, use_ptx=False)
        return {
            gpu.name: next(Path(folder).glob(f"*sm{gpu.capability}*.cubin")).stat().st_size
            for gpu in GPUS
        }
