"""Rewrites that let Inductor vectorise model code as people write it.

A small model is written as `a, b, c = x.unbind(-1)` and `torch.stack([...], -1)`. Compiled as it
stands, every step writes its state to memory, three numbers at a time. `SplitColumns` follows each
column back through the graph instead, so that a block of steps becomes one loop over particles
with the state in registers.

A large model is written with `roll`, which Inductor turns into a gather with a modulo for each
element. `RollsToSlices` pads the ring once and reads slices of it.
"""

import functools
import operator
from collections import defaultdict
from typing import Any

import torch
from torch import fx
from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files

aten = torch.ops.aten
NARROW = 8  # the widest last axis that is split into columns
WIDEST = 64  # and through which those are followed, such as a state with its parameters
_COPIES = (aten.clone.default, aten.alias.default)
_RESHAPES = (aten.view.default, aten.reshape.default, aten.unsqueeze.default)
_VIEWS = (*_RESHAPES, aten.expand.default, aten.select.int, aten.squeeze.dim, aten.permute.default)


def inductor_options(in_place: bool) -> dict[str, Any]:
    """Inductor's settings for a graph, which overwrites some of its tensors if `in_place`."""
    return {
        "pre_grad_custom_pass": None if in_place else RollsToSlices(),
        "post_grad_custom_pre_pass": SplitColumns(),
        # This keys the cache. With `dynamic_threads`, a kernel made on one thread races on more.
        "cpp.threads": torch.get_num_threads(),
        "cpp.vec_isa_ok": True,  # a trial build takes seconds, and a failure is handled anyway
    }


class _Pass(CustomGraphPass):
    def uuid(self) -> bytes:
        """The compile cache stays valid until this file changes."""
        return get_hash_for_files((__file__,))


class SplitColumns(_Pass):
    """For a functionalised graph, in which only the values of a tensor matter."""

    def __call__(self, graph: fx.Graph) -> None:
        for node in graph.find_nodes(op="call_function", target=aten.isnan.default):
            # Inductor tests for NaN lane by lane, but compares whole vectors.
            node.target, node.args = aten.ne.Tensor, node.args * 2
        if any(map(_depends_on_memory, graph.nodes)):
            return
        columns = _Columns(graph)
        for node in list(graph.nodes):
            if (piece := _whole_piece(node)) is not None:
                node.replace_all_uses_with(piece)
            elif picked := _selection(node):
                source, axis, index = picked
                if _is_narrow(source) and _is_last(source, axis) and isinstance(index, int):
                    with graph.inserting_before(node):
                        column = columns.get(source, index % _shape(source)[-1])
                    node.replace_all_uses_with(column)
        graph.eliminate_dead_code()


def _depends_on_memory(node: Any) -> bool:
    """Whether it writes to a tensor or addresses its storage, as `as_strided` does."""
    if (schema := getattr(node.target, "_schema", None)) is None:
        return False
    return schema.is_mutable or any(each.name == "storage_offset" for each in schema.arguments)


def _selection(node: Any) -> tuple[Any, Any, Any] | None:
    """The source, axis and index of a node that is `source.select(axis, index)` in any spelling."""
    if node.target is aten.select.int:
        return node.args
    if node.target is operator.getitem and node.args[0].target is aten.unbind.int:
        source, axis = (*node.args[0].args, 0)[:2]
        return source, axis, node.args[1]
    if node.target in _RESHAPES and str((*_shape(node), 1)) == str(tuple(_shape(node.args[0]))):
        return node.args[0], -1, 0
    return None


def _whole_piece(node: Any) -> fx.Node | None:
    """The input of a concatenation that this node only cuts out again, along the last axis."""
    if node.target is not aten.slice.Tensor or len(node.args) != 4 or len(node.all_input_nodes) > 1:
        return None
    joined, axis, *bounds = node.args
    if joined.target is not aten.cat.default or len(joined.args) < 2:
        return None
    width, first = _shape(joined)[-1], 0
    if not (_is_last(joined, axis) and _is_last(joined, joined.args[1]) and isinstance(width, int)):
        return None
    if any(user.op == "output" for user in node.users):  # it could become an input's alias
        return None
    for piece in joined.args[0]:
        last = first + _shape(piece)[-1]
        if range(width)[slice(*bounds)] == range(first, last):
            same = piece.meta["val"].dtype == node.meta["val"].dtype
            return piece if same and str(_shape(piece)) == str(_shape(node)) else None
        first = last
    return None


