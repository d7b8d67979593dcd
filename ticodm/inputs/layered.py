"""Reading an input that is given by period, class or purpose.

Its table is cut into parts by the columns that name those, or that are headed by their names. Each
part then goes to the input's usual reader. What the labels mean is left to `building/`.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.matrices import omx_names
from ticodm.files.provenance import OTHER_MATRICES, Provenance, omission, source_of
from ticodm.files.tabular import headings
from ticodm.files.tabular.pairs import open_pairs
from ticodm.files.tabular.parts import (
    Table,
    header_of,
    labels_of,
    split_rows,
    without_columns,
    without_grand_total,
)
from ticodm.files.tabular.sheet import Sheet, read_sheet
from ticodm.files.values import Counts
from ticodm.inputs.declaration import READERS
from ticodm.inputs.labelled import Layer, Layered, LayerNames, SegmentTotals
from ticodm.inputs.periods import means_all, named_layers
from ticodm.inputs.readers import COUNTS, SEGMENTS
from ticodm.support.vehicles import GOODS, vehicle_kind

# The headings of each kind of layer's column, as their words in order of the alphabet.
_HEADINGS = {
    "period": r"(name )?period( time)?|day of time|timeperiod|tod",
    "class": r"class( name| user| vehicle)?|segment",
    "purpose": r"(name )?purpose( trip)?",
}
_FIELDS = dict(zip(_HEADINGS, Layer._fields, strict=True))
_OF_COUNTS = (headings.COUNT | {"value"}) - {"all", "total"}  # words beside a name, as in AM_trips
_PAIRS = ("cells", "base")


class _Part(NamedTuple):
    """Some of a table, or a file of matrices, and the columns or the matrix to read from it."""

    table: Any
    choice: Choice


def read_layered(source: Any, choice: Choice, round: bool, names: LayerNames) -> Any:
    """An input as `Layered`, or as its usual typed value if it is not given in parts."""
    reader = READERS[choice.input]
    plain = choice._replace(others=())
    matrices = _omx_parts(source, plain, names)
    if matrices:
        return _read_parts(matrices, Provenance(str(source)), "a matrix for each period", round)
    table = _table(source, choice, round, names)
    unsplit = source if isinstance(table, pd.DataFrame) else table
    if not isinstance(table, Sheet | pd.DataFrame):
        return reader.read(unsplit, plain, round)
    provenance = Provenance(
        table.source if isinstance(table, Sheet) else source_of(source, choice.input)
    )
    columns = _layer_columns(table, choice, provenance.source)
    needed = _needed_columns(table, columns, choice, names)

    def read(by: Mapping[str, int]) -> Any:
        """The input, split by these columns and by any that are headed by a layer's name."""
        wide = _wide_columns(table, by, plain, names)
        if not (by or wide):
            return reader.read(unsplit, plain, round)
        return _read_table(table, by, wide, plain, provenance, round)

    if choice.input == "base":  # whose reader adds up the rows that other columns tell apart
        base = read(needed)
        if names.segments and "class" in columns.keys() - needed.keys():
            return _with_note(base, "its classes are not the segments, so they are added up")
        return base
    others = {
        kind: column
        for kind, column in columns.items()
        if kind not in needed and len(set(labels_of(table, column))) > 1
    }
    if reader is SEGMENTS and not ("period" in others and choice.value is None):
        others.pop("class", None)  # its own reader takes that column
    if not others:
        return read(needed)
    value = read(needed | others)
    if not _has_repeats(value, others):
        return read(needed)
    _check_declared(value, names)
    return value


def _has_repeats(value: Layered, kinds: Collection[str]) -> bool:
    """Whether a zone or a pair has several labels of these kinds, and not just one of its own."""
    seen: dict[Any, tuple[str, ...]] = {}
    for layer, part in value.parts.items():
        labels = tuple(getattr(layer, _FIELDS[kind]).casefold() for kind in kinds)
        items = part.ids if isinstance(part, Counts) else map(part.name, range(len(part.values)))
        if any(seen.setdefault(item, labels) != labels for item in items):
            return True
    return False


