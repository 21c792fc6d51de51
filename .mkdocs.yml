site_name: torch_sdd
site_description: Train PyTorch models under constraints
docs_dir: docs
site_dir: site
use_directory_urls: false  # So that site/index.html can be read without a server.

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

nav:
  - Overview: index.md
  - Quick start: quickstart.md
  - Examples: examples.md
  - Guide:
      - Constraints: constraints.md
      - Rates: rates.md
      - Recipes: recipes.md
      - Fairness: fairness.md
      - Fine-tuning: fine-tuning.md
      - Finishing: finishing.md
      - What a confidence rests on: confidence.md
      - Blocks and prox: prox.md
      - Full-batch problems: solve.md
      - Monitoring: monitoring.md
      - Checkpoints: checkpoints.md
      - Frameworks: frameworks.md
      - Troubleshooting: troubleshooting.md
      - Moving from Cooper: cooper.md
      - Upgrading: upgrading.md
  - Background:
      - The method: method.md
      - The paper's experiments: paper.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
  - API reference: api.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