def _keeps_columns(node: Any) -> bool:
    """Whether it only adds or drops leading axes of size one, as the code around `vmap` does."""
    if node.target not in _VIEWS:
        return False
    before, after = ([str(size) for size in _shape(each)] for each in (node.args[0], node))
    if node.target is aten.permute.default:
        moved = [axis % len(before) for axis in node.args[1] if before[axis] != "1"]
        if moved != sorted(moved):
            return False
    long_before, long_after = ([size for size in each if size != "1"] for each in (before, after))
    return bool(before) and before[-1:] == after[-1:] and long_before == long_after


def _shape(node: Any) -> Any:
    return node.meta["val"].shape


def _is_last(node: Any, axis: Any) -> bool:
    return axis in (-1, len(_shape(node)) - 1)


def _is_narrow(node: Any, most: int = NARROW) -> bool:
    width = _shape(node)[-1]
    return isinstance(width, int) and width <= most


class _Columns:
    """Builds `node[..., index]` from the columns of the node's inputs."""

    def __init__(self, graph: fx.Graph) -> None:
        self.graph = graph
        self.get = functools.cache(self._column)

    def _emit(self, operation: Any, *arguments: Any, **options: Any) -> fx.Node:
        node = self.graph.call_function(operation, arguments, options)
        values, named = fx.node.map_arg((arguments, options), lambda source: source.meta["val"])
        with torch._guards.detect_fake_mode(values):  # type: ignore[union-attr]
            node.meta["val"] = operation(*values, **named)
        return node

    def _operand(self, node: fx.Node, index: int) -> fx.Node:
        if not isinstance(node.meta["val"], torch.Tensor) or not _shape(node):
            return node
        return self.get(node, index if _shape(node)[-1] > 1 else 0)

    def _column(self, node: fx.Node, index: int) -> fx.Node:
        """A rewritten column if there is one of the right dtype and shape, else a plain one."""
        if (column := self._rewritten(node, index)) is not None:
            same_dtype = column.meta["val"].dtype == node.meta["val"].dtype
            if same_dtype and str(_shape(column)) == str(_shape(node)[:-1]):
                return column
        return self._emit(aten.select.int, node, -1, index)

    def _with_unit_axes(self, column: fx.Node, shape: Any) -> fx.Node:
        """The column in `shape`, which differs from its own by axes of size one."""
        if str(_shape(column)) == str(shape):
            return column
        for axis, size in reversed(list(enumerate(_shape(column)))):
            column = self._emit(aten.squeeze.dim, column, axis) if str(size) == "1" else column
        for axis, size in enumerate(shape):
            column = (
                self._emit(aten.unsqueeze.default, column, axis) if str(size) == "1" else column
            )
        return column

    def _rewritten(self, node: Any, index: int) -> fx.Node | None:
        target, arguments = node.target, node.args
        tags = getattr(target, "tags", ())
        if torch.Tag.nondeterministic_seeded in tags:
            return None
        if target in _COPIES:
            return self.get(arguments[0], index)
        if _keeps_columns(node):
            return self._with_unit_axes(self.get(arguments[0], index), _shape(node)[:-1])
        scatters = target is aten.select_scatter.default
        if scatters and not _is_last(node, arguments[2]) and str(_shape(node)[arguments[2]]) == "1":
            return self._with_unit_axes(self.get(arguments[1], index), _shape(node)[:-1])
        converts = target is torch.ops.prims.convert_element_type.default
        if (torch.Tag.pointwise in tags or converts) and _is_narrow(node, WIDEST):
            # A 0-dim operand would no longer take part in type promotion as its column did.
            if len({source.meta["val"].dtype for source in _tensors(node)} - {torch.bool}) <= 1:
                operands, options = fx.node.map_arg(
                    (arguments, node.kwargs), lambda source: self._operand(source, index)
                )
                return self._emit(target, *operands, **options)
        elif target is aten.cat.default and len(arguments) > 1 and _is_last(node, arguments[1]):
            for piece in arguments[0]:
                if not isinstance(_shape(piece)[-1], int):
                    break
                if index < _shape(piece)[-1]:
                    return self.get(piece, index)
                index -= _shape(piece)[-1]
        elif target in _RESHAPES and str((*_shape(arguments[0]), 1)) == str(tuple(_shape(node))):
            return arguments[0]
        elif target is aten.slice.Tensor and len(arguments) > 3 and _is_last(node, arguments[1]):
            fixed = not node.kwargs and node.all_input_nodes == [arguments[0]]
            if fixed and isinstance(_shape(arguments[0])[-1], int):
                picked = range(_shape(arguments[0])[-1])[slice(*arguments[2:])]
                return self.get(arguments[0], picked[index])
        elif target is aten.slice_scatter.default and len(arguments) > 4:  # a slice's gradient
            base, part, axis, *bounds = arguments
            if _is_last(node, axis) and _is_narrow(node, WIDEST) and len(node.all_input_nodes) == 2:
                places = range(_shape(node)[-1])[slice(*bounds)]
                return (
                    self.get(part, places.index(index))
                    if index in places
                    else self.get(base, index)
                )
        elif scatters and _is_last(node, arguments[2]):
            if isinstance(arguments[3], int) and _is_narrow(node, WIDEST):
                own = arguments[3] % _shape(node)[-1] == index
                return arguments[1] if own else self.get(arguments[0], index)
        elif target is operator.getitem and arguments[0].target is aten.split_with_sizes.default:
            source, sizes, *axes = arguments[0].args
            axis = axes[0] if axes else 0
            if _is_last(source, axis) and all(isinstance(size, int) for size in sizes):
                return self.get(source, sum(sizes[: arguments[1]]) + index)
        elif (
            target is aten.mm.default
            and _is_narrow(node)
            and _is_narrow(arguments[0])
            and _shape(arguments[0])[-1]
        ):
            left, right = arguments[0], self.get(arguments[1], index)
            terms = [
                self._emit(aten.mul.Tensor, self.get(left, row), self.get(right, row))
                for row in range(_shape(left)[-1])
            ]
            return functools.reduce(functools.partial(self._emit, aten.add.Tensor), terms)
        return None


