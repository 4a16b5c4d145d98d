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


class TextIndex:
    """An index of known texts, which finds one as it is spelt or else by its canonical form."""

    def __init__(self, known: list[str]) -> None:
        self._exact = {text: place for place, text in enumerate(known)}
        self._canonical: dict[str, int] | None = None

    def find(self, text: str) -> int | None:
        """Return the position of the text among the known ones, or None."""
        if text in self._exact:
            return self._exact[text]
        if self._canonical is None:
            # Reversed, so that the first of several spellings wins.
            pairs = reversed(self._exact.items())
            self._canonical = {canonical(known): place for known, place in pairs}
        return self._canonical.get(canonical(text))
