"""Problems from keywords, as `ticodm.reconstruct` takes them."""

from ticodm.inputs.declaration import Inputs
from ticodm.problem import build


def build_problem(**inputs):
    return build.build_problem(Inputs(**inputs))