def _tensors(node: fx.Node) -> list[fx.Node]:
    return [each for each in node.all_input_nodes if isinstance(each.meta["val"], torch.Tensor)]


class RollsToSlices(_Pass):
    """For a graph that overwrites no tensor, since the rolls of a source share one padded copy."""

    def __call__(self, graph: fx.Graph) -> None:
        rolls: dict[fx.Node, list[tuple[fx.Node, int]]] = defaultdict(list)
        for node in graph.nodes:
            if node.target in (torch.roll, "roll") and node.args:
                given = dict(zip(("input", "shifts", "dims"), node.args, strict=False))
                given.update(node.kwargs)
                if given.get("dims") == -1 and isinstance(shift := given.get("shifts"), int):
                    rolls[node.args[0]].append((node, shift))
        for source, uses in rolls.items():
            value = source.meta.get("example_value")
            halo = max(1, *(abs(shift) for _, shift in uses))
            if value is None or not value.ndim:
                continue
            if not isinstance(size := value.shape[-1], int) or halo > size:
                continue
            if not (isinstance(stride := value.stride(-1), int) and stride == 1):
                continue  # the ring is an outer loop, where a modulo costs nothing
            with graph.inserting_before(uses[0][0]):
                left = graph.call_function(torch.narrow, (source, -1, size - halo, halo))
                right = graph.call_function(torch.narrow, (source, -1, 0, halo))
                padded = graph.call_function(torch.cat, ([left, source, right], -1))
                for node, shift in uses:
                    window = graph.call_function(torch.narrow, (padded, -1, halo - shift, size))
                    # Like a roll, the copy has memory of its own. Inductor fuses it away.
                    node.replace_all_uses_with(graph.call_function(torch.clone, (window,)))
            for node, _ in uses:
                graph.erase_node(node)
