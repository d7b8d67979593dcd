"""Reading the tables of a report, with no browser."""

import html
import re


def table_rows(page, table_id):
    """The text of each cell in the body of a table, by the first cell of its row."""
    body = re.search(f'<table id="{table_id}".*?<tbody>(.*?)</tbody>', page, re.DOTALL)[1]
    rows = (re.findall("<td.*?>(.*?)</td>", row, re.DOTALL) for row in body.split("</tr>")[:-1])
    texts = ([html.unescape(re.sub("<.*?>", "", cell)) for cell in row] for row in rows)
    return {first: rest for first, *rest in texts}
