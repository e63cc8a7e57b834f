"""Compiles the C core into the package. `python hatch_build.py [LIBRARY]` rebuilds it by hand.

It uses `$CC` or `cc`, and on a machine with neither, the compiler in PyPI's ziglang. `$CFLAGS` are
added to its own flags. If that fails, qpjax is installed without the core, and works through JAX.
"""

import contextlib
import importlib.util
import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCES = Path(__file__).resolve().parent / "qpjax" / "native" / "core"
LIBRARY = SOURCES / "libqpjax.so"
FLAGS = ["-std=c11", "-O3", "-fPIC", "-fvisibility=hidden", "-ffp-contract=off", "-fno-math-errno"]
# Each is two copies of the core. Which of them runs is decided on the user's machine.
# A vector load would wait for the scalar stores that the factorisation has just made.
ONE_LANE = ["-DONE_LANE", "-fno-tree-slp-vectorize"]
KERNELS: dict[str, list[str]] = {"baseline": []}
X86_KERNELS = {
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq"],
}


def macros(compiler: list[str]) -> str:
    """What a compiler defines: nothing, if it or the C library's headers are absent."""
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder) / "probe.c").write_text("#include <pthread.h>\n")
        try:
            probe = subprocess.run([*compiler, "-E", "-dM", source], capture_output=True, text=True)
        except OSError:
            return ""
    return probe.stdout if probe.returncode == 0 else ""


def system_compiler() -> list[str] | None:
    command = shlex.split(os.environ.get("CC") or "cc")
    return command if macros(command) else None


def build(library: Path = LIBRARY) -> None:
    # Zig would otherwise tune for the machine that builds.
    compiler = system_compiler() or [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"]
    compiler += [*FLAGS, *shlex.split(os.environ.get("CFLAGS", ""))]
    jaxlib: Any = importlib.util.find_spec("jaxlib")
    headers = Path(jaxlib.origin).parent / "include"  # As `jax.ffi.include_dir()` gives it.
    kernels = KERNELS | (X86_KERNELS if "define __x86_64__ " in macros(compiler) else {})
    kernels |= {f"{name}_single": [*flags, *ONE_LANE] for name, flags in kernels.items()}
    units = {name: ["kernel.c", f"-DKERNEL={name}", *flags] for name, flags in kernels.items()}
    units |= {"batch": ["batch.c"], "xla": ["xla.c", "-isystem", str(headers)]}
    with tempfile.TemporaryDirectory(dir=library.parent) as folder, ThreadPoolExecutor() as pool:
        # `_library.py` compares it with the sources beside it, which a pull may have changed.
        checksum = zlib.crc32(
            b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*.[ch]")))
        )
        exported = '__attribute__((visibility("default")))'
        stamp = Path(folder) / "stamp.c"
        stamp.write_text(f"{exported} const unsigned qpjax_checksum = {checksum}u;\n")
        units["stamp"] = [str(stamp)]

        def run(output: str, *arguments: str) -> str:
            path = str(Path(folder) / output)
            subprocess.run([*compiler, *arguments, "-o", path], cwd=SOURCES, check=True)
            return path

        objects = pool.map(lambda name: run(f"{name}.o", "-c", *units[name]), units)
        Path(run(library.name, "-shared", *objects, "-lm", "-pthread")).replace(library)


class Hook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return [] if os.name != "posix" or system_compiler() else ["ziglang>=0.14"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if os.name != "posix":  # qpjax then works through JAX alone.
            return
        try:
            build()
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(
                f"qpjax's C core was not built, so JAX will do its work: {error}"
            )
            with contextlib.suppress(OSError):
                LIBRARY.unlink()  # An earlier build may not match these plans.
            return
        system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{system}")
        build_data["artifacts"].append(f"/qpjax/native/core/{LIBRARY.name}")


if __name__ == "__main__":
    build(*(Path(argument).resolve() for argument in sys.argv[1:]))
