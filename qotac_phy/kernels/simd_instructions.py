"""Teach Numba the vectors of `simd.py`, as LLVM instructions for any processor.

Numba's guide "Extending Numba" explains the two steps for each operation: a rule gives the type of
the result, and a function generates the instructions. A complex vector is held as in memory, with
its real and imaginary parts in turn.
"""

import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, imputils
from numba.core.typeconv import Conversion
from numba.core.typing import templates
from numba.np import arrayobj

from ..dsp import power
from .simd import WIDTH, WRONG_LENGTH, complex_vector, empty_vectors, is_real, slice_at, slices

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)
_DTYPES = types.float32, types.float64, types.complex64
# These allow fused multiply-adds, but keep the order of each sum.
_FLAGS = "contract", "nsz", "nnan"
_REAL_PARTS, _IMAGINARY_PARTS = range(0, 2 * WIDTH, 2), range(1, 2 * WIDTH, 2)
_PARTS = range(2 * WIDTH)
_Generator = Callable[..., Any]


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.is_complex = dtype, isinstance(dtype, types.Complex)
        part = ir.DoubleType() if dtype == types.float64 else ir.FloatType()
        self.llvm = ir.VectorType(part, 2 * WIDTH if self.is_complex else WIDTH)
        super().__init__(f"vector({dtype})")

    @property
    def real(self) -> "_Vector":
        return _Vector(types.float32) if self.is_complex else self

    def unify(self, context: Any, other: Any) -> Any:
        return _common(self, other)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        if _common(self, other) == self:
            return Conversion.safe
        return Conversion.unsafe if _common(self, other) else None


class _Slice(types.Type):  # type: ignore[misc]
    """A slice of eight entries, stored as its first index."""


class _Slices(types.SimpleIteratorType):  # type: ignore[misc]
    """An iterator over such slices."""


_SLICE = _Slice("slice of a vector")
_SLICES = _Slices("slices of vectors", _SLICE)
_ITERATOR = [("next", types.EphemeralPointer(types.int64)), ("length", types.int64)]
_Primitive, _Struct = extending.models.PrimitiveModel, extending.models.StructModel
extending.register_model(_Vector)(lambda manager, vector: _Primitive(manager, vector, vector.llvm))
extending.register_model(_Slice)(partial(_Primitive, be_type=_INDEX))
extending.register_model(_Slices)(partial(_Struct, members=_ITERATOR))


def _common(*operands: Any) -> _Vector | None:
    """Return the type in which vectors and numbers are combined, or None if there is no vector."""
    dtypes = [x.dtype for x in operands if isinstance(x, _Vector)]
    if not dtypes or not all(isinstance(x, _Vector | types.Number) for x in operands):
        return None
    dtypes += [types.complex64 for x in operands if isinstance(x, types.Complex)]
    return _Vector(max(dtypes, key=_DTYPES.index))


def _common_real(*operands: Any) -> _Vector | None:
    common = _common(*operands)
    return None if common is None or common.is_complex else common


def _define(
    function: Any, rule: Callable[..., Any], *patterns: tuple[Any, ...]
) -> Callable[[_Generator], _Generator]:
    """Register a function's typing rule, and decorate the generator of its instructions."""

    def register(generate: _Generator) -> _Generator:
        extending.type_callable(function)(lambda context: rule)
        for pattern in patterns:
            extending.lower_builtin(function, *pattern)(generate)
        return generate

    return register


def _shuffle(builder: Any, a: Any, lanes: Iterable[int], b: Any = None) -> Any:
    """Return the given lanes of a. Numbers beyond its last lane select from b."""
    chosen = list(lanes)
    mask = ir.Constant(ir.VectorType(_LANE, len(chosen)), chosen)
    return builder.shuffle_vector(a, a if b is None else b, mask)