def _check_declared(value: Layered, names: LayerNames) -> None:
    """Refuse a table by period or by purpose, if the run has none."""
    source = value.provenance.source
    periods = list(dict.fromkeys(layer.period for layer in value.parts if layer.period))
    if periods and not names.periods:
        raise InputError(
            f"{source} has rows for the periods {list_some(periods)}. Give the hours of each, as "
            f"in --period {periods[0]}=07:00-10:00, or add up the rows."
        )
    purposes = list(dict.fromkeys(layer.purpose for layer in value.parts if layer.purpose))
    if purposes and not names.purposes:
        raise InputError(
            f"{source} has rows for the purposes {list_some(purposes)}, so it holds productions "
            "or attractions. Say when their trips are made with --time-of-day, or add up the rows."
        )


def _with_note(value: Any, finding: str) -> Any:
    """A typed value with one more note on its file."""
    note = f"{Path(value.provenance.source).name}: {finding}."
    if isinstance(value, Layered):
        return replace(value, whole=value.whole.extended(notes=[note]))
    return replace(value, provenance=value.provenance.extended(notes=[note]))


# Finding the layers


def _table(source: Any, choice: Choice, round: bool, names: LayerNames) -> Any:
    """A file as a sheet, or a user's object as a frame with any labels of layers in its columns.

    Anything else, such as a matrix in a model's format, is returned for its reader to take.
    """
    if isinstance(source, str | PathLike):
        if choice.input not in _PAIRS:
            return read_sheet(fspath(source))
        kind: Any = "amounts" if round or choice.input == "base" else "counts"
        return open_pairs(fspath(source), kind, choice._replace(others=()))
    table = source
    if isinstance(table, Mapping) and table and all(isinstance(key, tuple) for key in table):
        table = pd.Series(dict(table))
    if not isinstance(table, pd.Series | pd.DataFrame) or table.empty:
        return source
    frame = table.to_frame(table.name or "trips") if isinstance(table, pd.Series) else table
    ids = 2 if choice.input in _PAIRS else 1
    for level in reversed(range(frame.index.nlevels)):
        name = frame.index.names[level]
        if name is None and frame.index.nlevels > ids:
            name = _kind_by_labels(frame.index.unique(level), names)
        if any(_heads(str(name), kind, choice) for kind in _HEADINGS):
            levels = [name if k == level else old for k, old in enumerate(frame.index.names)]
            frame = frame.rename_axis(levels).reset_index(level, allow_duplicates=True)
    return frame


def _kind_by_labels(labels: pd.Index, names: LayerNames) -> str | None:
    """The kind of layer that all these labels name, or None."""
    for kind, known in (("period", names.periods), ("purpose", names.purposes)):
        if known and all(named_layers(str(label), known) is not None for label in labels):
            return kind
    return None


def _heads(heading: str, kind: str, choice: Choice) -> bool:
    """Whether this is the heading of the input's column of periods, classes or purposes."""
    named = choice.named(kind)
    if named is not None:
        return heading.casefold() == named.casefold()
    taken = (choice.value, choice.zone, choice.origin, choice.destination)
    if kind not in READERS[choice.input].parts or heading in taken:
        return False
    words = " ".join(sorted(headings.words(heading)))
    is_mode = (kind, words) == ("class", "mode") and READERS[choice.input] is SEGMENTS
    return is_mode or bool(re.fullmatch(_HEADINGS[kind], words))


def _layer_columns(table: Table, choice: Choice, source: str) -> dict[str, int]:
    """The position of the column of each kind of layer that the table has."""
    header = header_of(table)
    columns = {}
    for kind in _HEADINGS:
        matches = [k for k, heading in enumerate(header) if _heads(heading, kind, choice)]
        if not matches and choice.named(kind) is not None:
            raise InputError(
                f"{source} has no column named {choice.named(kind)!r}. "
                f"Its headings are: {list_some(header, 12) or 'none'}."
            )
        if matches:
            columns[kind] = min(matches, key=lambda k: header[k].casefold() != kind)
    return columns


