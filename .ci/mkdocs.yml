site_name: pfda_py
docs_dir: ../docs
site_dir: ../site
strict: true
theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight
hooks:
  - manual.py
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
extra_css:
  - assets/manual.css
  - https://cdn.jsdelivr.net/npm/katex@0.16.22/dist/katex.min.css
extra_javascript:
  - https://cdn.jsdelivr.net/npm/katex@0.16.22/dist/katex.min.js
  - assets/maths.js
plugins:
  - search
  - offline
  - markdown-exec:
      ansi: "off"
      languages: [python]
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            docstring_section_style: list
            inherited_members: true
            filters: ["!^_"]
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Questions:
      - guide/curves.md
      - guide/arms.md
      - guide/trial.md
      - guide/counts.md
      - guide/skewed.md
      - guide/charts.md
      - guide/limits.md
      - guide/levels.md
      - guide/events.md
      - guide/classes.md
      - guide/two-responses.md
      - guide/correlated.md
      - guide/shared.md
      - guide/two-domains.md
      - guide/surfaces.md
      - guide/outcome.md
      - guide/selection.md
      - guide/visits.md
      - guide/canonical.md
      - guide/registration.md
  - Vignettes:
      - vignettes.md
      - Replications:
          - vignettes/actg_paired.md
          - vignettes/actg_additive.md
          - vignettes/orthogonal_splines.md
          - vignettes/gait.md
          - vignettes/handwriting.md
          - vignettes/stroke_selection.md
          - vignettes/tecator_gfera.md
      - Analyses:
          - vignettes/quickstart.md
          - vignettes/two_arm_trial.md
          - vignettes/pbc_risk.md
          - vignettes/forecasting.md
          - vignettes/pbc_binary.md
          - vignettes/actg_censored.md
          - vignettes/schools.md
          - vignettes/berkeley_growth.md
          - vignettes/berkeley_classes.md
          - vignettes/hand_motion.md
          - vignettes/tuning.md
  - Coming from R: from-r.md
  - Methods:
      - methods/curve-models.md
      - methods/errors.md
      - methods/families.md
      - methods/groups.md
      - methods/trials.md
      - methods/spreads.md
      - methods/charts.md
      - methods/levels.md
      - methods/events.md
      - methods/classes.md
      - methods/gfera.md
      - methods/selection.md
      - methods/group-lasso.md
      - methods/visits.md
      - methods/fcca.md
      - methods/motion.md
  - Reference:
      - formulas.md
      - inputs.md
      - results.md
      - diagnostics.md
      - saving.md
      - large-data.md
      - bases.md
      - datasets.md
      - benchmarks.md
      - architecture.md
  - API:
      - api/index.md
      - api/functions.md
      - Classes:
          - CurveResults: api/curve-results.md
          - GferaResults: api/gfera-results.md
          - SelectionResults: api/selection-results.md
          - GroupLassoResults: api/group-lasso-results.md
          - RegressionResults: api/regression-results.md
          - MixedResults: api/mixed-results.md
          - AutoregressionResults: api/autoregression-results.md
          - FccaResults: api/fcca-results.md
          - Registration: api/registration.md
          - CrossValidation: api/cross-validation.md
          - Prediction: api/prediction.md
          - Bootstrap: api/bootstrap.md
          - CurveInfluence: api/curve-influence.md
          - Summary: api/summary.md
          - Control: api/control.md
          - CurveScores: api/curve-scores.md
          - Basis: api/basis-class.md
          - TransformedBasis: api/transformed-basis.md
          - BSplineBasis: api/b-spline-basis.md
          - FourierBasis: api/fourier-basis.md
          - GaussianBasis: api/gaussian-basis.md
          - SmoothCurve: api/smooth-curve.md
      - Modules:
          - datasets: api/datasets.md
          - basis: api/basis.md
          - motion: api/motion.md
          - errors: api/errors.md