def _interleave(builder: Any, real: Any, imag: Any) -> Any:
    return _shuffle(builder, real, (i // 2 + i % 2 * WIDTH for i in _PARTS), imag)


def _intrinsic(builder: Any, name: str, x: Any) -> Any:
    name = f"llvm.{name}.v{x.type.count}{x.type.element.intrinsic_name}"
    signature = ir.FunctionType(x.type, [x.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [x])


# Slices, and arrays.


@_define(slices, lambda length: _SLICES, (types.Integer,))
def _start(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    iterator = context.make_helper(builder, _SLICES)
    iterator.next = cgutils.alloca_once_value(builder, _INDEX(0))
    iterator.length = context.cast(builder, args[0], signature.args[0], types.int64)
    remainder = builder.and_(iterator.length, _INDEX(WIDTH - 1))
    with cgutils.if_unlikely(builder, cgutils.is_true(builder, remainder)):
        context.call_conv.return_user_exc(builder, ValueError, (WRONG_LENGTH,))
    return iterator._getvalue()


@extending.lower_builtin("iternext", _Slices)  # type: ignore[untyped-decorator]
@imputils.iternext_impl(imputils.RefType.UNTRACKED)  # type: ignore[untyped-decorator]
def _advance(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    iterator = context.make_helper(builder, _SLICES, args[0])
    first = builder.load(iterator.next)
    result.set_valid(builder.icmp_signed("<", first, iterator.length))
    result.yield_(first)
    builder.store(builder.add(first, _INDEX(WIDTH), flags=["nsw"]), iterator.next)


@_define(slice_at, lambda first: _SLICE, (types.Integer,))
def _slice_at(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return context.cast(builder, args[0], signature.args[0], types.int64)


def _vector_array(shape: Any, dtype: Any) -> Any:
    axes = len(shape) if isinstance(shape, types.BaseTuple) else 1
    return types.Array(_Vector(dtype.dtype), axes, "C", aligned=False)


@_define(empty_vectors, _vector_array, (types.Any, types.Any))
def _allocate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    shape = arrayobj._parse_shape(context, builder, signature.args[0], args[0])
    return arrayobj._empty_nd_impl(context, builder, signature.return_type, shape)._getvalue()


@_define(is_real, lambda vectors: types.boolean, (types.Array,))
def _is_real(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return context.get_constant(types.boolean, not signature.args[0].dtype.is_complex)


# Up to five whole numbers, and then a slice of eight entries.
_INDICES = [_SLICE, *(types.Tuple([*[types.int64] * axes, _SLICE]) for axes in range(1, 6))]


def _load_rule(array: Any, index: Any) -> Any:
    """Return the signature of `array[index]` if the index ends with a slice of eight entries."""
    *leading, last = index if isinstance(index, types.Tuple) else [index]
    if last != _SLICE or not all(isinstance(i, types.Integer) for i in leading):
        return None
    if array.dtype not in _DTYPES or array.layout != "C" or array.ndim != len(leading) + 1:
        return None
    return _Vector(array.dtype)(array, _INDICES[len(leading)])


def _store_rule(array: Any, index: Any, value: Any) -> Any:
    if (load := _load_rule(array, index)) is None:
        return None
    vector, common = load.return_type, _common(load.return_type, value)
    fits = common is not None and common.is_complex == vector.is_complex
    return types.none(*load.args, value) if fits else None


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array, index = signature.args[:2]
    indices = [args[1]] if index == _SLICE else cgutils.unpack_tuple(builder, args[1])
    fields = context.make_array(array)(context, builder, args[0])
    address = cgutils.get_item_pointer(context, builder, array, fields, indices)
    return builder.bitcast(address, _Vector(array.dtype).llvm.as_pointer())


@_define(operator.getitem, _load_rule, *((types.Array, index) for index in _INDICES))
def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_address(context, builder, signature, args), align=4)


@_define(operator.setitem, _store_rule, *((types.Array, index, types.Any) for index in _INDICES))
def _store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = context.cast(builder, args[2], signature.args[2], _Vector(signature.args[0].dtype))
    builder.store(value, _address(context, builder, signature, args), align=4)
    return context.get_dummy_value()


# Conversions.


@extending.lower_cast(types.Number, _Vector)  # type: ignore[untyped-decorator]
def _broadcast(context: Any, builder: Any, source: Any, target: _Vector, value: Any) -> Any:
    if isinstance(source, types.Complex) and not target.is_complex:
        value, source = builder.extract_value(value, 0), source.underlying_float
    value = context.cast(builder, value, source, target.dtype)
    parts = cgutils.unpack_tuple(builder, value, 2) if target.is_complex else [value]
    vector = target.llvm(None)
    for lane, part in enumerate(parts):
        vector = builder.insert_element(vector, part, _LANE(lane))
    return _shuffle(builder, vector, (i % len(parts) for i in range(target.llvm.count)))


@extending.lower_cast(_Vector, _Vector)  # type: ignore[untyped-decorator]
def _convert(context: Any, builder: Any, source: _Vector, target: _Vector, value: Any) -> Any:
    if source.is_complex:  # As in NumPy, a real array takes only the real part.
        value = _shuffle(builder, value, _REAL_PARTS)
    if source.real != target.real:
        resize = builder.fptrunc if source.dtype == types.float64 else builder.fpext
        value = resize(value, target.real.llvm)
    return _interleave(builder, value, value.type(None)) if target.is_complex else value


@_define(complex_vector, lambda real, imag: _common(real, imag, types.complex64), (types.Any,) * 2)
def _complex_vector(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _interleave(builder, *_operands(context, builder, signature, args, _Vector(_DTYPES[0])))


def _operands(context: Any, builder: Any, signature: Any, args: Any, common: _Vector) -> list[Any]:
    return [context.cast(builder, *pair, common) for pair in zip(args, signature.args, strict=True)]


# Operations with two operands.


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b, flags=_FLAGS), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b, flags=_FLAGS), a, b)


def _exceeds(builder: Any, a: Any, b: Any) -> Any:
    return builder.uitofp(builder.fcmp_ordered(">", a, b, flags=_FLAGS), a.type)


_add, _subtract, _times, _divide = (
    partial(getattr(ir.IRBuilder, name), flags=_FLAGS) for name in ("fadd", "fsub", "fmul", "fdiv")
)


def _lane_by_lane(instruction: Any, context: Any, builder: Any, signature: Any, args: Any) -> Any:
    operands = _operands(context, builder, signature, args, signature.return_type)
    return instruction(builder, *operands)


def _multiply(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    result = signature.return_type
    if not result.is_complex:
        return _lane_by_lane(_times, context, builder, signature, args)
    # The first operand is taken apart, so a real one or a single number should come first.
    (a, first), (b, second) = sorted(
        zip(args, signature.args, strict=True),
        key=lambda pair: (_common_real(result.real, pair[1]) is None, isinstance(pair[1], _Vector)),
    )
    b = context.cast(builder, b, second, result)
    if _common_real(result.real, first):
        a = context.cast(builder, a, first, result.real)
        return _times(builder, _interleave(builder, a, a), b)
    a = context.cast(builder, a, first, result)
    straight = _times(builder, _shuffle(builder, a, (i & ~1 for i in _PARTS)), b)
    swapped = _shuffle(builder, b, (i ^ 1 for i in _PARTS))
    crossed = _times(builder, _shuffle(builder, a, (i | 1 for i in _PARTS)), swapped)
    real, imag = _subtract(builder, straight, crossed), _add(builder, straight, crossed)
    return _shuffle(builder, real, (i + i % 2 * 2 * WIDTH for i in _PARTS), imag)


for _functions, _generate, _rule in (
    ((operator.add, operator.iadd), partial(_lane_by_lane, _add), _common),
    ((operator.sub, operator.isub), partial(_lane_by_lane, _subtract), _common),
    ((operator.mul, operator.imul), _multiply, _common),
    ((operator.truediv, operator.itruediv), partial(_lane_by_lane, _divide), _common_real),
    ((np.maximum,), partial(_lane_by_lane, _larger), _common_real),
    ((np.minimum,), partial(_lane_by_lane, _smaller), _common_real),
    ((operator.gt,), partial(_lane_by_lane, _exceeds), _common_real),
):
    for _function in _functions:
        _patterns = (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)
        _define(_function, lambda a, b, rule=_rule: rule(a, b), *_patterns)(_generate)


# Operations with one operand.


@_define(operator.neg, lambda x: _common(x), (_Vector,))
def _negate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.fneg(args[0])


@_define(abs, lambda x: _common_real(x), (_Vector,))
def _absolute(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _intrinsic(builder, "fabs", args[0])


@_define(np.sqrt, lambda x: _common_real(x), (_Vector,))
def _root(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _intrinsic(builder, "sqrt", args[0])


def _power_rule(x: Any) -> Any:
    return x.real if isinstance(x, _Vector) else getattr(x, "underlying_float", x)


@_define(power, _power_rule, (_Vector,), (types.Number,))
def _power(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    (x,), (kind,) = args, signature.args
    if isinstance(kind, types.Complex):
        real, imag = cgutils.unpack_tuple(builder, x, 2)
        return builder.fadd(builder.fmul(real, real), builder.fmul(imag, imag))
    squares = _times(builder, x, x)
    if kind == signature.return_type:
        return squares
    parts = (_shuffle(builder, squares, lanes) for lanes in (_REAL_PARTS, _IMAGINARY_PARTS))
    return _add(builder, *parts)


def _reduce(builder: Any, instruction: Any, x: Any, remaining: int) -> list[Any]:
    """Combine the two halves of x until so many lanes remain, and return those."""
    while (half := x.type.count // 2) >= remaining:
        halves = (_shuffle(builder, x, range(first, first + half)) for first in (0, half))
        x = instruction(builder, *halves)
    return [builder.extract_element(x, _LANE(lane)) for lane in range(remaining)]


def _attribute(context: Any, builder: Any, vector: _Vector, x: Any, name: str) -> Any:
    """Generate the instructions for `x.real`, `x.imag`, `x.conjugate()`, `x.sum()` or `x.max()`."""
    if not vector.is_complex:
        if name in ("sum", "max"):
            return _reduce(builder, _add if name == "sum" else _larger, x, 1)[0]
        return x.type(None) if name == "imag" else x
    if name == "sum":
        return cgutils.pack_struct(builder, _reduce(builder, _add, x, 2))
    if name == "conjugate":
        return _times(builder, x, x.type([1.0, -1.0] * WIDTH))
    return _shuffle(builder, x, _REAL_PARTS if name == "real" else _IMAGINARY_PARTS)


@extending.infer_getattr
class _Attributes(templates.AttributeTemplate):  # type: ignore[misc]
    key = _Vector

    def resolve_real(self, vector: _Vector) -> _Vector:
        return vector.real

    resolve_imag = resolve_real

    @templates.bound_function("vector.conjugate")  # type: ignore[untyped-decorator]
    def resolve_conjugate(self, vector: _Vector, args: Any, keywords: Any) -> Any:
        return vector()

    @templates.bound_function("vector.sum")  # type: ignore[untyped-decorator]
    def resolve_sum(self, vector: _Vector, args: Any, keywords: Any) -> Any:
        return vector.dtype()

    @templates.bound_function("vector.max")  # type: ignore[untyped-decorator]
    def resolve_max(self, vector: _Vector, args: Any, keywords: Any) -> Any:
        return None if vector.is_complex else vector.dtype()


def _method(name: str, context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _attribute(context, builder, signature.args[0], args[0], name)


for _name in ("real", "imag"):
    extending.lower_getattr(_Vector, _name)(partial(_attribute, name=_name))
for _name in ("conjugate", "sum", "max"):
    extending.lower_builtin(f"vector.{_name}", _Vector)(partial(_method, _name))