def _needed_columns(
    table: Table, columns: Mapping[str, int], choice: Choice, names: LayerNames
) -> dict[str, int]:
    """The columns of layers by which the table is split, even if it could be read without."""
    needed = {"period": bool(names.periods), "purpose": bool(names.purposes)}
    if "class" not in columns:
        needed["class"] = False
    elif choice.input == "base":
        labels = set(labels_of(table, columns["class"]))
        are_known = all(named_layers(label, names.segments) is not None for label in labels)
        has_goods = any(vehicle_kind(label) in GOODS for label in labels)
        needed["class"] = are_known if names.segments else names.base_gives_ends and has_goods
    elif READERS[choice.input] is SEGMENTS:  # whose own reader takes a list of segments to keep
        is_timed = "period" in columns or _wide_columns(table, columns, choice, names)
        needed["class"] = bool(names.periods and is_timed and choice.value is None)
    else:
        needed["class"] = choice.named("class") is not None
    return {kind: column for kind, column in columns.items() if needed[kind]}


def _wide_columns(
    table: Table, by: Mapping[str, int], choice: Choice, names: LayerNames
) -> dict[int, Layer]:
    """The layer of each column that is headed by a period or a purpose, or that is their total."""
    kind, known = ("period", names.periods)
    if names.purposes and "purpose" in READERS[choice.input].parts:
        kind, known = ("purpose", names.purposes)
    has_own_columns = READERS[choice.input] is SEGMENTS and "class" not in by
    if kind in by or choice.value is not None or has_own_columns:
        return {}
    labels = _labels_in_headings(header_of(table), known)
    if labels and choice.input in _PAIRS:  # the columns of a matrix may be zones of those names
        zones = {*labels_of(table, 0), *(() if isinstance(table, Sheet) else map(str, table.index))}
        if all(label in zones for label in labels.values()):
            return {}
    return {k: Layer(**{kind: label}) for k, label in labels.items()}


def _labels_in_headings(header: Sequence[str], known: Sequence[str]) -> dict[int, str]:
    """The label of each heading that names some of the `known`, and beside those of any total."""
    labels: dict[int, str] = {}
    for k, heading in enumerate(header):
        words = [word for word in re.split("[ _]", heading) if word.casefold() not in _OF_COUNTS]
        for label in filter(None, (heading, " ".join(words))):
            if named_layers(label, known) is not None:
                labels.setdefault(k, label)
    folded = {name.casefold() for name in known}
    has_part = any(label.casefold() in folded or not means_all(label) for label in labels.values())
    return labels if has_part else {}


def _omx_parts(source: Any, choice: Choice, names: LayerNames) -> dict[Layer, _Part]:
    """A part for each matrix of an OMX file that is named after a period, or none."""
    is_file = isinstance(source, str | PathLike) and Path(source).is_file()
    if not (is_file and names.periods and choice.input in _PAIRS and choice.value is None):
        return {}
    matrices = omx_names(source)
    labels = _labels_in_headings(matrices, names.periods)
    _check_distinct([matrices[k] for k in labels], list(labels.values()), str(source))
    return {
        Layer(label): _Part(source, choice._replace(value=matrices[k]))
        for k, label in labels.items()
    }


def _check_distinct(header: Sequence[str], labels: Sequence[Any], source: str) -> None:
    """Refuse two columns or matrices, with these headings, that have the same label."""
    folded = [str(label).casefold() for label in labels]
    twins = [name for name, label in zip(header, folded, strict=True) if folded.count(label) > 1]
    if twins:
        raise InputError(f"{source} has the same trips twice, as {list_some(twins)}. Keep one.")


# Reading the parts


