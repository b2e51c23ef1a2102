"""The part of a function's code that its result depends on: a backward program slice.

Counters, logging and checks that only raise are outside the slice, so they may change freely.
"""

import ast
import dis
import functools
import linecache
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

Path = tuple[Any, ...]  # a name, then attributes and constant keys: self.rates["rain"]
Definition = ast.FunctionDef | ast.Lambda

MUTATORS = {"append", "extend", "insert", "update", "setdefault", "pop", "clear", "put", "write"}


class Slice(NamedTuple):
    nodes: list[ast.AST]  # in the order of the source
    local_names: set[str]
    written: set[Path]  # what the function stores into, inside the slice or outside it
    from_source: bool


def path_of(node: ast.AST) -> Path | None:
    if isinstance(node, ast.Name):
        return (node.id,)
    if isinstance(node, ast.Attribute) and (start := path_of(node.value)):
        return (*start, node.attr)
    if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
        return (*start, node.slice.value) if (start := path_of(node.value)) else None
    return None


def is_mutation(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "attr", None) in MUTATORS


def sliced(
    code: types.CodeType,
    has_effect: Callable[[ast.Call, bool], bool],
    is_used: Callable[[Path], bool],
    returns: bool = True,
) -> Slice:
    """The slice for what the function returns, and for what it changes in place.

    Args:
        has_effect: whether a call whose result is unused counts. It is told whether the function
            needs any of the call's arguments.
        is_used: whether other code reads what the function stores at this path.
        returns: whether the caller uses the result.

    Without the source, as in `python -c`, the slice is all that the bytecode reads.
    """
    if (definition := _definition(code, code.co_filename)) is None:
        return _from_bytecode(code)
    everything = list(ast.walk(definition))
    local_names = {node.arg for node in everything if isinstance(node, ast.arg)}
    written = set()
    for node in everything:
        if isinstance(getattr(node, "ctx", None), ast.Store):
            written.add(_base(node))
            local_names |= {node.id} if isinstance(node, ast.Name) else set()
        elif is_mutation(node):
            written.add(_base(node.func.value))  # type: ignore[attr-defined]
        elif isinstance(node, ast.keyword) and node.arg == "out":
            written.add(_base(node.value))
    for node in everything:
        if isinstance(node, ast.Global | ast.Nonlocal):
            local_names -= set(node.names)
    if isinstance(definition, ast.Lambda):
        return Slice([definition.body] if returns else [], local_names, written, True)
    # The caller may use an argument that the function has changed in place.
    needed = {(each.arg,) for each in definition.args.args if each.arg not in ("self", "cls")}
    needed |= set(filter(is_used, written))
    while True:
        nodes = _kept(definition.body, needed, has_effect, returns)
        if (read := {path for node in nodes for path in _paths(node)}) <= needed:
            return Slice(nodes, local_names, written, True)
        needed |= read


def _base(node: ast.AST) -> Path:
    """The path that an expression such as `self.cache[step]` starts with; () if it has none."""
    while (path := path_of(node)) is None and isinstance(node, ast.Attribute | ast.Subscript):
        node = node.value
    return path or ()


def _paths(node: ast.AST) -> Iterator[Path]:
    if path := path_of(node):
        yield path
        return
    if isinstance(node, ast.Call) and (owner := (path_of(node.func) or ())[:-1]):
        yield from [] if owner == ("self",) else [owner]  # a method reads its object
    for child in ast.iter_child_nodes(node):
        yield from _paths(child)


