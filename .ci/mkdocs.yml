site_name: pfda_py
docs_dir: ../docs
site_dir: ../site
theme: readthedocs
strict: true
hooks:
  - table_pipes.py
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - vignettes.md
  - formulas.md
  - Models:
      - methods/curve-models.md
      - methods/families.md
      - methods/levels.md
      - methods/errors.md
      - methods/gfera.md
      - methods/selection.md
      - methods/group-lasso.md
      - methods/fcca.md
      - methods/visits.md
      - methods/motion.md
  - Using a fit:
      - results.md
      - methods/groups.md
      - diagnostics.md
      - saving.md
  - Reference:
      - from-r.md
      - inputs.md
      - large-data.md
      - bases.md
      - datasets.md
      - benchmarks.md
      - architecture.md
      - api.md
