"""Advice that names only what the user's own call accepts."""

import string
from collections.abc import Iterable, Mapping

WIDER = "Or use float64 (`jax_enable_x64`)."
"""A result that is in float64 already leaves this sentence out of its message."""


def followable(sentences: Iterable[str], accepted: Iterable[str] | Mapping[str, str]) -> str:
    """The sentences in which every `{argument}` is `accepted`. A mapping gives its spelling."""
    spelled = accepted if isinstance(accepted, Mapping) else {name: name for name in accepted}

    def is_followable(sentence: str) -> bool:
        return all(part[1] in (None, *spelled) for part in string.Formatter().parse(sentence))

    return " ".join(s.format_map(spelled) for s in sentences if is_followable(s))
