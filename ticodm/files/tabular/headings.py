"""What the words in a column heading say about the column."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal, TypeAlias

End: TypeAlias = Literal["origin", "destination"]
OTHER_END: dict[End, End] = {"origin": "destination", "destination": "origin"}


def _words(text: str) -> frozenset[str]:
    """The set of words in a text, parted by spaces."""
    return frozenset(text.split())


# The vocabulary of headings, in the lower-case words that `words` gives.
ORIGIN = _words("origin origins orig o from source src home h residence residing residential")
DESTINATION = _words("destination destinations dest d to target dst work w workplace")
CODE = _words("id ids code codes cd mnemonic geocode geoid fips")
NAME = _words("name names nm label")
ZONE = _words("zone zones area areas geography tract taz oa lsoa msoa lad ltla district region")
COUNT = _words(
    "count counts trips trip flow flows n total all volume vol demand commuters people persons "
    "workers jobs employment passengers journeys anzahl fahrten pendler flux viajes aantal"
)
COST = _words(
    "cost costs distance dist time times minutes min mins seconds sec secs hours km kilometres "
    "kilometers metres meters miles length duration impedance fare tt traveltime skim zeit "
    "reisezeit distanz entfernung duree tiempo distancia afstand reistijd"
)
# The plainest headings of a column of values, whether trips or costs.
VALUE = _words(
    "value values count counts trips flow flows commuters people persons workers jobs employment "
    "total n cost costs distance time minutes km"
)
# What a column of numbers may hold that is never trips or their cost.
ATTRIBUTE = _words(
    "year date lat latitude lon long lng longitude x y easting northing shape area hectares "
    "density share percent pct rate rank flag flags createdate mean median average income rent "
    "price age cars floorspace speed transfers"
)
OVERALL = ("obs_value", "s000", "all categories", "all persons")  # Nomis, LODES, Census 2011
_MAY_BE_TRIPS = _words("cars mean median average transfers rate")
_MORE_ZONES = _words(
    "zona zonas zon zn maz node station stop centroid county cty block bg bgrp geo sa municipality "
    "commune gemeinde bezirk kreis zelle gemeente kommune kommun municipio comune loc location"
)
_MORE_CODES = _words("no nr num number key idx")
_FILLER = _words("of place usual currently in index unnamed od row rows labels i j")
_TOTAL = re.compile(
    r"(?:(?:grand|column|row|col)[ _])?(?:totals?|sum)\W*|all(?: zones| areas)?|total \(.*\)",
    re.IGNORECASE,
)
_CAMEL = re.compile("(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_ROW_NUMBER = re.compile(
    r"(ogc_|ogr_|orig_|target_|join_)?(fid|oid|objectid|object_id)(_\d*)*|gid|cat|pk|pkuid|mi_prinx"
    r"|feature_?id|cartodb_id|_?row[ _.]?(id|n|no|num|number)?_?|rec_?no|unnamed: 0|field_?1"
    r"|(the )?index|level_0|\.\.\.1|#|s\.? ?no\.?|lfd\.? ?nr\.?",
    re.IGNORECASE,
)

# Each end of a trip in the languages of the larger publishers, without accents. A word that ends
# in * may go on, as Wohn does in Wohnort and Wohngemeinde.
_END_WORDS: dict[End, str] = {
    "origin": (
        "o h i p orig* ori org orgn from frm fr source src start* begin depart* "
        "home homes hh res resid* live lives living ur pur sa2ur prod production* "
        "board* pickup pu entry input wohn* wo quell* von herkunft* domicil* "
        "woon* herkomst* van vertrek bosted* bostad* bopael* bokommune fra fran "
        "asuin* lahto* desde partenza partida moradia zamieszkania skad откуда "
        "отправлен* жительств* 出发 出發 出発 起点 起點 居住 常住 発地 출발 거주 기점"
    ),
    "destination": (
        "d w j dest* des dst dstn to target end arriv* work works workplace* "
        "worksite* wrk wp pow job employer attr attraction* alight* dropoff do "
        "exit near arbeit* ao ziel* nach travail dclt trabaj* trabalh* lavoro "
        "werk* bestemming* naar aankomst arbeid* arbets* arbejd* til till "
        "tyopaik* hacia hasta llegada pracy dokad cel куда назначен* прибыт* "
        "работ* 到达 到達 到着 终点 終點 目的 工作 従業 勤務 着地 도착 근무 직장 종점"
    ),
}
# Quantities that are counted at one end, in the same notation.
_COUNTED_AT: dict[End, str] = {
    "origin": "out outflow* outgoing outbound outcommut* sent leaving pop population households "
    "inhabitants einwohner* auspendler* habitant* inwoner* actifs generat* rac",
    "destination": "inflow* incoming inbound incommut* received jobs employment employees emp "
    "attract* einpendler* emploi* empleo* banen addetti wac",
}


def _pattern(text: str) -> re.Pattern[str]:
    """A pattern for any of these words.

    `*` is any ending, and a CJK word matches inside another.
    """
    stems = [word.replace("*", ".*") if word < "\u2e80" else f".*{word}.*" for word in text.split()]
    return re.compile(unicodedata.normalize("NFC", "|".join(stems)))


_ENDS = {end: _pattern(text) for end, text in _END_WORDS.items()}
_COUNTED = {end: _pattern(text) for end, text in _COUNTED_AT.items()}
_LABELS = CODE | NAME | ZONE | _MORE_ZONES | _MORE_CODES
# The words that a compound heading joins to a label, as in ozone and zoneid.
_MARKERS = ORIGIN | DESTINATION | ZONE | _words("pu do start end res i j von nach")


def words(heading: str) -> set[str]:
    """The lower-case words of a heading: `MSOA11CD` gives msoa and cd, `fromZone` two words."""
    return set(_split(heading))


@lru_cache(maxsize=1024)
def _split(heading: str) -> tuple[str, ...]:
    """The words in order, without accents, and with a compound such as `ozone` taken apart."""
    if not heading.isascii():
        bare = re.sub("(?<=[A-Za-z])[\u0300-\u036f]+", "", unicodedata.normalize("NFD", heading))
        heading = unicodedata.normalize("NFC", bare).replace("æ", "ae")
    tokens = re.findall(r"[^\W\d_]+", _CAMEL.sub(" ", heading).lower())
    return tuple(part for word in tokens for part in _parts(word))


def _parts(word: str) -> tuple[str, ...]:
    """A compound word's parts, as `ozoneid` gives o, zone and id; any other word alone."""
    if word in _LABELS or _ROW_NUMBER.fullmatch(word) or len(word) > 20:
        return (word,)
    for k in range(1, len(word)):
        first = word[:k]
        second = word[k:]
        for marker, label in ((first, second), (second, first)):
            if (
                marker in _MARKERS
                and label in _LABELS
                and (len(label) > 2 or label == "id" or marker in ZONE)
            ):
                return first, second
        if first in _MARKERS and second.startswith(("zone", "taz")) and len(_parts(second)) > 1:
            return first, *_parts(second)
    return (word,)


