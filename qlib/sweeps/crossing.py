"""Values to cross, from a YAML file or a mapping, as rows of text."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from qlib.core.errors import InputError, TooLargeError
from qlib.inputs.calls import Parameter
from qlib.inputs.tables import Row, Table, column_key, rejoin_brackets
from qlib.inputs.text import decode, read_bytes
from qlib.inputs.values import entry_type, write_value

MAX_CASES = 1_000_000


def require_size(cases: int) -> None:
    if cases > MAX_CASES:
        size = f"{cases:,}" if cases < 10**15 else f"about 1e{math.log10(cases):.0f}"
        raise TooLargeError(f"the grid has {size} cases, and the limit is {MAX_CASES:,}; split it")


def cross(blocks: Sequence[Mapping[str, Any]], parameters: Mapping[str, Parameter]) -> Table:
    """Every combination within each block in turn, the last name varying fastest."""
    names = {column_key(name): name for name in parameters}
    axes: list[dict[str, Sequence[Any]]] = []
    for block in blocks:
        axes.append({})
        for written, values in block.items():
            name = names.get(column_key(str(written)), str(written))
            if name in axes[-1]:
                raise InputError(f"the grid gives {name} twice")
            axes[-1][name] = _choices(name, values, parameters.get(name))
    require_size(sum(math.prod(map(len, axis.values())) for axis in axes))
    blank = {name: "" for axis in axes for name in axis}
    rows: list[Row] = []
    for axis in filter(None, axes):
        for texts in product(*([write_value(v) for v in values] for values in axis.values())):
            rows.append(Row(len(rows) + 1, blank | dict(zip(axis, texts, strict=True))))
    return Table(tuple(blank), rows, ",")


def _choices(name: str, values: Any, parameter: Parameter | None) -> Sequence[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    if isinstance(values, Mapping):
        raise InputError(f"{name} must be a value or a list of values, but it is a mapping")
    choices = values if isinstance(values, range) else list(values)
    if len(choices) == 0:
        raise InputError(f"{name} has an empty list of values, which leaves no cases")
    # For a list parameter, [1, 4] is one value and [[1], [4]] is two.
    takes_list = parameter is not None and entry_type(parameter.annotation) is not None
    return [choices] if takes_list and not any(map(_is_list, choices)) else choices


def _is_list(value: Any) -> bool:
    if isinstance(value, str):
        outside_calls = re.sub(r"\w\s*\(.*?\)|\s*/\s*", "x", value.strip())
        return re.search(r"[\s,;\[(]", outside_calls) is not None
    return isinstance(value, Iterable)


def read_yaml(path: Path) -> list[dict[str, Any]]:
    """The blocks of a file. It is only parsed: no tag builds anything, and every value is text."""
    import yaml

    text = decode(read_bytes(path), path).replace("\xa0", " ")
    try:
        documents = list(yaml.compose_all(text, yaml.BaseLoader))
    except (yaml.YAMLError, RecursionError) as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise InputError(f"{path} is not valid YAML: {cause}") from None
    reader = _Nodes(path)
    return [
        reader.block(node)
        for document in documents
        for node in (document.value if document.id == "sequence" else [document])
        if node.value != ""
    ]


class _Nodes:
    """Reads each node once, so that aliases cannot multiply the work."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._seen: dict[tuple[int, int], Any] = {}

    def _refuse(self, node: Any, cause: str) -> InputError:
        return InputError(f"{self._path}, line {node.start_mark.line + 1}: {cause}")

    def block(self, node: Any) -> dict[str, Any]:
        if node.id != "mapping" or not node.tag.endswith(":map"):
            raise self._refuse(node, "a grid has lines like `name: [value, value]`")
        block = {}
        for key, values in node.value:
            name = self._value(key, depth=2)
            if name in block:
                raise self._refuse(key, f"{name} is given twice")
            block[name] = self._value(values, depth=0)
        return block

    def _value(self, node: Any, depth: int) -> Any:
        if not re.fullmatch(r"tag:yaml.org,2002:(str|seq|map|int|float|bool|null)", node.tag):
            raise self._refuse(node, f"a grid may not use the tag {node.tag}")
        if node.id == "scalar":
            return "none" if node.value == "~" else node.value.strip()
        if node.id == "mapping" or depth == 2:
            raise self._refuse(node, "a value, a list or a list of lists is needed here")
        if (id(node), depth) not in self._seen:
            entries = [self._value(entry, depth + 1) for entry in node.value]
            # YAML cuts [erlang(2, 0.5)] at the comma.
            entries = rejoin_brackets(entries, ",")
            self._seen[id(node), depth] = write_value(entries) if depth else entries
        return self._seen[id(node), depth]
