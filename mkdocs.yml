site_name: cgjax
site_description: Conjugate gradients for JAX
strict: true
exclude_docs: |
  tools/*.py
  __pycache__/
hooks: [docs/tools/pages.py]
watch: [README.md, cgjax, notebooks]
extra_css: [tools/style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      primary: teal
      toggle: { icon: material/weather-night, name: Dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal
      toggle: { icon: material/weather-sunny, name: Light }

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search: { separator: '[\s\-.,:=()"]+' }
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/reference.py]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
            filters: ["!^_"]
            members_order: __all__
            group_by_category: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Start: index.md
  - Linear systems:
      - Solving: linear.md
      - sparse.md
      - grids.md
      - recycling.md
  - Optimisation:
      - minimize.md
      - bounds.md
      - optax.md
      - implicit.md
  - Models:
      - gp.md
      - integrations.md
  - In practice:
      - failures.md
      - compiling.md
      - scaling.md
      - command-line.md
      - migrating.md
      - alternatives.md
      - performance.md
  - Tutorials:
      - classical.md
      - notebooks/1-steepest-descent-to-cg.md
      - notebooks/2-sparse-systems.md
      - notebooks/3-nonlinear-cg-with-optax.md
      - notebooks/4-implicit-differentiation.md
      - notebooks/5-gaussian-processes.md
  - Reference:
      - All names: api.md
      - cgjax: reference/cgjax.md
      - operators: reference/operators.md
      - preconditioners: reference/preconditioners.md
      - implicit: reference/implicit.md
      - gp: reference/gp.md
      - integrations: reference/integrations.md
      - classical: reference/classical.md
      - plot: reference/plot.md
      - code.md
