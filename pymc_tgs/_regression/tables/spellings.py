"""Text that spells one label in several ways."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_AROUND = re.compile(r"^[\s\u200b\ufeff]+|[\s\u200b\ufeff]+$")
# Punctuation between digits or as a sign tells levels apart: 1.5 and 15, A- and A.
_MEANINGFUL = re.compile(r"((?<=\d)\s*[^\w\s]\s*(?=\d)|^[-.](?=\d)|-$|[#*%]+$)")


def respelt(values: Any, known: Iterable = ()) -> np.ndarray:
    """Give one spelling to labels that differ only by surrounding spaces or Unicode form.

    It is that of a ``known`` level, if there is one.
    """
    codes, distinct = pd.factorize(np.asarray(values, object))
    exact = dict.fromkeys(known)
    labels = {_key(level): level for level in reversed(exact) if isinstance(level, str)}
    texts = [text for text in distinct if isinstance(text, str) and text not in exact]
    for tidy in sorted(unicodedata.normalize("NFC", _AROUND.sub("", text)) for text in texts):
        labels.setdefault(_key(tidy), tidy)
    changed = {text: labels[_key(text)] for text in texts}
    return pd.Index([changed.get(v, v) for v in distinct], object, tupleize_cols=False).to_numpy()[
        codes
    ]


def _key(text: str) -> str:
    return unicodedata.normalize("NFKC", _AROUND.sub("", text))


def refuse_lookalikes(column: pd.Series, levels: Iterable, what: str, known: Iterable = ()) -> None:
    """They may be one level or two. A categorical says which, and so do the ``known`` levels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    first = {_skeleton(level): level for level in known if isinstance(level, str)}
    found = [
        f"{first[key]!r} and {level!r}"
        for level in levels
        if isinstance(level, str) and (key := _skeleton(level))
        if first.setdefault(key, level) != level
    ]
    if found:
        raise ValueError(
            f"{what} has levels that differ only by case, inner spaces or punctuation: "
            f"{'; '.join(found[:5])}{'; ...' * (len(found) > 5)}. If they mean the same, spell "
            "them alike, as .str.lower() does. If not, convert it with .astype('category')."
        )


def _skeleton(level: str) -> str:
    parts = _MEANINGFUL.split(_key(level).casefold())
    return "".join(
        character
        for number, part in enumerate(parts)
        for character in part
        if unicodedata.category(character)[0] not in ("ZC" if number % 2 else "PZC")
    )
