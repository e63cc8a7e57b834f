"""`lax.platform_dependent`, except that only the branch for the target platform is traced.

Tracing a solver's nested loops takes seconds, which a CPU should not pay for. So the choice waits
for lowering, behind a primitive. It may be batched, but not differentiated.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import ManualAxisType
from jaxtyping import Array, PyTree

Branch = Callable[..., list[Array]]

_choice = Primitive("on_platform")
_choice.multiple_results = True
_choice.def_impl(
    lambda *leaves, **params: jax.jit(functools.partial(_choice.bind, **params))(*leaves)
)


def on_platform(
    args: tuple[Any, ...], result: PyTree, *, cpu: Callable[..., Any], default: Callable[..., Any]
) -> Any:
    """`cpu(*args)` or `default(*args)`, which must have the shapes and types of `result`.

    Neither may close over a tracer.
    """
    leaves, structure = jax.tree.flatten(args)
    shapes, result_structure = jax.tree.flatten(result)

    def flat(function: Callable[..., Any]) -> Branch:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    results = tuple((shape.shape, shape.dtype) for shape in shapes)
    outputs = _choice.bind(*leaves, results=results, cpu=flat(cpu), default=flat(default))
    return jax.tree.unflatten(result_structure, outputs)


@_choice.def_abstract_eval
def _types(*leaves: ShapedArray, results: tuple, **branches: Branch) -> list[ShapedArray]:
    """Under `shard_map`, each result varies over the devices as any argument does."""
    varying = frozenset().union(*(leaf.manual_axis_type.varying for leaf in leaves))
    if not varying:
        return [ShapedArray(*result) for result in results]
    layout = jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P())
    kind = ManualAxisType(varying=varying)
    return [ShapedArray(*result, sharding=layout, manual_axis_type=kind) for result in results]


def _batched(
    leaves: Sequence[Array], axes: Sequence[int | None], *, results: tuple, **branches: Branch
) -> tuple[list[Array], list[int]]:
    size = next(leaf.shape[at] for leaf, at in zip(leaves, axes, strict=True) if at is not None)
    results = tuple(((size, *shape), dtype) for shape, dtype in results)
    branches = {name: jax.vmap(branch, tuple(axes)) for name, branch in branches.items()}
    return _choice.bind(*leaves, results=results, **branches), [0] * len(results)


def _lowered(name: str, context: Any, *operands: Any, **params: Any) -> Any:
    # A branch works on one device's numbers, so its loops need not track what varies.
    def local(types: Sequence[ShapedArray]) -> list[ShapedArray]:
        return [kind.update(manual_axis_type=ManualAxisType()) for kind in types]

    context = context.replace(avals_in=local(context.avals_in), avals_out=local(context.avals_out))
    return mlir.lower_fun(params[name])(context, *operands)


batching.primitive_batchers[_choice] = _batched
mlir.register_lowering(_choice, functools.partial(_lowered, "cpu"), platform="cpu")
mlir.register_lowering(_choice, functools.partial(_lowered, "default"))
