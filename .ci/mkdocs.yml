site_name: jaxpo
docs_dir: ../docs
site_dir: ../site
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
validation:
  links:
    anchors: warn
  nav:
    omitted_files: warn
nav:
  - index.md
  - method.md
  - data.md
  - studies.md
  - objectives.md
  - mandates.md
  - discrete.md
  - projects.md
  - matching.md
  - decisions.md
  - backtests.md
  - costs.md
  - sweeps.md
  - gpu.md
  - core.md
  - running.md
  - precision.md
  - migrating.md
  - benchmarks.md
  - architecture.md
  - solver.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            extensions: [reference.py]
            show_source: false
            show_bases: false
            show_root_heading: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
