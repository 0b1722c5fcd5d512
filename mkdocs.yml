site_name: qmixed
site_description: Quantile regression for clustered and longitudinal data
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [site.css]
hooks: [docs/math_hook.py, docs/table_hook.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: true }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - Quick start: index.md
      - Three kinds of quantile: concepts.md
      - Choosing a model and a method: choosing.md
      - For R users: r-users.md
      - Upgrading: upgrading.md
  - Tutorials:
      - A treatment effect: tutorial-treatment.md
      - Centiles and the next visit: tutorial-centiles.md
      - Three levels: tutorial-levels.md
  - Models:
      - Quantile mixed models (qmer): qmer.md
      - Linear: linear.md
      - The exact likelihood: exact.md
      - Independent data: independent.md
      - Nonlinear: nonlinear.md
      - Additive: additive.md
      - Panel counts: panel-counts.md
  - Using a fit:
      - Data and formulas: inputs.md
      - Checks of a fit: checks.md
      - Inference: inference.md
      - Prediction and plots: prediction.md
      - Saving: saving.md
      - Cores and clusters: parallel.md
  - Evidence:
      - Validation: validation.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Limitations: limitations.md
  - Reference:
      - API: api.md
      - References: references.md
      - Architecture: architecture.md
