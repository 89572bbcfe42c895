"""A table with a header and notes, as text or HTML."""

import dataclasses
import html
import textwrap


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """The first of `rows` holds the column titles. The first and last columns are text."""

    title: str
    facts: list[tuple[str, str]]
    rows: list[list[str]]
    notes: list[str]

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        table = [_aligned(row, widths) for row in self.rows]
        label_width = max(len(label) for label, _ in self.facts)
        facts = [f"{label:<{label_width}}  {value}" for label, value in self.facts]
        width = max(map(len, [*table, *facts, self.title]))
        lines = [self.title, "=" * width, *facts, "-" * width, table[0], "-" * width, *table[1:]]
        lines.append("=" * width)
        for note in self.notes:
            lines += textwrap.wrap(note, max(width, 72), subsequent_indent="  ")
        return "\n".join(lines)

    __repr__ = __str__

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def _repr_html_(self) -> str:
        def row(cells: list[str] | tuple[str, ...], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        facts = "".join(row(fact, "td") for fact in self.facts)
        body = "".join(row(cells, "td") for cells in self.rows[1:])
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<div><table><caption>{html.escape(self.title)}</caption>{facts}</table>"
            f"<table><thead>{row(self.rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
            f"{notes}</div>"
        )


def _aligned(cells: list[str], widths: list[int]) -> str:
    middle = (cell.rjust(width) for cell, width in zip(cells[1:-1], widths[1:-1], strict=True))
    return "  ".join([cells[0].ljust(widths[0]), *middle, cells[-1]]).rstrip()
