# The manual as a site. `make docs` builds it with Zensical.
site_name: jaxkde
use_directory_urls: false
theme:
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [style.css]
nav:
  - Home: index.md
  - Guides:
      - Getting started: guides/start.md
      - A density inside a loss: guides/loss.md
      - Conditional densities: guides/conditionals.md
      - Large data: guides/large.md
      - Many groups: guides/groups.md
      - Posterior draws: guides/posteriors.md
      - Outliers and proposals: guides/outliers.md
  - Reference:
      - Choosing: choosing.md
      - Angles, counts and labels: axes.md
      - Point masses: point-masses.md
      - Tables: tables.md
      - JAX: jax.md
      - Saving: saving.md
      - Migrating: migrating.md
      - API: api.md
      - Glossary: glossary.md
  - Background:
      - The method: method.md
      - Benchmarks: benchmarks.md
      - The paper's study: study.md
      - Architecture: architecture.md
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  # Mathematics becomes MathML as the site is built, so a page needs no script from elsewhere.
  - l2m4m:LaTeX2MathMLExtension
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
