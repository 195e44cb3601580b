site_name: cgjax
site_description: Conjugate gradients for JAX
# Zensical reads this file. `docs/tools/pages.py` fills this folder, and then runs it.
docs_dir: build/docs
extra_css: [tools/style.css]

validation:
  invalid_links: true
  invalid_link_anchors: true

theme:
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      primary: teal
      toggle: { icon: lucide/moon, name: Dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal
      toggle: { icon: lucide/sun, name: Light }

markdown_extensions:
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
      - least-squares.md
      - determinants.md
      - eigenpairs.md
  - Optimisation:
      - minimize.md
      - bounds.md
      - optax.md
      - nonlinear-least-squares.md
      - roots.md
      - implicit.md
  - Models:
      - gp.md
      - gp-counts.md
      - gp-large.md
      - integrations.md
  - In practice:
      - failures.md
      - saving.md
      - compiling.md
      - scaling.md
      - command-line.md
      - migrating.md
      - alternatives.md
      - performance.md
      - CHANGELOG.md
  - Tutorials:
      - classical.md
      - notebooks/1-steepest-descent-to-cg.md
      - notebooks/2-sparse-systems.md
      - notebooks/3-nonlinear-cg-with-optax.md
      - notebooks/4-implicit-differentiation.md
      - notebooks/5-gaussian-processes.md
      - notebooks/6-equilibrium-model.md
      - notebooks/7-gauss-newton.md
      - notebooks/8-forest-maps.md
      - notebooks/9-stiffest-beam.md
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
