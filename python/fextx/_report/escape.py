"""Text that stays text in LaTeX, in Markdown and in a spreadsheet."""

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


# Where a spreadsheet would start a formula. Many locales start a cell after a semicolon or a tab.
FORMULA_START = r'(^|[;\t\r\n])([\s"]*[-+=@])'
_NUMBER = re.compile(r"-|[-+]?[\d,.]+(e[-+]\d+)?[%*]*")
_SCIENTIFIC = re.compile(r"(?<![^\s(\[}$;,-])(\d\.\d+)e([-+])0*(\d+)(?!\w)")


def latex(text: str) -> str:
    escaped = re.sub(r"-(?=-)", "-{}", text.translate(_LATEX))
    return re.sub(r"(?m)^(\s*)\*", r"\1{*}", escaped)


def latex_cell(text: str) -> str:
    """As `latex`, with true minus signs, powers of ten, and raised stars that take no room."""
    escaped = re.sub(r"(?<![^\s(}])-(?=\d)", "$-$", latex(text))
    raised = re.sub(r"(?m)(?<=\d)(\*+) *$", r"\\rlap{\\textsuperscript{\1}}", escaped)
    return _SCIENTIFIC.sub(lambda m: rf"{m[1]}$\times10^{{{m[2].strip('+')}{m[3]}}}$", raised)


def spreadsheet(text: str) -> str:
    """With an apostrophe before whatever would run as a formula."""
    return text if _NUMBER.fullmatch(text) else re.sub(FORMULA_START, r"\1'\2", text)


def markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", text)


def markdown_paragraph(text: str) -> str:
    return _MARKDOWN_BLOCK.sub(r"\1\\\2", markdown(" ".join(text.split())))
