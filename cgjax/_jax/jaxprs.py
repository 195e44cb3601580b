"""Reading and rewriting jaxprs, in the same way for every JAX that we support."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, Var


def opened(jaxpr: Any) -> tuple[Jaxpr, list]:
    """A jaxpr, and the values of its constants. JAX 0.10 holds the two in a `ClosedJaxpr`."""
    consts = list(getattr(jaxpr, "consts", ()))
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr, consts


def is_jaxpr(thing: Any) -> bool:
    return hasattr(thing, "eqns")


def all_inputs(jaxpr: Jaxpr) -> list[Var]:
    return [*jaxpr.constvars, *jaxpr.invars]


def with_inputs(jaxpr: Any, inputs: Sequence, **changes: Any) -> Jaxpr:
    """`jaxpr` as a function of these variables, holding no values of its own."""
    unnamed = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(constvars=[], invars=list(inputs), debug_info=unnamed, **changes)


def alone(jaxpr: Any, eqn: Any) -> Jaxpr:
    """One equation of `jaxpr`, as a function of its operands."""
    inputs = [Var(u.aval) for u in eqn.invars]
    return with_inputs(jaxpr, inputs, eqns=[eqn.replace(invars=inputs)], outvars=eqn.outvars)


def equations(jaxpr: Any) -> Iterator:
    """Those of `jaxpr`, and of every jaxpr inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in filter(is_jaxpr, jax.tree.leaves(equation.params)):
            yield from equations(inner)


def last_sum(jaxpr: Any, shape: tuple) -> set[tuple]:
    """The shapes of the operands of the last sum or difference that has this shape."""
    sums = (e for e in equations(jaxpr) if e.primitive.name in ("add", "sub"))
    found = [{u.aval.shape for u in e.invars} for e in sums if e.outvars[0].aval.shape == shape]
    return found[-1] if found else set()


def is_plain_jit(eqn: Any) -> bool:
    """Whether this equation is a `jit` that does nothing but call its function."""
    if eqn.primitive.name != "jit":
        return False
    placed = (*eqn.params["in_shardings"], *eqn.params["out_shardings"])
    return not any(isinstance(u, jax.sharding.Sharding) for u in placed)


def is_plain_call(eqn: Any) -> bool:
    """That, or a choice by platform that only Pallas's kernels make otherwise, as in `jnp.diag`."""
    return is_plain_jit(eqn) or eqn.params.get("branches_platforms") == (("mosaic",), None)


def _callee(eqn: Any) -> tuple[Any, list]:
    if eqn.primitive.name == "cond":
        return eqn.params["branches"][-1], eqn.invars[1:]
    return eqn.params["jaxpr"], eqn.invars


def inline(jaxpr: Jaxpr, wanted: Callable[[Any], bool]) -> tuple[Jaxpr, list]:
    """`jaxpr` with the body of each `wanted` call in its place.

    The arrays that those closed over become its first inputs, and are returned beside it.
    """
    eqns: list = []
    captured: dict[Var, Any] = {}

    def copy(body: Jaxpr, arguments: list) -> list:
        names = dict(zip(all_inputs(body), arguments, strict=True))

        def renamed(atoms: list) -> list:
            return [names[u] if isinstance(u, Var) else u for u in atoms]

        for eqn in body.eqns:
            if wanted(eqn):
                callee, operands = _callee(eqn)
                inner, consts = opened(callee)
                variables = [Var(u.aval) for u in inner.constvars]
                captured.update(zip(variables, consts, strict=True))
                results = copy(inner, variables + renamed(operands))
            else:
                results = [Var(u.aval) for u in eqn.outvars]
                eqns.append(eqn.replace(invars=renamed(eqn.invars), outvars=results))
            names.update(zip(eqn.outvars, results, strict=True))
        return renamed(body.outvars)

    outputs = copy(jaxpr, jaxpr.invars)
    flat = with_inputs(jaxpr, [*captured, *jaxpr.invars], eqns=eqns, outvars=outputs)
    return flat, list(captured.values())
