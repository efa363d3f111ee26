site_name: torch-tln
site_description: An associative memory for PyTorch that proves how much noise each pattern survives
# With plain file names, site/index.html opens without a server.
use_directory_urls: false

nav:
  - Home: index.md
  - Guide:
      - restoring.md
      - classifier.md
      - models.md
      - faiss.md
      - hopfield-layers.md
      - dynamics.md
      - Further topics:
          - encoders.md
          - lipschitz.md
          - layers.md
          - training.md
          - sharding.md
          - examples.md
  - Theory:
      - how-it-works.md
      - certificates.md
      - cone.md
      - search.md
      - fitting.md
      - closed-loop.md
  - Reference:
      - api.md
      - reference-memory.md
      - reference-nn.md
      - reference-dynamics.md
      - reference-tools.md
      - changelog.md
      - contributing.md
  - Benchmarks:
      - benchmarks.md
      - quality.md
      - layer-benchmarks.md
      - paper.md

theme:
  name: material
  font: false  # The site loads nothing from another host.
  palette:
    primary: blue grey
  features:
    - navigation.tabs
    - navigation.sections
    - navigation.footer
    - content.code.copy

extra_css:
  - site.css

hooks:
  - tools/pages.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [tools/docstrings.py]
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
              # One entry may describe several arguments. tests/test_docstrings.py checks them.
              warn_unknown_params: false
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_", "!^extra_repr$"]
            group_by_category: false
            heading_level: 3
            inherited_members: true
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

validation:
  nav:
    omitted_files: warn
  links:
    absolute_links: warn
    anchors: warn
    unrecognized_links: warn

watch:
  - README.md
  - CHANGELOG.md
  - torch_tln
