"""How a formula spells a column's name. A formula is code, so a name from a file enters one only through `term`."""

import re

#: A name in backticks. A backtick within it is doubled, and no other character is special.
QUOTED = r"`(?:[^`]|``)*+`"
#: A string as Python reads it.
STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""


def term(name: str, *, bare_dots: bool = False) -> str:
    """A column as a formula names it, whatever its characters. With `bare_dots`, Dose.mg goes unquoted, as in R."""
    name = str(name)
    words = name.split(".") if bare_dots else [name]
    is_plain = all(word.isidentifier() and re.fullmatch(r"\w+", word) for word in words)
    return name if is_plain else "`" + name.replace("`", "``") + "`"


def unquoted(text: str) -> str:
    """The name that `term` spells so."""
    return text[1:-1].replace("``", "`") if re.fullmatch(QUOTED, text) else text
