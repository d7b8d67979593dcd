site_name: ticodm
site_description: Whole-number origin-destination matrices, with honest uncertainty
use_directory_urls: false  # so that the site also opens from disk
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [tables.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start:
      - index.md
      - tutorial.md
      - your-data.md
      - accuracy.md
  - Guides:
      - open-areas.md
      - evidence.md
      - networks.md
      - counts.md
      - census-towns.md
      - validation.md
      - coarse-flows.md
      - segments.md
      - periods.md
      - other-trips.md
      - forecasts.md
      - own-city.md
      - python.md
      - cluster.md
  - Reference:
      - inputs.md
      - count-files.md
      - external-stations.md
      - outputs.md
      - exports.md
      - configuration.md
      - commands.md
      - api.md
      - glossary.md
  - Methods:
      - overdispersed.md
      - models.md
      - geography.md
      - replication.md
      - benchmarks.md
      - architecture.md
      - credits.md
