"""Closure conversion: a Python function of tensors becomes a graph with no hidden inputs.

Every tensor that the function reads without being given it, such as a coefficient or a network's
weight, becomes an argument of the graph. So the graph is pure: derivatives reach those tensors, and
it computes the same whatever happens to the objects that held them. JAX's `jaxpr` is the model.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

from pneusa.stepping.transposes import LINEAR

# What a graph may hold. No result's shape depends on a value, and nothing is drawn at random.
_COMPUTING = {
    *("add", "sub", "mul", "div", "neg", "pow", "addcmul", "lerp", "square", "sqrt", "rsqrt"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "exp", "log", "erf", "erfc"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "sigmoid", "reciprocal", "complex"),
    *("sign", "abs", "maximum", "minimum", "clamp", "eq", "gt", "lt", "ge", "le", "where"),
    *("__rdiv__", "__rsub__", "__rpow__", "__pow__", "__eq__", "sum", "mean", "index_select"),
    *("matmul", "mm", "bmm", "addmm", "linear", "conv1d", "conv2d", "conv3d", "stack", "cat"),
    *("flip", "roll", "pad", "repeat", "clone", "relu", "leaky_relu", "elu", "gelu", "silu"),
    *("softplus", "fft_rfft", "fft_irfft", "fft_rfftn", "fft_irfftn", "fft_fft", "fft_ifft"),
    *("zeros", "ones", "zeros_like", "ones_like", "new_zeros", "new_ones", "eye"),
    *("linalg_inv_ex", "analyse", "synthesise", "bucketize"),
}
# These may give a view of their argument.
_VIEWING = {
    *("__get__", "__getitem__", "view", "reshape", "flatten", "unflatten", "contiguous", "to"),
    *("expand", "expand_as", "narrow", "select", "squeeze", "unsqueeze", "unbind", "split"),
    *("chunk", "transpose", "movedim", "permute", "detach", "double", "float", "einsum"),
    *("broadcast_tensors", "view_as_real", "view_as_complex", "real", "imag", "conj"),
}
_READING_NO_VALUES = {
    *("__get__", "__len__", "dim", "size", "numel", "is_complex", "is_floating_point"),
}


class _Slot(NamedTuple):
    number: int


class _Call(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    results: tuple[int, ...]


@dataclass(frozen=True)
class Graph:
    """A pure function of a traced function's inputs and then of the tensors that it captured.

    Two traces of the same computation are equal, whatever their tensors hold.
    """

    text: str
    inputs: tuple[int, ...] = field(compare=False)
    calls: tuple[_Call, ...] = field(compare=False)
    output: int = field(compare=False)

    def __call__(self, *inputs: Tensor) -> tuple[Tensor]:
        values = dict(zip(self.inputs, inputs, strict=True))
        for function, arguments, options, results in self.calls:
            arguments, options = replaced((arguments, options), _Slot, lambda s: values[s.number])
            result = LINEAR.get(function, function)(*arguments, **options)
            values.update(zip(results, tensors_in(result), strict=True))
        return (values[self.output],)


@dataclass(frozen=True, eq=False)
class Subroutine:
    """Within a trace, a function of tensors that is traced only once for each of their shapes."""

    function: Callable[..., Tensor]

    def __call__(self, *arguments: Any) -> Tensor:
        return handle_torch_function(self, tensors_in(arguments), *arguments)


@dataclass(frozen=True)
class Derived:
    """A derivative of a pointwise function. In a trace it is one call, of the function's graph."""

    function: Callable[..., Any]
    orders: tuple[int, ...]

    def __call__(self, *arguments: Tensor) -> Tensor:
        if has_torch_function(arguments):
            return handle_torch_function(self, arguments, *arguments)

        def total(function: Callable[..., Any], *arguments: Tensor) -> Tensor:
            return tensors_in(function(*arguments))[0].sum()

        function = self.function
        for at, order in enumerate(self.orders):
            for _ in range(order):
                function = torch.func.grad(partial(total, function), at)
        return function(*arguments)


def trace(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], *, foreign: bool = False
) -> tuple[Graph, list[Tensor]] | None:
    """The graph and the captured tensors; None if no graph does all that the function does.

    That is so if it branches on a value, draws random numbers, changes a tensor that it didn't
    make, or has derivatives of its own. `foreign` code may also keep state in Python, so it is
    traced twice, and on its real tensors.
    """
    traces = []
    for _ in range(1 + foreign):
        examples = [tensor.detach() for tensor in inputs]
        try:
            with torch.enable_grad(), _Tracer(examples, detach=not foreign) as tracer:
                result = function(*examples)
        except RuntimeError:
            # It may work only without gradients. Any other error comes again in the plain call.
            return None
        if not tracer.is_whole:
            return None
        traces.append(tracer.finish(result))
    (graph, captured), (again, recaptured) = traces[0], traces[-1]
    is_steady = graph == again and list(map(id, captured)) == list(map(id, recaptured))
    return (graph, captured) if is_steady else None


