site_name: onebit_torch
docs_dir: build/pages  # `make docs` gathers the README, docs/ and examples/ here
site_dir: build/site
theme: {name: readthedocs, highlightjs: false}
validation: {anchors: warn, unrecognized_links: warn}
nav:
  - README.md
  - docs/matrix.md
  - docs/schemes.md
  - docs/estimators.md
  - docs/wide.md
  - docs/defaults.md
  - docs/solvers.md
  - docs/distributed.md
  - docs/memory.md
  - docs/command.md
  - docs/formats.md
  - docs/paper.md
  - docs/benchmarks.md
  - docs/benchmarks_streams.md
  - docs/benchmarks_training.md
  - docs/architecture.md
  - docs/reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            heading_level: 3
            docstring_options: {warnings: false}
extra_css: [docs/tables.css]
