"""Text that stays text in LaTeX and in Markdown."""

import re

_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "#$%&_{}"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",
        # After the end of a row, these would be read as its options.
        "[": "{[}",
        "]": "{]}",
    }
)
_MARKDOWN = re.compile(r"[\\`*_\[\]<>|~$&^@]")
# What would begin a heading, a list or a rule.
_MARKDOWN_BLOCK = re.compile(r"^(\d*)([-+#=:.)])(?=[-#=:\s]|$)")


def latex(text: str) -> str:
    escaped = re.sub(r"-(?=-)", "-{}", text.translate(_LATEX))
    return re.sub(r"(?m)^(\s*)\*", r"\1{*}", escaped)


def latex_cell(text: str) -> str:
    """As `latex`, with true minus signs and raised stars."""
    escaped = re.sub(r"(?<![^\s(}])-(?=\d)", "$-$", latex(text))
    return re.sub(r"(?m)(?<=\d)(\*+) *$", r"\\textsuperscript{\1}", escaped)


def markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", text)


def markdown_paragraph(text: str) -> str:
    return _MARKDOWN_BLOCK.sub(r"\1\\\2", markdown(" ".join(text.split())))