def ends_named(heading: str) -> list[tuple[End, str]]:
    """Each word of a heading that names an end of a trip, with that end, in order."""
    tokens = [word for word in _split(heading) if word != "residents"]
    marks = [(end, word) for word in tokens for end in _ENDS if _ENDS[end].fullmatch(word)]
    # "To" in "distance to work" and "do" in "local do domicilio" give way to a longer word.
    return [mark for mark in marks if len(mark[1]) > 2 or not mark[1].isascii()] or marks


def end_of(heading: str) -> End | None:
    """The one end of a trip that a heading names, or None if it names neither or both."""
    ends = {end for end, _ in ends_named(heading)}
    return ends.pop() if len(ends) == 1 else None


def axis_end(heading: str) -> End | None:
    """The end that a heading over a matrix names. "Distance to work" is a title, and names none."""
    label = heading.partition(":")[0]
    is_plain = {word for _, word in ends_named(label)} <= _words("from to home work von nach do")
    is_title = words(label) & (COUNT | COST) or (is_plain and other_words(label))
    return None if is_title else end_of(label)


def other_words(heading: str) -> set[str]:
    """The words that speak neither of an end nor of zones and their ids."""
    return words(heading) - {word for _, word in ends_named(heading)} - _LABELS - _FILLER


def counted_at(heading: str) -> End | None:
    """The end at which a column counts: residents at the origin, jobs at the destination."""
    tokens = words(heading)
    if tokens & {"residents", "resident"}:
        return "origin"
    end = end_of(heading)
    if end:
        return end
    ends = {end for end in _COUNTED for word in tokens if _COUNTED[end].fullmatch(word)}
    if not ends and "in" in tokens and tokens - {"in"} <= COUNT:
        return "destination"
    return ends.pop() if len(ends) == 1 else None


def names_zones(heading: str) -> bool:
    """Whether the heading is made only of words that introduce a column of zones."""
    tokens = words(heading)
    telling = ORIGIN | DESTINATION | CODE | NAME | ZONE | _FILLER
    # A single letter is as likely to be a zone's id.
    return any(len(word) > 1 for word in tokens) and tokens <= telling


def speaks_of_zones(heading: str) -> bool:
    """Whether a heading names a kind of zone, and no quantity."""
    tokens = words(heading)
    return bool(tokens & (ZONE | _MORE_ZONES)) and not other_words(heading)


def is_row_number(heading: str) -> bool:
    """Whether this is how a GIS, a database or a data frame heads the numbers of its rows."""
    return bool(_ROW_NUMBER.fullmatch(heading))


def is_total(label: str) -> bool:
    """Whether a row or column label marks a total."""
    return not label[-1:].isdigit() and bool(_TOTAL.fullmatch(label))


def is_no_count(heading: str) -> bool:
    """Whether a heading clearly says that its numbers are not trips or people."""
    tokens = words(heading)
    is_measure = tokens & ((ATTRIBUTE - _MAY_BE_TRIPS) | COST) and not tokens & (COUNT - {"trip"})
    return bool(is_measure) or is_label(heading)


def is_no_cost(heading: str) -> bool:
    """Whether a heading clearly says that its numbers are not the cost of a trip."""
    tokens = words(heading)
    is_other = tokens & ((ATTRIBUTE - _MAY_BE_TRIPS - {"price"}) | COUNT) and not tokens & COST
    return bool(is_other) or is_label(heading)


def is_label(heading: str) -> bool:
    """Whether a heading is that of ids, of zones or of row numbers."""
    return bool(words(heading) & CODE) or is_row_number(heading) or speaks_of_zones(heading)


def is_year(text: str) -> bool:
    return bool(re.fullmatch(r"(19|20)\d\d", text))
