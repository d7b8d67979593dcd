"""Record what the cases give, in numbers.npz and messages.json.

    python -m tests.recorded.record [CASE ...]

The files were first written by commit 94da898. Record a case again only when its result is meant
to change, and say why in the commit. The cases that are not named keep their records.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tests.recorded.cases import NAMES, RUNS, Runner

NUMBERS, MESSAGES = (Path(__file__).with_name(name) for name in ("numbers.npz", "messages.json"))
MOST_ZONES = 50  # of a larger table, only an even sample of the rows is kept
SAMPLED_ROWS = 3


def has_links(result):
    return (result.folder / "links.csv").exists()


def expected_flows(result):
    table = result.mean()
    if len(table) > MOST_ZONES:
        found = {"diagonal": np.diag(table)}
        table = table.iloc[np.linspace(0, len(table) - 1, SAMPLED_ROWS).astype(int)]
    else:
        found = {"destinations": table.columns}
    found |= {"origins": table.index, "table": table}
    found |= {f"segment {each}": result.segment(each).mean() for each in result.segments}
    if has_links(result):
        links = result.links()
        found["links"] = links["link_id"] + ": " + links["from_node"] + ">" + links["to_node"]
        found["link flows"] = links["mean"]
    return found


def changes(result):
    found, columns = {}, ["mean", "lower", "upper"] if result.draws else ["mean"]
    for of in ("flows", "links") if has_links(result) else ("flows",):
        change = result.change(of)
        found |= {f"change of {of}": change[columns], f"{of} before": change["before"]}
    for figure, change in result.change("totals").iterrows():
        found[f"change of {figure}"] = change[[*columns, "before"]]
    return found


def numbers(name, result):
    """A case's results by name: arrays of floats, and the labels of their rows."""
    found = {} if result.draws else expected_flows(result)
    if name not in RUNS:
        found |= changes(result)
    arrays = {key: np.asarray(values) for key, values in found.items()}
    return {
        key: values.astype(np.float32 if values.dtype.kind in "fiu" else str)
        for key, values in arrays.items()
    }


def messages(outcome):
    """With draws only the notes are kept, since the warnings quote diagnostics of the draws."""
    summary = outcome.result.summary
    if outcome.result.draws:
        return {"notes": summary["notes"]}
    return {"notes": summary["notes"], "warnings": summary["warnings"], "raised": outcome.raised}


def recorded_numbers():
    by_case = {}
    with np.load(NUMBERS) as file:
        for key, values in file.items():
            name, quantity = key.split("/")
            by_case.setdefault(name, {})[quantity] = values
    return by_case


def recorded_messages():
    return json.loads(MESSAGES.read_text("utf-8"))


def record(names):
    arrays, texts = (recorded_numbers(), recorded_messages()) if names else ({}, {})
    with TemporaryDirectory() as folder:
        runner = Runner(Path(folder))
        for name in names or NAMES:
            outcome = runner.run(name)
            arrays[name], texts[name] = numbers(name, outcome.result), messages(outcome)
    flat = {f"{name}/{key}": values for name in NAMES for key, values in arrays[name].items()}
    np.savez_compressed(NUMBERS, **flat)
    text = json.dumps({name: texts[name] for name in NAMES}, indent=1, ensure_ascii=False)
    MESSAGES.write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    record(sys.argv[1:])
