"""Users' text on a terminal."""

import unicodedata

# Controls, surrogates, and line and paragraph separators.
_UNSAFE_CATEGORIES = frozenset({"Cc", "Cs", "Zl", "Zp"})
# These reorder the text after them, which could be the numbers of a table's row.
_DIRECTION_MARKS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def plain(text: str) -> str:
    """Spell out every character that a terminal would obey rather than show."""
    if text.isprintable():
        return text
    return "".join(
        character.encode("unicode_escape").decode()
        if unicodedata.category(character) in _UNSAFE_CATEGORIES or character in _DIRECTION_MARKS
        else character
        for character in text
    )


def display_width(text: str) -> int:
    """The terminal cells that `text` fills: two for a wide character, none for an accent."""
    if text.isascii():
        return len(text)
    return sum(
        2 if unicodedata.east_asian_width(character) in "WF" else 1
        for character in text
        if unicodedata.category(character) not in ("Mn", "Me", "Cf")
    )


def agreeing(count: int, singular: str, plural: str) -> str:
    """The count and the words that agree with it, as in "1 level has" and "2 levels have"."""
    return f"{count:,} {singular if count == 1 else plural}"
