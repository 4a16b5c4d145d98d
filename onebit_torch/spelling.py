"""One spelling for a category or an id that files write in several ways."""

import re
import unicodedata

_WHOLE_NUMBER = re.compile(r"([-+]?\d+)[.,]0{1,2}")  # three zeros could be a thousand
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff\u00ad"))


def canonical(text: str) -> str:
    """Return the text with plain single spaces, composed accents, and 2 in place of 2.0."""
    text = " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else text


class Places:
    """Finds a text among known ones: as it is spelt, or failing that by its canonical form."""

    def __init__(self, known: list[str]) -> None:
        self._exact = {text: place for place, text in enumerate(known)}
        self._canonical: dict[str, int] | None = None

    def find(self, text: str) -> int | None:
        if text in self._exact:
            return self._exact[text]
        if self._canonical is None:
            self._canonical = {canonical(own): k for own, k in reversed(self._exact.items())}
        return self._canonical.get(canonical(text))
