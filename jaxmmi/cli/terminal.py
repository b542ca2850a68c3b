"""Tables on standard output."""

import rich.box
import rich.console
import rich.table
from rich.text import Text

from jaxmmi.recipe.reports.tables import Table, printable


def print_table(table: Table) -> None:
    """Print a table. Cells are never read as markup, and are folded rather than cut short."""
    grid = rich.table.Table(
        box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True
    )
    for column, heading in enumerate(table.headings):
        grid.add_column(Text(heading), justify="right" if column else "left", overflow="fold")
    for row in table.rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    rich.console.Console().print(grid)
