"""Users' files mean the same, and are refused alike, to the command line and to the workflow."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from tests.study.cities import load_city, problem_of
from ticodm import api
from ticodm.cli import main
from ticodm.errors import InputError
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.models.registry import make_sampler
from ticodm.posterior.problem_format import problem_digest


def zones(ids=("007", "Môn", "x", "y"), east=0.0):
    features = [
        {
            "type": "Feature",
            "properties": {"zone": zone},
            "geometry": {"type": "Point", "coordinates": [east + k / 100, 52]},
        }
        for k, zone in enumerate(ids)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


CLEAN = {
    "origins": "zone,count\n007,1250\nMôn,40\n",
    "destinations": "zone,count\nx,1200\ny,90\n",
    "jobs": "zone,jobs\nx,2000\ny,0\n",
    "cells": "origin,destination,trips\nMôn,y,30\n",
    "cost": "origin,destination,cost\n007,x,0\n007,y,2\nMôn,x,3\nMôn,y,1\n",
    "zones": zones(),
}


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype={"zone": str, "origin": str})


def workbook(text):
    frame(text).to_excel(content := io.BytesIO(), index=False)
    return content.getvalue()


def archive(text):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as file:
        file.writestr("table.csv", text)
    return content.getvalue()


def rows_reversed(text):
    header, *rows = text.splitlines(keepends=True)
    return "".join([header, *rows[::-1]])


FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "semicolons": lambda text: text.replace(",", ";").replace("\n", "\r\n"),
    "tabs": lambda text: text.replace(",", "\t").replace("\n", "\r"),
    "workbook": workbook,
    "gzip": lambda text: gzip.compress(text.encode()),
    "zip": archive,
    "Parquet": lambda text: frame(text).to_parquet(),
    "no header": lambda text: text.partition("\n")[2],
    "upper-case header": lambda text: "\n".join([text.split()[0].upper(), *text.split()[1:]]),
    "title and footnote": lambda text: f"Commuting\n\n{text}\nSource: a census\n",
    "thousands": lambda text: text.replace("1250", '"1,250"').replace("0\n", "0.0\n"),
    "another order": rows_reversed,
}
BAD = {
    "unequal totals": ("destinations", "x,1200\ny,91\n", "1,290.*1,291.*balance"),
    "negative": ("origins", "007,1291\nMôn,-1\n", "origins.*line 2.*negative"),
    "fraction": ("destinations", "x,1199.5\ny,90.5\n", "destinations.*line 1.*whole"),
    "missing count": ("origins", "zone,count\n007,\nMôn,40\n", "origins.*line 2.*missing"),
    "repeated zone": ("jobs", "x,1\ny,2\nx,3\n", "jobs.*line 3.*repeated"),
    "zone with no jobs row": ("jobs", "x,1\nz,2\n", "not in (resources/)?jobs: y"),
    "cell over its margin": ("cells", "Môn,y,41\n", "cells.*origin Môn"),
    "no table": ("cells", "Môn,x,0\n007,y,0\n", "cells.*007"),
    "foreign cell": ("cells", "Môn,z,1\n", "cells but not in (resources/)?destinations: z"),
    "missing cost": ("cost", "007,x,0\n007,y,2\nMôn,x,3\n", "cost.*missing.*Môn to y"),
    "no route": ("cost", ",x,y\n007,inf,inf\nMôn,3,1\n", "cost.*007 has trips, but no route"),
    "lost zeros": ("cost", ",x,y\n7,0,2\nMôn,3,1\n", "cost.*leading zeros"),
    "zone with no shape": ("zones", zones(["007", "x", "y"]), "not in (resources/)?zones.*Môn"),
    "no CRS": ("zones", zones(east=540_000), "zones.*CRS"),
    "empty file": ("origins", "", "origins is empty"),
}


@pytest.fixture(autouse=True)
def clean_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TICODM_DATA", raising=False)
    write(CLEAN)


def write(files):
    for name, content in files.items():
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.fixture
def from_command(monkeypatch):
    class Reached(Exception):
        pass

    def stop(problem, *_, **__):
        raise Reached(problem)

    def read(*more, inputs=CLEAN):
        options = [word for name in inputs for word in (f"--{name}", name)]
        result = CliRunner().invoke(main, ["reconstruct", *options, *more, "--out", "run"])
        if isinstance(result.exception, Reached):
            return result.exception.args[0]
        assert result.exit_code == 2, result.exception
        raise InputError(result.stderr)

    monkeypatch.setattr(api, "sample_problem", stop)
    return read


def from_steps(keys=""):
    files = {name: Path(name).read_bytes() for name in CLEAN}
    return problem_of(load_city("".join(f"{name}: {name}\n" for name in CLEAN) + keys, files))


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_files_give_the_problem_of_clean_ones(form, from_command):
    clean = from_command()
    assert (clean.origins, clean.constraints.known[1, 1]) == (("007", "Môn"), 30)
    write({name: FORMS[form](text) for name, text in CLEAN.items() if name != "zones"})
    assert problem_digest(from_command()) == problem_digest(clean)
    assert problem_digest(from_steps()) == problem_digest(clean)


def test_columns_rounding_and_pairs_with_no_route_reach_the_workflow(from_command):
    write(
        {
            "origins": "fid,code,car,bus\n1,007,1249.7,1\n2,Môn,40.3,2\n",
            "jobs": "zone,a,b\nx,1,2000\ny,1,0.5\n",
            "cells": "left,right,trips\nx,Môn,40.2\n",
            "cost": "origin,destination,km,minutes\n007,x,9,1\n007,y,9,2\nMôn,x,9,3\n",
        }
    )
    columns = {"origins": "car", "jobs": "b", "cells.origin": "right", "cost": "minutes"}
    options = [f"--column={key}={name}" for key, name in columns.items()]
    given = from_command(*options, "--round", "--absent-costs=no-route")
    assert given.constraints.origin_totals.tolist() == [1250, 40]
    assert given.support.tolist() == [[True, True], [True, False]]
    built = from_steps(f"columns: {columns}\nround: true\nabsent_costs: no-route")
    assert problem_digest(built) == problem_digest(given)
    assert set(given.notes) <= set(built.notes)


ESTIMATES = {
    "origins": "zone,count\na,100.5\nb,40\nc,160\n",
    "destinations": "zone,count\na,90\nb,120\nc,110\n",
    "cost": ",a,b,c\na,1,2,6\nb,2,1,5\nc,6,5,1\n",
}
BESIDE_ESTIMATES = {
    "area": "zone\na\nb\n",
    "segments": "zone,car,walk\na,70,30\nb,25,15\nc,100,60\n",
    "coarse_flows": "origin,destination,trips\nw,w,110\nw,e,30\ne,w,90\ne,e,75\n",
    "groups": "zone,group\na,w\nb,w\nc,e\n",
}


@pytest.mark.parametrize(
    ("options", "keys"),
    [
        ("--open", "open: true"),
        ("--area area", "area: [a, b]\nsurroundings: true"),
        ("--segments segments", "segments: segments"),
        (
            "--coarse-flows coarse_flows --groups groups",
            "coarse_flows: coarse_flows\ngroups: groups",
        ),
    ],
    ids=["open", "surroundings", "segments", "coarse flows"],
)
def test_estimated_trip_ends_go_with_other_inputs_as_on_the_command_line(
    options, keys, from_command
):
    files = ESTIMATES | BESIDE_ESTIMATES
    write(files)
    expected = from_command("--ends-error=0.2", *options.split(), inputs=ESTIMATES)
    assert expected.observation(EstimatedEnds).error == 0.2
    text = "".join(f"{name}: {name}\n" for name in ESTIMATES) + f"ends_error: 0.2\n{keys}"
    city = load_city(text, files)
    assert problem_digest(problem_of(city)) == problem_digest(expected)
    for name, run in city.runs.items():
        assert make_sampler(run.model, problem_of(city, name))


@pytest.mark.parametrize("fault", BAD)
def test_a_bad_file_gets_the_same_refusal(fault, from_command):
    name, content, message = BAD[fault]
    write({name: content})
    for read in (from_command, from_steps):
        with pytest.raises(InputError, match=message):
            read()
