"""What the machine can do: the linear closure's value and gradient as bare LLVM vector code.

It takes 16 RK4 steps in each unit gap, checks nothing and records nothing. A vector's eight lanes
are (series, parameter) pairs. CasADi derives the formulas, so it shares no code with lleest.
"""

import ctypes
from collections.abc import Callable

import casadi
import numpy as np
from llvmlite import binding, ir

from benchmarks.speed.problems import NOISE, Shape

STEPS, _LANES = 16, 8
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)
_COUNT = ir.IntType(64)


def _formulas(shape: Shape) -> list[casadi.Function]:
    """A step and an update, from (state, parameters, values) to the state, with their slopes."""
    d = len(shape.start)
    mean, cov = casadi.SX.sym("mean", d), casadi.SX.sym("cov", casadi.Sparsity.lower(d))
    total, p = casadi.SX.sym("total"), casadi.SX.sym("p", len(shape.params))
    values = casadi.SX.sym("values", len(shape.observed))

    def joined(mean: casadi.SX, cov: casadi.SX, total: casadi.SX) -> casadi.SX:
        return casadi.vertcat(mean, *casadi.tril(casadi.densify(cov)).nonzeros(), total)

    state, cov = joined(mean, cov, total), casadi.tril2symm(cov)
    drift, noise = (casadi.vertcat(*f(mean, p)) for f in (shape.drift, shape.diffusion))
    flow = casadi.jacobian(drift, mean) @ cov
    rate = joined(drift, flow + flow.T + casadi.diag(noise**2), 0)
    slope, stepped = 0, state
    for node, weight in ((0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)):
        slope = casadi.substitute(rate, state, state + node / STEPS * slope)
        stepped = stepped + weight / STEPS * slope
    for channel, i in enumerate(shape.observed):
        variance, error = cov[i, i] + NOISE, values[channel] - mean[i]
        gain = cov[:, i] / variance
        mean, cov = mean + gain * error, cov - gain @ cov[i, :]
        total = total - (error**2 / variance + casadi.log(2 * np.pi * variance)) / 2
    moving = casadi.vertcat(state, p)
    slopes = casadi.SX.sym("slopes", moving.numel())
    size = state.numel()
    inputs = [casadi.vertcat(state, slopes[:size]), casadi.vertcat(p, slopes[size:]), values]
    results = (
        casadi.vertcat(x, casadi.jtimes(x, moving, slopes))
        for x in (stepped, joined(mean, cov, total))
    )
    return [casadi.Function("f", inputs, [casadi.cse(casadi.densify(x))]) for x in results]


def _straight_code(module: ir.Module, name: str, formula: casadi.Function) -> ir.Function:
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_VECTOR.as_pointer()] * 3), name)
    builder, slots, results = ir.IRBuilder(function.append_basic_block()), {}, {}
    log = module.globals.get("llvm.log.v8f64") or ir.Function(
        module, ir.FunctionType(_VECTOR, [_VECTOR]), "llvm.log.v8f64"
    )
    fused = {"flags": ["contract"]}
    operations = {
        casadi.OP_ADD: lambda a, b: builder.fadd(a, b, **fused),
        casadi.OP_SUB: lambda a, b: builder.fsub(a, b, **fused),
        casadi.OP_MUL: lambda a, b: builder.fmul(a, b, **fused),
        casadi.OP_SQ: lambda a: builder.fmul(a, a, **fused),
        casadi.OP_TWICE: lambda a: builder.fadd(a, a, **fused),
        casadi.OP_DIV: builder.fdiv,
        casadi.OP_INV: lambda a: builder.fdiv(_VECTOR([1.0] * _LANES), a),
        casadi.OP_NEG: builder.fneg,
        casadi.OP_LOG: lambda a: builder.call(log, [a]),
    }
    for k in range(formula.n_instructions()):
        op, sources = formula.instruction_id(k), formula.instruction_input(k)
        targets = formula.instruction_output(k)
        if op == casadi.OP_OUTPUT:
            results[targets[1]] = slots[sources[0]]
        elif op == casadi.OP_INPUT:
            place = builder.gep(function.args[sources[0]], [_COUNT(sources[1])])
            slots[targets[0]] = builder.load(place, align=8)
        elif op == casadi.OP_CONST:
            slots[targets[0]] = _VECTOR([formula.instruction_constant(k)] * _LANES)
        else:
            slots[targets[0]] = operations[op](*(slots[i] for i in sources))
    for i, value in results.items():
        builder.store(value, builder.gep(function.args[0], [_COUNT(i)]), align=8)
    builder.ret_void()
    return function


def _counted(
    builder: ir.IRBuilder, start: int, end: int, body: Callable[[ir.Value], object]
) -> None:
    before, top, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(top)
    builder.position_at_end(top)
    counter = builder.phi(_COUNT)
    body(counter)
    following = builder.add(counter, _COUNT(1))
    counter.add_incoming(_COUNT(start), before)
    counter.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, _COUNT(end)), top, after)
    builder.position_at_end(after)


def bare_filter(shape: Shape, values: np.ndarray) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    """A call that gives the log-likelihood and the gradient of each series in `values`."""
    (count, rows, channels), directions = values.shape, len(shape.params)
    blocks, module, formulas = -(-count * directions // _LANES), ir.Module(), _formulas(shape)
    step, update = map(_straight_code, [module] * 2, ("step", "update"), formulas)
    size = formulas[0].size1_in(0)
    run = ir.Function(module, step.ftype, "run")
    builder = ir.IRBuilder(run.append_basic_block())

    def moved(pointer: ir.Value, index: ir.Value, stride: int) -> ir.Value:
        return builder.gep(pointer, [builder.mul(index, _COUNT(stride))])

    def block(k: ir.Value) -> None:
        strides = size, 2 * directions, rows * channels
        state, p, first = map(moved, run.args, [k] * 3, strides)

        def row(i: ir.Value) -> None:
            _counted(builder, 0, STEPS, lambda _: builder.call(step, [state, p, first]))
            builder.call(update, [state, p, moved(first, i, channels)])

        builder.call(update, [state, p, first])
        _counted(builder, 1, rows, row)

    _counted(builder, 0, blocks, block)
    builder.ret_void()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    host = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    machine = binding.Target.from_default_triple().create_target_machine(*host, opt=1)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    native = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(engine.get_function_address("run"))

    series, direction = np.divmod(np.arange(blocks * _LANES) % (count * directions), directions)
    start = np.zeros((len(series), size))
    start[:, : len(shape.start)] = shape.start
    p = np.hstack([np.tile(shape.params, (len(series), 1)), np.eye(directions)[direction]])
    start, p, data = (x.reshape(blocks, _LANES, -1).mT.copy() for x in (start, p, values[series]))

    def call(holding: object = engine) -> tuple[np.ndarray, np.ndarray]:
        state = start.copy()
        native(*(x.ctypes.data for x in (state, p, data)))
        ends = state[:, [size // 2 - 1, -1]].transpose(1, 0, 2).reshape(2, -1)
        total, slopes = ends[:, : count * directions].reshape(2, count, directions)
        return total[:, 0], slopes

    return call
