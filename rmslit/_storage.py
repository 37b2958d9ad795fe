"""Versioned JSON files that are written whole or not at all."""

from __future__ import annotations

import contextlib
import dataclasses
import errno
import inspect
import json
import math
import os
import time
import uuid
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np

from . import _spelling
from ._types import FilePath
from .learned import Forecast, LearnedImportance

VERSIONS = {"estimate": 3, "checkpoint": 3}
"""The version that is written of each kind of file. Every earlier one is still read."""
FORMERLY: dict[str, str] = {}
"""The key that released files have for a renamed field, as in ``{"Trunk.new_name": "old"}``."""
Record = TypeVar("Record")


def encode(value: object, objects: bool = True) -> Any:  # noqa: ANN401
    """Return ``value`` in terms that strict JSON can hold, losing nothing.

    An array of Python objects is refused, or without ``objects`` left empty.
    """
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "if":
            if not objects:
                return encode(np.zeros(0))
            raise TypeError("paths of Python objects cannot be saved as JSON")
        kind = "int64" if value.dtype.kind == "i" else "float64"
        data = [v if math.isfinite(v) else str(v) for v in value.ravel().tolist()]
        return {"$array": data, "dtype": kind, "shape": list(value.shape)}
    if isinstance(value, LearnedImportance):
        more = {"bends": bends} if (bends := value.keywords["bends"]).any() else {}
        more |= {"ending": value.args[3]} if len(value.args) > 3 else {}
        kind = "$forecast" if isinstance(value, Forecast) else "$importance"
        return encode({kind: value.args[:3], **more})
    if isinstance(value, Mapping):
        return {key: encode(item, objects) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item, objects) for item in value]
    return value


def decode(value: object) -> Any:  # noqa: ANN401
    """Undo `encode`."""
    if isinstance(value, list):
        return tuple(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$importance" in value:
        hidden, output = decode(value["$importance"])
        return LearnedImportance(hidden, output, decode(value.get("bends")))
    if "$forecast" in value:
        planes, latest, trend = decode(value["$forecast"])
        return Forecast(planes, latest, trend, *map(decode, map(value.get, ("ending", "bends"))))
    if "$array" in value:
        return np.array(value["$array"], dtype=value["dtype"]).reshape(value["shape"])
    return {key: decode(item) for key, item in value.items()}


def record(kind: type[Record], stored: Mapping[str, Any]) -> Record:
    """Read a dataclass or a named tuple, and those inside it, from its decoded keys.

    The class says what it needs of the file. Each field is read from the key of its own name, or
    of the name in `FORMERLY`, and otherwise keeps its default. Other keys are passed over.
    """
    hints, fields = get_type_hints(kind), {}
    for name in inspect.signature(kind).parameters:
        key = name if name in stored else FORMERLY.get(f"{kind.__name__}.{name}", name)
        if key in stored:
            fields[name] = value = stored[key]
            if isinstance(value, dict):  # The hint is a record, or a record or None.
                fields[name] = record((get_args(hints[name]) or [hints[name]])[0], value)
            elif isinstance(value, tuple) and value and isinstance(value[0], dict):
                fields[name] = tuple(record(get_args(hints[name])[0], item) for item in value)
    return kind(**fields)


def _checksum(content: object) -> str:
    return _spelling.checksum(_spelling.canonical(content))


def write(path: FilePath, kind: str, content: dict[str, Any]) -> None:
    """Replace the file at ``path`` in one step with ``content``, which is already encoded.

    Windows refuses while another program, such as a virus scanner, has the file open. If that
    lasts, the content is kept in a spare file beside it, and a run with a checkpoint goes on.
    """
    target = Path(path).expanduser().resolve()
    head = {"format": f"rmslit.{kind}", "version": VERSIONS[kind], "sha256": _checksum(content)}
    body = {"content": content, "spelling": _spelling.of(content)}
    text = json.dumps(head | body, allow_nan=False)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    spare = target.with_name(f"{target.name}.rmslit-spare")
    pauses = [] if spare.exists() else [0.01 * 2**k for k in range(8)]  # Some seconds, once.
    try:
        with open(draft, "w", encoding="utf-8") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        for pause in [*pauses, 0]:
            with contextlib.suppress(PermissionError):
                os.replace(draft, target)
                spare.unlink(missing_ok=True)
                return
            time.sleep(pause)
        spare.unlink(missing_ok=True)
        draft.rename(spare)
    except OSError as error:
        message = f"cannot write the {kind} ({error.strerror}); any earlier version is intact"
        raise OSError(error.errno, message, str(path)) from error
    finally:
        if draft.exists():
            draft.unlink()
    message = f"another program holds {path}, so the {kind} is in {spare}; rename it to use it"
    if kind != "checkpoint":
        raise PermissionError(errno.EACCES, message, str(path))
    if pauses:
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def read(path: FilePath, kind: str) -> tuple[int, dict[str, Any]]:
    """Return the version of a file that `write` made, and its content, still encoded."""
    whole = lambda text: -0.0 if text == "-0" else int(text)  # That is how jq writes it.
    try:
        document = json.loads(Path(path).expanduser().read_bytes(), parse_int=whole)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not an rmslit {kind}: {error}") from None
    if not isinstance(document, dict) or document.get("format") != f"rmslit.{kind}":
        raise ValueError(f"{path} is not an rmslit {kind}")
    if document.get("version") not in range(1, VERSIONS[kind] + 1):
        raise ValueError(
            f"{path} is an rmslit {kind} of version {document.get('version')!r}, and this "
            f"release reads up to version {VERSIONS[kind]}; upgrade rmslit"
        )
    content, spelling, expected = map(document.get, ("content", "spelling", "sha256"))
    with contextlib.suppress(LookupError, TypeError, ArithmeticError):  # Its structure is damaged.
        if _checksum(content) == expected or _spelling.restore(content, spelling, expected):
            return document["version"], document["content"]
    hint = "" if spelling else ". If it was only reformatted, its zeros may have lost their signs"
    raise ValueError(f"the {kind} {path} is damaged: its checksum does not match{hint}")
