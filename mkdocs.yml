site_name: scalestat
site_description: Regressions with fixed effects, honest errors and partial effects, at any size
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
not_in_nav: calibration/*
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            filters: ["!^_"]
nav:
  - index.md
  - install.md
  - tutorial.md
  - python.md
  - Models:
      - spec.md
      - formulas.md
      - data.md
      - errors.md
      - effects.md
      - panels.md
      - short-panels.md
      - did.md
      - instruments.md
      - sets.md
      - many-models.md
  - Results:
      - outputs.md
      - tables.md
      - saved-model.md
  - Running:
      - commands.md
      - automation.md
      - memory.md
      - tensorflow.md
      - spark.md
  - Background:
      - coming-from.md
      - methods.md
      - calibration.md
      - benchmarks.md
      - limits.md
      - architecture.md