def _kept(
    body: list[Any], needed: set[Path], has_effect: Callable[[ast.Call, bool], bool], returns: bool
) -> list[ast.AST]:
    def is_needed(node: ast.AST) -> bool:
        path = _base(node)
        return bool(path) and any(path[: len(each)] == each[: len(path)] for each in needed)

    kept: list[ast.AST] = []
    for statement in body:
        if isinstance(statement, ast.Return | ast.Break | ast.Continue):
            kept += [statement] if returns else []
        elif isinstance(statement, ast.Assign | ast.AugAssign | ast.AnnAssign):
            stores = (n for n in ast.walk(statement) if type(getattr(n, "ctx", 0)) is ast.Store)
            kept += [statement] if any(map(is_needed, stores)) else []
        elif isinstance(statement, ast.Expr):
            if isinstance(call := statement.value, ast.Call):
                arguments = [*call.args, *(each.value for each in call.keywords)]
                on_object = isinstance(call.func, ast.Attribute) and is_needed(call.func)
                if on_object or has_effect(call, any(map(is_needed, arguments))):
                    kept.append(call)
            elif isinstance(call, ast.Yield | ast.YieldFrom):
                kept.append(call)
        elif isinstance(statement, ast.FunctionDef):
            if (statement.name,) in needed:
                kept += _kept(statement.body, needed, has_effect, returns)
        else:  # a branch, a loop or the like counts if something inside it does
            parts = list(ast.iter_child_nodes(statement))
            blocks = [
                n for n in parts if isinstance(n, ast.stmt | ast.match_case | ast.excepthandler)
            ]
            if inside := _kept(blocks, needed, has_effect, returns):
                kept += [part for part in parts if part not in blocks] + inside
    return kept


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _contents(code: types.CodeType) -> set[Any]:
    held = (item for each in _nested(code) for item in (*each.co_consts, *each.co_names))
    return {repr(item) for item in held if not isinstance(item, types.CodeType)}


@functools.lru_cache(maxsize=16)
def _parsed(source: str) -> tuple[list[Definition], list[types.CodeType]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            compiled = compile(tree, "", "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return [], []
    return [n for n in ast.walk(tree) if isinstance(n, Definition)], list(_nested(compiled))


@functools.lru_cache(maxsize=1024)
def _definition(code: types.CodeType, filename: str) -> Definition | None:
    """The code's syntax tree; None if its file is missing or was edited after the import."""
    linecache.checkcache(filename)
    definitions, compiled = _parsed("".join(linecache.getlines(filename)))
    place = code.co_name, code.co_firstlineno
    twins = (each for each in compiled if (each.co_name, each.co_firstlineno) == place)
    if not any(_contents(twin) <= _contents(code) for twin in twins):
        return None
    starts = [
        (line, column)
        for line, _, column, end in code.co_positions()
        if line is not None and column is not None and (column or end)
    ]

    def matches(node: Definition) -> bool:
        if isinstance(node, ast.FunctionDef):
            line = min([node.lineno, *(each.lineno for each in node.decorator_list)])
            return (node.name, line) == place
        first, last = (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)
        inside = all(first <= start <= last for start in starts)
        return ("<lambda>", node.lineno) == place and inside

    return next(filter(matches, reversed(definitions)), None)  # the innermost comes last


def _from_bytecode(code: types.CodeType) -> Slice:
    nodes: list[Any] = []
    written, chained = set(), False
    for instruction in (each for part in _nested(code) for each in dis.get_instructions(part)):
        operation, value = instruction.opname, instruction.argval
        if operation in ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR") and chained:
            if value in MUTATORS:
                written.add(_base(nodes[-1]))
            nodes[-1] = ast.Attribute(nodes[-1], value, ast.Load())
            written |= {_base(nodes[-1])} if operation == "STORE_ATTR" else set()
            continue
        chained = operation.startswith(("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST"))
        held = value if isinstance(value, tuple) else [value]
        if chained:
            nodes += [ast.Name(name, ast.Load()) for name in held]
        elif operation in ("STORE_GLOBAL", "STORE_DEREF"):
            written.add((value,))
        elif operation in ("LOAD_CONST", "RETURN_CONST", "LOAD_SMALL_INT"):
            nodes += [ast.Constant(each) for each in held if isinstance(each, int | float)]
        elif operation in ("BINARY_OP", "COMPARE_OP"):
            nodes.append(ast.Constant(instruction.argrepr))
    names = {name for part in _nested(code) for name in (*part.co_varnames, *part.co_cellvars)}
    return Slice(nodes, names, written, False)
