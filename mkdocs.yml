site_name: pypsa-chp
site_description: Exact convex hull prices for PyPSA
theme:
  name: material
  font: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
markdown_extensions:
  - tables
  - pymdownx.superfences
nav:
  - Tutorial: index.md
  - Pricing rules: rules.md
  - Is a price unique?: uniqueness.md
  - Formulation: formulation.md
  - Features and limits: features.md
  - The schedule: schedule.md
  - Start-up costs and reserves: offers.md
  - Grids and outages: grids.md
  - Solved and edited networks: workflows.md
  - Long studies: rolling.md
  - Result format: results.md
  - Plots and reports: plots.md
  - Explaining a price: explain.md
  - The command: command.md
  - Input files: files.md
  - Measured figures: benchmarks.md
  - Architecture: architecture.md
  - API reference: api.md
