site_name: gpugbs
site_description: An exact, fast sampler for Gaussian boson sampling
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/
watch: [gpugbs]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/as_imported.py]
            docstring_style: google
            docstring_options:
              warn_missing_types: false  # the options of `sample` have no annotations
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - states.md
      - sampling.md
      - runs.md
      - cuda.md
      - experiments.md
      - judging.md
      - fitting.md
      - heralds.md
      - migrating.md
  - Algorithms:
      - methods.md
      - sweep.md
      - structure.md
      - cavity.md
      - mps.md
  - Reference:
      - api.md
      - limits.md
      - files.md
      - performance.md
  - Contributing: contributing.md
