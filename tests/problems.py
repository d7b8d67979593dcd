"""Problems from keywords, as `ticodm.reconstruct` takes them."""

from ticodm.building import build
from ticodm.inputs.declaration import Inputs


def build_problem(**inputs):
    return build.build_problem(Inputs(**inputs))
