"""The journal's lines: arrays as strict JSON that reads back bit for bit."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from filterqn.evaluation.functions import Outputs

Tag = dict[str, Any] | None  # the entry that marks a line with the problem's parameters

SHORT_TYPES = ("float16", "float32")


def to_line(record: dict[str, Any]) -> bytes:
    return json.dumps(record, allow_nan=False, separators=(",", ":")).encode() + b"\n"


def parameters_tag(parameters: Any) -> Tag:
    return None if parameters is None else {"p": _encode(parameters)}


def has_tag(record: dict[str, Any], tag: Tag) -> bool:
    """As text, since 0.0 and -0.0 are different parameters."""
    return repr(record.get("p")) == repr(tag and tag["p"])


def write_evaluation(x: Any, outputs: Outputs, state: Sequence[str] = (), tag: Tag = None) -> bytes:
    record = {"x": _encode(x)} | (tag or {}) | ({"state": list(state)} if state else {})
    for kind, arrays in outputs._asdict().items():
        if arrays:
            record[kind] = {str(k): _encode(array) for k, array in arrays.items()}
    return to_line(record)


def read_evaluation(record: dict[str, Any]) -> tuple[Any, Outputs]:
    """A damaged record raises ValueError, TypeError, LookupError or AttributeError."""
    values, derivatives = (
        {int(k): _decode(item) for k, item in record.get(kind, {}).items()}
        for kind in Outputs._fields
    )
    x = _decode(record["x"])
    for k, matrix in derivatives.items():
        if matrix.shape == (0,):  # A list of no rows does not show their length.
            derivatives[k] = matrix.reshape(0, x.size)
    return x, Outputs(values, derivatives)


def write_hessian(x: Any, weight: float, multipliers: Any, matrix: Any, tag: Tag = None) -> bytes:
    weights = _encode(np.append(float(weight), multipliers))
    return to_line({"x": _encode(x), "weights": weights, "hessian": _encode(matrix)} | (tag or {}))


def read_hessian(record: dict[str, Any]) -> tuple[Any, float, Any, Any]:
    """The arguments of `write_hessian`."""
    x, weights, matrix = (_decode(record[key]) for key in ("x", "weights", "hessian"))
    return x, weights[0], weights[1:], matrix


def _encode(array: Any) -> Any:
    if not isinstance(array, np.ndarray):
        parts = {"indptr": array.indptr.tolist(), "indices": array.indices.tolist()}
        return {"shape": list(map(int, array.shape)), **parts, "data": _encode(array.data)}
    if array.dtype.kind == "c":
        array = array.astype(complex)
        return {"real": _encode(array.real), "imag": _encode(array.imag)}
    if array.dtype.name in SHORT_TYPES:
        return {array.dtype.name: _encode(array.astype(float))}
    finite = np.isfinite(array)
    if finite.all():
        return array.tolist()
    items = array.astype(object)
    items[~finite] = [str(value) for value in array[~finite].tolist()]
    return items.tolist()


def _decode(item: Any) -> Any:
    if isinstance(item, list):
        return np.array(item, float)  # which reads "nan", "inf" and "-inf" too
    if "indptr" in item:
        parts = _decode(item["data"]), item["indices"], item["indptr"]
        matrix = sp.csr_array(parts, shape=tuple(item["shape"]))
        matrix.check_format()
        return matrix
    if "real" in item:
        array = _decode(item["real"]).astype(complex)
        array.imag = _decode(item["imag"])
        return array
    ((name, values),) = item.items()
    if name not in SHORT_TYPES:
        raise ValueError(f"unknown type {name!r}")
    return _decode(values).astype(name)
