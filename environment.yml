# The environment that `make` builds, for conda users. From the root of the checkout:
#   conda env create -f environment.yml && conda activate ticodm
name: ticodm
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint requirements.txt
      - --editable .[dev]
