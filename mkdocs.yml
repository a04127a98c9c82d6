site_name: pypsa-chp
site_description: Exact convex hull prices for PyPSA
theme:
  name: material
  font: false
  features:
    - navigation.tabs
    - navigation.footer
    - content.code.copy
extra_css:
  - css/manual.css
hooks:
  - docs/tools/mathml.py
exclude_docs: tools/
validation:
  anchors: warn
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      include_source: true
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
nav:
  - Getting started:
      - index.md
      - installation.md
      - tutorial.md
      - citing.md
  - User guide:
      - Prices:
          - rules.md
          - uniqueness.md
          - explain.md
          - plots.md
      - Markets:
          - features.md
          - offers.md
          - grids.md
          - books.md
          - files.md
      - Runs:
          - schedule.md
          - workflows.md
          - rolling.md
          - command.md
      - versions.md
      - troubleshooting.md
  - Examples:
      - examples/index.md
      - examples/first-prices.ipynb
      - examples/rules-compared.ipynb
      - examples/nodal-day.ipynb
      - examples/rolled-study.ipynb
      - examples/reserves.ipynb
  - Reference:
      - api.md
      - results.md
      - formulation.md
      - benchmarks.md
  - Development:
      - contributing.md
      - architecture.md
