site_name: torchbayes
site_description: Bayesian mixtures and robust fits as PyTorch modules
site_dir: build/site
strict: true
exclude_docs: |
  *.py
  __pycache__/
use_directory_urls: false
validation:
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
hooks: [docs/source_pages.py]
not_in_nav: source/**
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            allow_inspection: false
            docstring_options: { warnings: false }
            extensions: [docs/readable_signatures.py]
            filters:
              - "!^_"
              - "!^(first_rows|[gs]et_extra_state|extra_repr|traced|density_draws|sorted_co_clustering)$"
              - "!^(prepare|prepare_pair|fit_prepared|algorithm|adopt|takes_few_steps|unfitted_copy)$"
              - "!^(scalars|final_scalars|figure|projector_labels)$"
              - "!^(fitted|is_fitted|options|as_values|draw_count)$"
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - choosing.md
      - sklearn.md
  - In PyTorch:
      - networks.md
      - features.md
      - anomalies.md
      - sequences.md
      - distributions.md
      - scaling.md
  - The models:
      - svdp.md
      - gibbs.md
      - student.md
      - augmentation.md
      - priors.md
      - diagnostics.md
  - Tables:
      - tables.md
      - clustering.md
      - steering.md
      - categories.md
      - method.md
      - cli.md
  - Reference:
      - api.md
      - reference.md
      - benchmarks.md
      - limits.md
      - architecture.md