class _Tracer(TorchFunctionMode):
    def __init__(self, inputs: Sequence[Tensor], *, detach: bool) -> None:
        super().__init__()
        self.is_whole, self._detach, self._calls = True, detach, list[_Call]()
        # A slot's tensor is kept alive, so that its id stays its own.
        self._tensors, self._captured = list(inputs), list[int]()
        self._slots = {id(tensor): slot for slot, tensor in enumerate(inputs)}
        self._given, self._unshared = len(inputs), set[int]()
        self._subroutines: dict[object, tuple[Graph, list[Tensor], Tensor]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if isinstance(func, Subroutine | Derived):
            return self._call(func, args)
        if not self.is_whole:
            return func(*args, **kwargs)
        if name in _READING_NO_VALUES and not isinstance(result := func(*args, **kwargs), Tensor):
            return result
        arguments, options = replaced((args, kwargs), Tensor, self._slot)
        if self._detach:
            args, kwargs = replaced((args, kwargs), Tensor, Tensor.detach)
        result, recorded = func(*args, **kwargs), func
        # In place on a result that has no views, an operation is the same as out of place.
        if name[:-1] in _COMPUTING and name[-1] == "_" and arguments[0].number in self._unshared:
            name, recorded = name[:-1], getattr(Tensor, name[:-1])
            self._slots[id(self._tensors[arguments[0].number])] = len(self._tensors)
        # Gradients are off within `no_grad` and within a custom `autograd.Function`.
        self.is_whole = (
            (name in _COMPUTING or name in _VIEWING)
            and torch.is_grad_enabled()
            and not (kwargs.get("inplace") or kwargs.get("out") is not None)
            and not (name == "__getitem__" and tensors_in(args[1]))
            and not (name == "where" and len(args) + len(kwargs) == 1)
        )
        results = tuple(map(self._new_slot, tensors_in(result)))
        if name in _COMPUTING:
            self._unshared.update(results)
        else:
            self._unshared -= {slot.number for slot in found(arguments, _Slot)}
        self._calls.append(_Call(recorded, arguments, options, results))
        return result

    def _call(self, subroutine: Subroutine | Derived, arguments: tuple[Any, ...]) -> Tensor:
        """A later call gives the first one's values, on which no graph depends."""
        given = tensors_in(arguments)
        if (key := (subroutine, *[(t.shape, t.dtype) for t in given])) not in self._subroutines:
            examples = replaced(arguments, Tensor, Tensor.detach)
            with _Tracer(tensors_in(examples), detach=self._detach) as inner:
                result = subroutine.function(*examples)
            graph, captured = inner.finish(result)
            self._subroutines[key] = graph, captured, result
            self.is_whole &= inner.is_whole
        graph, captured, result = self._subroutines[key]
        slots = tuple(map(self._slot, (*given, *captured)))
        self._unshared -= {slot.number for slot in slots}
        called = Derived(graph, subroutine.orders) if isinstance(subroutine, Derived) else graph
        self._calls.append(_Call(called, slots, {}, (self._new_slot(result := result.detach()),)))
        return result

    def finish(self, result: Tensor) -> tuple[Graph, list[Tensor]]:
        output, inputs = self._slot(result).number, (*range(self._given), *self._captured)
        calls = [(_identity(call.function), *call[1:]) for call in self._calls]
        graph = Graph(repr((inputs, calls, output)), inputs, tuple(self._calls), output)
        return graph, [self._tensors[slot] for slot in self._captured]

    def _slot(self, tensor: Tensor) -> _Slot:
        if id(tensor) not in self._slots:
            self._captured.append(self._new_slot(tensor))
        return _Slot(self._slots[id(tensor)])

    def _new_slot(self, tensor: Tensor) -> int:
        self._slots[id(tensor)] = len(self._tensors)
        self._tensors.append(tensor)
        return len(self._tensors) - 1


def _identity(function: Any) -> int | str:
    if isinstance(function, Derived):
        return f"{_identity(function.function)}{function.orders}"
    if isinstance(function, Graph):
        return function.text
    # A property's getter is made anew for each use.
    return id(function.__self__ if function.__name__ == "__get__" else function)


class Substitution(TorchFunctionMode):
    """While it is entered, operations read `replacements[id(tensor)]` in place of that tensor.

    Attributes:
        captured: The tensors that operations have read, and that none of them made.
    """

    def __init__(self, replacements: Mapping[int, Tensor] | None = None) -> None:
        super().__init__()
        self._replacements, self._seen = replacements or {}, dict[int, Tensor]()
        self.captured = list[Tensor]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = replaced((args, kwargs or {}), Tensor, self._read)
        result = func(*args, **kwargs)
        self._seen.update((id(tensor), tensor) for tensor in tensors_in(result))
        return result

    def _read(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._seen:
            self._seen[id(tensor)] = tensor
            self.captured.append(tensor)
        return self._replacements.get(id(tensor), tensor)


def tensors_in(value: Any) -> list[Tensor]:
    return list(found(value, Tensor))


def found(value: Any, kind: type) -> Iterator[Any]:
    if isinstance(value, kind):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from found(item, kind)


def replaced(value: Any, kind: type, replace: Callable[[Any], Any]) -> Any:
    """`value` with `replace` applied to each `kind` within its lists, tuples and dicts."""
    if isinstance(value, kind):
        return replace(value)
    if type(value) in (list, tuple):
        return type(value)([replaced(item, kind, replace) for item in value])
    if type(value) is dict:
        return {key: replaced(item, kind, replace) for key, item in value.items()}
    return value
