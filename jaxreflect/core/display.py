"""HTML for notebooks."""

import html


def html_table(rows: list[list[str]]) -> str:
    """Return a table whose first row and first column are headings, with all text escaped."""

    def line(row: list[str], heading: bool) -> str:
        tags = ["th" if heading or i == 0 else "td" for i in range(len(row))]
        return "".join(f"<{t}>{html.escape(text)}</{t}>" for t, text in zip(tags, row, strict=True))

    return (
        "<table>" + "".join(f"<tr>{line(r, i == 0)}</tr>" for i, r in enumerate(rows)) + "</table>"
    )
