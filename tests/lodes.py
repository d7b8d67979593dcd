"""A made-up state in the layout of the LODES manual, version 7.5. Its code has a leading zero."""

import geopandas as gpd
import pandas as pd
from shapely import box

TRACTS = ["09001010100", "09001010200", "09003050100"]
REGIONAL = ["09120010100", "09190010200", "09190050100"]  # the same tracts since 2022
WATER = "09001990000"
BLOCKS = [f"{tract}{group}001" for tract in TRACTS for group in (1, 2)]
ABROAD = "440010301001008"
# Home block, work block, jobs.
MAIN = [(h, w, 1 + 6 * i + j) for i, h in enumerate(BLOCKS) for j, w in enumerate(BLOCKS)]
AUX = [(ABROAD, BLOCKS[0], 50)]
AWAY = [(BLOCKS[2], ABROAD, 70)]  # which only the residence file counts
BY_TRACT = [[18, 26, 34], [66, 74, 82], [114, 122, 130]]

_SEGMENTS = [f"{kind}0{k}" for kind in "AEI" for k in (1, 2, 3)]
_TRAITS = [*_SEGMENTS[:6], *(f"NS{k:02}" for k in range(1, 21)), "R01", "T01", "D01", "S01", "S02"]


def write_state(folder, year=2019):
    """Write the files under the names that they are served by, and return their paths by role.

    From 2020 they are those of LODES 8, whose crosswalk and map are coded by planning region.
    """
    folder.mkdir(parents=True, exist_ok=True)
    frames = {
        "main": (f"od_main_JT00_{year}", _od(MAIN)),
        "aux": (f"od_aux_JT00_{year}", _od(AUX)),
        "rac": (f"rac_S000_JT00_{year}", _ends(MAIN + AWAY, "h_geocode")),
        "wac": (f"wac_S000_JT00_{year}", _ends(MAIN + AUX, "w_geocode")),
        "crosswalk": ("xwalk", _crosswalk(year > 2019)),
    }
    paths = {role: folder / f"ct_{name}.csv.gz" for role, (name, _) in frames.items()}
    for role, (_, frame) in frames.items():
        frame.assign(createdate=20211018).to_csv(paths[role], index=False)
    paths["zones"] = folder / f"cb_{2023 if year > 2019 else 2019}_09_tract_500k.zip"
    write_map(REGIONAL if year > 2019 else TRACTS, paths["zones"])
    return paths


def write_map(ids, path):
    zones(ids).to_file(path.with_suffix(".shp.zip"))
    path.with_suffix(".shp.zip").rename(path)


def zones(ids):
    shapes = [box(-73 + k / 50, 41.5, -73 + (k + 1) / 50, 41.52) for k in range(len(ids))]
    columns = {"STATEFP": "09", "TRACTCE": [zone[5:11] for zone in ids], "GEOID": ids}
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=4269)


def _od(rows):
    frame = pd.DataFrame(rows, columns=["h_geocode", "w_geocode", "S000"])
    return frame[["w_geocode", "h_geocode", "S000"]].assign(**{f"S{name}": 1 for name in _SEGMENTS})


def _ends(rows, end):
    frame = _od(rows).groupby(end, as_index=False)["S000"].sum().rename(columns={"S000": "C000"})
    return frame.assign(**{f"C{name}": 1 for name in _TRAITS})


def _crosswalk(is_regional):
    blocks = [*BLOCKS, f"{WATER}0001"]
    frame = pd.DataFrame({"tabblk2010": blocks, "st": "09", "ctyname": "Made-up County, CT"})
    codes = frame["tabblk2010"].str
    if is_regional:
        codes = (codes[:11].replace(TRACTS, REGIONAL) + codes[11:]).str
        frame = frame.rename(columns={"tabblk2010": "tabblk2020"})
    frame = frame.assign(cty=codes[:5], trct=codes[:11], bgrp=codes[:12], blklatdd=41.51)
    if not is_regional:
        frame.loc[1, "trct"] = "36119000100"  # a block that has since crossed the state line
    return frame.assign(blklondd=[-73 + k / 100 for k in range(len(blocks))])