def _read_table(
    table: Table,
    by: Mapping[str, int],
    wide: Mapping[int, Layer],
    choice: Choice,
    provenance: Provenance,
    round: bool,
) -> Layered:
    """A table in parts: by the labels in some columns, and then by any `wide` columns."""
    header = header_of(table)
    _check_distinct([header[k] for k in wide], list(wide.values()), provenance.source)
    if not wide:
        table, total = without_grand_total(table)
        provenance = provenance.extended(omissions=[omission("totals", [total])] if total else [])
    parts = {}
    for column, layer in wide.items() or [(None, Layer())]:
        others = [k for k in wide if k != column]
        places = [k - sum(other < k for other in others) for k in by.values()]
        value = choice if column is None else choice._replace(value=header[column])
        for labels, rows in split_rows(without_columns(table, others), places).items():
            fields = dict(zip((_FIELDS[kind] for kind in by), labels, strict=True))
            parts[layer._replace(**fields)] = _Part(rows, value)
    ways = [f'the {kind} from "{header[k]}"' for kind, k in by.items()]
    if wide:
        ways.append("one in each column of counts")
    provenance = replace(provenance, columns=tuple(header[k] for k in (*by.values(), *wide)))
    return _read_parts(parts, provenance, " and ".join(ways), round, has_classes="class" in by)


def _read_parts(
    parts: Mapping[Layer, _Part],
    whole: Provenance,
    how: str,
    round: bool,
    *,
    has_classes: bool = False,
) -> Layered:
    """Each part by the input's own reader. `how` says in words what tells them apart."""
    choice = next(iter(parts.values())).choice
    reader = READERS[choice.input]
    read: Callable[..., Any] = (COUNTS if reader is SEGMENTS and has_classes else reader).read
    values = {layer: read(part.table, part.choice, round) for layer, part in parts.items()}
    _check_read_alike(values, parts, whole.source)
    chosen = list(dict.fromkeys(filter(None, (part.choice.value for part in parts.values()))))
    typed: dict[Layer, Any] = {}
    for layer, value in values.items():
        typed |= _by_segment(layer, _beside_others(value, parts[layer].choice.value, chosen))
    note = f"{Path(whole.source).name} is read in {len(values):,} parts, with {how}."
    return Layered(whole.extended(notes=[note]), typed)


def _check_read_alike(
    values: Mapping[Layer, Any], parts: Mapping[Layer, _Part], source: str
) -> None:
    """Refuse parts in which a column was put to different uses, as each was judged alone."""
    uses: dict[str, set[object]] = {}
    for layer, value in values.items():
        columns = [name for name in value.provenance.columns if name != parts[layer].choice.value]
        if isinstance(value, SegmentTotals):  # in a long table, a period may lack some segments
            aside = [name for omitted in value.provenance.omissions for name in omitted.names]
            for name in (*columns, *aside):
                uses.setdefault(name, set()).add(name in value.frame)
        else:
            uses.setdefault("", set()).add(tuple(columns))
    if any(len(ways) > 1 for ways in uses.values()):
        option = next(iter(parts.values())).choice.option()
        raise InputError(
            f"{source}: its parts could be read from different columns. Head the columns plainly, "
            f"or name them, as with {option}."
        )


def _beside_others(value: Any, name: str | None, chosen: Sequence[str]) -> Any:
    """A part that was read from the column or matrix `name`, whose account has all the `chosen`."""
    if name is None:
        return value
    omissions = []
    for omitted in value.provenance.omissions:
        if omitted.what == OTHER_MATRICES:
            omitted = omission(
                omitted.what, (other for other in omitted.names if other not in chosen)
            )
        if omitted.what != OTHER_MATRICES or omitted.named:
            omissions.append(omitted)
    quoted = list_some((f'"{other}"' for other in chosen), 12)
    remarks = tuple(
        replace(remark, text=remark.text.replace(f'"{name}"', quoted))
        for remark in value.provenance.remarks
    )
    provenance = replace(value.provenance, omissions=tuple(omissions), remarks=remarks)
    return replace(value, provenance=provenance)


def _by_segment(layer: Layer, value: Any) -> dict[Layer, Any]:
    """A part by its layer. Totals by segment are a part for each, and the first has the account."""
    if not isinstance(value, SegmentTotals):
        return {layer: value}
    provenance = value.provenance
    parts = {}
    for name, counts in value.frame.items():
        parts[layer._replace(segment=name)] = Counts(
            provenance, counts.index, counts.to_numpy(float)
        )
        provenance = Provenance(provenance.source, read=0)
    return parts
