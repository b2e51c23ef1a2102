"""YAML as people type it, read within limits and without running code.

Plain YAML 1.1 takes 1e-3 for text, 010 for eight, 1:30 for ninety and the column NO for false.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import yaml

from torchpf.io.sources.text import marked_encoding

MOST_BYTES, MOST_DEPTH, MOST_VALUES = 1_000_000, 32, 200_000

SCALARS = {
    "null": r"~|null|Null|NULL|None|",
    "bool": r"true|True|TRUE|false|False|FALSE|yes|Yes|no|No|on|On|off|Off",
    "int": r"[-+]?\d+(_\d+)*",
    "float": r"[-+]?((\d+(_\d+)*\.?\d*|\.\d+)([eE][-+]?\d+)?|\.(inf|Inf|INF))|\.(nan|NaN|NAN)",
    "merge": r"<<",
    "typeset": r"[“„‘].*[”“’]",
}
# What word processors and web pages put in the place of spaces and minus signs.
TYPESET = str.maketrans("\u00a0\u202f\u2212", "  -", "\u200b\ufeff\x1a")


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {}
    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > MOST_DEPTH:
            raise _yaml_error(f"it nests more than {MOST_DEPTH} levels deep", self.get_mark())
        node = super().compose_node(parent, index)
        self.depth -= 1
        if isinstance(node, yaml.MappingNode) and not hasattr(node, "size"):
            _check_keys(node)
        _check_size(node, self.get_mark())
        return node


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _yaml_error(problem: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


def _check_keys(node: yaml.MappingNode) -> None:
    seen = set()
    for key, _ in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise _yaml_error("a key must be a single word or number", key.start_mark)
        if key.value in seen:
            raise _yaml_error(f"the key {key.value!r} is given twice", key.start_mark)
        seen.add(key.value)


def _check_size(node: Any, mark: Any) -> None:
    """Limit size and depth with aliases expanded: a few lines can stand for billions of values."""
    children = [] if isinstance(node, yaml.ScalarNode) else node.value
    if node.end_mark is None:
        raise _yaml_error("an alias refers to the value that holds it", mark)
    if not hasattr(node, "size"):
        values = [child[1] if isinstance(child, tuple) else child for child in children]
        node.size = 1 + sum(value.size for value in values)
        node.depth = 1 + max((value.depth for value in values), default=0)
    if node.size > MOST_VALUES:
        raise _yaml_error(f"it holds more than {MOST_VALUES:,} values", mark)
    if node.depth > MOST_DEPTH:
        raise _yaml_error(f"it nests more than {MOST_DEPTH} levels deep", mark)


def _number(loader: _Loader, node: yaml.ScalarNode) -> int | float:
    number = loader.construct_yaml_float(node)
    counts = "e" in node.value.lower() and number.is_integer() and 1 <= abs(number) < 2**53
    return int(number) if counts else number  # so that 1e6 serves as a number of particles


for _kind, _pattern in SCALARS.items():
    for _class in (_Loader, _Dumper):
        _class.add_implicit_resolver(
            f"tag:yaml.org,2002:{_kind}", re.compile(f"(?:{_pattern})$", re.ASCII), None
        )
_Loader.add_constructor("tag:yaml.org,2002:int", lambda loader, node: int(node.value))
_Loader.add_constructor("tag:yaml.org,2002:float", _number)
_Loader.add_constructor("tag:yaml.org,2002:typeset", lambda loader, node: node.value[1:-1])


def parse(text: str, source: str) -> Any:
    """The one document in `text`. A mistake is a ValueError that names `source` and the line."""
    text = "\n".join(text.translate(TYPESET).splitlines())
    text = re.sub(r"(?m)^```.*", "", text)  # copied with its Markdown fence
    try:
        documents = [each for each in yaml.load_all(text, _Loader) if each is not None]
    except yaml.MarkedYAMLError as error:
        raise ValueError(_explained(error, text.split("\n"), source)) from None
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{source} is not YAML text: {str(error).splitlines()[0]}") from None
    if len(documents) > 1:
        raise ValueError(f"{source} holds {len(documents)} documents: remove the --- between them")
    return documents[0] if documents else None


def read(path: Path) -> Any:
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise ValueError(
            f"{path} is larger than a configuration may be ({MOST_BYTES:,} bytes). "
            "Keep data in files of their own"
        )
    encoding = marked_encoding(content) or "utf-8"
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = _with_legacy_bytes(content, path)
    return parse(text, str(path))


def _with_legacy_bytes(content: bytes, path: Path) -> str:
    """Decode the bytes that are not UTF-8 as Windows-1252. Warn unless they are in comments."""
    text = content.decode(errors="surrogateescape")
    if found := re.search(r"(?m)^[^#\n]*[\udc80-\udcff]", text):
        number = text.count("\n", 0, found.start()) + 1
        warnings.warn(
            f"{path}, line {number}: this is not UTF-8, and was read as Windows-1252. If that "
            "garbles it, save the file as UTF-8",
            stacklevel=2,
        )
    legacy = bytes(range(128, 256)).decode("cp1252", errors="replace")
    return text.translate(dict(enumerate(legacy, 0xDC80)))


def dump(value: Any) -> str:
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _explained(error: yaml.MarkedYAMLError, lines: list[str], source: str) -> str:
    """Word a syntax error with its line and a remedy. PyYAML tells its kinds apart only in text."""
    number = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    problem = error.problem or "it cannot be read"
    if error.context_mark is not None and error.context_mark.line != number:
        problem += f" ({error.context} from line {error.context_mark.line + 1})"
    nearby = lines[max(number - 1, 0) : number + 1]
    if "\t" in lines[number] and "'\\t'" in problem:
        problem = "YAML takes no tabs here: use spaces"
    elif any(re.match(r"\s*\w+(:\S|\s*=)", line) for line in nearby):
        problem += ". Write `key: value`, with a space after the colon"
    elif "escape" in problem or "hexadecimal" in problem:
        problem += ". Put a path with backslashes in single quotes"
    elif "mapping values" in problem or "block end" in problem:
        problem += ". Check the indentation, and quote text that holds a colon"
    return f"{source}, line {number + 1}: {problem}"
