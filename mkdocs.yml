site_name: Neural Score Matching
strict: true
hooks: [docs/build.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]
            # A docstring leaves out the arguments that explain themselves.
            docstring_options: {warn_missing_types: false}

nav:
  - index.md
  - glossary.md
  - For analysts:
      - study.md
      - designs.md
      - outcomes.md
      - sampling.md
      - files.md
      - blocks.md
      - matchit.md
      - accuracy.md
      - defaults.md
  - For researchers:
      - training.md
      - data-sets.md
      - extending.md
      - architecture.md
      - wandb.md
      - multi-gpu.md
      - bench.md
      - sweeps.md
      - paper.md
      - bounds.md
      - search.md
      - speed.md
